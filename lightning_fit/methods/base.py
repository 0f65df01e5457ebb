"""The base of every method: a subclass names its losses and metrics, and this does the rest.

Because the steps live here, each method trains on several devices, counts every evaluation sample
once, reports per-iteration curves and is timed in the same way.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from lightning.pytorch import LightningModule
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from lightning_utilities.core.apply_func import apply_to_collection
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataModule
from lightning_fit.methods.optim import OptimConfig, make_optimizer, make_schedule
from lightning_fit.metrics.base import SequenceMean, Summary

BatchT = TypeVar("BatchT")
PredictionT = TypeVar("PredictionT")

Colour = tuple[float, float, float]
FIT_COLOUR, TRUE_COLOUR = (0.93, 0.68, 0.25), (0.38, 0.56, 0.84)
"""In previews: yellow and blue."""
SavedRows = Callable[[str, Int[Tensor, "*batch"]], Tensor]
"""``saved(name, index)``: the rows of one saved array for the samples ``index``, in its shape."""


@dataclass
class MethodConfig:
    """The keys under ``method``. A method's own config extends this."""

    name: str = ""


@dataclass(frozen=True)
class Preview:
    """One fit to look at: coloured meshes and observed points, in metres with Y up."""

    caption: str
    meshes: Sequence[tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "faces 3"], Colour]]
    points: Float[np.ndarray, "points 3"] | None = None
    image: UInt8[np.ndarray, "height width 3"] | None = None
    """A finished picture, shown in place of a render of the meshes."""


