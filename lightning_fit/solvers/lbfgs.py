"""L-BFGS for a batch of independent problems (Nocedal and Wright, chapter 7.2).

`torch.optim.LBFGS` would treat the batch as one long vector, with one curvature estimate and one step length.
Here every sample keeps its own history and runs its own line search. Samples do not wait for each other either:
each call of the energy advances every unfinished sample, whether by a new step or by another trial along the old one.
"""

from collections.abc import Callable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.linalg import vecdot

from lightning_fit.solvers.linear import matvec
from lightning_fit.solvers.state import Solution, choose

Energy = Callable[[Float[Tensor, "rows parameters"], Int[Tensor, " rows"]], Float[Tensor, " rows"]]
"""The energies of some rows of the batch, given their parameters and their indices."""

_DECREASE, _CURVATURE = 1e-4, 0.9  # the constants of the Wolfe conditions
_MAX_TRIALS = 20


class _History:
    """The last steps and gradient changes of each sample, oldest first. Unused slots are zero."""

    def __init__(self, like: Float[Tensor, "batch parameters"], length: int) -> None:
        self.steps, self.changes = like.new_zeros(2, len(like), length, like.shape[-1])
        self.scale = like.new_ones(len(like))

    def push(
        self,
        mask: Bool[Tensor, " batch"],
        step: Float[Tensor, "batch parameters"],
        change: Float[Tensor, "batch parameters"],
    ) -> None:
        """Record the masked samples' pairs, unless they would make the estimate indefinite."""
        curvature = vecdot(step, change)
        mask = mask & (curvature > torch.finfo(step.dtype).eps * step.norm(dim=-1) * change.norm(dim=-1))
        self.steps = choose(mask, torch.cat([self.steps[:, 1:], step[:, None]], dim=1), self.steps)
        self.changes = choose(mask, torch.cat([self.changes[:, 1:], change[:, None]], dim=1), self.changes)
        self.scale = torch.where(mask, curvature / vecdot(change, change), self.scale)

    def direction(self, gradient: Float[Tensor, "batch parameters"]) -> Float[Tensor, "batch parameters"]:
        """The quasi-Newton direction: the two loops of the usual recursion, as two triangular solves."""
        products = self.steps @ self.changes.mT
        curvatures = products.diagonal(dim1=-2, dim2=-1)
        upper = products.triu() + torch.diag_embed((curvatures == 0).to(products.dtype))
        first = torch.linalg.solve_triangular(upper, self.steps @ gradient[..., None], upper=True)[..., 0]
        scaled = self.scale[:, None] * (gradient - matvec(self.changes.mT, first))
        target = curvatures * first - matvec(self.changes, scaled)
        second = torch.linalg.solve_triangular(upper.mT, target[..., None], upper=False)[..., 0]
        return -scaled - matvec(self.steps.mT, second)


class _LineSearch:
    """Each sample's bracket on a step length that meets the weak Wolfe conditions."""

    def __init__(self, length: Float[Tensor, " batch"]) -> None:
        self.length = length
        self.low, self.high = torch.zeros_like(length), torch.full_like(length, torch.inf)
        self.trials = torch.zeros_like(length)

    def judge(
        self, rise: Float[Tensor, " batch"], slope: Float[Tensor, " batch"], trial_slope: Float[Tensor, " batch"]
    ) -> Bool[Tensor, " batch"]:
        """Say which trials are accepted, and choose the next length: one after a success, else within the bracket."""
        self.trials = self.trials + 1
        lower = (rise <= _DECREASE * self.length * slope.clamp_max(0)) & trial_slope.isfinite()
        accepted = lower & ((trial_slope >= _CURVATURE * slope) | (self.trials >= _MAX_TRIALS // 2))
        self.low = torch.where(lower, self.length, self.low)
        self.high = torch.where(lower, self.high, self.length)
        parabola = (-0.5 * slope * self.length**2 / (rise - slope * self.length)).nan_to_num(0.0)
        backtrack = parabola.clamp(0.1 * self.length, 0.5 * self.length)
        inside = torch.where(self.low > 0, (self.low + self.high) / 2, backtrack)
        self.length = torch.where(self.high.isinf(), 4 * self.length, inside).masked_fill(accepted, 1)
        self.low, self.high = self.low.masked_fill(accepted, 0), self.high.masked_fill(accepted, torch.inf)
        self.trials = self.trials.masked_fill(accepted, 0)
        return accepted


def _evaluate(
    energy: Energy, state: Float[Tensor, "batch parameters"], active: Bool[Tensor, " batch"]
) -> tuple[Float[Tensor, " batch"], Float[Tensor, "batch parameters"]]:
    """Energies and gradients of the active samples, and zeros for the rest."""
    rows = active.nonzero()[:, 0]
    with torch.enable_grad():
        subset = state[rows].requires_grad_()
        values = energy(subset, rows)
        (gradients,) = torch.autograd.grad(values.sum(), subset)
    return (
        state.new_zeros(len(state)).index_copy_(0, rows, values.detach().to(state.dtype)),
        torch.zeros_like(state).index_copy_(0, rows, gradients),
    )


@torch.no_grad()
def lbfgs(
    energy: Energy,
    state: Float[Tensor, "batch parameters"],
    *,
    iterations: int = 100,
    history: int = 10,
    tolerance: float = 1e-7,
) -> Solution[Tensor]:
    """Minimise a differentiable energy for each row of `state`, with gradients from autograd.

    A sample also stops when its line search finds no lower point. Finished samples are no longer evaluated.

    Args:
        energy: From some rows' parameters, and their indices in the batch, to their energies.
        state: Where to start.
        iterations: The most accepted steps of a sample.
        history: How many steps are kept to estimate the curvature.
        tolerance: A sample stops when a step lowers its energy by less than this fraction.
    """
    active = torch.ones(len(state), dtype=torch.bool, device=state.device)
    value, gradient = _evaluate(energy, state, active)
    memory = _History(state, history)
    search = _LineSearch(gradient.norm(dim=-1).reciprocal().clamp_max(1))
    taken = torch.zeros_like(active, dtype=torch.long)
    converged = (gradient == 0).all(-1)
    active = ~converged & value.isfinite() & (taken < iterations)
    while active.any():
        direction = memory.direction(gradient)
        step = search.length[:, None] * direction
        trial_value, trial_gradient = _evaluate(energy, state + step, active)
        rise = trial_value - value
        accepted = active & search.judge(rise, vecdot(gradient, direction), vecdot(trial_gradient, direction))
        memory.push(accepted, step, trial_gradient - gradient)
        converged |= (accepted & (-rise <= tolerance * value.abs())) | (active & (search.trials >= _MAX_TRIALS))
        state = choose(accepted, state + step, state)
        value, gradient = choose(accepted, trial_value, value), choose(accepted, trial_gradient, gradient)
        taken += accepted
        active = active & ~converged & (taken < iterations)
    return Solution(state, value, converged, int(taken.max()))
