"""The hand-made energy of the headset baselines (Eq. 6), in variables that L-BFGS handles well.

A frame's variables are the pose, whitened by the prior's covariance, and the head's offset from where it was observed.
The root follows from those. With the root as a variable instead, every change of the spine would move the head off its
sensor, and most iterations would be spent on putting it back. All variables at zero give the mean pose, hung from the
observed head.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.hands import random_hands
from lightning_fit.bodies.joints import BODY_JOINTS, HAND_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.priors import PRIOR_JOINTS, load_gmm, load_vae
from lightning_fit.geometry.rotations import from_rotvec, rotate
from lightning_fit.methods.fitter.hmd.signals import TRACKED, Headset, Signals
from lightning_fit.methods.fitter.hmd.task import RADIAN

_HEAD, _BODY = BODY_JOINTS.index("head"), len(BODY_JOINTS)
_FEET = [BODY_JOINTS.index(name) for name in ("left_ankle", "right_ankle", "left_foot", "right_foot")]
_FINGER_BLUR = 0.02

Variables = Float[Tensor, "frames variables"]


@dataclass
class HmdEnergyConfig:
    """Weights are relative to the pose prior's negative log-likelihood."""

    prior: Literal["gmm", "vae"] = "gmm"
    prior_file: str | None = None
    """A file from `build_priors`, in place of the shipped one."""
    blur: float = 0.25
    """Radians by which the mixture's components are widened."""
    sensor_noise: float = 0.005
    """Metres. The data term is the squared error over twice the square of this."""
    gravity: float = 60.0
    temporal: float = 0.0
    """On the squared change of the joints' world transforms in a thirtieth of a second."""
    floor: float = 0.0
    """On the squared depth of ankles and feet in the floor. The paper has no such term."""


class Frames(NamedTuple):
    """What is known of each frame."""

    signals: Signals
    offsets: Float[Tensor, "frames joints_and_sites 3"]
    clearance: Float[Tensor, "frames 4"]
    """The height of the ankles and feet when standing."""

    def at(self, rows: Tensor | slice) -> "Frames":
        return Frames(self.signals.at(rows), self.offsets[rows], self.clearance[rows])


class Placed(NamedTuple):
    """The body that some variables describe. Positions and orientations are in the world."""

    poses: Float[Tensor, "frames joints 3"]
    """The root's is zero: see `orientations`."""
    orientations: Float[Tensor, "frames 22 3 3"]
    joints: Float[Tensor, "frames 22 3"]
    sites: Float[Tensor, "frames 13 3"]


class HmdEnergy(nn.Module):
    """Data, gravity, prior and temporal terms."""

    mean: Float[Tensor, " pose"]
    spread: Float[Tensor, "pose directions"]

    def __init__(self, config: HmdEnergyConfig, body: BodyModel, headset: Headset) -> None:
        super().__init__()
        self.config, self.headset = config, headset
        gmm = load_gmm(config.prior_file, config.blur)
        self.prior = gmm if config.prior == "gmm" else load_vae(config.prior_file)

        joints = headset.skeleton.num_joints
        columns = torch.arange(3 * joints).view(joints, 3)
        factor = torch.linalg.cholesky(gmm.covariance)
        parts = [(columns[PRIOR_JOINTS].flatten(), gmm.mean.flatten(), factor)]
        if HAND_JOINTS[0] in body.joint_names:
            parts.append((columns[body.joint_names.index(HAND_JOINTS[0]) :].flatten(), *_finger_gaussian()))
        rows, means, factors = zip(*parts, strict=True)
        spread = torch.block_diag(*factors)
        self.size = 6 + len(spread)
        buffers = {
            "mean": torch.zeros(3 * joints).index_copy(0, torch.cat(rows), torch.cat(means)),
            "spread": torch.zeros(3 * joints, len(spread)).index_copy(0, torch.cat(rows), spread),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def frames(self, signals: Signals, betas: Float[Tensor, "frames betas"]) -> Frames:
        skeleton = self.headset.skeleton
        offsets = skeleton.shape(betas)
        heights = offsets[:, : skeleton.num_joints, 1] @ skeleton.tree.ancestors.T
        return Frames(
            signals, offsets, heights[:, _FEET] - heights[:, _HEAD, None] + self.headset.measurements(betas)[:, :1]
        )

    def place(self, variables: Variables, frames: Frames) -> Placed:
        head_turn, head_shift, code = variables.tensor_split([3, 6], dim=-1)
        poses = nn.functional.linear(code, self.spread, self.mean).unflatten(-1, (-1, 3))
        posed = self.headset.skeleton.pose(from_rotvec(poses), torch.zeros_like(head_shift), frames.offsets)

        noise, observed = self.config.sensor_noise, frames.signals
        head = observed.orientations[:, 0] @ from_rotvec(head_turn * noise / RADIAN)
        root = head @ posed.orientations[:, _HEAD].mT
        shift = observed.positions[:, 0] + noise * head_shift - rotate(root, posed.joints[:, _HEAD])
        points = torch.cat([posed.joints[:, :_BODY], posed.sites], dim=1) @ root.mT + shift[:, None]
        return Placed(poses, root[:, None] @ posed.orientations[:, :_BODY], *points.tensor_split([_BODY], dim=1))

    def forward(self, variables: Variables, frames: Frames, fps: float | None = None) -> Float[Tensor, " frames"]:
        """Each frame's energy. Give `fps` if the frames are consecutive, to add the temporal term."""
        config, observed, placed = self.config, frames.signals, self.place(variables, frames)
        tracked = placed.orientations[:, [BODY_JOINTS.index(name) for name in TRACKED]]
        data = (_squared(placed.sites - observed.positions) * observed.visible).sum(-1)
        data = data + (_turn_squared(tracked - observed.orientations) * observed.visible[:, : len(TRACKED)]).sum(-1)

        body = placed.poses[:, PRIOR_JOINTS]
        fingers = variables[:, 6 + body.shape[1:].numel() :]
        energy = data / (2 * config.sensor_noise**2) + self.prior(body) + _squared(fingers) / 2
        energy = energy + config.gravity * (1 - placed.orientations[:, 0, 1, 1])
        if config.floor:
            energy = energy + config.floor * _squared((frames.clearance - placed.joints[:, _FEET, 1]).relu())
        if fps is not None:
            change = _squared(placed.joints.diff(dim=0)) + _turn_squared(placed.orientations.diff(dim=0))
            energy = energy + nn.functional.pad(config.temporal * (fps / 30) ** 2 * change.sum(-1), (1, 0))
        return energy


def _squared(vectors: Float[Tensor, "*batch n"]) -> Float[Tensor, " *batch"]:
    return torch.linalg.vecdot(vectors, vectors)


def _turn_squared(difference: Float[Tensor, "*batch 3 3"]) -> Float[Tensor, " *batch"]:
    """The squared Frobenius norm, scaled to square metres as in the learned fitter's data term."""
    return _squared(difference.flatten(-2)) * RADIAN**2 / 2


def _finger_gaussian() -> tuple[Float[Tensor, " 90"], Float[Tensor, "90 directions"]]:
    """The mean and a square root of the covariance of the finger poses that the learned fitter trains on."""
    samples = torch.from_numpy(random_hands(np.random.default_rng(0), np.zeros((4096, 1)))).flatten(1).float()
    return samples.mean(0), torch.linalg.cholesky(samples.T.cov() + _FINGER_BLUR**2 * torch.eye(samples.shape[1]))
