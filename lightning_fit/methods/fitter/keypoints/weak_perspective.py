"""A body's keypoints under a weak-perspective camera (Eq. 3), with analytic Jacobians.

The body is posed in the view frame: X to the image's right, Y up, Z towards the camera, and the pelvis at the origin.
Image points are in the units of a `KeypointCrop`, also with Y up.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.skeleton import PosedSkeleton, Skeleton
from lightning_fit.geometry.rotations import rotate
from lightning_fit.methods.fitter.task import Parameters

JOINTS = len(BODY_JOINTS)
CAMERA = 5

_RADIUS = 0.5
"""A crop's points are this far from their centre (root mean square). A standing person's are then about in metres."""


class KeypointCrop(NamedTuple):
    """The shift and zoom that make a person's pixels independent of where, and how large, they are in the image."""

    centre: Float[Tensor, "*batch 1 2"]
    unit: Float[Tensor, "*batch 1 2"]
    """Pixels in one unit: positive across, negative down."""

    @staticmethod
    def around(pixels: Float[Tensor, "*batch points 2"], confidence: Float[Tensor, "*batch points"]) -> "KeypointCrop":
        seen = (confidence > 0)[..., None].to(pixels)
        share = seen / seen.sum(-2, keepdim=True).clamp_min(1)
        centre = (share * pixels).sum(-2, keepdim=True)
        radius = (share * (pixels - centre).square()).sum((-2, -1), keepdim=True).sqrt()
        unit = radius.where(radius > 0, 1.0) / _RADIUS
        return KeypointCrop(centre, torch.cat([unit, -unit], dim=-1))

    def from_pixels(self, pixels: Float[Tensor, "*batch points 2"]) -> Float[Tensor, "*batch points 2"]:
        return (pixels - self.centre) / self.unit

    def to_pixels(self, points: Float[Tensor, "*batch points 2"]) -> Float[Tensor, "*batch points 2"]:
        return self.centre + points * self.unit


class Unknowns(NamedTuple):
    """The parts of `Parameters.vector`."""

    shift: Float[Tensor, "*batch 2"]
    """Where the pelvis is in the crop."""
    log_scale: Float[Tensor, "*batch 1"]
    """Crop units in a metre."""
    tilt: Float[Tensor, "*batch 2"]
    """The X and Z of the rotation vector from the level world to the view. Only the pose tells of it."""
    betas: Float[Tensor, "*batch betas"]

    @staticmethod
    def of(parameters: Parameters) -> "Unknowns":
        return Unknowns(*parameters.vector.split([2, 1, 2, parameters.vector.shape[-1] - CAMERA], dim=-1))

    def vector(self) -> Float[Tensor, "*batch extras"]:
        return torch.cat(self, dim=-1)

    def project(self, points: Float[Tensor, "*batch points 3"]) -> Float[Tensor, "*batch points 2"]:
        """From metres about the pelvis to the crop."""
        return self.log_scale.exp()[..., None] * points[..., :2] + self.shift[..., None, :]


class WeakPerspective(nn.Module):
    """Projects the named keypoints of a body."""

    def __init__(self, body: BodyModel, names: Sequence[str]) -> None:
        super().__init__()
        self.skeleton = Skeleton(body, keypoint_set(body, names), JOINTS)

    def forward(self, parameters: Parameters) -> "Projection":
        unknowns = Unknowns.of(parameters)
        return Projection(self.pose(parameters.rotations, unknowns.betas), unknowns)

    def pose(
        self, rotations: Float[Tensor, "*batch joints 3 3"], betas: Float[Tensor, "*batch betas"]
    ) -> PosedSkeleton:
        """Joints and keypoints about the pelvis."""
        offsets = self.skeleton.shape(betas)
        return self.skeleton.pose(rotations, -offsets[..., 0, :], offsets)


@dataclass(frozen=True, eq=False)
class Projection:
    """A posed skeleton and its camera."""

    posed: PosedSkeleton
    unknowns: Unknowns

    def points(self) -> Float[Tensor, "*batch points 2"]:
        return self.unknowns.project(self.posed.sites)

    def gradient(self, pulls: Float[Tensor, "batch points 2"]) -> Float[Tensor, "batch freedoms"]:
        """The sum of the rows of `jacobian`, each times its pull, without forming them."""
        posed, skeleton, betas = self.posed, self.posed.skeleton, self.unknowns.betas.shape[-1]
        forces = nn.functional.pad(pulls * self.unknowns.log_scale.exp()[..., None], (0, 1))
        # Each joint and site bears the forces on the sites below it. The pelvis stays at the origin.
        below = skeleton.tree.paths[JOINTS:].T
        loads, moments = (below @ torch.cat([forces, torch.linalg.cross(posed.sites, forces)], dim=-1)).chunk(2, dim=-1)
        moments = moments[:, :JOINTS] - torch.linalg.cross(posed.joints, loads[:, :JOINTS])
        by_turn = rotate(posed.orientations.mT, moments).flatten(1)
        frames = posed.orientations.index_select(1, skeleton.tree.attachments[1:])
        by_shape = rotate(frames.mT, loads[:, 1:]).flatten(1) @ skeleton.basis[1:].flatten(0, 1)[:, :betas]
        by_shift, by_scale = pulls.sum(dim=1), (forces * posed.sites).sum(dim=(1, 2))[:, None]
        return torch.cat([by_turn, by_shift, by_scale, torch.zeros_like(by_shift), by_shape], dim=-1)

    def jacobian(self, weights: Float[Tensor, "*#batch #points"]) -> Float[Tensor, "*batch points 2 freedoms"]:
        """The derivative of the weighted `points` in a turn of each joint, then in the `Unknowns`."""
        posed, turns, betas = self.posed, slice(3 * JOINTS), self.unknowns.betas.shape[-1]
        scale = (weights * self.unknowns.log_scale.exp()).expand(posed.sites.shape[:-1])
        scaled, zero = scale[..., None] * posed.sites, torch.zeros_like(scale)
        # These two rows take a twist's angular and linear parts to a point's velocity in x and in y.
        x, y, z = scaled.unbind(-1)
        readers = torch.stack([zero, z, -y, scale, zero, zero, -z, zero, x, zero, scale, zero], dim=-1)
        velocities = readers.view(*x.shape[:-1], -1, 6) @ posed.twists()[..., turns]
        by_turn = velocities.unflatten(-2, (-1, 2)) * posed.skeleton.moves[..., turns]

        by_shift = torch.diag_embed(weights.expand_as(scale)[..., None].expand(*scale.shape, 2))
        by_shape = (posed.shape_jacobian(betas)[..., :2, :] - posed.skeleton.basis[0, :2, :betas]) * scale[
            ..., None, None
        ]
        return torch.cat([by_turn, by_shift, scaled[..., :2, None], torch.zeros_like(by_shift), by_shape], dim=-1)
