"""The method: three stages chained in one run, and the fit.

The stages follow each other inside a single ``Trainer.fit``, with one optimiser in which only the current stage's
parameters have gradients. A run therefore has one log and one checkpoint, and resumes anywhere, as any other does.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from typing import Any

import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.deforming.base import HUMAN_SCALE, DeformingData
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.methods.npm.codes import RowAdam
from lightning_fit.methods.npm.config import NpmConfig
from lightning_fit.methods.npm.fit import fit_sequence
from lightning_fit.methods.npm.latents import NpmFit, decode
from lightning_fit.methods.npm.model import NeuralParametricModel
from lightning_fit.methods.npm.stages import EncoderStage, Losses, PoseStage, ShapeStage, Stage
from lightning_fit.methods.npm.task import DepthTask, Meshes


class Npm(DepthTask):
    Config = NpmConfig
    config: NpmConfig
    scale: Tensor

    def __init__(self, config: NpmConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        self.model = NeuralParametricModel(config)
        self.register_buffer("scale", torch.tensor(HUMAN_SCALE))
        self.stages: list[Stage] = [kind(self.model) for kind in (ShapeStage, PoseStage, EncoderStage)]
        self._starts = [0, 0, 0]
        """The first step of each stage."""
        self._begun = 0
        """How many stages have been initialised."""
        self._resumed_step = 0
        self._loaded = False
        """Whether the weights are a trained model's, whose decoders further training keeps."""

    def fit(self, frames: Sequence[DepthFrame]) -> NpmFit:
        """The codes that best explain a sequence, whose frames are in this model's units: see `units_per_metre`."""
        return fit_sequence(self.model, frames, self.config.fit)

    def meshes(self, fit: NpmFit) -> Meshes:
        return decode(self.model, fit, self.config.fit.resolution)

    def reconstruct(self, frames: Sequence[DepthFrame]) -> Meshes:
        return self.meshes(self.fit(frames))

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if stage == "fit":
            if self._data is None:
                raise InputError(
                    "npm draws other batches in each stage, so give Trainer.fit datamodule=, not a loader."
                )
            if self.trainer.max_steps < 1:
                raise InputError("npm shares its steps among three stages, so it needs trainer.max_steps.")
            if self._loaded and not math.isclose(self._data.scale, self.units_per_metre, rel_tol=1e-3):
                raise InputError(
                    f"The model has {self.units_per_metre:.4g} units a metre, and the data {self._data.scale:.4g}. "
                    "Set data.scale to the model's, or train without init."
                )
            self.model.freeze(self._loaded)
            self.model.resize(self._data.identities, self._data.poses)
            if not self._loaded:
                self.scale.fill_(self._data.scale)
            self._starts = stage_starts(self.config, self.trainer.max_steps)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["stages"] = {"starts": self._starts, "begun": self._begun, "frozen": self.model.frozen}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The stages keep their places, so that the steps added to a run all go to the encoders."""
        self._starts, self._begun = checkpoint["stages"]["starts"], checkpoint["stages"]["begun"]
        self._resumed_step = checkpoint["global_step"]
        self.model.freeze(checkpoint["stages"].get("frozen", False))

    def _load_from_state_dict(self, *args: Any) -> None:
        self._loaded = True
        super()._load_from_state_dict(*args)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        data, draws = self._data, self.trainer.accumulate_grad_batches * self.trainer.world_size
        firsts = (data.drawn + (start - self._resumed_step) * draws for start in self._starts)
        data.plan = [(first, stage.kind) for first, stage in zip(firsts, self.stages, strict=True)]
        groups = []
        factors: list[Callable[[int], float]] = []
        for index, stage in enumerate(self.stages):
            stage.optim = self.optim
            groups += stage.groups()
            factors += [self._schedule(index)] * (len(groups) - len(factors))
        optimizer = RowAdam(groups, self.optim.betas)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": LambdaLR(optimizer, factors), "interval": "step"}}

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        super().on_train_batch_start(batch, batch_idx)
        index = bisect_right(self._starts, self.global_step) - 1
        if self._begun <= index:
            with torch.no_grad():
                self.stages[index].begin(self._data)
            if self.trainer.world_size > 1:  # sums on a GPU are not repeatable, and the ranks must agree exactly
                state = {name: values.cpu() for name, values in self.model.state_dict().items()}
                self.model.load_state_dict(self.trainer.strategy.broadcast(state))
            self._begun = index + 1

    def losses(self, batch: Any) -> Losses:
        index = next(index for index, stage in enumerate(self.stages) if isinstance(batch, stage.batch_type))
        progress = (self.global_step - self._starts[index]) / self._length(index) if self.fitting else 1.0
        return self.stages[index].losses(batch, progress)

    def validation_step(self, batch: Any) -> Any:
        """Nothing can be fitted before the encoders train."""
        if self.fitting and self._begun < len(self.stages):
            return None
        return super().validation_step(batch)

    @property
    def _data(self) -> DeformingData:
        return self.trainer.datamodule  # type: ignore[attr-defined]

    def _length(self, index: int) -> int:
        return max([*self._starts, self.trainer.max_steps][index + 1] - self._starts[index], 1)

    def _schedule(self, index: int) -> Callable[[int], float]:
        """Zero outside the stage."""
        stage, start, length = self.stages[index], self._starts[index], self._length(index)
        return lambda step: stage.rate_factor(step - start, length) if 0 <= step - start < length else 0.0


def stage_starts(config: NpmConfig, total: int) -> list[int]:
    """A run too short for the auto-decoders' steps gives them two thirds of its own, in proportion."""
    wanted = config.shape.steps + config.pose.steps
    both = max(min(wanted, 2 * total // 3), 2)
    return [0, max(both * config.shape.steps // wanted, 1), both]
