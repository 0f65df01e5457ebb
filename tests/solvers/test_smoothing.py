import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from lightning_fit.solvers.smoothing import ACCELERATION, VELOCITY, Coupled, smooth_sequence
from lightning_fit.solvers.terms import Residuals


@pytest.mark.parametrize(("frames", "pinned"), [(9, 0), (9, 2), (2, 0), (1, 0)])
def test_a_linear_problem_with_a_gap_matches_dense_least_squares(frames, pinned):
    rng = np.random.default_rng(0)
    matrices, targets = torch.tensor(rng.normal(size=(frames, 4, 3))), torch.tensor(rng.normal(size=(frames, 4)))
    matrices[4:6] = 0
    velocity, acceleration = torch.tensor([[0.1, 0.2, 0.3], [5.0, 1.0, 2.0]], dtype=torch.float64)

    def problem(x):
        return [Residuals((torch.einsum("trp,tp->tr", matrices, x) - targets)[:, None], lambda: matrices[:, None])]

    found = smooth_sequence(
        problem,
        torch.zeros(frames, 3, dtype=torch.float64),
        retract=torch.add,
        differences=lambda x: x.diff(dim=0),
        velocity=velocity,
        acceleration=acceleration,
        pinned=pinned,
    )
    penalties = [
        np.kron(np.diff(np.eye(frames), order, axis=0), np.diag(weights.sqrt()))
        for order, weights in ((1, velocity), (2, acceleration))
    ]
    system = np.vstack([torch.block_diag(*matrices), *penalties])[:, 3 * pinned :]
    expected = np.linalg.lstsq(system, np.pad(targets.flatten(), (0, len(system) - 4 * frames)))[0]
    np.testing.assert_allclose(found[pinned:].flatten(), expected, atol=1e-5)
    assert not found[:pinned].any()


def test_coupled_terms_and_shared_columns_match_dense_least_squares():
    rng = np.random.default_rng(0)
    own, tied = (torch.tensor(rng.normal(size=(7, 4, 5))) for _ in range(2))
    targets, weights = torch.tensor(rng.normal(size=(7, 4))), torch.tensor(rng.uniform(0, 3, size=(6, 1)))
    columns, zero = torch.tensor([4, 1, 2]), torch.zeros(5, dtype=torch.float64)

    def problem(x):
        values = torch.einsum("trp,tp->tr", tied[..., :3], x[:, columns])[:, None]
        rates = lambda: (columns, tied[:, None, :, :3])  # noqa: E731
        return [
            Residuals((torch.einsum("trp,tp->tr", own, x) - targets)[:, None], lambda: own[:, None]),
            Coupled(values, rates, VELOCITY, weights),
            Coupled(values, rates, ACCELERATION, 2.0),
        ]

    def unpacked(flat):
        return torch.cat([torch.tensor(flat[:21]).view(7, 3), torch.tensor(flat[21:]).expand(7, 2)], dim=1)

    def residuals(flat):
        data, first, second = problem(unpacked(flat))
        parts = (
            data.values,
            weights[..., None].sqrt() * first.values.diff(dim=0),
            2**0.5 * second.values.diff(n=2, dim=0),
        )
        return torch.cat([part.flatten() for part in parts]).numpy()

    found = smooth_sequence(
        problem,
        unpacked(np.zeros(23)),
        retract=torch.add,
        differences=lambda x: x.diff(dim=0),
        velocity=zero,
        acceleration=zero,
        iterations=1,
        shared=2,
    )
    np.testing.assert_allclose(found, unpacked(least_squares(residuals, np.zeros(23)).x), atol=1e-4)
