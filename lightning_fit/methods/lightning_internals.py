"""Every use of Lightning's private interfaces. ``pyproject.toml`` bounds its version for the sake of this module."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector
from lightning.pytorch.utilities import rank_zero_only
from lightning_utilities.core.rank_zero import rank_zero_only as shared_rank_zero_only


class SlurmTasks(SLURMEnvironment):
    """One rank for each task of an ``srun``, however the tasks were asked for. The caller checks their number."""

    def __init__(self) -> None:
        super().__init__(auto_requeue=False)  # Lightning's handler would write a checkpoint of its own

    def validate_settings(self, num_devices: int, num_nodes: int) -> None:
        pass

    @staticmethod
    def _validate_srun_variables() -> None:
        pass


class _NamedCheckpointsOnly(_CheckpointConnector):
    @property
    def _hpc_resume_path(self) -> None:
        return None


def detach_from_slurm(trainer: Trainer) -> None:
    """Undo what Lightning infers from SLURM's variables alone.

    It would load any ``hpc_ckpt_*.ckpt`` in the working folder over the model, and silence the loggers of every
    task but the first, even where each task is a run of its own.
    """
    trainer._checkpoint_connector = _NamedCheckpointsOnly(trainer)
    rank_zero_only.rank = shared_rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]


def attached_trainer(module: LightningModule) -> Trainer | None:
    """The module's trainer. The public property raises where there is none."""
    return module._trainer


def configure_ddp(trainer: Trainer, module: LightningModule, *, find_unused: bool, constants: list[str]) -> None:
    """Tell DDP whether to search for unused parameters, and which buffers it need not send at every step."""
    module._ddp_params_and_buffers_to_ignore = constants  # type: ignore[assignment]
    if isinstance(trainer.strategy, DDPStrategy):
        trainer.strategy._ddp_kwargs.setdefault("find_unused_parameters", find_unused)
        trainer.strategy._ddp_kwargs.setdefault("gradient_as_bucket_view", True)  # which saves a copy of each


def batches_per_epoch(trainer: Trainer) -> float:
    """The length of an epoch, which Lightning otherwise learns only after the optimiser is made."""
    trainer.fit_loop.setup_data()
    return trainer.num_training_batches


def batches_into_epoch(trainer: Trainer) -> int:
    """How many batches of this epoch have been begun."""
    return trainer.fit_loop.epoch_loop.batch_progress.current.ready


def call_between_steps(trainer: Trainer, hook: Callable[[bool], None]) -> None:
    """Call ``hook(is_final)`` after each batch, once its logging, validation and callbacks are all over.

    Lightning has no hook there. A checkpoint from ``on_train_batch_end`` precedes the step's validation, which
    the resumed run then skips. The caller takes over the handling of SIGTERM.
    """
    fit_loop = trainer.fit_loop
    epoch_loop = fit_loop.epoch_loop
    end_batch, end_epoch = epoch_loop.on_advance_end, fit_loop.on_advance_end

    def after_batch(fetcher: Any) -> None:
        end_batch(fetcher)
        if not trainer.is_last_batch:
            hook(fit_loop.done)

    def after_epoch() -> None:
        end_epoch()
        if trainer.is_last_batch:
            hook(fit_loop.done)

    epoch_loop.on_advance_end = after_batch  # type: ignore[method-assign, assignment]
    fit_loop.on_advance_end = after_epoch  # type: ignore[method-assign]
    epoch_loop._broadcast_sigterm_tensor = lambda: None  # type: ignore[method-assign]


def resume_between_steps(trainer: Trainer, earlier_epoch: int | None) -> None:
    """Make a restored loop go straight on with its next batch.

    Args:
        trainer: At ``on_train_start``.
        earlier_epoch: The batches in an epoch when the checkpoint was written. With another number of devices an
            epoch has another length, and the same share of it counts as done.
    """
    fit_loop = trainer.fit_loop
    epoch_loop = fit_loop.epoch_loop
    if trainer.is_last_batch:  # with max_steps set, Lightning would add one more batch to the finished epoch
        if fit_loop.restarted_on_epoch_end:
            fit_loop.epoch_progress.increment_completed()
        epoch_loop.restarting = False
        epoch_loop.on_iteration_done()
        fit_loop.on_iteration_done()
        return
    if earlier_epoch is None:
        return
    group = trainer.accumulate_grad_batches
    current: Any = epoch_loop.batch_progress.current
    done = int(current.completed * trainer.num_training_batches // earlier_epoch) // group * group
    current.ready = current.started = current.processed = current.completed = done
    begin = epoch_loop.on_run_start

    def begin_without_validation(fetcher: Any) -> None:
        """A restarting loop would look for an unfinished validation, and count that look as a step."""
        begin(fetcher)
        epoch_loop.restarting = False

    epoch_loop.on_run_start = begin_without_validation  # type: ignore[method-assign, assignment]


def forget_logged_steps(trainer: Trainer) -> None:
    """Lightning repeats a value that is no longer logged, until the epoch ends."""
    results = trainer.fit_loop.epoch_loop._results
    for result in results.values():
        if result.meta.fx == "training_step" and not result.meta.on_epoch:
            result.reset()


def release_ranks(trainer: Trainer, forward: int | None = None) -> None:
    """Let the ranks that Lightning started leave by themselves: it kills all of them once one has a status.

    Args:
        trainer: On any rank.
        forward: A signal to send them first.
    """
    processes = getattr(trainer.strategy.launcher, "procs", [])
    if forward is not None:
        for process in processes:
            if hasattr(process, "send_signal"):
                process.send_signal(forward)
    processes.clear()
