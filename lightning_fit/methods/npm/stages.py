"""The three stages of training, each a LightningModule that trains its own part of one model.

`Npm` chains them. Each also trains under a ``Trainer`` of its own, given a model that has been through the stages
before it.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import torch
from jaxtyping import Float, Int
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from lightning_fit.datasets.base import spread
from lightning_fit.datasets.deforming.base import DeformingData, FlowBatch, Kind, SdfBatch, ViewBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.methods.npm.codes import CodeTable, RowAdam
from lightning_fit.methods.npm.config import StageConfig
from lightning_fit.methods.npm.model import NeuralParametricModel
from lightning_fit.methods.npm.parts import Rigid
from lightning_fit.methods.npm.pose import Bound, Flows
from lightning_fit.methods.npm.surface import surface_points
from lightning_fit.methods.optim import OptimConfig, lr_factor

Losses = dict[str, Float[Tensor, ""]]
Group = dict[str, Any]

_POOLED_IDENTITIES, _POOLED_POINTS = 64, 2048
_FLOW_POINTS = 768  # of each pose, for the closed forms
_PROBES = 128
_LOSERS = 0.05  # the weight of the hypotheses that are not the best, which keeps them alive


class Stage(LightningModule):
    kind: ClassVar[Kind]
    batch_type: ClassVar[type]

    def __init__(self, model: NeuralParametricModel, optim: OptimConfig | None = None) -> None:
        super().__init__()
        self.model = model
        self.optim = optim or OptimConfig()

    def begin(self, data: DeformingData) -> None:
        """Whatever is set from the data, or from the stages before, ahead of the first step."""

    def losses(self, batch: Any, progress: float = 1.0) -> Losses:
        """``progress`` is the share of the stage that has passed."""
        raise NotImplementedError

    def groups(self) -> list[Group]:
        """The parameters that this stage trains, with their rates."""
        raise NotImplementedError

    @property
    def decays(self) -> float:
        raise NotImplementedError

    def rate_factor(self, step: int, steps: float) -> float:
        """The schedule of ``optim``, run anew over this stage's ``steps``."""
        return lr_factor(replace(self.optim, decay_epochs=1.0), step, steps, max(steps, 1) / self.decays)

    def setup(self, stage: str) -> None:
        data: DeformingData = self.trainer.datamodule  # type: ignore[attr-defined]
        data.plan = [(0, self.kind)]
        if len(self.model.placements) != data.poses or len(self.model.shape_codes.weight) != data.identities:
            self.model.resize(data.identities, data.poses)
        with torch.no_grad():
            self.begin(data)  # a checkpoint is restored after this

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer, steps = RowAdam(self.groups(), self.optim.betas), self.trainer.estimated_stepping_batches
        schedule = LambdaLR(optimizer, lambda step: self.rate_factor(step, steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def training_step(self, batch: Any) -> Float[Tensor, ""]:
        terms = self.losses(batch, self.global_step / self.trainer.estimated_stepping_batches)
        self.log_dict({f"train/{name}": term.detach() for name, term in terms.items()})
        return torch.stack(list(terms.values())).sum()

    def _network(self, parameters: Iterable[nn.Parameter], rate: float) -> list[Group]:
        matrices: list[Tensor] = []
        vectors: list[Tensor] = []
        for parameter in parameters:
            (matrices if parameter.ndim > 1 else vectors).append(parameter)
        lr = rate * self.optim.lr
        return [{"params": matrices, "lr": lr, "weight_decay": self.optim.weight_decay}, {"params": vectors, "lr": lr}]

    def _auto_decoder(self, decoder: nn.Module, table: CodeTable, config: StageConfig) -> list[Group]:
        codes = {"params": [table.weight], "lr": config.code_rate * self.optim.lr, "rows": True}
        return [{"params": list(decoder.parameters()), "lr": config.rate * self.optim.lr}, codes]


class ShapeStage(Stage):
    """The shape auto-decoder (Eq. 2 and 3)."""

    kind, batch_type = "sdf", SdfBatch

    @property
    def decays(self) -> float:
        return self.model.config.shape.decays

    def groups(self) -> list[Group]:
        return self._auto_decoder(self.model.shape, self.model.shape_codes, self.model.config.shape)

    def begin(self, data: DeformingData) -> None:
        if self.model.frozen:
            return
        pooled = data.sdf_samples(np.random.default_rng(0), spread(data.identities, _POOLED_IDENTITIES), _POOLED_POINTS)
        device = self.model.placements.device
        self.model.shape.initialise(pooled.points.flatten(0, 1).to(device), pooled.distance.flatten().to(device))

    def losses(self, batch: SdfBatch, progress: float = 1.0) -> Losses:
        model, config = self.model, self.model.config.shape
        code, limit = model.shape_codes(batch.identity), config.truncation
        error = model.shape(code, batch.points).clamp(-limit, limit) - batch.distance.clamp(-limit, limit)
        return {"sdf": error.abs().mean(), "shape_code": _penalty(code, config, progress)} | model.shape.penalties(code)


class PoseStage(Stage):
    """The pose auto-decoder (Eq. 4), on frozen shape codes."""

    kind, batch_type = "flow", FlowBatch

    @property
    def decays(self) -> float:
        return self.model.config.pose.decays

    def groups(self) -> list[Group]:
        return self._auto_decoder(self.model.pose, self.model.pose_codes, self.model.config.pose)

    def begin(self, data: DeformingData) -> None:
        model, rng = self.model, np.random.default_rng(0)

        def flows(poses: Int[Tensor, " batch"]) -> Flows:
            batch = data.flow_samples(rng, poses.numpy(), _FLOW_POINTS)
            identity, _, canonical, posed = (values.to(model.placements.device) for values in batch)
            code = model.shape_codes(identity)
            return Flows(code, model.shape.anchors(code, canonical), canonical, posed)

        codes, reach = model.pose_codes.weight, model.shape.box.reach
        whole = model.pose.embed(flows, codes) if model.frozen else model.pose.initialise(flows, codes, reach)
        model.placements.copy_(torch.cat([to_rotvec(whole.rotation), whole.translation], dim=-1))

    def losses(self, batch: FlowBatch, progress: float = 1.0) -> Losses:
        model = self.model
        with torch.no_grad(), full_precision(batch.posed):
            shape_code = model.shape_codes(batch.identity)
            anchors = model.shape.anchors(shape_code, batch.canonical)
            target = model.placement(batch.pose).undo(batch.posed)
        code = model.pose_codes(batch.pose)
        posed = model.pose(model.pose.bind(shape_code, batch.canonical, anchors), code)
        flow = (posed - target).square().sum(-1).mean() / 2
        return {"flow": flow, "pose_code": _penalty(code, model.config.pose, progress)}


class EncoderStage(Stage):
    """The two encoders, which learn to predict the codes that the auto-decoders found."""

    kind, batch_type = "view", ViewBatch

    def __init__(self, model: NeuralParametricModel, optim: OptimConfig | None = None) -> None:
        super().__init__(model, optim)
        self._probes: Bound | None = None

    @property
    def decays(self) -> float:
        return self.model.config.encoders.decays

    def groups(self) -> list[Group]:
        model, config = self.model, self.model.config.encoders
        shape = self._network(model.shape_encoder.parameters(), config.shape_rate)
        return shape + self._network(model.pose_encoder.parameters(), config.pose_rate)

    def begin(self, data: DeformingData) -> None:
        if not self.model.frozen:  # trained encoders give their codes relative to these summaries
            self.model.shape_codes.summarise()
            self.model.pose_codes.summarise()
        self._probes = None

    def losses(self, batch: ViewBatch, progress: float = 1.0) -> Losses:
        model, config = self.model, self.model.config.encoders
        found = model.encode(batch.points)
        with full_precision(batch.points):
            with torch.no_grad():
                shape_code, pose_code = model.shape_codes(batch.identity), model.pose_codes(batch.pose)
                own = model.placement(batch.pose)
                shift = Rigid(batch.rotation, batch.shift).apply(own.translation[:, None])[:, 0]
                true = Rigid(batch.rotation @ own.rotation, shift).apply(self._decoded(pose_code))
            posed = found.placement.apply(self._decoded(found.pose_code))
            surface = config.surface_weight * (posed - true[:, None]).norm(dim=-1).mean(-1)
            pose = config.code_weight * _error(found.pose_code, pose_code[:, None], model.pose_codes)
            total = (surface + pose).detach()
            shares = torch.where(total == total.amin(1, keepdim=True), 1.0, _LOSERS)
            return {
                "shape_encoder": 0.01 * _error(found.shape_code, shape_code, model.shape_codes).mean(),
                "pose_encoder": (shares * pose).sum(1).mean(),
                "surface": (shares * surface).sum(1).mean(),
            }

    def _decoded(self, code: Float[Tensor, "*batch size"]) -> Float[Tensor, "*batch probes 3"]:
        """A few points of the mean shape, posed. Distances between them weigh a code's entries by what they move."""
        model = self.model
        if self._probes is None or self._probes.features.device != code.device:
            with torch.no_grad():
                mean = model.shape_codes.mean
                self._probes = model.bind(mean[None], surface_points(model.shape, mean, _PROBES).points[None])
        return model.pose(self._probes, code.flatten(0, -2)).unflatten(0, code.shape[:-1])


def _penalty(code: Tensor, config: StageConfig, progress: float) -> Float[Tensor, ""]:
    ramp = min(progress / config.penalty_ramp, 1.0) if config.penalty_ramp else 1.0
    return ramp * config.code_penalty * code.square().mean()


def _error(found: Tensor, true: Tensor, table: CodeTable) -> Tensor:
    """The mean squared error, as a share of the codes' variance."""
    return ((found - true) / table.deviation).square().mean(-1)
