"""Lightning's ``Trainer``, set up the same way for every method."""

import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from lightning.pytorch.utilities.warnings import PossibleUserWarning

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import DataModule
from lightning_fit.experiment.checkpoints import AtomicCheckpoints
from lightning_fit.experiment.progress import Progress
from lightning_fit.geometry.precision import has_bfloat16
from lightning_fit.methods.lightning_internals import SlurmTasks, detach_from_slurm

_VALIDATIONS = 10
"""How often a run of a given number of steps validates, unless told otherwise."""
_MIN_VALIDATION_GAP = 50


def make_trainer(arguments: dict[str, Any], callbacks: Sequence[Callback] = ()) -> Trainer:
    """A trainer from the ``trainer`` keys. It has no loggers: those come with a run folder."""
    placement, environment = _placement(arguments)
    arguments = {
        **placement,
        **_validation_schedule(arguments),
        "num_sanity_val_steps": 0,
        "enable_model_summary": False,
        **arguments,
        "precision": _precision(arguments),
        "logger": False,
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "use_distributed_sampler": False,  # the data modules deal out their own batches
    }
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    progress = [] if has_bar or arguments.get("enable_progress_bar") is False else [Progress()]
    if has_bar:
        arguments["enable_progress_bar"] = True
    try:
        trainer = Trainer(
            **arguments,
            callbacks=[_Reseed(), _ValidateLast(), *progress, *callbacks],
            plugins=[AtomicCheckpoints(), *([] if environment is None else [environment])],
        )
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise InputError(f"Lightning refuses the trainer settings: {error}") from None
    if isinstance(environment, SlurmTasks) and environment.world_size() != trainer.num_devices * trainer.num_nodes:
        raise InputError(
            f"srun has started {environment.world_size()} tasks, but trainer.devices x trainer.num_nodes is "
            f"{trainer.num_devices} x {trainer.num_nodes}. Leave out both keys, or start one task for each device."
        )
    detach_from_slurm(trainer)
    return trainer


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Keep standard output for results, and hide Lightning's banners and advice that does not apply."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings(), redirect_stdout(sys.stderr):
        warnings.filterwarnings("ignore", category=PossibleUserWarning)
        warnings.filterwarnings("ignore", message=".*LeafSpec")  # Lightning's use of torch
        warnings.filterwarnings("ignore", message=".*did not find any unused parameters")  # as in some of npm's steps
        warnings.filterwarnings("ignore", message="Checkpoint directory .* exists and is not empty")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)


@contextmanager
def late_refusals(arguments: dict[str, Any]) -> Iterator[None]:
    """Lightning can check some of the ``trainer`` keys only once it knows the length of the data."""
    try:
        yield
    except (MisconfigurationException, ValueError) as error:
        cause = str(error).strip()
        if cause.startswith("`val_check_interval`") and "check_val_every_n_epoch" in arguments:
            epoch = re.search(r"training batches \((\d+)\)", cause)
            raise InputError(
                f"trainer.val_check_interval is {arguments.get('val_check_interval')}, but an epoch has "
                f"{epoch[1] if epoch else 'fewer'} batches. Lower it, or set trainer.check_val_every_n_epoch=null "
                "to count batches across epochs."
            ) from None
        if isinstance(error, MisconfigurationException) and any(key in cause for key in arguments):
            raise InputError(f"Lightning refuses the trainer settings: {cause}") from None
        raise


def data_of(trainer: Trainer) -> DataModule[Any]:
    return trainer.datamodule  # type: ignore[attr-defined]


def chunk_number(trainer: Trainer, batch_idx: int) -> int:
    """The place of this rank's batch among those of the whole evaluation."""
    return batch_idx * trainer.world_size + trainer.global_rank


