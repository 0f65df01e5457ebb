import numpy as np
import torch
from scipy.optimize import minimize, rosen, rosen_der

from lightning_fit.solvers.lbfgs import lbfgs

STARTS = torch.tensor(np.random.default_rng(0).uniform(0, 2, (4, 6)))


def rosenbrock(x, rows):
    return (100 * (x[:, 1:] - x[:, :-1] ** 2) ** 2 + (1 - x[:, :-1]) ** 2).sum(-1)


def test_reaches_scipys_minimum_with_similar_effort():
    calls = []

    def counted(x, rows):
        calls.extend(rows.tolist())
        return 1 + rosenbrock(x, rows)

    solution = lbfgs(counted, STARTS, iterations=200, tolerance=1e-13)
    options = {"ftol": 1e-13, "gtol": 0}
    references = [minimize(rosen, x, jac=rosen_der, method="L-BFGS-B", options=options) for x in STARTS.numpy()]
    assert solution.converged.all()
    np.testing.assert_allclose(solution.state, [reference.x for reference in references], atol=1e-4)
    assert len(calls) < 1.3 * sum(reference.nfev for reference in references)


def test_samples_are_independent_even_of_a_broken_one():
    scales = torch.tensor([torch.nan, 1e4, 1.0, 1e-3])
    together = lbfgs(lambda x, rows: scales[rows] * rosenbrock(x, rows), STARTS, iterations=12)
    alone = lbfgs(rosenbrock, STARTS[2:3], iterations=12)
    torch.testing.assert_close(together.state[2:3], alone.state)
    assert torch.equal(together.state[0], STARTS[0])
    assert together.iterations == 12


def test_backs_out_of_a_region_where_the_energy_is_undefined():
    solution = lbfgs(lambda x, rows: (50 * x - x.log()).sum(-1), torch.tensor([[0.5, 3.0]]))
    np.testing.assert_allclose(solution.state, [[0.02, 0.02]], rtol=1e-2)


def test_a_start_at_the_minimum_stays():
    solution = lbfgs(rosenbrock, torch.ones(1, 3))
    assert solution.converged.all()
    assert solution.iterations == 0
