"""`hmd-lbfgs`: the classical rival of the learned fitter, which minimises Eq. 6 with L-BFGS."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.hmd.base import HmdMethod, HmdPrediction, HmdProtocolConfig
from lightning_fit.methods.fitter.hmd.energy import Frames, HmdEnergy, HmdEnergyConfig, Variables
from lightning_fit.solvers.lbfgs import lbfgs

_CHUNK = 256


@dataclass
class HmdLbfgsConfig(HmdProtocolConfig):
    energy: HmdEnergyConfig = field(default_factory=HmdEnergyConfig)
    iterations: int = 120
    """With a temporal term, the first half fit each frame alone and the rest fit the whole sequence."""
    history: int = 20


class HmdLbfgs(HmdMethod):
    """A pose prior, gravity and optionally smoothness, in place of what the learned fitter learns."""

    Config = HmdLbfgsConfig
    config: HmdLbfgsConfig
    trainable = False

    def __init__(self, config: HmdLbfgsConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        weights = config.energy.gravity, config.energy.temporal, config.energy.floor
        if config.history < 1 or config.energy.sensor_noise <= 0 or min(config.iterations, *weights) < 0:
            raise InputError(
                "method.history and method.energy.sensor_noise must be positive, and iterations and weights 0 or more."
            )
        self.energy = HmdEnergy(config.energy, body, self.headset)

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        fitted, temporal = self._fitted(batch), self.config.energy.temporal > 0
        joint_iterations = self.config.iterations // 2 if temporal else 0
        with full_precision(batch.betas):
            frames = self.energy.frames(self.signals(batch).at(fitted), batch.betas[fitted.nonzero()[:, 0]])
            rows = torch.arange(len(frames.offsets), device=fitted.device)
            alone = self.config.iterations - joint_iterations
            variables = torch.cat([self._fit_frames(frames.at(chunk), alone) for chunk in rows.split(_CHUNK)])
            if temporal:
                for clip, fps in zip(rows.split(fitted.sum(dim=1).tolist()), batch.fps.tolist(), strict=True):
                    variables[clip] = self._fit_sequence(variables[clip], frames.at(clip), fps, joint_iterations)

            scored = batch.scored[fitted]
            placed = self.energy.place(variables[scored], frames.at(scored))
            rotations = torch.cat([placed.orientations[:, :1], from_rotvec(placed.poses[:, 1:])], dim=1)
            return HmdPrediction(rotations[None], (placed.joints[:, 0] - frames.offsets[scored, 0])[None])

    def predicted_samples(self, batch: MotionBatch) -> int:
        return int(self._fitted(batch).sum())

    def _fitted(self, batch: MotionBatch) -> Bool[Tensor, "clips frames"]:
        """The temporal term needs every frame but the padding, scored or not."""
        if not self.config.energy.temporal:
            return batch.scored
        return torch.nn.functional.pad(batch.index.diff(dim=1) != 0, (1, 0), value=True)

    def _fit_frames(self, frames: Frames, iterations: int) -> Variables:
        def energy(variables: Variables, rows: Tensor) -> Float[Tensor, " rows"]:
            return self.energy(variables, frames.at(rows))

        start = frames.offsets.new_zeros(len(frames.offsets), self.energy.size)
        return lbfgs(energy, start, iterations=iterations, history=self.config.history).state

    def _fit_sequence(self, start: Variables, frames: Frames, fps: float, iterations: int) -> Variables:
        def energy(variables: Float[Tensor, "1 all_variables"], rows: Tensor) -> Float[Tensor, " 1"]:
            return self.energy(variables.view_as(start), frames, fps).sum(dim=0, keepdim=True)

        solution = lbfgs(energy, start.view(1, -1), iterations=iterations, history=self.config.history)
        return solution.state.view_as(start)
