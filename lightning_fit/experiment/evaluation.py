"""Scoring a model, a baseline or saved predictions, and writing the result.

>>> result = evaluate("hmd", ["data.max_samples=500", "method.visibility=half"])
>>> result.metrics["mpjpe_mm"], result.intervals["mpjpe_mm"]
"""

import dataclasses
import hashlib
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.loggers import Logger
from torch import Tensor

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import DataModule, MissingDataError, fingerprint
from lightning_fit.experiment import provenance, tracking
from lightning_fit.experiment.checkpoints import StoredModel, find_model
from lightning_fit.experiment.config import Experiment
from lightning_fit.experiment.config_files import flatten, parse_overrides
from lightning_fit.experiment.evaluation_progress import EvaluationProgress
from lightning_fit.experiment.folders import RUNS, file_name
from lightning_fit.experiment.predictions import InputWriter, PredictionWriter, RowWriter, SavedPredictions
from lightning_fit.experiment.previews import Previews, wandb_of
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import data_of, make_trainer, quiet_lightning
from lightning_fit.methods.base import MODEL_KEYS, Method
from lightning_fit.methods.lightning_internals import attached_trainer


def evaluate(
    model: str | Path | Method[Any, Any],
    overrides: Iterable[str] = (),
    save_predictions: str | Path | None = None,
    *,
    export_inputs: str | Path | None = None,
) -> Result:
    """Score a model, and write the result under ``out``: by default the run's folder, or ``runs/results``.

    An evaluation that was stopped carries on when it is asked for again.

    Args:
        model: A shipped name, a run folder, a checkpoint, a baseline, a predictions ``.npz``, or a module.
        overrides: ``key=value`` changes to its config, such as ``"data.split=val"``.
        save_predictions: An ``.npz`` to write the model's answers to.
        export_inputs: An ``.npz`` to write all that a method may see to, for an outside method to answer.
    """
    with _undisturbed(model) if isinstance(model, Method) else nullcontext():
        return _evaluate(model, list(overrides), save_predictions, export_inputs)


def _evaluate(
    model: str | Path | Method[Any, Any],
    overrides: list[str],
    save_predictions: str | Path | None,
    export_inputs: str | Path | None,
) -> Result:
    given = flatten(parse_overrides(overrides))
    saved = None
    if isinstance(model, Method):
        stored = StoredModel.of(model)
    elif Path(model).suffix.lower() == ".npz":
        saved = SavedPredictions.load(Path(model).expanduser())
        stored = StoredModel(saved.path, {key: value for key, value in saved.tree.items() if key in MODEL_KEYS})
    else:
        stored = find_model(model)
    config = stored.configure(overrides)
    data = config.build_data()
    data.whole_clips &= saved is None or not saved.scattered
    if stand_in := _stand_in(data, named="data.name" in given or saved is not None):
        overrides = [*stand_in, *overrides]
        config = stored.configure(overrides)
        data = config.build_data()

    torch.manual_seed(config.seed)
    settings = {key: value for key, value in given.items() if key.startswith("method.")}
    if saved is not None:
        method, seed = config.build_method().eval(), saved.seed
        saved.check(method.full_protocol(data), method.body.name)
        method.saved_rows, method.saved_joints = saved, saved.joints_alone
    else:
        changed = settings or "body" in given
        method = model if isinstance(model, Method) and not changed else stored.build(config)
        seed = stored.tree.get("seed") if method.trainable else None

    variant = [f"{key}={value}" for key, value in settings.items() if key.rpartition(".")[2] not in method.protocol()]
    named = "name" in given and given["name"] not in ("null", "None", "")
    name = str(config.name) if named else " ".join([str(config.name), *variant])
    path = _result_path(stored, config, name, method.full_protocol(data), as_trained=not overrides)
    files = {PredictionWriter: save_predictions, InputWriter: export_inputs}
    writers = [kind(Path(file).expanduser(), config.to_tree(), seed) for kind, file in files.items() if file]
    targets = [writer.path.resolve() for writer in writers] + [stored.path.resolve()]
    if len(set(targets)) < len(targets):
        raise InputError(f"{writers[-1].path} is named twice, so one file would replace another. Choose another name.")
    command = "" if isinstance(model, Method) else provenance.command("eval", model, overrides)
    with nullcontext() if saved is None else _blaming(saved):
        return score(method, data, config.trainer, name, command, path, writers, seed=seed)