def _placement(arguments: dict[str, Any]) -> tuple[dict[str, int], ClusterEnvironment | None]:
    """The default devices and nodes: one device, unless torchrun or srun has started more processes.

    Under SLURM it also chooses who starts the ranks. Lightning would leave that to SLURM even in a job of one task.
    """
    if "SLURM_NTASKS" not in os.environ or TorchElasticEnvironment.detect():
        local, nodes = (int(os.environ.get(name, 1)) for name in ("LOCAL_WORLD_SIZE", "GROUP_WORLD_SIZE"))
        return {"devices": local, "num_nodes": nodes}, None
    tasks, nodes = _srun_tasks()
    own_runs = "WANDB_SWEEP_ID" in os.environ or (arguments.get("devices") == 1 and tasks > nodes)
    if tasks == 1 or (own_runs and arguments.get("num_nodes", 1) == 1):
        return {"devices": 1, "num_nodes": 1}, LightningEnvironment()
    if tasks % nodes or "," in os.environ.get("SLURM_STEP_TASKS_PER_NODE", ""):
        raise InputError(f"SLURM has spread {tasks} tasks unevenly over {nodes} nodes. Ask for --ntasks-per-node=N.")
    return {"devices": tasks // nodes, "num_nodes": nodes}, SlurmTasks()


def _srun_tasks() -> tuple[int, int]:
    """The tasks and nodes of the ``srun`` that started this process. A job's script or shell is one task."""
    variables = os.environ
    in_script = "SLURM_TASK_PID" in variables and "SLURM_STEP_ID" not in variables
    if in_script or "SLURM_PROCID" not in variables or variables.get("SLURM_JOB_NAME") in ("bash", "interactive"):
        return 1, 1
    nodes = (variables.get(f"SLURM_{name}") for name in ("STEP_NUM_NODES", "NNODES", "JOB_NUM_NODES"))
    return int(variables["SLURM_NTASKS"]), int(next(filter(None, nodes), 1))


def _precision(arguments: dict[str, Any]) -> str | int | None:
    """Lightning's own values pass through. ``auto`` is bf16-mixed where the hardware has it, and otherwise 32."""
    precision, accelerator = arguments.get("precision"), arguments.get("accelerator", "auto")
    on_gpu = accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available()
    native = has_bfloat16(torch.device("cuda" if on_gpu else "cpu"))
    if precision == "auto":
        return "bf16-mixed" if native else "32-true"
    if precision == "bf16-mixed" and not native:
        message = "This hardware emulates bfloat16, which can be many times slower. Try trainer.precision=auto."
        warnings.warn(message, InputWarning, stacklevel=3)
    return precision


def _validation_schedule(arguments: dict[str, Any]) -> dict[str, Any]:
    """Count the batches between validations across epochs, which may be longer than the run."""
    interval = arguments.get("val_check_interval")
    if "check_val_every_n_epoch" in arguments or isinstance(interval, float):
        return {}
    steps = arguments.get("max_steps", -1)
    if interval is None and steps > 0:
        gap = max(steps // _VALIDATIONS, min(steps, _MIN_VALIDATION_GAP))
        interval = gap * arguments.get("accumulate_grad_batches", 1)
    return {} if interval is None else {"val_check_interval": interval, "check_val_every_n_epoch": None}


class _Reseed(Callback):
    """Ties torch's random numbers to the batch, so that dropout and noise survive a resume.

    Evaluation ignores the run's seed: every model then meets the same noise.
    """

    def on_train_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int) -> None:
        data = data_of(trainer)
        self._seed(1, data.seed, data.drawn - data.world_size + data.rank)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._seed(2, chunk_number(trainer, batch_idx))

    on_validation_batch_start = on_predict_batch_start = on_test_batch_start

    @staticmethod
    def _seed(*entropy: int) -> None:
        torch.manual_seed(int(np.random.SeedSequence(entropy).generate_state(1)[0]))


class _ValidateLast(Callback):
    """Validates after the last step whatever the interval, as Lightning does for a run that is stopped early."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        trainer.should_stop |= trainer.global_step == trainer.max_steps
