from typing import NamedTuple

import numpy as np
import pytest
import roma
import torch
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.robust import Cauchy, GemanMcClure, Huber
from lightning_fit.solvers.state import retract_rotations
from lightning_fit.solvers.terms import Residuals, Ridge

TIMES = torch.linspace(0, 2, 25, dtype=torch.float64)
START = torch.ones(4, 2, dtype=torch.float64)


def curve(x):
    return x[..., :1] * torch.exp(-x[..., 1:] * TIMES)


def decay(observed, loss=None):
    def problem(x):
        def jacobian():
            return torch.stack([curve(x) / x[:, :1], -TIMES * curve(x)], dim=-1)[:, :, None]

        return [Residuals((curve(x) - observed)[..., None], jacobian, loss=loss)]

    return problem


@pytest.fixture
def observed():
    truth = torch.tensor([[2.0, 0.5], [1.0, 3.0], [5.0, 1.0], [0.5, -1.0]], dtype=torch.float64)
    values = curve(truth) + 0.02 * torch.randn(4, 25, generator=torch.Generator().manual_seed(0))
    values[:, 7] += 1
    return values


@pytest.mark.parametrize(("name", "loss"), [("linear", None), ("huber", Huber(0.1)), ("cauchy", Cauchy(0.1))])
def test_agrees_with_scipy(observed, name, loss):
    solution = levenberg_marquardt(decay(observed, loss), START, parameters=2, iterations=100, tolerance=1e-13)
    assert solution.converged.all()
    for row, x, energy in zip(observed, solution.state, solution.energy, strict=True):
        expected = least_squares(
            lambda x, row=row: (curve(torch.tensor(x)) - row).numpy(), [1, 1], loss=name, f_scale=0.1, ftol=1e-13
        )
        np.testing.assert_allclose(x, expected.x, atol=1e-5)
        assert energy == pytest.approx(2 * expected.cost)


@pytest.mark.parametrize("loss", [Huber(0.5), Cauchy(0.5), GemanMcClure(0.5)])
def test_a_robust_weight_is_the_derivative_of_its_loss(loss):
    squared = torch.tensor([0.0, 0.01, 0.2, 0.3, 9.0], requires_grad=True)
    torch.testing.assert_close(loss.weight(squared), torch.autograd.grad(loss(squared).sum(), squared)[0])
    assert loss.weight(squared)[0] == 1


def test_samples_are_independent_even_of_a_broken_one(observed):
    alone = levenberg_marquardt(decay(observed[3:]), START[3:], parameters=2, iterations=4)
    observed[0] = torch.nan
    together = levenberg_marquardt(decay(observed), START, parameters=2, iterations=4)
    torch.testing.assert_close(together.state[3:], alone.state)
    assert torch.equal(together.state[0], START[0])
    assert not together.converged[0]


def test_a_shared_parameter_agrees_with_scipy(observed):
    def stacked(x):
        return (curve(torch.tensor(np.c_[x[:4], np.full(4, x[4])])) - observed).flatten().numpy()

    expected = least_squares(stacked, np.ones(5), ftol=1e-14).x
    state = levenberg_marquardt(decay(observed), START, parameters=2, shared=1, iterations=99, tolerance=1e-14).state
    np.testing.assert_allclose(state, np.c_[expected[:4], np.full(4, expected[4])], atol=1e-5)


def test_ridge_regression_with_fewer_rows_than_parameters():
    rng = np.random.default_rng(0)
    matrix, target, centre = (torch.tensor(rng.normal(size=size)) for size in [(3, 8), 3, 8])

    def problem(x):
        return [
            Residuals((x @ matrix.T - target)[:, None], lambda: matrix[None, None]),
            Ridge(x[:, :5] - centre[:5], 0.3),
            Ridge(x[:, 5:] - centre[5:], 0.3, start=5),
        ]

    expected = np.linalg.solve(matrix.T @ matrix + 0.3 * torch.eye(8), matrix.T @ target + 0.3 * centre)
    solution = levenberg_marquardt(problem, torch.zeros_like(centre)[None], parameters=8, tolerance=1e-12)
    np.testing.assert_allclose(solution.state[0], expected, atol=1e-5)


class Rigid(NamedTuple):
    rotation: torch.Tensor
    translation: torch.Tensor


def test_rotations_move_on_the_manifold():
    points = torch.randn(10, 3, generator=torch.Generator().manual_seed(0))
    truth = torch.tensor(Rotation.random(5, rng=0).as_matrix(), dtype=torch.float32)
    targets = points @ truth.mT + 1

    def problem(state):
        turned = points @ state.rotation[:, 0].mT

        def jacobian():
            by_turn = torch.linalg.cross(state.rotation.mT, turned[:, :, None]).mT
            return torch.cat([by_turn, torch.eye(3).expand_as(by_turn)], dim=-1)

        return [Residuals(turned + state.translation[:, None] - targets, jacobian)]

    def retract(state, step):
        return Rigid(retract_rotations(state.rotation, step[:, :3]), state.translation + step[:, 3:])

    start = Rigid(torch.eye(3).expand(5, 1, 3, 3), torch.zeros(5, 3))
    state = levenberg_marquardt(problem, start, parameters=6, retract=retract, iterations=40).state
    assert roma.is_rotation_matrix(state.rotation, 1e-4)
    torch.testing.assert_close(state.rotation[:, 0], truth, atol=1e-4, rtol=0)
