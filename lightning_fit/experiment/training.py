"""A training run from start to result.

>>> folder = train("hmd", ["trainer.max_steps=200", "out=runs/first"])

With several devices Lightning starts the calling script again for each one, so everything here runs
on every rank. Only rank 0 claims the folder and writes to it.
"""

import os
import secrets
import shutil
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import Logger, WandbLogger

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import DataModule
from lightning_fit.experiment import provenance, tracking
from lightning_fit.experiment.checkpointing import DivergedError, KeepBest, Safeguard, StopEarly, Stopped
from lightning_fit.experiment.checkpoints import find_model, read_checkpoint, save_weights
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.experiment.csv_log import CsvLog
from lightning_fit.experiment.evaluation import score
from lightning_fit.experiment.folders import RUNS, RunFolder, file_name, find_run, new_run
from lightning_fit.experiment.jobs.launch import launch, listed_seeds
from lightning_fit.experiment.previews import Previews, wandb_of
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.trainer import late_refusals, make_trainer, quiet_lightning
from lightning_fit.methods.base import Method

_KEPT_FOR_EVALUATION = ("accelerator", "devices", "num_nodes", "strategy", "enable_progress_bar", "limit_test_batches")
"""The precision is not among them, so that the run's result is what ``eval`` gives later."""


def build(experiment: str | Path, overrides: Iterable[str] = ()) -> tuple[Method[Any, Any], DataModule[Any]]:
    """An experiment's ``LightningModule`` and ``LightningDataModule``, for a ``Trainer`` or a loop of your own.

    The module has the first weights that `train` would give it. The ``trainer`` keys are left to the caller.

    Args:
        experiment: A shipped name or a YAML file.
        overrides: ``key=value`` changes to its config.
    """
    config = load_config(experiment, overrides)
    _make_paths_absolute(config)
    return _build(config, load_body(config.body), config.init)


def train(
    experiment: str | Path,
    overrides: Iterable[str] = (),
    *,
    callbacks: Callback | Sequence[Callback] = (),
    logger: Logger | Sequence[Logger] | bool | None = None,
) -> Path:
    """Train an experiment, evaluate it, and return its run folder.

    Args:
        experiment: A shipped name or a YAML file.
        overrides: ``key=value`` changes to its config. With ``seed=0,1,2`` the folder holds a run for each seed.
        callbacks: Lightning callbacks, for the training and the closing evaluation.
        logger: Lightning loggers, beside ``metrics.csv`` and wandb. A ``WandbLogger`` replaces the usual wandb run,
            and False turns all logging off.
    """
    overrides = list(overrides)
    if listed_seeds(overrides) is not None:
        if callbacks or logger is not None:
            raise InputError("Callbacks and loggers cannot reach the jobs of several seeds. Train one seed a call.")
        return launch(experiment, overrides)
    config = load_config(experiment, overrides)
    if not config.kind.trainable:
        raise InputError(f"{experiment} is a baseline, with nothing to train. Run 'lightning-fit eval {experiment}'.")
    _make_paths_absolute(config)
    body, stem = load_body(config.body), file_name(config.name or Path(experiment).stem)
    if config.out is None and {"WANDB_SWEEP_ID", "WANDB_RUN_ID"} <= os.environ.keys():
        # wandb hands a pre-empted trial out again under the same id, and it must then find its checkpoint.
        config.out, config.resume = str(RUNS / f"{stem}-{file_name(os.environ['WANDB_RUN_ID'])}"), True
    run = find_run(config.out, stem, config.to_tree(), body.data.identity) if config.resume else None
    checkpoint = None if run is None else _checkpoint_to_resume(run, config)

    theirs = [callbacks] if isinstance(callbacks, Callback) else list(callbacks)
    safeguard = Safeguard(config.checkpoint_every, saving=config.trainer.get("enable_checkpointing") is not False)
    ours = [_LearningRate(), Previews(), safeguard, *_selectors(config), _Finish(config, safeguard)]
    with quiet_lightning():
        trainer = make_trainer(config.trainer, [*ours, *theirs])
    evaluates = config.evaluate and not trainer.fast_dev_run  # type: ignore[attr-defined]
    method, data = _build(config, body, config.init if checkpoint is None else None)
    data.trainer = trainer  # so that the ranks share the preparation
    # Trouble with the data shows before a folder is made, and not after hours of training.
    data.train_samples()
    if evaluates:
        data.test_set()

    with ExitStack() as stack:
        if trainer.is_global_zero:
            with _telling_other_ranks(trainer, safeguard):
                run = run or new_run(config.out, stem)
                stack.enter_context(run.claimed())
                _begin(run, config, provenance.command("train", experiment, overrides), body)
                method.save_hyperparameters({"name": config.name})
                safeguard.path, safeguard.tree = run.checkpoint, config.to_tree()
                for saver in (each for each in (*ours, *theirs) if isinstance(each, ModelCheckpoint)):
                    saver.dirpath = saver.dirpath or str(run.path if saver in ours else run.path / "checkpoints")
                trainer.loggers = stack.enter_context(_loggers(run, config, logger))
        try:
            with quiet_lightning(), late_refusals(config.trainer):
                trainer.fit(method, datamodule=data, ckpt_path=checkpoint)
        except (Stopped, DivergedError):
            try:
                stack.__exit__(*sys.exc_info())
            finally:
                trainer.strategy.barrier()  # a launcher kills rank 0 when another exits, so let it close its logs
            raise
        run = RunFolder(trainer.strategy.broadcast(safeguard.path.parent))
        if evaluates:
            observers = [each for each in theirs if not isinstance(each, Checkpoint | EarlyStopping)]
            _evaluate(run, config, trainer, method, data, observers)
    return run.path


