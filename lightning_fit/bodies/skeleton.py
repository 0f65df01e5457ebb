"""Points that ride rigidly on a body's bones, and their analytic Jacobians.

Sensors, fingertips and detector keypoints each follow one bone, so they need kinematics but no skinning. Jacobians
are taken in a turn of each joint about its own axes, R <- R exp(d), followed by the translation.
"""

from dataclasses import dataclass

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.geometry.batch_last import batch_last, cross
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import skew


class Skeleton(nn.Module):
    """The first `joints` joints of a body, with each of `sites` fixed to the bone that weighs most on it."""

    carriers: Int[Tensor, "sites"]
    reach: Float[Tensor, "twice_sites 1 columns"]
    """1 where a column of the Jacobian moves a site, and then where it turns one."""
    readings: Float[Tensor, "5 3 6"]
    """From a twist to its velocity at the origin, its angular velocity, and what a metre along X, Y or Z adds."""
    template: Float[Tensor, "joints_and_sites 3"]
    """Each joint's offset from its parent, then each site's from its carrier."""
    basis: Float[Tensor, "joints_and_sites 3 betas"]

    def __init__(self, body: BodyModel, sites: PointSet, joints: int | None = None) -> None:
        super().__init__()
        self.num_joints = joints = joints or body.num_joints

        def affine(template: Tensor, basis: Tensor) -> Float[Tensor, "points 3 one_and_betas"]:
            return torch.cat([template[..., None], basis[..., : body.num_betas]], dim=-1)

        rest_joints, rest_sites = affine(body.joint_template, body.joint_basis), affine(sites.template, sites.basis)
        weights, ancestors, order = sites.weights, body.tree.ancestors, torch.arange(body.num_joints).to(sites.weights)
        if sites.regressor is None:
            bone = weights.argmax(dim=1)
        else:
            rest_sites = torch.tensordot(sites.regressor, torch.cat([rest_sites, rest_joints]), dims=1)
            on_skin, on_joints = sites.regressor.split([len(weights), body.num_joints], dim=1)
            # A blend of joints, such as a hip keypoint, rides on the lowest joint that is above all of them.
            above_all = on_joints.abs() @ (1 - ancestors) == 0
            bone = torch.where(on_skin.any(dim=1), (on_skin @ weights).argmax(dim=1), (above_all * order).argmax(dim=1))
        # A bone that is left out hands its sites to the last joint above it that is kept.
        carriers = (ancestors * order)[bone, :joints].argmax(dim=1)

        self.tree = KinematicTree(body.parents[:joints], carriers.tolist()).to(body.joint_template)
        bones = self.tree.bones(rest_joints[:joints].flatten(1)).unflatten(1, (3, -1))
        offsets = torch.cat([bones, rest_sites - rest_joints[carriers]])
        turns = self.tree.ancestors[carriers].repeat_interleave(3, dim=1)
        reach = torch.cat([nn.functional.pad(turns, (0, 3), value=shifts) for shifts in (1.0, 0.0)])
        self.register_buffer("carriers", carriers, persistent=False)
        self.register_buffer("reach", reach[:, None], persistent=False)
        turning, shifting = torch.eye(6).to(reach).view(2, 1, 3, 6)
        readings = torch.cat([shifting, turning, -skew(turning[0, :, :3]) @ turning])
        self.register_buffer("readings", readings, persistent=False)
        self.register_buffer("template", offsets[..., 0].contiguous(), persistent=False)
        self.register_buffer("basis", offsets[..., 1:].contiguous(), persistent=False)

    @property
    def moves(self) -> Float[Tensor, "sites 1 columns"]:
        """1 where a column of the Jacobian turns a joint above the site, or translates."""
        return self.reach[: len(self.carriers)]

    def shape(self, betas: Float[Tensor, "*batch leading_betas"]) -> Float[Tensor, "*batch joints_and_sites 3"]:
        """The offsets that `pose` takes. Where the shape is known, compute them once."""
        with full_precision(betas):
            basis = self.basis.flatten(0, 1)[:, : betas.shape[-1]]
            return nn.functional.linear(betas, basis, self.template.flatten()).unflatten(-1, (-1, 3))

    def pose(
        self,
        rotations: Float[Tensor, "*batch joints 3 3"],
        translation: Float[Tensor, "*batch 3"],
        offsets: Float[Tensor, "*batch joints_and_sites 3"],
    ) -> "PosedSkeleton":
        orientations, positions = self.tree(rotations, offsets)
        joints, sites = (positions + translation[..., None, :]).split([self.num_joints, len(self.carriers)], dim=-2)
        frames = orientations.index_select(-3, self.carriers)
        return PosedSkeleton(self, orientations, joints.contiguous(), frames, sites.contiguous())

    def jacobian(
        self,
        orientations: Float[Tensor, "3 3 joints batch"],
        joints: Float[Tensor, "3 joints batch"],
        sites: Float[Tensor, "3 sites batch"],
        oriented: int = 0,
        weights: Float[Tensor, "batch sites_and_oriented 1"] | None = None,
    ) -> Float[Tensor, "batch sites_and_oriented 3 columns"]:
        """`PosedSkeleton.jacobian`, from the layout that `KinematicTree.chain` gives."""
        # Each row reads a site's velocity off a column's twist, and the reading is affine in the site.
        batch, (shifting, turning, sweeping) = sites.shape[-1], self.readings.split([1, 1, 3])
        axes = orientations.transpose(1, 2)
        turns = torch.cat([axes, cross(joints[:, :, None], axes)]).flatten(1, 2).permute(2, 0, 1)
        twists = torch.cat([turns, shifting.mT.expand(batch, 6, 3)], dim=-1)
        with full_precision(sites):
            readers = torch.addmm(shifting.flatten(), sites.transpose(0, 2).reshape(-1, 3), sweeping.flatten(1))
            readers = torch.cat(
                [readers.view(batch, sites.shape[1], 3, 6), turning.expand(batch, oriented, 3, 6)], dim=1
            )
            readers = readers if weights is None else readers * weights[..., None]
            return readers.flatten(1, 2).bmm(twists).unflatten(1, (-1, 3)) * self.reach[: readers.shape[1]]


