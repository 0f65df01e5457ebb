import torch

from lightning_fit.bodies import points
from lightning_fit.geometry.rotations import from_rotvec


def test_skinning_in_runs_changes_neither_values_nor_two_derivatives(body, monkeypatch):
    torch.manual_seed(0)
    subset, poses = body.select(range(0, body.num_vertices, 50)), 0.3 * torch.randn(3, body.num_joints, 3)

    def derivatives():
        inputs = poses.clone().requires_grad_()
        vertices = body.pose(from_rotvec(inputs), betas=torch.ones(4)).points(subset)
        (first,) = torch.autograd.grad(vertices.square().mean(), inputs, create_graph=True)
        return vertices, first, *torch.autograd.grad(first.square().sum(), inputs)

    at_once = derivatives()
    monkeypatch.setattr(points, "_CACHED_POINTS", 1)
    torch.testing.assert_close(derivatives(), at_once, atol=1e-6, rtol=1e-4)


def test_second_derivatives_of_skinning_match_finite_differences(body):
    subset = body.select([0, 5000, 9000]).double()
    inputs = [torch.randn(2, size, dtype=torch.double) for size in (2, subset.correctives.shape[-1])]
    inputs += [torch.randn(2, body.num_joints, *shape, dtype=torch.double) for shape in ((3, 3), (3,), (3,))]
    assert torch.autograd.gradgradcheck(subset, [x.requires_grad_() for x in inputs], fast_mode=True)


def test_a_template_that_is_being_fitted_gets_its_gradient(body):
    subset, posed = body.select([0, 5000]), body.pose(from_rotvec(0.3 * torch.randn(3, body.num_joints, 3)))
    fitted = points.PointSet(subset.template.clone().requires_grad_(), subset.basis, subset.correctives, subset.weights)
    torch.testing.assert_close(posed.points(fitted), posed.points(subset))
    (gradient,) = torch.autograd.grad(posed.points(fitted)[..., 0].sum(), fitted.template)
    torch.testing.assert_close(gradient, (subset.weights @ posed.orientations[:, :, 0]).sum(dim=0))
