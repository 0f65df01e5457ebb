"""Chooses the next trial. The Optuna study is rebuilt from the sweep's state each time, so resuming loses nothing."""

import zlib

import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.trial import FrozenTrial, TrialState

from lightning_fit.experiment.sweep.file import SweepFile
from lightning_fit.experiment.sweep.space import Choice, Parameter
from lightning_fit.experiment.sweep.state import SweepState, Trial

RANDOM_START = 6
"""Bayesian search draws at random until this many trials have ended."""

_MARGIN = 1e-9  # Quantiles of 0 and 1 are infinite for a normal distribution.


def next_trial(sweep: SweepFile, state: SweepState) -> Trial:
    number = len(state.trials)
    coordinates = _grid_point(sweep, number) if sweep.method == "grid" else _ask(sweep, state)
    values = {name: parameter.value(coordinates[name]) for name, parameter in sweep.parameters.items()}
    return Trial(number, coordinates, values)


def _grid_point(sweep: SweepFile, number: int) -> dict[str, float]:
    """Count through the grid with the last parameter turning fastest."""
    coordinates: dict[str, float] = {}
    for name, choice in reversed(sweep.parameters.items()):
        assert isinstance(choice, Choice)
        number, coordinates[name] = divmod(number, len(choice.values))
    return coordinates


def _ask(sweep: SweepFile, state: SweepState) -> dict[str, float]:
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    space = {name: _distribution(parameter) for name, parameter in sweep.parameters.items()}
    seed = zlib.crc32(repr([state.fingerprint, state.overrides, len(state.trials)]).encode())
    if sweep.method == "random":
        return optuna.create_study(sampler=optuna.samplers.RandomSampler(seed)).ask(space).params
    # The sampler counts running trials as bad ones, which keeps parallel workers apart.
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(n_startup_trials=RANDOM_START, seed=seed))
    study.add_trials([_frozen(trial, sweep, space) for trial in state.trials])
    return study.ask(space).params


def _distribution(parameter: Parameter) -> BaseDistribution:
    if isinstance(parameter, Choice):
        return CategoricalDistribution(range(len(parameter.values)))
    return FloatDistribution(_MARGIN, 1 - _MARGIN)


def _frozen(trial: Trial, sweep: SweepFile, space: dict[str, BaseDistribution]) -> FrozenTrial:
    """Optuna ranks pruned trials by how far they got, so a failure, pruned before its first report, ranks last."""
    states = {"finished": TrialState.COMPLETE, "running": TrialState.RUNNING}
    losses = [] if trial.status == "failed" else [sweep.objective.loss(value) for value in trial.history]
    return optuna.trial.create_trial(
        state=states.get(trial.status, TrialState.PRUNED),
        params=trial.coordinates,
        distributions=space,
        value=sweep.objective.loss(trial.score) if trial.status == "finished" else None,
        intermediate_values=dict(enumerate(losses)),
    )