@dataclass(frozen=True, eq=False)
class PosedSkeleton:
    """Joints and sites in the world. Jacobians have 3 x joints + 3 columns."""

    skeleton: Skeleton
    orientations: Float[Tensor, "*batch joints 3 3"]
    joints: Float[Tensor, "*batch joints 3"]
    site_orientations: Float[Tensor, "*batch sites 3 3"]
    sites: Float[Tensor, "*batch sites 3"]

    def twists(self) -> Float[Tensor, "*batch 6 columns"]:
        """What each column does to all that lies below it: its angular velocity, then its velocity at the origin."""
        with full_precision(self.joints):
            turns = torch.cat([self.orientations, skew(self.joints) @ self.orientations], dim=-2)
        shifts = torch.eye(6, dtype=turns.dtype, device=turns.device)[:, 3:].expand(*turns.shape[:-3], 1, 6, 3)
        return torch.cat([turns, shifts], dim=-3).transpose(-3, -2).flatten(-2)

    def jacobian(
        self, oriented: int = 0, weights: Float[Tensor, "*batch sites_and_oriented 1"] | None = None
    ) -> Float[Tensor, "*batch sites_and_oriented 3 columns"]:
        """The velocity of every site, then the angular velocity in the world of the first `oriented` sites."""
        joints, sites = (batch_last(points[..., None])[:, 0] for points in (self.joints, self.sites))
        jacobian = self.skeleton.jacobian(batch_last(self.orientations), joints, sites, oriented)
        jacobian = jacobian.reshape(*self.sites.shape[:-2], *jacobian.shape[1:])
        return jacobian if weights is None else jacobian * weights[..., None]

    def shape_jacobian(self, betas: int) -> Float[Tensor, "*batch sites 3 betas"]:
        """The derivative of the sites in the first `betas` shape coefficients."""
        skeleton = self.skeleton
        bones, levers = skeleton.basis[..., :betas].split([skeleton.num_joints, len(skeleton.carriers)])
        with full_precision(self.sites):
            turned = (skeleton.tree.of_parents(self.orientations) @ bones).flatten(-2)
            along_chains = (skeleton.tree.ancestors[skeleton.carriers] @ turned).unflatten(-1, (3, betas))
            return along_chains + self.site_orientations @ levers
