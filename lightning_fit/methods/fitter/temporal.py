"""`hmd-temporal`: the learned fitter, started in each frame from a causal memory of the frames before.

A frame of the memory costs a tenth of a frame of the fitter. So training runs the memory over whole windows, with
a loss on its own estimate throughout, and the fitter on the last few frames of each.
"""

from dataclasses import dataclass, field

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.headset import Signals
from lightning_fit.methods.fitter.hmd import HmdConfig, HmdFitter, each_frame
from lightning_fit.methods.fitter.hmd_base import HmdPrediction, scored_rows
from lightning_fit.methods.fitter.hmd_task import HeadFrame
from lightning_fit.methods.fitter.memory import Memory, MemoryConfig, Recall, unseen
from lightning_fit.methods.fitter.model import Hint
from lightning_fit.methods.fitter.task import Parameters

FITTED_FRAMES = 4
"""The fewest that have a jerk."""
_BODY = len(BODY_JOINTS)


@dataclass
class MotionLossConfig:
    """Weights of mean distances over the 22 body joints, with time counted in frames."""

    memory_joints: float = 2000.0
    memory_rotation: float = 200.0
    velocity: float = 2000.0
    """Against the true velocity."""
    jerk: float = 1000.0
    """Against none."""


@dataclass
class TemporalHmdConfig(HmdConfig):
    memory: MemoryConfig = field(default_factory=MemoryConfig)
    motion_loss: MotionLossConfig = field(default_factory=MotionLossConfig)


class TemporalHmdFitter(HmdFitter):
    """Follows a wearer through time, and through the moments when a hand is out of view."""

    Config = TemporalHmdConfig
    config: TemporalHmdConfig

    def __init__(self, config: TemporalHmdConfig, body: BodyModel) -> None:
        super().__init__(config, body, context=config.memory.width)
        self.memory = Memory(self.task, config.memory)

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        signals, hints = self.signals(batch), []
        frames = torch.arange(batch.scored.shape[1], dtype=torch.float64)
        for clip, scored in enumerate(batch.scored):
            if scored.any():
                used = slice(int(scored.nonzero()[-1]) + 1)
                recall = Recall(self.memory, batch.betas[clip])
                hint = recall(signals.at((clip, used)), frames[used] / float(batch.fps[clip]))
                hints.append([field[scored[used]] for field in hint])
        hint = Hint(*map(torch.cat, zip(*hints, strict=True)))
        return self.fit(signals.at(batch.scored), scored_rows(batch, batch.betas), hint)

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        if batch.scored.shape[1] < FITTED_FRAMES:
            raise InputError(f"hmd-temporal trains on clips: set data.window to {FITTED_FRAMES} frames or more.")
        signals = self.occluded(self.signals(batch), batch.betas)
        before = unseen(signals.at((slice(None), slice(1))))
        hint, _ = self.memory(
            Signals(*(torch.cat(pair, dim=1) for pair in zip(before, signals, strict=True))), batch.betas
        )

        # The last frames that are not padding, as a table of (clip, frame) pairs.
        ends = batch.scored.sum(dim=1, keepdim=True).clamp(min=FITTED_FRAMES)
        places = ends + torch.arange(-FITTED_FRAMES, 0, device=ends.device)
        last = (torch.arange(len(ends), device=ends.device).repeat_interleave(FITTED_FRAMES), places.flatten())
        observation, truth = self.example(signals.at(last), each_frame(batch, last))
        iterates = self.fitter(observation, Hint(*(field[last] for field in hint)))

        with full_precision(batch.betas):
            posed = self.body.pose(*iterates, truth.coefficients)
            fitted, true = (
                observation.frame.move_points(joints[:, :_BODY]).unflatten(0, (-1, FITTED_FRAMES))
                for joints in (posed.joints[-1], truth.joints)
            )
            fit_terms = self.task.compare_bodies(posed, truth)
            motion_terms = self._motion_losses(fitted, true, batch.scored.gather(1, places))
            memory_terms = self._memory_losses(hint, HeadFrame.of(signals), batch)
        return fit_terms | motion_terms | {f"memory_{name}": term for name, term in memory_terms.items()}

    def _memory_losses(self, hint: Hint, frame: HeadFrame, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        skeleton, weights = self.headset.landmarks, self.config.motion_loss
        offsets = skeleton.shape(batch.betas)[:, None].expand(-1, batch.scored.shape[1], -1, -1)
        flat = torch.cat([hint.start[..., : 6 * _BODY], hint.start[..., -3:]], dim=-1)
        estimate = frame.move_body(Parameters.from_flat(flat, _BODY), offsets[..., 0, :])
        truth = Parameters(from_rotvec(batch.poses[:, :, :_BODY]), batch.translation)
        joints, true_joints = (skeleton.pose(*parameters, offsets).joints for parameters in (estimate, truth))
        rotation_errors = (estimate.rotations - truth.rotations).abs().mean(dim=(-3, -2, -1))
        return self._motion_losses(joints, true_joints, batch.scored) | {
            "joints": weights.memory_joints * _mean_length(joints - true_joints, batch.scored),
            "rotation": weights.memory_rotation * (rotation_errors * batch.scored).mean(),
        }

    def _motion_losses(
        self,
        joints: Float[Tensor, "clips frames joints 3"],
        true: Float[Tensor, "clips frames joints 3"],
        scored: Bool[Tensor, "clips frames"],
    ) -> dict[str, Float[Tensor, ""]]:
        weights = self.config.motion_loss
        return {
            "velocity": weights.velocity * _mean_length((joints - true).diff(dim=1), scored[:, 1:]),
            "jerk": weights.jerk * _mean_length(joints.diff(n=3, dim=1), scored[:, 3:]),
        }


def _mean_length(vectors: Float[Tensor, "clips frames joints 3"], scored: Bool[Tensor, "clips frames"]) -> Tensor:
    return (vectors.norm(dim=-1).mean(dim=-1) * scored).mean()
