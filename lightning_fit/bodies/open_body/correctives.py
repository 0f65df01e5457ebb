"""Pose correctives that bring linear blend skinning close to the rig's own, volume-keeping deformation.

The rig starts from Anny's A-pose, so lowered arms return to shoulders as the artist modelled them.
"""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.open_body.rig import FLIP, MIRRORED, NAMES, OpenRig
from lightning_fit.bodies.open_body.source import Figures
from lightning_fit.geometry.rotations import from_rotvec, rotate

Box = tuple[tuple[float, float, float], tuple[float, float, float]]

# Joints that are fitted together, each with the corners of a box of rotation vectors that covers its range.
_RANGES: tuple[dict[str, Box], ...] = (
    {"left_collar": ((-0.2, -0.4, -0.5), (0.2, 0.3, 0.4)), "left_shoulder": ((-1.0, -1.3, -1.7), (0.8, 0.6, 0.8))},
    {"left_elbow": ((-0.9, -2.3, -0.4), (0.9, 0.1, 0.6))},
    {"left_wrist": ((-1.5, -0.4, -0.9), (1.2, 0.4, 0.9))},
    {"left_hip": ((-1.8, -0.5, -0.3), (0.5, 0.6, 0.7))},
    {"left_knee": ((-0.1, -0.3, -0.2), (2.2, 0.3, 0.2))},
)
_POSES = 200
_RIDGE = 2e-3
_NEGLIGIBLE = 2e-4


def fit_correctives(
    rig: OpenRig, figure: Figures, mirror: Int[Tensor, "vertices"]
) -> Float[Tensor, "vertices 3 pose_features"]:
    """Per vertex, least squares on the skinned result over random poses of one figure."""
    t_pose = rig.t_pose(figure)
    (template,), (rest,) = rig.pose(figure, t_pose)
    basis = torch.zeros(len(template), 3, len(NAMES), 3, 3)
    for ranges in _RANGES:
        joints = [NAMES.index(name) for name in ranges]
        low, high = torch.tensor(list(ranges.values())).unbind(1)
        rotations = torch.eye(3).repeat(_POSES, len(NAMES), 1, 1)
        rotations[:, joints] = from_rotvec(low + (high - low) * torch.rand(_POSES, len(joints), 3))
        orientations, positions = rig.tree(rotations, rig.tree.bones(rest))

        moved = rig.weights @ rig.tree.ancestors[:, joints]
        near = ((moved > 0) & (moved < 1 - 1e-5)).any(dim=1)
        linear = torch.einsum("vj,pjab->pvab", rig.weights[near], orientations)
        skinned = rotate(linear, template[near]) + rig.weights[near] @ (positions - rotate(orientations, rest))
        errors = rig.pose(figure, orientations @ t_pose)[0][:, near] - skinned

        features = (rotations[:, joints] - torch.eye(3)).flatten(1)
        products = features[:, :, None] * features[:, None, :]
        normal = torch.einsum("pvab,pfg->vafbg", linear.mT @ linear, products).flatten(3).flatten(1, 2)
        target = torch.einsum("pva,pf->vaf", rotate(linear.mT, errors), features).flatten(1)
        solution = torch.linalg.solve(normal + _RIDGE * _POSES * torch.eye(normal.shape[-1]), target)
        solution *= solution.abs().amax(dim=1, keepdim=True) > _NEGLIGIBLE
        basis[near.nonzero(), :, torch.tensor(joints)] = solution.view(-1, 3, len(joints), 3, 3).transpose(1, 2)

    basis = basis + basis[mirror][:, :, MIRRORED] * FLIP.view(3, 1, 1, 1) * FLIP[:, None] * FLIP
    return basis[:, :, 1:].flatten(2)
