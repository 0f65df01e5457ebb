"""Scoring a model, a baseline or saved predictions, and writing the result.

>>> result = evaluate("hmd", ["data.max_samples=500", "method.visibility=half"])
>>> result.metrics["mpjpe_mm"], result.intervals["mpjpe_mm"]
"""

import dataclasses
import hashlib
import math
import signal
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import DataModule, MissingDataError, fingerprint
from lightning_fit.experiment import provenance, tracking
from lightning_fit.experiment.checkpointing import STOP_SIGNALS, handle_stop_signals
from lightning_fit.experiment.checkpoints import MODEL_KEYS, StoredModel, find_model
from lightning_fit.experiment.config import Experiment
from lightning_fit.experiment.config_files import flatten, parse_overrides
from lightning_fit.experiment.folders import RUNS, file_name
from lightning_fit.experiment.predictions import PredictionWriter, SavedPredictions
from lightning_fit.experiment.previews import Previews, wandb_of
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import data_of, make_trainer, quiet_lightning
from lightning_fit.methods.base import Method


def evaluate(model: str | Path, overrides: Iterable[str] = (), save_predictions: str | Path | None = None) -> Result:
    """Score a shipped name, run folder, checkpoint, baseline or predictions ``.npz``.

    The result is also written under ``out``: by default the run's folder, or ``runs/results``.
    """
    overrides = list(overrides)
    given = flatten(parse_overrides(overrides))
    saved = SavedPredictions.load(Path(model).expanduser()) if Path(model).suffix.lower() == ".npz" else None
    if saved is None:
        stored = find_model(model)
    else:
        stored = StoredModel(saved.path, {key: value for key, value in saved.tree.items() if key in MODEL_KEYS})
    config = stored.configure(overrides)
    data = config.build_data()
    if stand_in := _stand_in(data, named="data.name" in given or saved is not None):
        overrides = [*stand_in, *overrides]
        config = stored.configure(overrides)
        data = config.build_data()
    torch.manual_seed(config.seed)
    method = stored.build(config) if saved is None else config.build_method().eval()
    protocol = method.full_protocol(data)
    if saved is not None:
        saved.check(protocol)
        method.saved_rows = saved

    settings = {key: value for key, value in given.items() if key.startswith("method.")}
    variant = [f"{key}={value}" for key, value in settings.items() if key.rpartition(".")[2] not in method.protocol()]
    name = str(config.name) if "name" in given else " ".join([str(config.name), *variant])
    path = _result_path(stored, config, name, protocol, as_trained=not overrides)
    writers = [] if save_predictions is None else [PredictionWriter(Path(save_predictions), config.to_tree())]
    with nullcontext() if saved is None else _blaming(saved):
        return score(method, data, config.trainer, name, provenance.command("eval", model, overrides), path, writers)


def score(
    method: Method[Any, Any],
    data: DataModule[Any],
    trainer_arguments: dict[str, Any],
    name: str,
    command: str,
    path: Path,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
) -> Result:
    """Run the test loop. Rank 0 writes the result to ``path``, and to wandb if that is among the loggers."""
    recorder = _Recorder(name, command, path)
    with quiet_lightning():
        trainer = make_trainer(trainer_arguments, [*callbacks, recorder.previews, recorder])
        trainer.loggers = list(loggers)
        trainer.test(method, datamodule=data, verbose=False)
    if recorder.result is None and trainer.limit_test_batches == 0:
        raise InputError("trainer.limit_test_batches is 0, so there is nothing to score. Use data.max_samples.")
    return recorder.result or Result.load(path)  # a spawning strategy ran the loop in other processes


class _Recorder(Callback):
    def __init__(self, name: str, command: str, path: Path) -> None:
        self.name = name
        self.command = command
        self.path = path
        self.previews = Previews()
        self.result: Result | None = None

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning would carry on to the end. There is nothing to save, so stop at once.
        handle_stop_signals(signal.SIG_DFL, [number for number in STOP_SIGNALS if number != signal.SIGINT])

    def on_test_end(self, trainer: Trainer, method: Any) -> None:
        self.result = self._describe(trainer, method)
        if trainer.is_global_zero:
            self.result.save(self.path)
        if run := wandb_of(trainer):
            tracking.log_result(run, self.result)

    def _describe(self, trainer: Trainer, method: Method[Any, Any]) -> Result:
        data = data_of(trainer)
        plain = {name: summary for name, summary in method.summaries.items() if "/" not in name}
        if not plain:
            raise InputError(f"The {data.config.split} split of {data.config.name} has nothing to score.")
        protocol, samples = method.full_protocol(data), data.test_set().samples
        if sum(trainer.num_test_batches) * trainer.world_size < len(data.test_set().chunks):
            samples = max(summary.samples for summary in plain.values())  # cut short by a trainer setting
            protocol["fingerprint"] = fingerprint(protocol["fingerprint"], samples)
        curves: dict[str, list[float]] = {}
        for key, summary in method.summaries.items():
            if "/" in key:
                curves.setdefault(key.partition("/")[0], []).append(summary.mean)
        if broken := [name for name, summary in plain.items() if not math.isfinite(summary.mean)]:
            message = f"{self.name} gave predictions that are not finite, so {', '.join(broken)} have no value."
            warnings.warn(message, InputWarning, stacklevel=2)
        timed = method.saved_rows is None
        return Result(
            model=self.name,
            protocol=protocol,
            samples=samples,
            metrics={name: summary.mean for name, summary in plain.items()},
            intervals={name: summary.interval for name, summary in plain.items() if summary.interval},
            curves={name: curve for name, curve in curves.items() if len(curve) > 1},
            seconds_per_sample=method.seconds_per_sample if timed else None,
            hardware=provenance.hardware(trainer) if timed else "",
            command=self.command,
            created=provenance.now(),
            previews=self.previews.pngs,
        )


def _stand_in(data: DataModule[Any], named: bool) -> tuple[str, ...]:
    """The overrides that replace a missing download, unless the user has ``named`` that data set."""
    try:
        data.test_set()
    except MissingDataError as error:
        if named or data.config.root is not None or not data.fallback:
            raise
        message = (
            f"{error} Evaluating on generated data instead ({' '.join(data.fallback)}): "
            "these figures are not comparable with those on the real data."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        return data.fallback
    return ()


def _result_path(
    stored: StoredModel, config: Experiment, name: str, protocol: dict[str, str], as_trained: bool
) -> Path:
    """A name that only a repeat of the same evaluation shares."""
    if stored.run is not None and as_trained:
        return stored.run.result
    default = RUNS / "results" if stored.run is None else stored.run.path
    folder = default if config.out is None else Path(config.out).expanduser()
    content = hashlib.sha256(stored.path.read_bytes()).hexdigest()
    digest = fingerprint(content, name, protocol, dataclasses.asdict(config.method), config.trainer)
    return folder / f"result-{file_name(name)}-{digest[:8]}.json"


@contextmanager
def _blaming(saved: SavedPredictions) -> Iterator[None]:
    """Arrays of the wrong shape fail deep inside a task's metrics. Say which file they came from."""
    try:
        yield
    except (RuntimeError, IndexError, ValueError) as error:
        shapes = ", ".join(f"{key} {array.shape}" for key, array in saved.arrays.items())
        raise InputError(
            f"{saved.path}: its arrays ({shapes}) do not fit the task: {str(error).splitlines()[0]}. "
            "Compare them with a file that 'eval --save-predictions' writes."
        ) from error
