"""Keeping a run's progress safe: regular checkpoints, stopping on a signal, stopping on a NaN.

The signal handler only takes a note. The ranks compare notes after each optimiser step, where the
state is whole and all of them can act together, whichever one the signal reached.
"""

import signal
import sys
import threading
import time
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import Tensor

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import CHECKPOINT_KEY, FORMAT_VERSION
from lightning_fit.experiment.config_files import Tree

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGUSR1") if hasattr(signal, name)]


class Stopped(SystemExit):
    """Training was told to stop and has saved its state. The status is 128 plus the signal's number."""


class DivergedError(InputError):
    """The loss or the weights are no longer finite."""


class Safeguard(Callback):
    """Writes ``path`` every so many steps, at a stop signal and at the end; never with broken weights."""

    def __init__(self, every: int, saving: bool = True) -> None:
        self.every = every
        self.saving = saving
        self.path = Path("last.ckpt")
        """Set on rank 0, the only one that writes, once the run has its folder."""
        self.tree: Tree = {}
        self.seconds = 0.0
        """Time spent training, over all the sessions of a resumed run."""
        self._signal = 0
        self._step = 0
        self._tick = 0.0
        self._finite = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step, self._tick = trainer.global_step, time.monotonic()
        if not trainer.strategy.reduce_boolean_decision(self._step == trainer.strategy.broadcast(self._step)):
            raise InputError("The ranks resumed from different steps. Put out=DIR where every node can read it.")
        handle_stop_signals(self._note)
        if trainer.is_last_batch:
            _leave_finished_epoch(trainer)

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        self._finite &= _all_finite([outputs["loss"]])
        if trainer.global_step == self._step:  # gradients are still being accumulated
            return
        self._step = trainer.global_step
        # After an epoch's last batch Lightning's counters do not restore properly, so wait for its end.
        self._check_in(trainer, may_save=not trainer.is_last_batch)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_last_batch:
            self._check_in(trainer, may_save=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._save(trainer)

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        note = torch.tensor([self._signal], device=trainer.strategy.root_device)
        if received := int(trainer.strategy.reduce(note, reduce_op="max")):  # after the last step, so all is saved
            raise Stopped(128 + received)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Lightning kills rank 0 once a rank that it launched has exited with a status. Here all leave together."""
        if isinstance(exception, Stopped | DivergedError):
            getattr(trainer.strategy.launcher, "procs", []).clear()

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {"format_version": FORMAT_VERSION, "config": self.tree, "seconds": self.seconds}

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self.seconds = checkpoint[CHECKPOINT_KEY]["seconds"]

    def _note(self, number: int, _frame: Any) -> None:
        if number == self._signal == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the step
        self._signal = number

    def _check_in(self, trainer: Trainer, may_save: bool) -> None:
        notes = torch.tensor([not self._finite, self._signal], device=trainer.strategy.root_device)
        broken, received = trainer.strategy.reduce(notes, reduce_op="max").tolist()
        if broken:
            raise self._diverged(trainer, "The loss is")
        if not may_save:
            return
        if received or self._step % self.every == 0:
            self._save(trainer)
        if received:
            if trainer.is_global_zero:
                name = signal.Signals(received).name
                print(f"\n{name}: stopped at step {self._step}. Add resume=true to continue.", file=sys.stderr)
            raise Stopped(128 + received)

    def _save(self, trainer: Trainer) -> None:
        if not _all_finite(list(trainer.lightning_module.parameters())):
            raise self._diverged(trainer, "The weights are")
        self.seconds, self._tick = self.seconds + time.monotonic() - self._tick, time.monotonic()
        if self.saving:
            trainer.save_checkpoint(self.path)

    def _diverged(self, trainer: Trainer, subject: str) -> DivergedError:
        logged = trainer.callback_metrics.items()
        terms = [key for key, value in logged if key.startswith("train/") and not _all_finite([value])]
        detail = f" ({', '.join(terms)})" if terms else ""
        kept = f" {self.path} holds the last good state." if self.path.exists() else ""
        return DivergedError(
            f"{subject} not finite at step {trainer.global_step}{detail}, so training has stopped.{kept} "
            "Lower optim.lr or set trainer.gradient_clip_val, and check the data."
        )


def handle_stop_signals(handler: Any, numbers: list[signal.Signals] = STOP_SIGNALS) -> None:
    """Replace Lightning's handlers, for as long as the trainer runs: it restores the earlier ones."""
    if threading.current_thread() is threading.main_thread():
        for number in numbers:
            signal.signal(number, handler)


def _leave_finished_epoch(trainer: Trainer) -> None:
    """Resumed at the end of an epoch with ``max_steps`` set, Lightning would add one more batch to that epoch."""
    loop = trainer.fit_loop
    if loop.restarted_on_epoch_end:
        loop.epoch_progress.increment_completed()
    loop.epoch_loop.restarting = False
    loop.epoch_loop.on_iteration_done()
    loop.on_iteration_done()


def _all_finite(tensors: list[Tensor]) -> bool:
    return all(bool(tensor.isfinite().all()) for tensor in tensors)
