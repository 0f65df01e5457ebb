"""Pictures of fits, taken from batches spread over an evaluation."""

import io
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from PIL import Image

from lightning_fit.datasets.base import spread
from lightning_fit.experiment import tracking
from lightning_fit.experiment.trainer import chunk_number, data_of
from lightning_fit.methods.base import Preview

if TYPE_CHECKING:
    import wandb

_IMAGE_SIZE = 320
_TEST_PREVIEWS = 4
_VALIDATION_PREVIEWS = 2


class Previews(Callback):
    """Renders a few of rank 0's fits: for the result after a test, and for wandb whenever it is on."""

    def __init__(self) -> None:
        self.pngs: dict[str, bytes] = {}
        self._found: list[Preview] = []
        self._left: list[int] = []
        """The test batches that this rank computes: all of its own, unless the evaluation was resumed."""

    def on_validation_batch_end(
        self, trainer: Trainer, method: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if wandb_of(trainer) is not None:
            batches = range(int(sum(trainer.num_val_batches)))
            self._take(method, outputs, batch, batch_idx, batches, _VALIDATION_PREVIEWS)

    def on_test_batch_end(
        self, trainer: Trainer, method: Any, outputs: Any, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        if trainer.is_global_zero:
            if batch_idx == 0:
                done, batches = data_of(trainer).finished_chunks, range(int(sum(trainer.num_test_batches)))
                self._left = [number for number in batches if chunk_number(trainer, number) not in done]
            self._take(method, outputs, batch, batch_idx, self._left, _TEST_PREVIEWS)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if run := wandb_of(trainer):
            tracking.log_images(run, "val/fits", self._render())
        self._found = []

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        images = self._render()
        self.pngs = {caption: _png(image) for caption, image in images.items()}
        if run := wandb_of(trainer):
            tracking.log_images(run, "test/fits", images)
            tracking.log_objects(run, "test/objects", self._found)
        self._found = []

    def _take(self, method: Any, outputs: Any, batch: Any, number: int, batches: Sequence[int], wanted: int) -> None:
        chosen = [batches[place] for place in spread(len(batches), wanted)]
        if number in chosen and outputs is not None:
            with torch.no_grad():
                previews = method.previews(batch, outputs["prediction"])[: math.ceil(wanted / len(chosen))]
            drawable = [p for p in previews if all(np.isfinite(vertices).all() for vertices, _, _ in p.meshes)]
            self._found = (self._found + drawable)[:wanted]

    def _render(self) -> dict[str, np.ndarray]:
        if not self._found:
            return {}
        from lightning_fit.synth.preview import render_meshes  # Embree and trimesh are slow to import

        images: dict[str, np.ndarray] = {}
        for number, preview in enumerate(self._found, start=1):
            caption = f"{preview.caption} ({number})" if preview.caption in images else preview.caption
            if preview.image is None:
                images[caption] = render_meshes(preview.meshes, points=preview.points, size=_IMAGE_SIZE)
            else:
                images[caption] = preview.image
        return images


def wandb_of(trainer: Trainer) -> "wandb.Run | None":
    """The run that this process logs to, if any."""
    loggers = [logger for logger in trainer.loggers if isinstance(logger, WandbLogger)]
    return loggers[0].experiment if loggers and trainer.is_global_zero else None


def _png(image: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(image).save(buffer, format="PNG")
    return buffer.getvalue()
