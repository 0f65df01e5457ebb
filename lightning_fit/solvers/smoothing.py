"""Fitting all frames of a sequence at once, with penalties on velocity and acceleration.

Unlike a filter applied after the fit, this weighs smoothness against what each frame knows: a well observed limb
follows its data, and a hidden one is carried across the gap. The normal equations are banded, so the cost is linear in
the number of frames. They are solved by LAPACK on the CPU, in double precision.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from jaxtyping import Float
from scipy.linalg import solveh_banded
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.solvers.state import State
from lightning_fit.solvers.terms import Term, linearise, total_energy

_DAMPING = 1e-6
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)


def windows(frames: int, size: int, look_ahead: int) -> Iterator[tuple[slice, int]]:
    """The frames of each window of a long recording, and how many of them `smooth_sequence` should pin.

    Two solved frames hold the join. Those that are looked ahead to only keep a window's end from curling.
    """
    for start in range(0, frames, size):
        pinned = min(start, 2)
        yield slice(start - pinned, start + size + look_ahead), pinned


@torch.no_grad()
def smooth_sequence(
    problem: Callable[[State], Sequence[Term]],
    state: State,
    *,
    retract: Callable[[State, Float[Tensor, "frames parameters"]], State],
    differences: Callable[[State], Float[Tensor, "intervals parameters"]],
    velocity: Float[Tensor, " parameters"],
    acceleration: Float[Tensor, " parameters"],
    pinned: int = 0,
    iterations: int = 3,
    tolerance: float = 1e-2,
) -> State:
    """Gauss-Newton on the frames' own terms plus ``sum(velocity * v^2) + sum(acceleration * diff(v)^2)``.

    `differences` gives v: the step that `retract` would need to go from each frame to the next. The first `pinned`
    frames stay as they are, which joins one window of a long recording to the last.
    """

    def evaluate(state: State) -> tuple[Sequence[Term], Tensor, Tensor]:
        terms, moves = problem(state), differences(state)
        penalty = (velocity * moves.square()).sum() + (acceleration * moves.diff(dim=0).square()).sum()
        return terms, moves, total_energy(terms).sum() + penalty

    terms, moves, energy = evaluate(state)
    for _ in range(iterations):
        model = linearise(terms, len(velocity))
        tension = velocity * moves
        if len(moves) > 1:
            tension = tension + _undo_difference(acceleration * moves.diff(dim=0))
        gradient = model.gradient() + _undo_difference(tension)
        step = _banded_step(model.hessian(), gradient, velocity, acceleration, pinned)
        for length in _STEP_LENGTHS:
            trial = retract(state, length * step)
            terms, moves, trial_energy = evaluate(trial)
            if trial_energy < energy:
                break
        else:
            break
        state, energy, decrease = trial, trial_energy, energy - trial_energy
        if decrease < tolerance * energy:
            break
    return state


def _undo_difference(values: Float[Tensor, "intervals parameters"]) -> Float[Tensor, "frames parameters"]:
    """The transpose of `diff` along time."""
    return -pad(values, (0, 0, 1, 1)).diff(dim=0)


def _banded_step(
    hessian: Float[Tensor, "frames parameters parameters"],
    gradient: Float[Tensor, "frames parameters"],
    velocity: Float[Tensor, " parameters"],
    acceleration: Float[Tensor, " parameters"],
    pinned: int,
) -> Float[Tensor, "frames parameters"]:
    frames, size = gradient.shape
    blocks = hessian.cpu().numpy()
    # bands[t, p, k] is the entry k rows below the diagonal in the column of frame t and parameter p.
    bands = np.zeros((frames, size, 2 * size + 1))
    for column in range(size):
        bands[:, column, : size - column] = blocks[:, column, column:]
    bands[..., 0] += _DAMPING * bands[..., 0].max(axis=1, keepdims=True) + _DAMPING**2
    for weights, stencil in ((velocity, (-1, 1)), (acceleration, (1, -2, 1))):
        count = max(frames - len(stencil) + 1, 0)
        for row, column in np.transpose(np.tril_indices(len(stencil))).tolist():
            bands[column : column + count, :, (row - column) * size] += (
                stencil[row] * stencil[column] * weights.cpu().double().numpy()
            )
    bands[..., 0] *= 1 + _DAMPING**2  # where no frame sees anything, the penalties alone are singular
    free = gradient[pinned:].cpu().double().numpy()
    solution = solveh_banded(bands[pinned:].reshape(free.size, -1).T, -free.ravel(), lower=True, overwrite_ab=True)
    return pad(torch.from_numpy(solution).to(gradient).view(-1, size), (0, 0, pinned, 0))