class Method(LightningModule, Generic[BatchT, PredictionT]):
    """Base of all methods and baselines.

    Everything needed to predict must be a parameter or a persistent buffer. Statistics of the
    training data can be filled in from ``self.trainer.datamodule`` in ``setup("fit")``.
    """

    Config: ClassVar[type[MethodConfig]] = MethodConfig
    trainable: ClassVar[bool] = True
    """False for a baseline, which has no losses and is evaluated straight from its config."""
    tunable: ClassVar[bool] = True
    """False where training begins by deriving weights from the data, so that it cannot start from ``init``."""

    def __init__(self, config: MethodConfig, body: BodyModel) -> None:
        super().__init__()
        self.config = config
        self.body = body
        self.optim = OptimConfig()
        self.summaries: dict[str, Summary] = {}
        """The metrics of the latest evaluation, over all ranks."""
        self.seconds_per_sample = math.nan
        """What `predict` cost one process in the latest evaluation."""
        self.saved_rows: SavedRows | None = None
        """When set, evaluation scores these predictions in place of the method's own."""
        self._metrics: dict[str, SequenceMean] = {}
        self._seconds, self._samples = 0.0, 0

    def losses(self, batch: BatchT) -> dict[str, Float[Tensor, ""]]:
        """Weighted terms, each a mean over the batch. Their sum is minimised."""
        raise NotImplementedError

    def predict(self, batch: BatchT) -> PredictionT:
        """The method's answer. Gradients are off: take inner ones under ``torch.enable_grad()``."""
        raise NotImplementedError

    def configure_metrics(self) -> dict[str, SequenceMean]:
        """Fresh metrics, the headline one first. Names carry their unit.

        ``"mpjpe_mm/2"`` is iteration 2 of the curve ``mpjpe_mm``; list a curve's points in order, and the
        last is also reported under the plain name. A metric that is never updated is left out.
        """
        raise NotImplementedError

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: BatchT, prediction: PredictionT) -> None:
        """Score one batch. This runs in float32 and is not timed."""
        raise NotImplementedError

    def protocol(self) -> dict[str, str]:
        """The task settings that two results must share to be comparable."""
        return {}

    def previews(self, batch: BatchT, prediction: PredictionT) -> list[Preview]:
        """A few fits from this batch, for wandb, reports and leaderboards."""
        return []

    def export_prediction(self, batch: BatchT, prediction: PredictionT) -> dict[str, Tensor]:
        """The final answer as arrays with one row per sample; ``"index"`` identifies the rows."""
        raise InputError(f"The method {self.config.name!r} cannot save its predictions.")

    def import_prediction(self, batch: BatchT, saved: SavedRows) -> PredictionT:
        """The inverse of `export_prediction`, through which an outside method is scored."""
        raise InputError(f"The method {self.config.name!r} cannot score saved predictions.")

    def predicted_samples(self, batch: Any) -> int:
        """How many samples `predict` works on, which its time is divided by."""
        scored = getattr(batch, "scored", None)
        return len(batch.sequence) if scored is None else int(scored.sum())

    def full_protocol(self, data: DataModule[Any]) -> dict[str, str]:
        """Everything that decides what an evaluation on ``data`` can be compared with."""
        settings = {**self.protocol(), "body": self.body.name, **data.protocol()}
        return {key: str(value) for key, value in settings.items()}

    def make_optimizer(self, fused: bool) -> torch.optim.Optimizer:
        """The optimiser that the schedule drives."""
        return make_optimizer(self.parameters(), self.optim, fused)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        trainer = self.trainer
        # A fused optimiser unscales fp16 gradients itself, too late for them to be clipped.
        precision = trainer.precision_plugin
        clips_scaled = isinstance(precision, MixedPrecision) and bool(trainer.gradient_clip_val)
        fused = self.device.type in _FUSED_DEVICES and not clips_scaled
        optimizer = self.make_optimizer(fused)
        trainer.fit_loop.setup_data()  # so that the length of an epoch is known
        total_steps = trainer.estimated_stepping_batches
        epoch_steps = trainer.num_training_batches / trainer.accumulate_grad_batches
        schedule = make_schedule(optimizer, self.optim, total_steps, epoch_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: BatchT) -> Float[Tensor, ""]:
        terms = self.losses(batch)
        loss = torch.stack([term.float() for term in terms.values()]).sum()
        self.log_dict({f"train/{name}": term.detach() for name, term in terms.items()})
        self.log("train/loss", loss.detach(), prog_bar=True)
        return loss

    def predict_step(self, batch: BatchT | None) -> PredictionT | None:
        if batch is None:  # this rank has run out of batches before the others
            return None
        with _inner_gradients_allowed(batch) as batch:
            return self.predict(batch)

    def test_step(self, batch: BatchT | None) -> dict[str, PredictionT] | None:
        if batch is None:
            return None
        with _inner_gradients_allowed(batch) as batch:
            start = self._clock()
            saved = self.saved_rows
            prediction = self.predict(batch) if saved is None else self.import_prediction(batch, saved)
            self._seconds += self._clock() - start
            self._samples += self.predicted_samples(batch)
            with torch.autocast(self.device.type, enabled=False):
                self.update_metrics(self._metrics, batch, prediction)
        return {"prediction": prediction}

    def validation_step(self, batch: BatchT | None) -> dict[str, PredictionT] | None:
        return self.test_step(batch)

    def on_test_epoch_start(self) -> None:
        metrics = self.configure_metrics()
        self._metrics = {name: metric.to(self.device) for name, metric in metrics.items()}
        self._seconds, self._samples = 0.0, 0

    def on_validation_epoch_start(self) -> None:
        self.on_test_epoch_start()

    def on_test_epoch_end(self) -> None:
        self._summarise("test")

    def on_validation_epoch_end(self) -> None:
        self._summarise("val")

    def _summarise(self, stage: str) -> None:
        found = {name: metric.summary() for name, metric in self._metrics.items()}
        found = {name: summary for name, summary in found.items() if summary.samples}
        self.summaries = {}
        for key, summary in found.items():
            name = key.partition("/")[0]
            self.summaries[name] = found.get(name, summary)
            self.summaries[key] = summary
        work = torch.tensor([self._seconds, self._samples], device=self.device)
        seconds, samples = self.trainer.strategy.reduce(work, reduce_op="sum").tolist()
        self.seconds_per_sample = seconds / max(samples, 1)
        for place, (key, summary) in enumerate(self.summaries.items()):
            if "/" not in key:
                self.log(f"{stage}/{key}", summary.mean, prog_bar=place == 0, sync_dist=True)

    def _clock(self) -> float:
        torch.get_device_module(self.device).synchronize()
        return time.perf_counter()


_FUSED_DEVICES = ("cpu", "cuda", "mps", "xpu")


@contextmanager
def _inner_gradients_allowed(batch: BatchT) -> Iterator[BatchT]:
    """Leave Lightning's inference mode, in which ``enable_grad`` would silently do nothing."""
    was_inference = torch.is_inference_mode_enabled()
    with torch.inference_mode(False), torch.no_grad():
        if was_inference:
            batch = apply_to_collection(batch, Tensor, Tensor.clone, allow_frozen=True)
        yield batch
