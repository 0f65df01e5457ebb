"""What a headset reports, and how those signals are simulated from a moving body."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS, EYE_JOINTS
from lightning_fit.bodies.keypoints import FINGERTIPS, keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.skeleton import Skeleton
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.batch_last import batch_first
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import rotate

TRACKED = ("head", "left_wrist", "right_wrist")
TRACKED_JOINTS = [BODY_JOINTS.index(name) for name in TRACKED]
SITES = (*TRACKED, *FINGERTIPS)
OWNERS = [0, 1, 2, *[1] * 5, *[2] * 5]
"""For each site, the tracked joint that it comes and goes with."""


class Signals(NamedTuple):
    """The head joint, the wrists and the fingertips. What is not visible holds any finite value."""

    positions: Float[Tensor, "*batch 13 3"]
    orientations: Float[Tensor, "*batch 3 3 3"]
    visible: Bool[Tensor, "*batch 13"]

    def at(self, index: Tensor | slice | int | tuple[Tensor | slice | int | None, ...] | None) -> "Signals":
        return Signals(*(field[index] for field in self))

    def hiding(self, hands: Bool[Tensor, "*#batch 2"] | None = None, tips: Tensor | bool = False) -> "Signals":
        """Without the marked hands, and without any fingertips where `tips` is true."""
        head, wrists, fingertips = self.visible.split([1, 2, 10], dim=-1)
        fingertips = fingertips & (~tips[..., None] if isinstance(tips, Tensor) else not tips)
        if hands is not None:
            kept = ~hands
            wrists, fingertips = wrists & kept, (fingertips.unflatten(-1, (2, 5)) & kept[..., None]).flatten(-2)
        return self._replace(visible=torch.cat([head, wrists, fingertips], dim=-1))


def read_sites(
    skeleton: Skeleton,
    rotations: Float[Tensor, "*batch joints 3 3"],
    translation: Float[Tensor, "*batch 3"],
    betas: Float[Tensor, "*#batch betas"],
) -> Signals:
    """The signals of a skeleton whose sites are `SITES`, or `TRACKED` alone. All are visible."""
    batch, joints = translation.shape[:-1], skeleton.num_joints
    orientations, positions = skeleton.tree.chain(rotations[..., :joints, :, :], skeleton.shape(betas))
    sites = batch_first(positions[:, None, joints:], batch)[..., 0] + translation[..., None, :]
    frames = batch_first(orientations.index_select(2, skeleton.carriers[: len(TRACKED)]), batch)
    return Signals(sites, frames, torch.ones_like(sites[..., 0], dtype=torch.bool))


class Headset(nn.Module):
    """A headset between a body's eyes, with hand tracking."""

    gauges: Float[Tensor, "4 landmark_coordinates"]
    """The measurements, which are linear in the offsets of `landmarks`."""

    def __init__(self, body: BodyModel) -> None:
        super().__init__()
        if body.joint_names[: len(BODY_JOINTS)] != BODY_JOINTS:
            raise InputError(f"{body.name} is not a whole body. Use the open body, or an SMPL, SMPL+H or SMPL-X file.")
        joints = 1 + max(place for place, name in enumerate(body.joint_names) if name not in EYE_JOINTS)
        self.skeleton = Skeleton(body, keypoint_set(body, SITES), joints)
        self.landmarks = Skeleton(body, keypoint_set(body, ("left_eye", "right_eye", "left_heel")), len(BODY_JOINTS))
        paths = self.landmarks.tree.paths
        x, y, _ = torch.eye(3).to(paths)
        heights = [torch.outer(paths[BODY_JOINTS.index(name)] - paths[-1], y) for name in ("head", "left_hip")]
        reaches = [torch.outer(paths[BODY_JOINTS.index(name)], x) for name in ("left_shoulder", "left_wrist")]
        self.register_buffer("gauges", torch.stack([*heights, *reaches]).flatten(1), persistent=False)

    def read(
        self,
        rotations: Float[Tensor, "*batch joints 3 3"],
        translation: Float[Tensor, "*batch 3"],
        betas: Float[Tensor, "*#batch betas"],
    ) -> Signals:
        """The signals of a body whose hands are always seen."""
        return read_sites(self.skeleton, rotations, translation, betas)

    def offset(self, betas: Float[Tensor, "*batch betas"]) -> Float[Tensor, "*batch 3"]:
        """From the head joint to the device, in the head's frame: the paper's calibration T_HMD."""
        return self.landmarks.shape(betas)[..., -3:-1, :].mean(dim=-2)

    def behind(self, signals: Signals, betas: Float[Tensor, "*#batch betas"]) -> Bool[Tensor, "*batch 2"]:
        """The hands that half-space visibility loses: those whose wrist is behind the plane of the device."""
        from_head = signals.positions[..., 1:3, :] - signals.positions[..., :1, :]
        ahead = rotate(signals.orientations[..., :1, :, :].mT, from_head)[..., 2]
        return ahead <= self.offset(betas)[..., 2:]

    def measurements(self, betas: Float[Tensor, "*batch betas"]) -> Float[Tensor, "*batch 4"]:
        """Standing, in metres: the heights of the head joint and the hips, and the reach of a shoulder and a wrist.

        The networks know the shape by these alone, so they cannot tell training subjects apart by their betas.
        """
        with full_precision(betas):
            return self.landmarks.shape(betas).flatten(-2) @ self.gauges.T
