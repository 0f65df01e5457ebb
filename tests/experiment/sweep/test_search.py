import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.jobs.local import share_of_machine
from lightning_fit.experiment.sweep.file import Objective, read_sweep
from lightning_fit.experiment.sweep.search import next_trial
from lightning_fit.experiment.sweep.state import SweepState
from lightning_fit.experiment.sweep.trials import read_metrics

FROZEN = Path(__file__).parents[2] / "frozen" / "sweep.json"


def search(path, count, score=lambda values: 0.0, overrides=()):
    """The values that a sweep would try. A score of None is a failed trial."""
    sweep = read_sweep(path)
    state = SweepState(sweep.fingerprint, list(overrides))
    for _ in range(count):
        trial = next_trial(sweep, state)
        value = score(trial.values)
        trial.status, trial.history = ("failed", []) if value is None else ("finished", [value])
        state.trials.append(trial)
    return [trial.values for trial in state.trials]


def test_a_grid_visits_every_point_once(sweep_file):
    path = sweep_file(parameters={"a": {"values": [[1], [1, 1]]}, "b": {"value": None}, "c": {"min": 1, "max": 3}})
    assert read_sweep(path).grid_size == 6
    assert [tuple(values.values()) for values in search(path, 6)] == list(
        itertools.product([[1], [1, 1]], [None], [1, 2, 3])
    )


def test_random_search_follows_the_distribution_and_the_seed(sweep_file):
    path = sweep_file(method="random", parameters={"x": {"distribution": "normal", "mu": 5}})
    drawn = search(path, 300)
    assert stats.kstest([values["x"] for values in drawn], stats.norm(5).cdf).pvalue > 0.01
    assert search(path, 3) == drawn[:3] != search(path, 3, overrides=["seed=1"])


@pytest.mark.parametrize(("goal", "sign"), [("minimize", 1), ("maximize", -1)])
def test_bayes_closes_in_on_the_optimum(sweep_file, goal, sign):
    parameters = {"x": {"min": 0.0, "max": 10.0}, "k": {"values": ["a", "b"]}}
    path = sweep_file(method="bayes", metric={"name": "m", "goal": goal}, parameters=parameters)
    late = search(path, 40, lambda values: sign * (abs(values["x"] - 8) + 5 * (values["k"] == "a")))[20:]
    assert np.median([abs(values["x"] - 8) for values in late]) < 1.5  # Random draws would give 3.
    assert sum(values["k"] == "b" for values in late) >= 14


def test_bayes_keeps_away_from_failures(sweep_file):
    path = sweep_file(method="bayes", parameters={"x": {"min": 0.0, "max": 1.0}})
    late = search(path, 40, lambda values: None if values["x"] > 0.4 else values["x"])[20:]
    assert sum(values["x"] > 0.4 for values in late) <= 4  # Random draws would give 12.


@pytest.fixture
def hyperband(sweep_file):
    return lambda **keys: read_sweep(sweep_file(early_terminate={"type": "hyperband", **keys})).hyperband


def test_brackets(hyperband):
    assert hyperband(min_iter=3).brackets[:4] == (3, 9, 27, 81)
    assert hyperband(max_iter=27, s=2).brackets == (3, 9)
    assert hyperband(max_iter=27, s=9).brackets == (1, 3, 9)


def test_only_the_best_share_passes_a_bracket(hyperband):
    rule = hyperband(min_iter=2)
    trials = [[9.0, loss] for loss in range(1, 7)]
    assert [rule.should_stop(losses, trials) for losses in trials] == [False] * 3 + [True] * 3
    assert not rule.should_stop([99.0], [*trials, [99.0]])


def test_strict_judges_the_value_at_the_bracket_not_the_best_so_far(hyperband):
    trials = [[5.0, 2.0], [1.0, 3.0]]
    assert not hyperband(min_iter=2).should_stop(trials[1], trials)
    assert hyperband(min_iter=2, strict=True).should_stop(trials[1], trials)


def test_a_log_is_read_while_it_is_written(tmp_path):
    path = tmp_path / "metrics.csv"
    assert read_metrics(path) == {}
    path.write_text("step,a,b\r\n1,5,\r\n1,,7\r\n2,4,\r\n2,3,\r\n3,12")
    assert {key: read_metrics(path)[key] for key in "ab"} == {"a": [5, 3], "b": [7]}


@pytest.mark.parametrize(("workers", "expected"), [(2, ["4,5", "6,7"]), (5, ["4", "5", "6", "7", "4"])])
def test_workers_share_the_listed_gpus(monkeypatch, workers, expected):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "4,5,6,7")
    assert [share_of_machine(slot, workers)["CUDA_VISIBLE_DEVICES"] for slot in range(workers)] == expected


def test_the_frozen_state_loads_and_a_newer_or_damaged_one_is_refused(tmp_path):
    path = Path(shutil.copy(FROZEN, tmp_path))
    state = SweepState.load(tmp_path)
    assert [trial.status for trial in state.trials] == ["finished", "stopped", "failed", "running"]
    assert state.best(Objective("val/mpjpe_mm")).values == {"optim.lr": 0.001}
    for change, message in (({"format_version": 2}, "Upgrade"), ({"trials": [{"number": 0}]}, "is damaged")):
        path.write_text(json.dumps({**json.loads(FROZEN.read_text()), **change}))
        with pytest.raises(InputError, match=message):
            SweepState.load(tmp_path)
