"""Levenberg-Marquardt for a batch of small least-squares problems.

Every sample has its own damping and accepts or rejects its own steps, so its result does not depend on the rest of
the batch. The damping is scaled by the curvature (Marquardt) and follows the gain ratio (Nielsen).
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.solvers.linear import shared_step
from lightning_fit.solvers.state import Solution, State, choose
from lightning_fit.solvers.terms import Term, linearise, total_energy

_MIN_DAMPING, _MAX_DAMPING = 1e-7, 1e7
_MIN_RELATIVE_CURVATURE = 1e-6  # keeps the system definite when nothing observes a parameter


def _add(state: Any, step: Tensor) -> Any:
    return state + step


@torch.no_grad()
def levenberg_marquardt(
    problem: Callable[[State], Sequence[Term]],
    state: State,
    *,
    parameters: int,
    retract: Callable[[State, Float[Tensor, "batch parameters"]], State] = _add,
    iterations: int = 20,
    damping: float = 1e-3,
    tolerance: float = 1e-5,
    shared: int = 0,
) -> Solution[State]:
    """Minimise the sum of the terms that `problem` returns, starting from `state`.

    Args:
        problem: Evaluates the terms at a state. Their Jacobians are those of `retract` at a zero step.
        state: The start.
        parameters: The number of columns in a step.
        retract: Applies a step to a state. The default adds it.
        iterations: The most steps to try, rejected ones included.
        damping: The first damping, relative to the curvature.
        tolerance: A sample stops once a step changes its energy by less than this fraction.
        shared: How many of the step's last columns are common to all samples, such as one shape for many frames.
            The batch is then one problem, with one damping, and a term on those columns counts once per sample.
    """

    def pool(values: Tensor) -> Tensor:
        return values.sum(0, keepdim=True) if shared else values

    terms = problem(state)
    energy = total_energy(terms)
    strength = torch.full_like(pool(energy), damping)
    growth = torch.full_like(strength, 2.0)
    done = torch.zeros_like(strength, dtype=torch.bool)
    accepted = torch.zeros_like(done)
    model = linearise(terms, parameters)
    iteration = 0
    while iteration < iterations and not done.all():
        iteration += 1
        if accepted.all():
            model = linearise(terms, parameters)
        elif accepted.any():
            model = choose(accepted, linearise(terms, parameters), model)
        gradient, curvature = model.gradient(), model.curvature()
        floor = _MIN_RELATIVE_CURVATURE * curvature.amax(-1, keepdim=True) + torch.finfo(curvature.dtype).eps ** 2
        diagonal = strength.unsqueeze(-1) * curvature.maximum(floor)
        if shared:
            step = shared_step(model.hessian() + torch.diag_embed(diagonal), gradient, shared).nan_to_num(0, 0, 0)
        else:
            step = model.step(diagonal)

        trial = retract(state, step)
        terms = problem(trial)
        trial_energy = total_energy(terms)
        decrease = pool(energy - trial_energy)
        expected = pool((step * (diagonal * step - gradient)).sum(-1))
        accepted = (decrease > 0) & ~done
        state, energy = choose(accepted, trial, state), torch.where(accepted, trial_energy, energy)

        # A failed factorisation gives a zero step: that calls for more damping, and is not convergence.
        moved = pool(step.abs().sum(-1)) > 0
        stationary = pool(gradient.abs().sum(-1)) == 0
        negligible = decrease.abs().maximum(expected) <= tolerance * pool(energy)
        done |= stationary | (moved & (negligible | (strength >= _MAX_DAMPING)))

        shrink = (1 - (2 * decrease / expected - 1) ** 3).clamp(1 / 3, 2).nan_to_num(1.0)
        strength = (strength * torch.where(accepted, shrink, growth)).clamp(_MIN_DAMPING, _MAX_DAMPING)
        growth = torch.where(accepted, 2.0, (2 * growth).clamp_max(64))
    return Solution(state, energy, done.expand_as(energy), iteration)
