"""Fitting all frames of a sequence at once, with terms that tie each frame to the next few.

Unlike a filter applied after the fit, this weighs smoothness against what each frame knows: a well observed limb
follows its data, and a hidden one is carried across the gap. The normal equations are banded, so the cost is linear in
the number of frames. They are solved by LAPACK on the CPU, in double precision.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.linalg import LinAlgError, solveh_banded
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.solvers.robust import RobustLoss
from lightning_fit.solvers.state import State
from lightning_fit.solvers.terms import Term, linearise, total_energy

VELOCITY, ACCELERATION = (-1.0, 1.0), (1.0, -2.0, 1.0)
"""Finite-difference stencils."""

_DAMPING = 1e-6
_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)


@dataclass(frozen=True)
class Coupled:
    """The energy ``sum(weights * loss(|r|^2))``, where ``r[t] = sum(stencil[k] * values[t + k])``."""

    values: Float[Tensor, "frames groups size"]
    jacobian: Callable[[], tuple[Int[Tensor, " columns"], Float[Tensor, "frames groups size columns"]]]
    """The only columns that move the values, and each frame's derivatives in them."""
    stencil: tuple[float, ...]
    weights: Float[Tensor, "#spans #groups"] | float = 1.0
    loss: RobustLoss | None = None

    def residuals(self) -> Float[Tensor, "spans groups size"]:
        spans = max(len(self.values) - len(self.stencil) + 1, 0)
        return torch.stack([share * self.values[k : k + spans] for k, share in enumerate(self.stencil)]).sum(0)

    def energy(self) -> Float[Tensor, ""]:
        squared = self.residuals().square().sum(-1)
        return (self.weights * (squared if self.loss is None else self.loss(squared))).sum()


def windows(frames: int, size: int, look_ahead: int) -> Iterator[tuple[slice, int]]:
    """The frames of each window of a long recording, and how many of them `smooth_sequence` should pin.

    Two solved frames hold the join. Those that are looked ahead to only keep a window's end from curling.
    """
    for start in range(0, frames, size):
        pinned = min(start, 2)
        yield slice(start - pinned, start + size + look_ahead), pinned
        if start + size + look_ahead >= frames:
            return


@torch.no_grad()
def smooth_sequence(
    problem: Callable[[State], Sequence[Term | Coupled]],
    state: State,
    *,
    retract: Callable[[State, Float[Tensor, "frames parameters"]], State],
    differences: Callable[[State], Float[Tensor, "intervals parameters"]],
    velocity: Float[Tensor, "*intervals parameters"],
    acceleration: Float[Tensor, "*spans parameters"],
    pinned: int = 0,
    iterations: int = 3,
    tolerance: float = 1e-2,
    shared: int = 0,
) -> State:
    """Gauss-Newton on the problem's terms plus ``sum(velocity * v^2) + sum(acceleration * diff(v)^2)``.

    Args:
        problem: Evaluates the terms at a state: each frame's own, and any that are `Coupled`.
        state: The start, with a row for each frame.
        retract: Applies a step to a state.
        differences: Gives v, the step that `retract` would need to go from each frame to the next.
        velocity: A weight for each column, or for each interval and column.
        acceleration: Likewise.
        pinned: How many of the first frames stay as they are, which joins one window of a recording to the last.
        iterations: The most steps to take.
        tolerance: The search stops once a step lowers the energy by less than this fraction.
        shared: How many of the step's last columns are common to all frames.
    """

    def evaluate(state: State) -> tuple[list[Term], list[Coupled], Tensor, Tensor]:
        terms, moves = problem(state), differences(state)
        own = [term for term in terms if not isinstance(term, Coupled)]
        coupled = [term for term in terms if isinstance(term, Coupled)]
        penalty = (velocity * moves.square()).sum() + (acceleration * moves.diff(dim=0).square()).sum()
        return own, coupled, moves, total_energy(own).sum() + penalty + sum(term.energy() for term in coupled)

    terms, coupled, moves, energy = evaluate(state)
    for _ in range(iterations):
        model = linearise(terms, velocity.shape[-1])
        tension = velocity * moves
        if len(moves) > 1:
            tension = tension + _undo_difference(acceleration * moves.diff(dim=0))
        system = _BandedSystem(model.hessian(), model.gradient() + _undo_difference(tension), shared, coupled)
        system.add_diagonal(VELOCITY, velocity)
        system.add_diagonal(ACCELERATION, acceleration)
        step = system.solve(pinned).to(moves)
        for length in _STEP_LENGTHS:
            trial = retract(state, length * step)
            terms, coupled, moves, trial_energy = evaluate(trial)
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


