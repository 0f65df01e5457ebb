"""A training run from start to result.

>>> folder = train("hmd", ["trainer.max_steps=200", "out=runs/first"])

With several devices Lightning starts the calling script again for each one, so everything here runs
on every rank. Only rank 0 claims the folder and writes to it.
"""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import Logger, WandbLogger

from lightning_fit.common.errors import InputError
from lightning_fit.experiment import provenance, tracking
from lightning_fit.experiment.checkpointing import DivergedError, Safeguard, Stopped
from lightning_fit.experiment.checkpoints import find_model, read_checkpoint, save_weights
from lightning_fit.experiment.config import Experiment, load_config
from lightning_fit.experiment.csv_log import CsvLog
from lightning_fit.experiment.evaluation import score
from lightning_fit.experiment.folders import RunFolder, file_name, find_run, new_run
from lightning_fit.experiment.previews import Previews, wandb_of
from lightning_fit.experiment.registry import METHODS
from lightning_fit.experiment.trainer import late_refusals, make_trainer, quiet_lightning
from lightning_fit.methods.base import Method

_KEPT_FOR_EVALUATION = ("accelerator", "devices", "num_nodes", "strategy", "enable_progress_bar", "limit_test_batches")
"""The precision is not among them, so that the run's result is what ``eval`` gives later."""


def train(experiment: str | Path, overrides: Iterable[str] = ()) -> Path:
    """Train a shipped experiment or a YAML file, evaluate it, and return its run folder."""
    overrides = list(overrides)
    config = load_config(experiment, overrides)
    if not METHODS[config.method.name].trainable:
        raise InputError(f"{experiment} is a baseline, with nothing to train. Run 'lightning-fit eval {experiment}'.")
    _make_paths_absolute(config)
    stem = file_name(config.name or Path(experiment).stem)
    run = find_run(config.out, stem, config.to_tree()) if config.resume else None
    checkpoint = run.checkpoint if run is not None and run.checkpoint.exists() else None
    if checkpoint is not None:
        read_checkpoint(checkpoint)  # refuses a damaged or newer file by name

    safeguard = Safeguard(config.checkpoint_every, saving=config.trainer.get("enable_checkpointing") is not False)
    with quiet_lightning():
        trainer = make_trainer(config.trainer, [_LearningRate(), Previews(), safeguard, _Finish(config, safeguard)])
    evaluates = config.evaluate and not trainer.fast_dev_run  # type: ignore[attr-defined]
    torch.manual_seed(config.seed)
    method = _initial(config) if config.init is not None and checkpoint is None else config.build_method()
    data = config.build_data()
    # Trouble with the data shows before a folder is made, and not after hours of training.
    data.train_samples()
    if evaluates:
        data.test_set()

    if trainer.is_global_zero:
        run = run or new_run(config.out, stem)
        _begin(run, config, provenance.command("train", experiment, overrides))
        safeguard.path, safeguard.tree = run.checkpoint, config.to_tree()
    try:
        with _loggers(run if trainer.is_global_zero else None, config) as loggers:
            trainer.loggers = loggers
            with quiet_lightning(), late_refusals(config.trainer):
                trainer.fit(method, datamodule=data, ckpt_path=checkpoint)
            folder, name = trainer.strategy.broadcast((safeguard.path.parent, str(config.name)))
            run = RunFolder(folder)
            if evaluates:
                arguments = {key: value for key, value in config.trainer.items() if key in _KEPT_FOR_EVALUATION}
                command = provenance.command("eval", run.path, [])
                last_step = _AtStep(run.read_record().get("steps", 0))
                score(method, data, arguments, name, command, run.result, [last_step], loggers)
    except (Stopped, DivergedError):
        trainer.strategy.barrier()  # a launcher kills rank 0 when another exits, so let it close its logs
        raise
    except Exception:
        if trainer.is_global_zero and run is not None:
            run.discard_if_empty()
        raise
    return run.path


def _initial(config: Experiment) -> Method[Any, Any]:
    """The method with the weights of ``init``."""
    if not METHODS[config.method.name].tunable:
        raise InputError(f"{config.method.name} derives its first weights from the training data. Leave out init.")
    return find_model(str(config.init)).build(config).train()


def _make_paths_absolute(config: Experiment) -> None:
    """So that the run folder can be evaluated from any directory."""
    if config.data.root is not None:
        config.data.root = str(Path(config.data.root).expanduser().resolve())
    if Path(config.body).expanduser().is_file():
        config.body = str(Path(config.body).expanduser().resolve())


def _begin(run: RunFolder, config: Experiment, command: str) -> None:
    config.name = config.name or run.path.resolve().name
    record = run.read_record()
    for leftover in run.path.glob(".partial-*"):  # of a write that a kill cut short
        shutil.rmtree(leftover, ignore_errors=True)
    run.write_config(config.to_tree())
    run.update_record(
        command=command,
        git_commit=provenance.git_commit(),
        started=record.get("started") or provenance.now(),
        wandb_id=record.get("wandb_id") or os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4),
    )


@contextmanager
def _loggers(run: RunFolder | None, config: Experiment) -> Iterator[list[Logger]]:
    if run is None or config.trainer.get("logger") is False:
        yield []
        return
    record, options = run.read_record(), config.wandb
    with tracking.wandb_run(
        run.path,
        options.mode,
        id=record["wandb_id"],
        name=os.environ.get("WANDB_NAME", config.name),
        project=options.project,
        entity=options.entity,
        group=options.group,
        config={**config.to_tree(), "command": record["command"], "git_commit": record["git_commit"]},
        allow_val_change=True,
    ) as wandb:
        if wandb is None:
            yield [CsvLog(run.log)]
            return
        wandb.define_metric("*", step_metric="trainer/global_step", step_sync=True)
        yield [CsvLog(run.log), WandbLogger(experiment=wandb, save_dir=run.path)]


class _LearningRate(Callback):
    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        pl_module.log("lr", max(group["lr"] for group in trainer.optimizers[0].param_groups))


class _Finish(Callback):
    """Writes the trained model. As a callback, it also runs where a spawning strategy trains."""

    def __init__(self, config: Experiment, safeguard: Safeguard) -> None:
        self.config = config
        self.safeguard = safeguard

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        run = RunFolder(self.safeguard.path.parent)
        if run.read_record().get("steps") != trainer.global_step:
            run.result.unlink(missing_ok=True)  # the run was made longer, and that result is of older weights
        save_weights(run.weights, pl_module.state_dict(), self.config.to_tree())
        seconds = round(self.safeguard.seconds, 1)
        run.update_record(steps=trainer.global_step, seconds=seconds, hardware=provenance.hardware(trainer))
        if wandb := wandb_of(trainer):
            tracking.log_model(wandb, str(self.config.name), [run.weights, run.config])


class _AtStep(Callback):
    """Logs the final evaluation at the run's last step, which its own trainer does not know."""

    def __init__(self, step: int) -> None:
        self.step = step

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        pl_module.log("step", float(self.step))
