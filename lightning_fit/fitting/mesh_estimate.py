"""Pose and shape from a body's own vertices, with no linear system to solve for each mesh.

Let every bone move freely, and look at each vertex from the bone that carries it. The Jacobian is then the same in
every pose, except where bones blend, so its inverse is taken once, at rest. A Gauss-Newton step is one matrix product.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.geometry.batch_last import batch_first, batch_last, product
from lightning_fit.geometry.rotations import from_6d, from_rotvec, skew

_LEAST_WEIGHT = 0.8
"""A bone is read from vertices that it carries at least this much, relative to the one that it carries most."""


class Estimate(NamedTuple):
    """The arguments of `BodyModel.pose`."""

    rotations: Float[Tensor, "meshes joints 3 3"]
    translation: Float[Tensor, "meshes 3"]
    betas: Float[Tensor, "meshes betas"]


class MeshEstimator(nn.Module):
    """A fast estimate of pose and shape from a few vertices of meshes in a body's own topology.

    `fit_mesh` starts here, and goes on to the exact answer and the face.

    Args:
        body: The body that the meshes are of.
        per_joint: How many vertices are read on each bone. Few average little noise away, so read more of a noisy mesh.
        noise: Their error in metres, which weighs the prior on the shape.
        with_joints: Also read the joints at each bone's two ends.
    """

    vertex_ids: Int[Tensor, "joints per_joint"]
    joint_ids: Int[Tensor, "joints ends"]
    leaders: Int[Tensor, " joints"]
    """Each joint itself or, if it carries too few vertices, the nearest one above it that has enough."""
    shares: Float[Tensor, " joints"]
    """How much of the mesh each bone carries."""
    centres: Float[Tensor, "joints 3"]
    axes: Float[Tensor, "3 3 joints 1"]
    """The principal axes of each bone's points, as rows, the longest first."""
    spans: Float[Tensor, "joints 2 per_bone"]
    """Where the points lie along the first two."""
    inverse: Float[Tensor, "twists_and_betas misses_and_betas"]

    def __init__(self, body: BodyModel, per_joint: int = 8, noise: float = 1e-3, with_joints: bool = False) -> None:
        super().__init__()
        self.body, mesh = body, body.mesh
        ids = torch.stack([_spread(mesh.template, weights, per_joint) for weights in mesh.weights.T])
        children = {parent: joint for joint, parent in reversed(list(enumerate(body.parents)))}
        ends = ids.new_tensor([[joint, children.get(joint, joint)] for joint in range(body.num_joints)])
        ends = ends if with_joints else ends[:, :0]
        self.points = _bone_points(body, ids, ends)
        leaders = list(range(body.num_joints))
        for joint in (mesh.weights.count_nonzero(dim=0) < 3).nonzero()[:, 0].tolist():
            leaders[joint] = leaders[max(body.parents[joint], 0)]

        rest = self.points.template.view(body.num_joints, -1, 3)
        centres = rest.mean(dim=1)
        centred = rest - centres[:, None]
        axes = from_6d(torch.linalg.svd(centred).Vh[:, :2].flatten(1))
        offsets, weights = self.points.template[:, None] - centres, self.points.weights[..., None, None]
        twists = weights * torch.cat([skew(-offsets), torch.eye(3).to(offsets).expand(*offsets.shape, 3)], dim=-1)
        jacobian = torch.cat([twists.permute(0, 2, 3, 1).flatten(2), self.points.basis[..., : body.num_betas]], dim=-1)
        jacobian = jacobian.transpose(0, 1).flatten(0, 1).cpu().double()
        # The prior pulls the betas to zero. On the other columns it only damps the step.
        prior = noise**2 * torch.eye(jacobian.shape[1]).to(jacobian)
        pulls = torch.cat([jacobian.T, -prior[:, 6 * body.num_joints :]], dim=1)
        inverse = torch.linalg.solve(jacobian.T @ jacobian + prior, pulls)

        self.register_buffer("vertex_ids", ids, persistent=False)
        self.register_buffer("joint_ids", ends, persistent=False)
        self.register_buffer("leaders", ids.new_tensor(leaders), persistent=False)
        self.register_buffer("shares", mesh.weights.mean(dim=0), persistent=False)
        self.register_buffer("centres", centres, persistent=False)
        self.register_buffer("axes", batch_last(axes.mT), persistent=False)
        self.register_buffer("spans", (centred @ axes[..., :2]).mT.contiguous(), persistent=False)
        self.register_buffer("inverse", inverse.to(mesh.template).contiguous(), persistent=False)

    @torch.no_grad()
    def forward(
        self,
        meshes: Float[Tensor, "meshes vertices 3"],
        joints: Float[Tensor, "meshes joints 3"] | None = None,
        iterations: int = 3,
    ) -> Estimate:
        """Fit meshes in metres. Give `joints` if, and only if, the estimator was made `with_joints`."""
        if (joints is None) == bool(self.joint_ids.numel()):
            raise ValueError("Give joints if, and only if, the estimator was made with_joints.")
        body, batch, bones = self.body, meshes.shape[:1], self.body.num_joints
        targets = meshes[:, self.vertex_ids]
        if joints is not None:
            targets = torch.cat([targets, joints[:, self.joint_ids]], dim=2)

        def by_bone(points: Float[Tensor, "meshes *points 3"]) -> Float[Tensor, "3 joints per_bone meshes"]:
            return batch_last(points.reshape(*batch, -1, 3, 1)).view(3, bones, -1, *batch)

        seen = by_bone(targets)
        centres, betas = seen.mean(dim=2)[:, None], meshes.new_zeros(body.num_betas, *batch)
        seen_axes = nn.functional.normalize(self.spans @ (seen - centres.transpose(1, 2)), dim=0)
        frames = product(batch_last(from_6d(seen_axes.permute(3, 1, 2, 0).flatten(2))), self.axes)
        for _ in range(iterations):
            orientations, places = batch_first(frames, batch), batch_first(centres, batch)[..., 0]
            rotations = body.tree.relative(orientations.index_select(1, self.leaders))
            loose = PosedBody(body, rotations, betas.T, self.centres.expand_as(places), orientations, places)
            misses = (seen - by_bone(loose.points(self.points)))[:, None]
            misses = product(frames.transpose(0, 1)[:, :, :, None], misses)
            step = self.inverse @ torch.cat([misses.view(-1, *batch), betas])
            turns, shifts = step[: 6 * bones].view(2, 3, bones, -1)
            centres, betas = centres + product(frames, shifts[:, None]), betas + step[6 * bones :]
            frames = product(frames, batch_last(from_rotvec(turns.permute(2, 1, 0))))

        rotations = body.tree.relative(batch_first(frames.index_select(2, self.leaders), batch))
        posed = body.pose(rotations, None, betas.T)
        joined = batch_last(posed.joints[..., None]) + product(
            frames, batch_last((self.centres - posed.rest_joints)[..., None])
        )
        translation = (centres - joined)[:, 0].permute(2, 0, 1) @ self.shares
        return Estimate(rotations, translation, betas.T)