class _BandedSystem:
    """The normal equations of a sequence: a band for the frames' own columns, bordered by the shared ones."""

    def __init__(
        self,
        hessian: Float[Tensor, "frames parameters parameters"],
        gradient: Float[Tensor, "frames parameters"],
        shared: int,
        coupled: Sequence[Coupled],
    ) -> None:
        hessian, self.gradient = hessian.cpu(), gradient.cpu().double()
        self.size = size = gradient.shape[1] - shared
        linear = [(term, *term.jacobian()) for term in coupled if len(term.stencil) <= len(gradient)]
        width = 2 * size + 1
        for term, columns, _ in linear:
            own = columns[columns < size]
            width = max(width, (len(term.stencil) - 1) * size + int(own.max() - own.min()) + 1)
        # bands[t, p, k] is the entry k rows below the diagonal in the column of frame t and parameter p.
        self.bands = self.gradient.new_zeros(len(gradient), size, width)
        self._block(0, range(size)).add_(hessian[:, :size, :size].triu())
        self.bands[..., 0] += _DAMPING * self.bands[..., 0].amax(dim=1, keepdim=True) + _DAMPING**2
        self.border, self.corner = hessian[:, :size, size:].double(), hessian[:, size:, size:].double().sum(0)
        for term, columns, jacobian in linear:
            self._add(term, columns.cpu(), jacobian.flatten(1, 2).cpu())

    def _block(self, lag: int, columns: range) -> Float[Tensor, "frames columns columns"]:
        """A view of what ties these columns of each frame to those of a later one. At lag 0, of its upper triangle."""
        frames, size, width = self.bands.shape
        shape, first = (frames - lag, len(columns), len(columns)), columns.start * width + lag * size
        return self.bands.as_strided(shape, (size * width, width - 1, 1), first)

    def add_diagonal(self, stencil: tuple[float, ...], weights: Float[Tensor, "*spans parameters"]) -> None:
        """A penalty on finite differences of each column alone."""
        spans, weights = max(len(self.bands) - len(stencil) + 1, 0), weights.cpu().double()[..., : self.size]
        for first, share in enumerate(stencil):
            for lag, other in enumerate(stencil[first:]):
                self.bands[first : first + spans, :, lag * self.size] += share * other * weights

    def _add(
        self, term: Coupled, columns: Int[Tensor, " columns"], jacobian: Float[Tensor, "frames rows columns"]
    ) -> None:
        """The blocks of a stiff term all but cancel, so they are formed in double precision."""
        residuals, frames, stencil = term.residuals(), len(self.bands), term.stencil
        squared, spans = residuals.square().sum(-1), len(residuals)
        weights = term.weights * (torch.ones_like(squared) if term.loss is None else term.loss.weight(squared))
        weights = weights[..., None].expand_as(residuals).flatten(1).cpu().double()
        own = range(int(columns.min()), int(columns[columns < self.size].max()) + 1)
        dense = jacobian.new_zeros(*jacobian.shape[:2], self.gradient.shape[1]).index_copy_(2, columns, jacobian)
        moving, common = dense[..., own.start : own.stop].double(), dense[..., self.size :].double()

        def scattered(values: Tensor, first: int) -> Tensor:
            """From a row for each span to a row for the frame that is `first` within it."""
            return pad(values, (0, 0) * (values.ndim - 1) + (first, frames - spans - first))

        # The residuals, and then their derivatives in the shared columns.
        rates = torch.stack([share * common[k : k + spans] for k, share in enumerate(stencil)]).sum(0)
        weighted = weights[..., None] * torch.cat([residuals.flatten(1).cpu()[..., None], rates], dim=-1)
        loads = torch.stack([share * scattered(weighted, k) for k, share in enumerate(stencil)]).sum(0)
        on_own, on_common = moving.mT @ loads, common.mT @ loads
        self.gradient[:, own.start : own.stop] += on_own[..., 0]
        self.gradient[:, self.size :] += on_common[..., 0]
        self.border[:, own.start : own.stop] += on_own[..., 1:]
        self.corner += on_common[..., 1:].sum(0)
        for lag in range(len(stencil)):
            shares = [stencil[k] * stencil[k + lag] * scattered(weights, k) for k in range(len(stencil) - lag)]
            block = (torch.stack(shares).sum(0)[..., None] * moving)[: frames - lag].mT @ moving[lag:]
            self._block(lag, own).add_(block if lag else block.triu_())

    def solve(self, pinned: int) -> Float[Tensor, "frames parameters"]:
        """The Gauss-Newton step, or no step if the system is not positive definite."""
        size, bands = self.size, self.bands[pinned:].flatten(0, 1).numpy()
        bands[:, 0] *= 1 + _DAMPING**2  # where no frame sees anything, the penalties alone are singular
        border = self.border[pinned:].flatten(0, 1).numpy()
        right = np.column_stack([self.gradient[pinned:, :size].flatten().numpy(), border])
        try:
            solved = solveh_banded(bands.T, right, lower=True, overwrite_ab=True, check_finite=False)
            corner = self.corner.numpy() * (1 + _DAMPING * np.eye(len(self.corner))) - border.T @ solved[:, 1:]
            common = -np.linalg.solve(corner, self.gradient[:, size:].sum(0).numpy() - border.T @ solved[:, 0])
        except LinAlgError:
            return torch.zeros_like(self.gradient)
        own = pad(torch.from_numpy(-solved[:, 0] - solved[:, 1:] @ common).view(-1, size), (0, 0, pinned, 0))
        return torch.cat([own, torch.from_numpy(common).expand(len(own), -1)], dim=1)
