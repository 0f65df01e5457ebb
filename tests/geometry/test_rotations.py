import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.geometry import rotations
from lightning_fit.geometry.cameras import project, projection_jacobian
from lightning_fit.geometry.procrustes import align


@pytest.mark.parametrize("size", [0, 1e-9, 1e-4, 1, 10])
def test_rotation_vectors_agree_with_scipy(size):
    rotvec = np.random.default_rng(0).normal(size=(50, 3)) * size
    expected = Rotation.from_rotvec(rotvec)
    matrices = rotations.from_rotvec(torch.tensor(rotvec))
    np.testing.assert_allclose(matrices, expected.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(rotations.to_rotvec(matrices), expected.as_rotvec(), atol=1e-8)


def test_the_gradient_at_zero_rotation_is_right():
    assert torch.autograd.gradcheck(rotations.from_rotvec, torch.zeros(3, dtype=torch.double, requires_grad=True))


def test_6d_round_trips_and_ignores_scale_and_shear():
    matrices = torch.tensor(Rotation.random(20, rng=1).as_matrix())
    first, second = rotations.to_6d(matrices).split(3, dim=-1)
    torch.testing.assert_close(first, matrices[..., 0])
    torch.testing.assert_close(rotations.from_6d(torch.cat([2 * first, 0.5 * second + first], -1)), matrices)


def test_two_derivatives_of_6d_match_finite_differences_and_torch_func():
    columns = torch.randn(2, 6, dtype=torch.double, generator=torch.Generator().manual_seed(0), requires_grad=True)
    assert torch.autograd.gradcheck(rotations.from_6d, columns)
    assert torch.autograd.gradgradcheck(rotations.from_6d, columns)
    expected = torch.autograd.functional.jacobian(rotations.from_6d, columns)
    torch.testing.assert_close(torch.func.jacrev(rotations.from_6d)(columns), expected)


def test_heading_survives_looking_straight_down():
    looking_down = torch.tensor(Rotation.from_euler("YX", [0.7, np.pi / 2]).as_matrix())
    assert rotations.heading(looking_down).item() == pytest.approx(0.7)
    torch.testing.assert_close(rotations.nearest_about_y(looking_down), rotations.about_y(torch.tensor(0.7).double()))
    upside_down = torch.diag(torch.tensor([1.0, -1, -1]))
    torch.testing.assert_close(rotations.nearest_about_y(upside_down), torch.eye(3))
    np.testing.assert_allclose(
        rotations.about_y(torch.tensor(0.7)), Rotation.from_euler("y", 0.7).as_matrix(), atol=1e-6
    )


def test_alignment_undoes_a_similarity_but_not_a_mirror():
    points = torch.tensor(np.random.default_rng(2).normal(size=(4, 9, 3)))
    moved = 1.7 * points @ torch.tensor(Rotation.random(4, rng=3).as_matrix()) + 5
    torch.testing.assert_close(align(moved, points), points)
    assert (align(moved, points, scale=False) - points).abs().max() > 0.1
    assert (align(points * torch.tensor([-1, 1, 1]), points) - points).abs().max() > 0.1


def test_projection_and_its_jacobian():
    point, focal, centre = torch.tensor([[0.5, -0.25, 2.0]]), torch.tensor([500.0, 400.0]), torch.tensor([320.0, 240.0])
    assert project(point, focal, centre).tolist() == [[445, 190]]
    expected = torch.autograd.functional.jacobian(lambda p: project(p, focal, centre), point)
    torch.testing.assert_close(projection_jacobian(point, focal)[0], expected[0, :, 0])
