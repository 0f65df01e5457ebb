"""`hmd-sequence`: a whole body and its foot contacts from a recording of a headset, with the future in view."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.bodies.hands import relaxed_pose
from lightning_fit.bodies.model import BodyModel
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.methods.fitter.hmd.base import HmdMethod, HmdPrediction, HmdProtocolConfig, scored_rows
from lightning_fit.methods.fitter.hmd.filter import damping_of, onto_sensors
from lightning_fit.methods.fitter.hmd.sequence import HeadsetSequenceNetwork
from lightning_fit.methods.fitter.hmd.signals import TRACKED_JOINTS, Signals
from lightning_fit.methods.fitter.hmd.task import HmdLossConfig, HmdTask
from lightning_fit.methods.fitter.sequence import (
    JOINTS,
    Present,
    SequenceEstimate,
    SequenceLossConfig,
    SequenceNetworkConfig,
    feet_of,
    in_runs,
    joints_of,
    lengths,
    mean_where,
    planted_feet,
    present_frames,
    rates,
    sequence_losses,
)
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.metrics.base import SequenceMean

_HEAD = TRACKED_JOINTS[0]
_DAMPING = {"pelvis": 10.0, "translation": 1.0, "spine": 1e-1, "collar": 1e-2, "": 1e-3}
_LAST_STEPS, _CHUNK = 3, 512


@dataclass
class DeviceConfig:
    """How training signals differ from ideal ones. Each clip draws its own amounts, up to these."""

    noise_mm: float = 2.0
    """Tracking noise of each position. Orientations get 3 milliradians for each millimetre."""
    offset_mm: float = 30.0
    """A constant offset of each device from its joint, as a controller has."""
    offset_radians: float = 0.25
    """Likewise, a constant turn of the hands. The head gets half of it."""
    half_space: float = 0.15
    """The share of clips that lose the hands behind the headset. With `visibility=half`, all do."""
    dropouts: float = 0.15
    """The share of clips that lose a hand now and then, for about half a second."""


@dataclass
class HmdSequenceConfig(HmdProtocolConfig):
    network: SequenceNetworkConfig = field(default_factory=SequenceNetworkConfig)
    loss: SequenceLossConfig = field(default_factory=SequenceLossConfig)
    skate: float = 0.3
    """The weight of the speed of the feet that are truly planted, in metres a second."""
    devices: DeviceConfig = field(default_factory=DeviceConfig)


class HmdSequence(HmdMethod):
    """The network's body is hung from the head, and a few Gauss-Newton steps put its hands on the sensors."""

    Config = HmdSequenceConfig
    config: HmdSequenceConfig
    has_unused_parameters = False
    scoring_keys = (*HmdMethod.scoring_keys, "fingertips")  # which only the last steps read
    fingers: Float[Tensor, "other_joints 3 3"]

    def __init__(self, config: HmdSequenceConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        self.task = HmdTask(body, self.headset, HmdLossConfig(edges=1))
        self.network = HeadsetSequenceNetwork(config.network)
        rest = torch.from_numpy(relaxed_pose(body))
        self.register_buffer("fingers", from_rotvec(rest[JOINTS : self.task.joints]), persistent=False)

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        present = batch.scored
        with full_precision(batch.poses):
            bones, orientations, joints = self._true_bodies(batch)
            signals = self._from_devices(orientations, joints, batch.betas)
        estimate = self._estimate(signals, batch, present)
        with full_precision(batch.poses):
            found = joints_of(self.task.trunk.tree, estimate.orientations, bones)
            found = found + (joints - found)[:, :, _HEAD, None]
            planted = planted_feet(joints, batch.fps)
            terms = sequence_losses(
                estimate, found - joints, orientations, planted, present, batch.fps, self.config.loss
            )
            skating = lengths(rates(feet_of(found), batch.fps)) * planted
            return terms | {"skate": self.config.skate * mean_where(skating, present)}

    def _estimate(self, signals: Signals, batch: MotionBatch, present: Present) -> SequenceEstimate:
        with full_precision(batch.betas):
            measurements = self.headset.measurements(batch.betas)
        estimate: SequenceEstimate = self.network(signals, measurements, batch.fps, present)
        return estimate

    def _true_bodies(self, batch: MotionBatch) -> tuple[Float[Tensor, "clips 1 22 3"], Tensor, Tensor]:
        """The bones, and the joints' orientations and positions in the world."""
        bones = self.task.trunk.shape(batch.betas[:, None])[..., :JOINTS, :]
        orientations, joints = self.task.trunk.tree(from_rotvec(batch.poses[:, :, :JOINTS]), bones)
        return bones, orientations, joints + batch.translation[:, :, None]

    def _from_devices(
        self,
        orientations: Float[Tensor, "clips frames 22 3 3"],
        joints: Float[Tensor, "clips frames 22 3"],
        betas: Float[Tensor, "clips betas"],
    ) -> Signals:
        """The head and wrists as imperfect devices report them, without fingertips."""
        config, (clips, frames) = self.config.devices, joints.shape[:2]
        positions, turns = (torch.stack([of[:, :, n] for n in TRACKED_JOINTS], dim=2) for of in (joints, orientations))
        noise, offset, half_space, dropouts = torch.rand(4, clips, 1, 1, device=joints.device)
        noise = (config.noise_mm / 1000 * noise.square())[..., None]
        shifts, twists = torch.randn(2, clips, 1, 3, 3, device=joints.device) * offset[..., None]
        shifts[:, :, 0], twists[:, :, 0] = shifts[:, :, 0] / 2, twists[:, :, 0] / 2
        positions = positions + rotate(turns, config.offset_mm / 1000 * shifts) + noise * torch.randn_like(positions)
        turns = turns @ from_rotvec(config.offset_radians * twists + 3 * noise * torch.randn_like(positions))

        signals = Signals(positions, turns, torch.ones_like(positions[..., 0], dtype=torch.bool))
        half_share = 1.0 if self.config.visibility == "half" else config.half_space
        lost: Bool[Tensor, "clips frames 2"] = self.headset.behind(signals, betas[:, None]) & (half_space < half_share)
        lost = lost | ((in_runs(clips, frames, 2, 15, joints) > 0.5) & (dropouts < config.dropouts))
        return signals._replace(visible=~torch.nn.functional.pad(lost, (1, 0)))

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        with full_precision(batch.poses):
            signals = self.signals(batch)
        estimate = self._estimate(signals, batch, present_frames(batch.index))
        task, signals, betas = self.task, signals.at(batch.scored), scored_rows(batch, batch.betas)
        orientations, pieces = estimate.orientations[batch.scored], []
        with full_precision(betas):
            damping = damping_of(task, _DAMPING)
            for rows in (slice(start, start + _CHUNK) for start in range(0, len(betas), _CHUNK)):
                observation, rotations = task.observe(signals.at(rows), betas[rows]), orientations[rows]
                rotations = task.trunk.tree.relative(rotations)
                head = task.trunk.tree(rotations, observation.offsets[:, :JOINTS])[1][:, _HEAD]
                rotations = torch.cat([rotations, self.fingers.expand(len(head), -1, -1, -1)], dim=1)
                fit = Parameters(rotations, signals.positions[rows, 0] - head)
                for _ in range(_LAST_STEPS):
                    fit = onto_sensors(task, fit, observation, damping)
                pieces.append(HmdPrediction(fit.rotations[None], fit.vector[None]))
        return HmdPrediction.joined(pieces)

    def configure_metrics(self) -> dict[str, SequenceMean]:
        return super().configure_metrics() | {"contact_error_percent": SequenceMean()}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: MotionBatch, prediction: HmdPrediction) -> None:
        super().update_metrics(metrics, batch, prediction)
        if self.saved_rows is None:  # saved predictions have no contacts
            found = self._estimate(self.signals(batch), batch, present_frames(batch.index)).contacts > 0
            wrong = found != planted_feet(self._true_bodies(batch)[2], batch.fps)
            errors = 100 * wrong.float().mean(dim=-1)
            metrics["contact_error_percent"].update(errors, sequence=batch.sequence, scored=batch.scored)
