import numpy as np
import pytest
import torch

from lightning_fit.solvers.smoothing import smooth_sequence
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