def score(
    method: Method[Any, Any],
    data: DataModule[Any],
    trainer_arguments: dict[str, Any],
    name: str,
    command: str,
    path: Path,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    seed: int | None = None,
) -> Result:
    """Run the test loop. Rank 0 writes the result to ``path``, and to wandb if that is among the loggers."""
    recorder = _Recorder(name, command, path, seed)
    writers = [callback for callback in callbacks if isinstance(callback, RowWriter)]
    work = _work_digest(method, data, trainer_arguments, writers)
    progress = EvaluationProgress(path.with_name(f".evaluating-{work}"), writers)
    with quiet_lightning():
        trainer = make_trainer(trainer_arguments, [*callbacks, recorder.previews, progress, recorder])
        trainer.loggers = list(loggers)
        trainer.test(method, datamodule=data, verbose=False)
    if recorder.result is None and trainer.limit_test_batches == 0:
        raise InputError("trainer.limit_test_batches is 0, so there is nothing to score. Use data.max_samples.")
    return recorder.result or Result.load(path)  # a spawning strategy ran the loop in other processes


class _Recorder(Callback):
    def __init__(self, name: str, command: str, path: Path, seed: int | None) -> None:
        self.name = name
        self.command = command
        self.path = path
        self.seed = seed
        self.previews = Previews()
        self.result: Result | None = None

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
        metrics = method.evaluation.metrics
        timeless = [name for name, metric in metrics.items() if metric.needs_time and name not in method.summaries]
        if timeless and trainer.is_global_zero:
            message = (
                f"{', '.join(timeless)} could not be measured: too few consecutive frames were scored. "
                "Raise data.max_samples, or leave it out."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        # A curve's plain name stands for its last iteration.
        aliases = {key.partition("/")[0]: key for key in method.summaries if "/" in key}
        keys = {name: key for name, key in aliases.items() if method.summaries[key] is plain[name]}
        errors = {name: metrics[keys.get(name, name)].by_sequence() for name in plain}
        names = data.test_set().names
        label = names.__getitem__ if len(set(names)) == len(names) > 0 else str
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
            seed=self.seed,
            sequences={name: {label(number): pair for number, pair in each.items()} for name, each in errors.items()},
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
    content = _file_digest(stored.path) if stored.kind is None else _weights_digest(stored.weights or {})
    digest = fingerprint(content, name, protocol, dataclasses.asdict(config.method), config.trainer)
    return folder / f"result-{file_name(name)}-{digest[:8]}.json"


def _work_digest(
    method: Method[Any, Any], data: DataModule[Any], trainer: dict[str, Any], writers: Sequence[RowWriter]
) -> str:
    """The same for two evaluations exactly when a batch of one can stand for that of the other."""
    saved = method.saved_rows
    source = _file_digest(saved.path) if isinstance(saved, SavedPredictions) else _weights_digest(method.state_dict())
    samples = dataclasses.asdict(dataclasses.replace(data.config, root=None, num_workers=0, prefetch=False))
    limit = trainer.get("limit_test_batches")
    settings = trainer if limit is not None else trainer.get("precision")  # a limit holds for each rank
    config, files = dataclasses.asdict(method.config), [writer.content for writer in writers]
    return fingerprint(source, config, method.full_protocol(data), samples, settings, files)


def _file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _weights_digest(weights: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in (each for each in weights.values() if isinstance(each, Tensor)):
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


@contextmanager
def _undisturbed(method: Method[Any, Any]) -> Iterator[None]:
    """The caller may be in the middle of training: restore its random numbers, and the module's device and trainer."""
    device, trainer = method.device, attached_trainer(method)
    try:
        with torch.random.fork_rng([device] if device.type == "cuda" else []):
            yield
    finally:
        method.to(device).trainer = trainer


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
