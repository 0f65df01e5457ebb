"""The finished batches of an evaluation, kept on disk so that the same command carries on after a stop."""

import io
import secrets
import shutil
import signal
import sys
import time
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lightning_fit.common.errors import InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.experiment.checkpointing import Stopped, handle_stop_signals
from lightning_fit.experiment.predictions import RowWriter
from lightning_fit.experiment.trainer import chunk_number, data_of
from lightning_fit.methods.lightning_internals import release_ranks

FORMAT_VERSION = 1
SAVE_SECONDS = 30.0
"""A kill costs at most this much work, and the batch under way."""

Record = dict[str, Any]
"""What one batch added: to each metric, to the clock, and to each file of rows."""


class EvaluationProgress(Callback):
    """Each rank writes its own batches into ``folder``. Rank 0 reads them all, so their number may change.

    A stop signal ends the evaluation at once, since a single batch can take longer than a scheduler waits.
    """

    def __init__(self, folder: Path, writers: Sequence[RowWriter]) -> None:
        self.folder = folder
        self.writers = writers
        self._earlier: dict[int, Record] = {}
        self._unsaved: dict[int, Record] = {}
        self._counted: dict[str, int] = {}
        self._work = 0.0, 0
        self._saved_at = 0.0
        self._made: list[Path] = []

    def setup(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        if trainer.is_global_zero:
            for path in sorted(self.folder.glob("*.pt")):
                with suppress(Exception):  # the batches of a damaged or newer file are scored again
                    stored = torch.load(path, map_location="cpu", weights_only=True)
                    self._earlier |= stored["batches"] if stored["format_version"] == FORMAT_VERSION else {}
            if self._earlier:
                print(f"Continuing an evaluation: {len(self._earlier)} batches are done.", file=sys.stderr)
        data_of(trainer).finished_chunks = trainer.strategy.broadcast(set(self._earlier))

    def on_test_start(self, trainer: Trainer, pl_module: Any) -> None:
        self._saved_at = time.monotonic()
        handle_stop_signals(_stop)

    def on_test_batch_end(
        self, trainer: Trainer, method: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if batch is None:
            return
        evaluation, number = method.evaluation, chunk_number(trainer, batch_idx)
        added = {name: metric.rows[self._counted.get(name, 0) :] for name, metric in evaluation.metrics.items()}
        self._unsaved[number] = {
            "rows": {name: torch.cat(rows).cpu() for name, rows in added.items() if rows},
            "seconds": evaluation.seconds - self._work[0],
            "samples": evaluation.samples - self._work[1],
            "arrays": [writer.parts[number] for writer in self.writers],
        }
        self._counted = {name: len(metric.rows) for name, metric in evaluation.metrics.items()}
        self._work = evaluation.seconds, evaluation.samples
        if time.monotonic() - self._saved_at >= SAVE_SECONDS:
            self._save()

    def on_test_epoch_end(self, trainer: Trainer, method: Any) -> None:
        """Callbacks come before the module, which then merges the ranks."""
        if self._made and trainer.world_size > 1:  # the wait for the other ranks may be long
            self._save()
        evaluation = method.evaluation
        for number, record in self._earlier.items():
            for name, rows in record["rows"].items():
                evaluation.metrics[name].rows.append(rows.to(method.device))
            evaluation.seconds += record["seconds"]
            evaluation.samples += record["samples"]
            for writer, arrays in zip(self.writers, record["arrays"], strict=True):
                writer.parts[number] = arrays

    def teardown(self, trainer: Trainer, pl_module: Any, stage: str) -> None:
        """Only a finished evaluation gets here."""
        data_of(trainer).finished_chunks = ()
        trainer.strategy.barrier()  # the result has been written
        shutil.rmtree(self.folder, ignore_errors=True)
        for folder in self._made:
            with suppress(OSError):
                folder.rmdir()

    def on_exception(self, trainer: Trainer, pl_module: Any, exception: BaseException) -> None:
        if isinstance(exception, Stopped):
            number = exception.signal
            release_ranks(trainer, forward=number)
            self._save()
            if trainer.is_global_zero:
                print(f"\n{number.name}: the evaluation has stopped. Repeat the command to continue.", file=sys.stderr)

    def _save(self) -> None:
        if self._unsaved:
            self._made = self._made or [self.folder, *(path for path in self.folder.parents if not path.exists())]
            content = io.BytesIO()
            torch.save({"format_version": FORMAT_VERSION, "batches": self._unsaved}, content)
            try:
                with atomic_path(self.folder / f"{secrets.token_hex(8)}.pt") as temporary:
                    temporary.write_bytes(content.getbuffer())
            except OSError as error:
                message = f"The evaluation's progress cannot be kept in {self.folder}: {error.strerror}."
                warnings.warn(message, InputWarning, stacklevel=2)
        self._unsaved, self._saved_at = {}, time.monotonic()


def _stop(number: int, _frame: Any) -> None:
    handle_stop_signals(signal.SIG_IGN)  # launchers repeat the signal, which would cut the saving short
    raise Stopped(128 + number)
