"""Analytic Jacobians of skinned points: vertices, markers on the skin, and regressed keypoints.

They are exact, pose correctives included. As in `bodies.skeleton`, a joint turns about its own axes, R <- R exp(d).
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.bodies.model import PosedBody
from lightning_fit.bodies.points import PointSet
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import skew


def pose_jacobian(
    posed: PosedBody, points: PointSet, joints: int | None = None
) -> Float[Tensor, "batch points 3 columns"]:
    """The exact derivatives of skinned points, pose correctives included, in metres.

    The columns are a small turn of each joint, as a rotation vector in radians, and then the translation.

    Args:
        posed: The bodies at which to differentiate.
        points: From `keypoint_set`, `body.select` or `body.regress`.
        joints: How many of the first joints may turn. By default, all.
    """
    joints = joints or posed.body.num_joints
    below = posed.body.tree.ancestors[:, :joints]
    with full_precision(posed.joints):
        # A joint swings the share of a point that its subtree carries, and that share's lever is what counts.
        rest = pad(_rest_points(posed, points), (0, 1), value=1.0)
        carried = (posed.transforms().transpose(1, 2).flatten(1, 2) @ rest.mT).unflatten(1, (3, -1)) * points.weights.T
        pivots = posed.joints.mT[..., None]
        levers = below.T @ carried - pivots[:, :, :joints] * (points.weights @ below).T
        total = points.weights.sum(-1)
        if points.regressor is not None:
            of_joints = (pivots.mT - pivots[:, :, :joints]) * below.T
            levers = torch.cat([levers, of_joints], dim=-1) @ points.regressor.T
            total = points.regressor @ pad(total, (0, posed.body.num_joints), value=1.0)

        crosses = skew(posed.orientations[:, :joints].mT).flatten(2, 3)
        turns = (crosses @ levers.transpose(1, 2)).unflatten(2, (3, 3)).flatten(1, 2)
        shifts = posed.body.tree.world[..., 0] * total
        jacobian = torch.cat([turns, shifts.expand(len(turns), -1, -1, -1)], dim=1).permute(0, 3, 2, 1).contiguous()
        if points.correctives.shape[-1]:
            _add_correctives(jacobian[..., :-3].unflatten(-1, (joints, 3)), posed, points)
    return jacobian


def shape_jacobian(
    posed: PosedBody, points: PointSet, columns: slice = slice(None)
) -> Float[Tensor, "batch points 3 coefficients"]:
    """Derivatives in some of the coefficients: betas, then face identity, then expression."""
    tree, of_rest_joints = posed.body.tree, posed.body.joint_basis[..., columns]
    with full_precision(posed.joints):
        bones = tree.bones(of_rest_joints.flatten(1)).view_as(of_rest_joints)
        of_joints = tree.ancestors @ (tree.of_parents(posed.orientations) @ bones).flatten(2)
        of_bones = of_joints - (posed.orientations @ of_rest_joints).flatten(2)
        blended = torch.einsum("bvij,vjc->bvic", rest_jacobian(posed, points), points.basis[..., columns])
        jacobian = points.weights @ of_bones + blended.flatten(2)
        if points.regressor is not None:
            jacobian = points.regressor @ torch.cat([jacobian, of_joints], dim=1)
    return jacobian.unflatten(-1, of_rest_joints.shape[1:])


def rest_jacobian(posed: PosedBody, points: PointSet) -> Float[Tensor, "batch vertices 3 3"]:
    """The derivative of each vertex of the set in its own rest position: the blend of its bones' orientations."""
    with full_precision(posed.joints):
        return (points.weights @ posed.orientations.flatten(2)).unflatten(-1, (3, 3))


def _rest_points(posed: PosedBody, points: PointSet) -> Float[Tensor, "batch vertices 3"]:
    moves = posed.coefficients @ points.basis.flatten(0, 1)[:, : posed.coefficients.shape[-1]].T
    if points.correctives.shape[-1]:
        features = (posed.rotations - torch.eye(3).to(posed.rotations)).flatten(1)[:, posed.body.corrective_features]
        moves = moves + features @ points.correctives.flatten(0, 1).T
    return points.template + moves.unflatten(-1, (-1, 3))


def _add_correctives(turns: Float[Tensor, "batch points 3 joints 3"], posed: PosedBody, points: PointSet) -> None:
    """Add, in place, the effect of each turn on the pose correctives."""
    features = posed.body.corrective_features
    kept = features < 9 * turns.shape[-2]
    owners, slots = (features[kept] // 9).unique(return_inverse=True)
    basis = points.correctives.new_zeros(len(points.template), 3, len(owners), 9)
    basis[:, :, slots, features[kept] % 9] = points.correctives[..., kept]
    rates = (posed.rotations[:, owners, None] @ skew(torch.eye(3).to(turns))).flatten(-2)
    at_rest = torch.einsum("vxjf,bjaf->bvxja", basis, rates)
    moved = (rest_jacobian(posed, points) @ at_rest.flatten(-2)).flatten(2)
    if points.regressor is not None:
        moved = points.regressor[:, : len(points.template)] @ moved
    turns.index_add_(3, owners, moved.view(*turns.shape[:3], len(owners), 3))