def _build(config: Experiment, body: BodyModel, init: str | None) -> tuple[Method[Any, Any], DataModule[Any]]:
    torch.manual_seed(config.seed)
    if init is not None and not config.kind.tunable:
        raise InputError(f"{config.method.name} derives its first weights from the training data. Leave out init.")
    method = config.build_method(body) if init is None else find_model(init).build(config).train()
    return method, config.build_data(BodyModel(body.data))


def _checkpoint_to_resume(run: RunFolder, config: Experiment) -> Path | None:
    """Refuses whatever would replace a finished model by a worse one."""
    if not run.checkpoint.exists():
        if run.weights.exists():
            raise InputError(
                f"{run.path} holds a finished run, but no {run.checkpoint.name} to resume from. Restore that file, "
                f"score the model with 'eval', or train on from its weights with init={run.path} and another out=DIR."
            )
        return None
    done, limit = read_checkpoint(run.checkpoint).get("global_step", 0), config.trainer.get("max_steps", -1)
    if 0 <= limit < done:
        raise InputError(
            f"{run.path} has trained for {done} steps, which is more than trainer.max_steps={limit}. "
            "Raise that, or choose another out=DIR."
        )
    return run.checkpoint


def _selectors(config: Experiment) -> list[Callback]:
    """The callbacks that choose the model by its validations."""
    chosen: list[Callback] = [KeepBest()] if config.keep == "best" else []
    if config.early_stopping is not None:
        chosen.append(StopEarly(config.early_stopping))
    if chosen and config.trainer.get("limit_val_batches") == 0:
        raise InputError("keep=best and early_stopping need validations. Leave out trainer.limit_val_batches=0.")
    return chosen


@contextmanager
def _telling_other_ranks(trainer: Trainer, safeguard: Safeguard) -> Iterator[None]:
    """Ranks that are already running would wait for rank 0 until their time is up, so it meets them and says why."""
    try:
        yield
    except (InputError, OSError) as error:
        environment = getattr(trainer.strategy, "cluster_environment", None)
        if environment is None or not (environment.creates_processes_externally or trainer.num_nodes > 1):
            raise
        safeguard.refusal = str(error)


def _evaluate(
    run: RunFolder,
    config: Experiment,
    trainer: Trainer,
    method: Method[Any, Any],
    data: DataModule[Any],
    callbacks: Sequence[Callback],
) -> None:
    """The closing evaluation, unless an earlier start of this run has finished the very same one."""
    name, steps, done = str(config.name), 0, False
    if trainer.is_global_zero:
        steps = run.read_record().get("steps", 0)
        with suppress(InputError, OSError):
            earlier = Result.load(run.result)
            done = (earlier.model, earlier.protocol) == (name, method.full_protocol(data))
    name, steps, done = trainer.strategy.broadcast((name, steps, done))
    if not done:
        arguments = {key: value for key, value in config.trainer.items() if key in _KEPT_FOR_EVALUATION}
        command, callbacks = provenance.command("eval", run.path, []), [_AtStep(steps), *callbacks]
        score(method, data, arguments, name, command, run.result, callbacks, trainer.loggers, seed=config.seed)


