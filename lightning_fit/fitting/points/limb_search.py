"""The pose of a limb whose markers have no known labels, by a random search for the one that reaches most of them.

Gradients cannot find it: an arm that hangs down feels nothing of the markers on an arm that is raised.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.priors import PRIOR_JOINTS
from lightning_fit.fitting.points.subject import BodyPoints, Positions
from lightning_fit.geometry.rotations import from_rotvec, rotate, to_rotvec
from lightning_fit.problem.priors import pose_mixture
from lightning_fit.problem.state import BodyState

_DRAWS, _SPREADS = 192, (1.6, 1.6, 1.0, 1.0, 0.5, 0.3, 0.15)
"""Each generation is drawn about the best so far, at this multiple of the pose prior's spread."""
_REACH = 0.04  # metres: the scale of the robust loss on a marker's distance
_PRIOR, _LIMIT_SIGMA = 0.06, 0.1


class _Limb(NamedTuple):
    joints: tuple[str, ...]
    """Those that turn. The last three each carry a capsule."""
    tip: str
    radii: tuple[float, float, float]
    """Of the capsules, out to the markers' centres, in metres."""


_ARM = _Limb(("collar", "shoulder", "elbow", "wrist"), "middle_tip", (0.055, 0.045, 0.03))
_LEG = _Limb(("hip", "knee", "ankle"), "big_toe", (0.085, 0.06, 0.045))


def search_limbs(
    points: BodyPoints, state: BodyState, positions: Positions, unknown: list[int], skin: PointSet
) -> BodyState:
    """Turn each limb that lacks a known point near its middle or its end towards the `unknown` columns.

    Args:
        points: The known points.
        state: A fit of those, in the frames `positions`.
        positions: All columns of a few frames.
        unknown: The columns that the limbs should reach.
        skin: Points all over the skin. The trunk's explain the markers that are near them.
    """
    body, posed = points.body, state.pose(points.body)
    limbs = [
        (limb, [body.joint_names.index(f"{side}_{joint}") for joint in limb.joints], side)
        for limb in (_LEG, _ARM)
        for side in SIDES
    ]
    targets, known = (state.translation.new_tensor(positions[:, columns]) for columns in (unknown, points.columns))
    on_limbs = (skin.weights @ body.tree.ancestors)[:, [joints[-3] for _, joints, _ in limbs]].sum(dim=1) > 0.5
    to_trunk = torch.cdist(targets.nan_to_num(), posed.points(skin)[:, ~on_limbs]).amin(dim=2)
    capsules = [_capsules(body, posed, limb, joints, side) for limb, joints, side in limbs]
    to_limbs = torch.stack([each.distances(posed, targets) for each in capsules])
    open_limbs = [number for number, (_, joints, _) in enumerate(limbs) if not _is_pinned(points, joints)]

    prior, generator, rows = pose_mixture(body, 0.1), torch.Generator().manual_seed(0), torch.arange(state.frames)
    carried, covariance = points.carried(), prior.covariance
    poses = to_rotvec(state.rotations[:, : len(BODY_JOINTS)])
    for spread in _SPREADS if open_limbs else ():
        draws, costs = poses[:, None].repeat(1, _DRAWS, 1, 1), {}
        for number in open_limbs:
            joints = limbs[number][1]
            columns = [3 * (joint - PRIOR_JOINTS.start) + axis for joint in joints for axis in range(3)]
            factor = torch.linalg.cholesky(covariance[columns][:, columns])
            noise = torch.randn(state.frames, _DRAWS - 1, len(columns), generator=generator).to(factor)
            draws[:, 1:, joints] += spread * (noise @ factor.T).unflatten(-1, (-1, 3))
            unusual = (draws[:, :, joints].flatten(2) - prior.mean.flatten()[columns]) @ factor.inverse().T
            costs[number] = _PRIOR * unusual.square().sum(dim=-1)
        drawn = body.pose(from_rotvec(draws), state.translation[:, None], state.betas[0])
        beyond = (beyond_limits(draws[:, :, PRIOR_JOINTS]) / _LIMIT_SIGMA).square().sum(dim=-1)
        misses = (torch.cat([drawn.points(group.points) for group in points.groups], dim=2) - known[:, None]).norm(
            dim=-1
        )
        for number in open_limbs:
            joints, own = limbs[number][1], capsules[number].distances(drawn, targets[:, None])
            others = torch.cat([to_limbs[:number], to_limbs[number + 1 :], to_trunk[None]]).amin(dim=0)
            cost = costs[number] + beyond[..., [joint - PRIOR_JOINTS.start for joint in joints]].sum(dim=-1)
            cost += _loss(own.minimum(others[:, None])) + 2 * _loss(misses[..., carried[:, joints[0]] > 0.5])
            best = cost.argmin(dim=1)
            poses[:, joints], to_limbs[number] = draws[rows, best][:, joints], own[rows, best]
    return state.updated(rotations=torch.cat([from_rotvec(poses), state.rotations[:, len(BODY_JOINTS) :]], dim=1))


class _Capsules(NamedTuple):
    joints: list[int]
    ends: Float[Tensor, "3 2 3"]
    """In the axes of each one's bone, from its joint."""
    radii: Float[Tensor, " 3"]

    def distances(
        self, posed: PosedBody, targets: Float[Tensor, "*#batch markers 3"]
    ) -> Float[Tensor, "*batch markers"]:
        """To the nearest surface. NaN for a marker that was not seen."""
        turns, origins = posed.orientations[..., self.joints, :, :], posed.joints[..., self.joints, :]
        start, axis = origins + rotate(turns, self.ends[:, 0]), rotate(turns, self.ends[:, 1] - self.ends[:, 0])
        centre = start[..., :1, :]
        start, targets, squared = start - centre, targets - centre, axis.square().sum(dim=-1, keepdim=True)
        along = axis @ targets.mT - (axis * start).sum(dim=-1, keepdim=True)
        share = (along / squared).clamp(0, 1)
        to_start = start.square().sum(-1)[..., None] - 2 * start @ targets.mT + targets.square().sum(-1)[..., None, :]
        to_axis = (to_start + share * (share * squared - 2 * along)).clamp_min(0).sqrt()
        return (to_axis - self.radii[:, None]).abs().amin(dim=-2)


def _capsules(body: BodyModel, posed: PosedBody, limb: _Limb, joints: list[int], side: str) -> _Capsules:
    rest, joints = posed.rest_joints[0, joints[-3:]], joints[-3:]
    still = body.pose(torch.eye(3).to(rest)[None], None, posed.coefficients[0, : body.num_betas])
    heel, tip = still.points(keypoint_set(body, [f"{side}_heel", f"{side}_{limb.tip}"]))
    last = torch.stack([heel.lerp(rest[2], 0.6) if limb is _LEG else rest[2], tip.lerp(rest[2], 0.2)])
    return _Capsules(joints, torch.stack([rest[:2], rest[1:], last]) - rest[:, None], rest.new_tensor(limb.radii))


def _is_pinned(points: BodyPoints, joints: list[int]) -> bool:
    """Whether known points are near the limb's end, which leaves little for a search to find."""
    places = torch.cat([group.points.template for group in points.groups if group.on_skin])
    return bool(torch.cdist(points.body.joint_template[joints[-1:]], places).min() < 0.17)


def _loss(distances: Float[Tensor, "frames draws markers"]) -> Float[Tensor, "frames draws"]:
    return (distances / _REACH).square().log1p().nansum(dim=-1)
