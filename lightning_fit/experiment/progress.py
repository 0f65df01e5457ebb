"""One progress bar for a whole run, on standard error."""

import math
import sys
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm import tqdm

_LOG_FILE_SECONDS = 30
"""Between redraws when the output is a file, such as a cluster job's log."""


class Progress(ProgressBar):
    """Counts optimiser steps. Lightning's own bars count the batches of an epoch, which runs seldom finish."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: tqdm[Any] | None = None

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def print(self, *args: Any, **kwargs: Any) -> None:
        tqdm.write(" ".join(map(str, args)), file=sys.stderr)

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open("train", "step", trainer.estimated_stepping_batches, trainer.global_step)

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if self._bar is not None:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open("eval", "batch", sum(trainer.num_test_batches), 0)

    def on_test_batch_end(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.update()

    def _open(self, label: str, unit: str, total: float, done: int) -> None:
        if self._enabled:
            self._bar = tqdm(
                desc=label,
                unit=unit,
                total=total if 0 <= total < math.inf else None,
                initial=done,
                file=sys.stderr,
                dynamic_ncols=True,
                mininterval=0.2 if sys.stderr.isatty() else _LOG_FILE_SECONDS,
                maxinterval=math.inf,
            )

    def _close(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.close()
            self._bar = None

    on_train_end = on_test_end = on_exception = _close
