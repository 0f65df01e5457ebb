"""Keeping a run's progress safe: regular checkpoints, the best one, and stopping early, on a signal or on a NaN.

The signal handler only takes a note. The ranks compare notes after each optimiser step, whichever
one the signal reached, and save once that step has been logged and validated.
"""

import signal
import sys
import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch import Tensor

from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import STOP_SIGNALS
from lightning_fit.experiment.config_files import Tree
from lightning_fit.methods.base import CHECKPOINT_KEY, FORMAT_VERSION, MONITOR
from lightning_fit.methods.lightning_internals import call_between_steps, release_ranks, resume_between_steps


class Stopped(SystemExit):
    """A run was told to stop and has saved its state. The status is 128 plus the signal's number."""

    @property
    def signal(self) -> signal.Signals:
        return signal.Signals(self.args[0] - 128)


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
        self.refusal: str | None = None
        """Why rank 0 cannot begin. The ranks that are waiting for it learn this, and leave with it."""
        self.seconds = 0.0
        """Time spent training, over all the sessions of a resumed run."""
        self._signal = 0
        self._agreed_signal = 0
        self._step = 0
        self._saved_step = 0
        self._epoch_batches: int | None = None
        self._tick = 0.0
        self._finite: Tensor | bool = True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if refusal := trainer.strategy.broadcast(self.refusal):
            raise InputError(refusal)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._step = self._saved_step = trainer.global_step
        self._tick = time.monotonic()
        if not trainer.strategy.reduce_boolean_decision(self._step == trainer.strategy.broadcast(self._step)):
            raise InputError("The ranks resumed from different steps. Put out=DIR where every node can read it.")
        handle_stop_signals(self._note)
        resume_between_steps(trainer, self._epoch_batches)
        call_between_steps(trainer, partial(self._between_steps, trainer))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, outputs: Any, *_: Any) -> None:
        if outputs and "loss" in outputs:
            self._finite = outputs["loss"].isfinite().all() & self._finite
        if trainer.global_step == self._step:  # gradients are still being accumulated
            return
        self._step = trainer.global_step
        finite = torch.as_tensor(self._finite, device=trainer.strategy.root_device)
        notes = torch.stack([~finite, finite.new_full((), self._signal, dtype=torch.long)])
        broken, self._agreed_signal = trainer.strategy.reduce(notes, reduce_op="max").tolist()
        if broken:
            raise self._diverged(trainer, "The loss is")

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        note = torch.tensor([self._signal], device=trainer.strategy.root_device)
        if received := int(trainer.strategy.reduce(note, reduce_op="max")):  # after the last step, so all is saved
            raise Stopped(128 + received)

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        """Lightning kills rank 0 once a rank that it launched has exited with a status. Here all leave together."""
        if isinstance(exception, Stopped | DivergedError):
            release_ranks(trainer)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {"format_version": FORMAT_VERSION, "config": self.tree, "seconds": self.seconds}
        if self._saved_step == trainer.global_step:  # and not a user's callback, which saves within a step
            checkpoint[CHECKPOINT_KEY]["epoch_batches"] = trainer.num_training_batches

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self.seconds = checkpoint[CHECKPOINT_KEY].get("seconds", 0.0)
        self._epoch_batches = checkpoint[CHECKPOINT_KEY].get("epoch_batches")

    def _note(self, number: int, _frame: Any) -> None:
        if number == self._signal == signal.SIGINT:
            raise KeyboardInterrupt  # a second Ctrl-C does not wait for the step
        self._signal = number

    def _between_steps(self, trainer: Trainer, final: bool) -> None:
        received = self._agreed_signal
        if self._step != self._saved_step and (received or final or self._step % self.every == 0):
            self._save(trainer)
        if received:
            stop = Stopped(128 + received)
            if trainer.is_global_zero:
                message = f"{stop.signal.name}: stopped at step {self._step}. Add resume=true to continue."
                print(f"\n{message}", file=sys.stderr)
            raise stop

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._step != self._saved_step:  # a callback has ended the run between two of its steps
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        if not _all_finite(list(trainer.lightning_module.parameters())):
            raise self._diverged(trainer, "The weights are")
        self.seconds, self._tick = self.seconds + time.monotonic() - self._tick, time.monotonic()
        self._saved_step = self._step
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


class KeepBest(ModelCheckpoint):
    """``keep=best``: Lightning's callback on the headline metric, for a run folder that may move."""

    def __init__(self) -> None:
        super().__init__(
            filename="best",
            monitor=MONITOR,
            save_weights_only=True,
            save_on_train_epoch_end=False,
            enable_version_counter=False,
        )

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if MONITOR in trainer.callback_metrics:  # the first stages of a method may have nothing to score
            super().on_validation_end(trainer, pl_module)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        path, score = str(Path(self.dirpath or "") / "best.ckpt"), state_dict["best_model_score"]
        if score is not None:
            here = {"best_model_path": path, "kth_best_model_path": path, "best_k_models": {path: score}}
            super().load_state_dict({**state_dict, **here, "dirpath": self.dirpath})


class StopEarly(EarlyStopping):
    """``early_stopping=N``: Lightning's callback. A run that it has stopped goes on only with a larger N."""

    def __init__(self, patience: int) -> None:
        super().__init__(MONITOR, patience=patience, strict=False, check_finite=False, check_on_train_epoch_end=False)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        super().load_state_dict({**state_dict, "patience": self.patience})

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.should_stop |= self.wait_count >= self.patience


def handle_stop_signals(handler: Any) -> None:
    """Replace Lightning's handlers, for as long as the trainer runs: it restores the earlier ones."""
    if threading.current_thread() is threading.main_thread():
        for number in STOP_SIGNALS:
            signal.signal(number, handler)


def _all_finite(tensors: list[Tensor]) -> bool:
    return not tensors or bool(torch.stack([tensor.isfinite().all() for tensor in tensors]).all())
