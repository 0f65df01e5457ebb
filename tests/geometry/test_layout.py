import pytest
import torch

from lightning_fit.geometry.batch_last import batch_first, batch_last, cross, product
from lightning_fit.geometry.kinematics import KinematicTree
from lightning_fit.geometry.rotations import from_rotvec


@pytest.mark.parametrize("joints", [5, 2000])
def test_products_agree_with_the_usual_layout(joints):
    left, right = torch.randn(2, 4, joints, 3, 3), torch.randn(2, 4, joints, 3, 1)
    results = (batch_first(f(batch_last(left), batch_last(right)), left.shape[:2]) for f in (product, cross))
    torch.testing.assert_close(tuple(results), (left @ right, torch.linalg.cross(left, right, dim=-2)))


def test_relative_rotations_undo_the_kinematics():
    tree, rotations = KinematicTree([-1, 0, 1, 0]), from_rotvec(torch.randn(2, 4, 3))
    torch.testing.assert_close(tree.relative(tree(rotations, torch.randn(4, 3))[0]), rotations)
