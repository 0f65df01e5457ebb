import numpy as np
import pytest
import torch

from lightning_fit.solvers.linear import damped_step, shared_step, three_row_step

FORMS = pytest.mark.parametrize(("rows", "columns"), [(3, 7), (7, 3), (4, 4)], ids=["dual", "primal", "square"])


def system(rows, columns, dtype=torch.float64):
    generator = torch.Generator().manual_seed(0)
    jacobian = torch.randn(2, 3, rows, columns, generator=generator, dtype=dtype)
    residuals = torch.randn(2, 3, rows, generator=generator, dtype=dtype)
    return jacobian, residuals, 0.1 + torch.rand(2, 3, columns, generator=generator, dtype=dtype)


@FORMS
def test_step_is_the_least_squares_solution(rows, columns):
    jacobian, residuals, damping = system(rows, columns)
    stacked = np.vstack([jacobian[1, 2], np.diag(damping[1, 2].sqrt())])
    expected = np.linalg.lstsq(stacked, -np.r_[residuals[1, 2], np.zeros(columns)])[0]
    np.testing.assert_allclose(damped_step(jacobian, residuals, damping)[1, 2], expected, atol=1e-10)


@FORMS
def test_backward_matches_finite_differences(rows, columns):
    jacobian, residuals, damping = (x.requires_grad_() for x in system(rows, columns))
    assert torch.autograd.gradcheck(damped_step, (jacobian, residuals, damping))
    assert torch.autograd.gradcheck(damped_step, (jacobian, residuals, damping[0, 0]))


@FORMS
@pytest.mark.parametrize("poison", [torch.nan, torch.inf])
def test_a_bad_sample_gets_zeros_and_spares_the_rest(rows, columns, poison):
    jacobian, residuals, damping = system(rows, columns)
    clean = damped_step(jacobian, residuals, damping)
    jacobian[0, 0, 0, 0] = residuals[0, 1, 0] = poison
    inputs = [x.requires_grad_() for x in (jacobian, residuals, damping)]
    step = damped_step(*inputs)
    torch.testing.assert_close(step[1], clean[1])
    for value in (step, *torch.autograd.grad(step.sum(), inputs)):
        assert value.isfinite().all()
        assert not value[0, :2].any()


def test_a_singular_system_does_not_raise():
    assert not damped_step(torch.zeros(1, 4, 2), torch.ones(1, 4), torch.zeros(1, 2)).any()


def test_autocast_leaves_the_solve_in_single_precision():
    inputs = system(3, 7, torch.float32)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        step = damped_step(*inputs)
    assert torch.equal(step, damped_step(*inputs))


def test_shared_step_solves_the_assembled_system():
    jacobian, residuals, _ = (x[0] for x in system(9, 5))
    assembled = torch.cat([torch.block_diag(*jacobian[..., :3]), jacobian[..., 3:].flatten(0, 1)], dim=1)
    expected = torch.linalg.lstsq(assembled, -residuals.flatten()).solution
    step = shared_step(jacobian.mT @ jacobian, torch.einsum("brp,br->bp", jacobian, residuals), shared=2)
    torch.testing.assert_close(step[:, :3].flatten(), expected[:9])
    torch.testing.assert_close(step[:, 3:], expected[9:].expand(3, 2))


def test_three_rows_give_the_general_step_and_its_gradients():
    torch.manual_seed(0)
    inputs = [torch.randn(3, 5, 2).double(), torch.randn(3, 2).double(), 0.1 + torch.rand(5, 2).double()]
    expected = damped_step(*(values.movedim(-1, 0) for values in inputs))
    torch.testing.assert_close(three_row_step(*inputs).T, expected)
    assert torch.autograd.gradcheck(three_row_step, [values.requires_grad_() for values in inputs])