def _make_paths_absolute(config: Experiment) -> None:
    """So that the run folder can be evaluated from any directory."""
    if config.data.root is not None:
        config.data.root = str(Path(config.data.root).expanduser().resolve())
    if Path(config.body).expanduser().is_file():
        config.body = str(Path(config.body).expanduser().resolve())


def _begin(run: RunFolder, config: Experiment, command: str, body: BodyModel) -> None:
    config.name = config.name or run.path.resolve().name
    record = run.read_record()
    for leftover in run.path.glob(".partial-*"):  # of a write that a kill cut short
        shutil.rmtree(leftover, ignore_errors=True)
    run.write_config(config.to_tree())
    run.update_record(
        command=command,
        body=body.data.identity,
        git_commit=provenance.git_commit(),
        started=record.get("started") or provenance.now(),
        wandb_id=record.get("wandb_id") or os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4),
    )


@contextmanager
def _loggers(
    run: RunFolder, config: Experiment, given: Logger | Sequence[Logger] | bool | None
) -> Iterator[list[Logger]]:
    theirs = [given] if isinstance(given, Logger) else [] if given is None or isinstance(given, bool) else list(given)
    if given is False or config.trainer.get("logger") is False:
        yield theirs
        return
    record, options = run.read_record(), config.wandb
    with tracking.wandb_run(
        run.path,
        "disabled" if any(isinstance(each, WandbLogger) for each in theirs) else options.mode,
        id=record["wandb_id"],
        name=os.environ.get("WANDB_NAME", config.name),
        project=options.project,
        entity=options.entity,
        group=options.group,
        config={**config.to_tree(), "command": record["command"], "git_commit": record["git_commit"]},
        allow_val_change=True,
    ) as wandb:
        if wandb is None:
            yield [CsvLog(run.log), *theirs]
            return
        wandb.define_metric("*", step_metric="trainer/global_step", step_sync=True)
        yield [CsvLog(run.log), WandbLogger(experiment=wandb, save_dir=run.path), *theirs]


class _LearningRate(Callback):
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        rate = max(group["lr"] for group in trainer.optimizers[0].param_groups)
        pl_module.log("lr", torch.full((), rate, device=pl_module.device))  # copying a float there would wait for a GPU


class _Finish(Callback):
    """Writes the trained model. As a callback, it also runs where a spawning strategy trains."""

    def __init__(self, config: Experiment, safeguard: Safeguard) -> None:
        self.config = config
        self.safeguard = safeguard

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        run, kept = RunFolder(self.safeguard.path.parent), trainer.global_step
        if self.config.keep == "best":
            best = trainer.strategy.broadcast(_best_of(run) if trainer.is_global_zero else None)
            if best is not None:
                pl_module.load_state_dict(best["state_dict"])
                kept = best["global_step"]
        if not trainer.is_global_zero:
            return
        if run.read_record().get("steps") != trainer.global_step:
            run.result.unlink(missing_ok=True)  # the run was made longer, and that result is of older weights
        else:
            with suppress(InputError):
                if find_model(run.weights).tree == self.config.to_tree():  # it had finished before this start
                    return
        save_weights(run.weights, pl_module.state_dict(), self.config.to_tree())
        seconds = round(self.safeguard.seconds, 1)
        hardware = provenance.hardware(trainer)
        run.update_record(steps=trainer.global_step, kept_step=kept, seconds=seconds, hardware=hardware)
        if wandb := wandb_of(trainer):
            tracking.log_model(wandb, str(self.config.name), [run.weights, run.config])


def _best_of(run: RunFolder) -> dict[str, Any] | None:
    if run.best.exists():
        return read_checkpoint(run.best)
    message = f"{run.best} is missing, or no validation gave a score, so the model has the last step's weights."
    warnings.warn(message, InputWarning, stacklevel=2)
    return None


class _AtStep(Callback):
    """Logs the final evaluation at the run's last step, which its own trainer does not know."""

    def __init__(self, step: int) -> None:
        self.step = step

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.log("step", float(self.step))
