"""Points of a body that the same few unknowns move.

No finger moves the face, and no expression moves a leg. With the landmarks split into the trunk and limbs, two hands
and the face, each Jacobian has a fraction of the columns, and the normal equations cost a sixth as much.
"""

from collections.abc import Callable, Iterator
from dataclasses import fields, replace

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.hands import finger_joints
from lightning_fit.bodies.jacobians import pose_jacobian, shape_jacobian
from lightning_fit.bodies.landmark_sets import DENSE, LandmarkSet
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.methods.multiview.unknowns import Freedoms
from lightning_fit.solvers.terms import Block

_CACHED_POINTS = 4096
"""On a CPU, Jacobians are formed for this many points at a time, which keeps them in cache and memory flat."""

Jacobian = Float[Tensor, "batch points 3 columns"]


class Patch(nn.Module):
    """Some points, and which joints and coefficients move any of them."""

    landmarks: Int[Tensor, " points"]
    """Their places in the set that they were taken from."""

    def __init__(self, body: BodyModel, points: PointSet, landmarks: Int[Tensor, " points"] | None = None) -> None:
        super().__init__()
        self.points = points
        joints, facial = influences(body, points)
        bending = body.corrective_features[points.correctives.ne(0).flatten(0, 1).any(dim=0)] // 9
        self.joints: list[int] = sorted({*joints.any(dim=0).nonzero()[:, 0].tolist(), *bending.tolist()})
        self.facial = bool(facial.any())
        self.register_buffer("landmarks", landmarks, persistent=False)

    def block(
        self, posed: PosedBody, free: Freedoms, reduce: Callable[[slice, Jacobian], tuple[Tensor, Tensor]]
    ) -> Block:
        """The normal equations that `reduce` makes of the points' Jacobian, given a few frames of it at a time."""
        joints = [joint for joint in self.joints if joint < free.joints]
        turns = [3 * joint + axis for joint in joints for axis in range(3)]
        runs = {first: run for first, run in free.coefficients.items() if self.facial or run == free.betas}
        columns = [*turns, *range(3 * free.joints, 3 * free.joints + 3)]
        columns += [first + offset for first, run in runs.items() for offset in range(len(run))]
        kept = torch.tensor([*turns, *range(3 * joints[-1] + 3, 3 * joints[-1] + 6)], device=posed.joints.device)

        pieces = []
        for frames, some in _in_chunks(posed, len(self.points.template)):
            by_pose = pose_jacobian(some, self.points, joints[-1] + 1)
            parts = [by_pose if len(kept) == by_pose.shape[-1] else by_pose.index_select(-1, kept)]
            parts += [shape_jacobian(some, self.points, slice(run.start, run.stop)) for run in runs.values()]
            pieces.append(reduce(frames, torch.cat(parts, dim=-1) if runs else parts[0]))
        hessian, gradient = map(torch.cat, zip(*pieces, strict=True))
        return Block(torch.tensor(columns, device=kept.device), hessian, gradient)


def influences(body: BodyModel, points: PointSet) -> tuple[Bool[Tensor, "points joints"], Bool[Tensor, " points"]]:
    """The joints that carry each point, and whether the face's identity or expression moves it."""
    bones, faces = points.weights.abs(), points.basis[..., body.num_betas :].abs().sum((1, 2))
    if points.regressor is not None:
        of_joints = body.joint_basis[..., body.num_betas :].abs().sum((1, 2))
        bones = points.regressor.abs() @ torch.cat([bones, torch.eye(body.num_joints).to(bones)])
        faces = points.regressor.abs() @ torch.cat([faces, of_joints])
    return bones @ body.tree.ancestors > 0, faces > 1e-4


def split_landmarks(body: BodyModel, landmarks: LandmarkSet) -> list[Patch]:
    """By region, and with vertices apart from named keypoints, which are regressed."""
    fingers, patches = finger_joints(body) or slice(0), []
    for dense in (True, False):
        kind = LandmarkSet(tuple(name for name in landmarks if (name in DENSE) == dense))
        if not kind:
            continue
        joints, facial = influences(body, kind.points(body))
        left, right = (hand.any(dim=1) for hand in joints[:, fingers].tensor_split(2, dim=1))
        regions = torch.where(left, 1, torch.where(right, 2, 3 * facial)).tolist()
        for region in sorted(set(regions)):
            names = tuple(name for name, its in zip(kind, regions, strict=True) if its == region)
            patches.append(patch_of(body, LandmarkSet(names), landmarks))
    return patches


def patch_of(body: BodyModel, some: LandmarkSet, among: LandmarkSet) -> Patch:
    return Patch(body, some.points(body), torch.as_tensor(among.index(some), device=body.joint_template.device))


def _in_chunks(posed: PosedBody, points: int) -> Iterator[tuple[slice, PosedBody]]:
    count = len(posed.joints)
    size = max(_CACHED_POINTS // max(points, 32), 1) if posed.joints.is_cpu else count
    tensors = [field.name for field in fields(posed) if isinstance(getattr(posed, field.name), Tensor)]
    for start in range(0, count, size):
        frames = slice(start, start + size)
        yield frames, replace(posed, **{name: getattr(posed, name)[frames] for name in tensors})