def _bone_points(body: BodyModel, ids: Int[Tensor, "joints per_joint"], ends: Int[Tensor, "joints ends"]) -> PointSet:
    """Bone after bone: its vertices, then its joints as vertices that it alone carries."""
    mesh, own = body.mesh, torch.eye(body.num_joints).to(body.joint_template)[:, None].expand(*ends.shape, -1)
    unmoved = mesh.correctives.new_zeros(*ends.shape, *mesh.correctives.shape[1:])
    of_vertices = mesh.template[ids], mesh.basis[ids], mesh.correctives[ids], mesh.weights[ids]
    of_joints = body.joint_template[ends], body.joint_basis[ends], unmoved, own
    return PointSet(*(torch.cat(pair, dim=1).flatten(0, 1) for pair in zip(of_vertices, of_joints, strict=True)))


def _spread(
    template: Float[Tensor, "vertices 3"], weights: Float[Tensor, " vertices"], count: int
) -> Int[Tensor, " count"]:
    """Vertices that one bone carries, each as far as can be from those before it."""
    order = weights.argsort(descending=True, stable=True)
    firm = int((weights > _LEAST_WEIGHT * weights.max()).sum())
    candidates = order[: max(firm, min(count, int(weights.count_nonzero())), 3)]
    places = template[candidates]
    nearest, chosen = (places - places.mean(dim=0)).norm(dim=1) + 1e3, []
    for _ in range(count):
        chosen.append(nearest.argmax())
        nearest = nearest.minimum((places - places[chosen[-1]]).norm(dim=1))
    return candidates[torch.stack(chosen)]
