import pytest
import torch

from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_rotvec


def joint_by_joint(parents, rotations, bones):
    orientations, positions = [rotations[:, 0]], [bones[:, 0]]
    for joint, parent in list(enumerate(parents))[1:]:
        orientations.append(orientations[parent] @ rotations[:, joint])
        positions.append(positions[parent] + (orientations[parent] @ bones[:, joint, :, None])[..., 0])
    return torch.stack(orientations, 1), torch.stack(positions, 1)


@pytest.mark.parametrize("depth", [1, 2, 3, 4, 5, 8, 9])
def test_values_and_gradients_match_a_plain_loop(depth):
    parents = [*range(-1, depth - 1), 0]
    torch.manual_seed(depth)
    rotations = from_rotvec(torch.randn(2, len(parents), 3)).requires_grad_()
    bones = torch.randn(2, len(parents), 3, requires_grad=True)
    ours, expected = KinematicTree(parents)(rotations, bones), joint_by_joint(parents, rotations, bones)
    torch.testing.assert_close(ours, expected)
    loads = [torch.randn_like(output) for output in ours]
    gradients = [torch.autograd.grad(outputs, (rotations, bones), loads) for outputs in (ours, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=1e-4)


def test_second_derivatives_match_finite_differences():
    tree = KinematicTree([-1, 0, 1, 0]).double()
    inputs = [torch.randn(4, 3, dtype=torch.double, requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradgradcheck(lambda rotvec, bones: tree(from_rotvec(rotvec), bones), inputs)


def test_autocast_does_not_reach_the_kinematics():
    tree, rotations, bones = KinematicTree([-1, 0, 1]), from_rotvec(torch.randn(5, 3, 3)), torch.randn(5, 3, 3)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        mixed = tree(rotations, bones)
    torch.testing.assert_close(mixed, tree(rotations, bones), atol=0, rtol=0)
