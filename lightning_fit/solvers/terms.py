"""The pieces of a least-squares energy.

A problem is a function from a state to a list of terms. The expensive work, such as posing a body, is done once
there, and each term puts off its Jacobian until the solver asks for it::

    def problem(state: State) -> list[Term]:
        posed = ...
        return [
            Residuals(points - targets, lambda: jacobian(posed), weights=confidence, loss=Huber(0.02)),
            Ridge(state.betas, 1e-4, start=first_shape_column),
        ]
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.solvers.linear import damped_step, matvec
from lightning_fit.solvers.robust import RobustLoss


@dataclass(frozen=True)
class Residuals:
    """The energy ``sum(weights * loss(|values|^2))`` over groups, such as the three coordinates of a point."""

    values: Float[Tensor, "batch groups size"]
    jacobian: Callable[[], Float[Tensor, "batch groups size columns"]]
    """Derivatives of `values` in the step's columns from `start` on. They are zero in all other columns."""
    weights: Float[Tensor, "*#batch #groups"] | float = 1.0
    """Zero marks a missing observation, whose value must still be finite."""
    loss: RobustLoss | None = None
    """A robust function of each group's squared norm. Without one, this is plain least squares."""
    start: int = 0

    def energy(self) -> Float[Tensor, " batch"]:
        squared = self.values.square().sum(-1)
        return (self.weights * (squared if self.loss is None else self.loss(squared))).sum(-1)

    def rows(self, parameters: int) -> tuple[Float[Tensor, "batch rows parameters"], Float[Tensor, "batch rows"]]:
        """The Jacobian and values of the plain least-squares term that has this term's gradient."""
        squared = self.values.square().sum(-1)
        weights = self.weights * (torch.ones_like(squared) if self.loss is None else self.loss.weight(squared))
        root = weights.sqrt().unsqueeze(-1)
        jacobian = (self.jacobian() * root.unsqueeze(-1)).flatten(1, 2)
        if jacobian.shape[-1] < parameters:
            jacobian = pad(jacobian, (self.start, parameters - self.start - jacobian.shape[-1]))
        return jacobian, (self.values * root).flatten(1)


@dataclass(frozen=True)
class Ridge:
    """The energy ``sum(weights * values^2)``, where the step's columns from `start` on add to `values`.

    It adds no rows to the linear system, so a regularised problem with few observations keeps the dual form.
    """

    values: Float[Tensor, "batch columns"]
    weights: Float[Tensor, "*#batch #columns"] | float = 1.0
    start: int = 0

    def energy(self) -> Float[Tensor, " batch"]:
        return (self.weights * self.values.square()).sum(-1)


class Block(NamedTuple):
    """J'J and J'r of some residuals, in the only columns that move them."""

    columns: Int[Tensor, " columns"]
    hessian: Float[Tensor, "batch columns columns"]
    gradient: Float[Tensor, "batch columns"]


@dataclass(frozen=True)
class Assembled:
    """A term that forms its own normal equations, because its Jacobian is too tall and sparse to write out whole."""

    total: Float[Tensor, " batch"]
    blocks: Callable[[], Iterable[Block]]

    def energy(self) -> Float[Tensor, " batch"]:
        return self.total


Term = Residuals | Ridge | Assembled


def total_energy(terms: Sequence[Term]) -> Float[Tensor, " batch"]:
    """Each sample's energy."""
    return torch.stack([term.energy() for term in terms]).sum(0)


class Linearisation(NamedTuple):
    """The model ``|J d + r|^2 + sum(stiffness * d^2) + 2 pull . d`` of an energy around a state."""

    jacobian: Float[Tensor, "batch rows parameters"]
    residuals: Float[Tensor, "batch rows"]
    stiffness: Float[Tensor, "batch parameters"]
    pull: Float[Tensor, "batch parameters"]

    def gradient(self) -> Float[Tensor, "batch parameters"]:
        """Half the energy's gradient."""
        return matvec(self.jacobian.mT, self.residuals) + self.pull

    def hessian(self) -> Float[Tensor, "batch parameters parameters"]:
        """Half the energy's Hessian, in the Gauss-Newton approximation."""
        return self.jacobian.mT @ self.jacobian + torch.diag_embed(self.stiffness)

    def curvature(self) -> Float[Tensor, "batch parameters"]:
        """The diagonal of `hessian`."""
        return self.jacobian.square().sum(-2) + self.stiffness

    def step(self, damping: Float[Tensor, "batch parameters"]) -> Float[Tensor, "batch parameters"]:
        """The damped minimiser. Measured from the minimum of the diagonal part, that part is pure damping."""
        diagonal = self.stiffness + damping
        origin = -self.pull / diagonal
        return origin + damped_step(self.jacobian, self.residuals + matvec(self.jacobian, origin), diagonal)


class NormalEquations(NamedTuple):
    """The model ``d' matrix d + 2 pull . d``, with the methods of `Linearisation`."""

    matrix: Float[Tensor, "batch parameters parameters"]
    pull: Float[Tensor, "batch parameters"]

    def gradient(self) -> Float[Tensor, "batch parameters"]:
        return self.pull

    def hessian(self) -> Float[Tensor, "batch parameters parameters"]:
        return self.matrix

    def curvature(self) -> Float[Tensor, "batch parameters"]:
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def step(self, damping: Float[Tensor, "batch parameters"]) -> Float[Tensor, "batch parameters"]:
        """Zero for a sample whose system is not positive definite."""
        factor, failure = torch.linalg.cholesky_ex(self.matrix + torch.diag_embed(damping))
        step = -torch.cholesky_solve(self.pull[..., None], factor)[..., 0]
        return step.where(((failure == 0) & step.sum(-1).isfinite())[:, None], 0)


def _assemble(terms: Sequence[Term], parameters: int) -> NormalEquations:
    energy = terms[0].energy()
    matrix, pull = energy.new_zeros(len(energy), parameters, parameters), energy.new_zeros(len(energy), parameters)
    for term in terms:
        if isinstance(term, Assembled):
            for places, hessian, gradient in term.blocks():
                matrix.flatten(1).index_add_(1, (places[:, None] * parameters + places).flatten(), hessian.flatten(1))
                pull.index_add_(1, places, gradient)
        elif isinstance(term, Ridge):
            columns = slice(term.start, term.start + term.values.shape[-1])
            matrix.diagonal(dim1=-2, dim2=-1)[:, columns] += term.weights
            pull[:, columns] += term.weights * term.values
        else:
            jacobian, values = term.rows(parameters=0)
            columns = slice(term.start, term.start + jacobian.shape[-1])
            matrix[:, columns, columns] += jacobian.mT @ jacobian
            pull[:, columns] += matvec(jacobian.mT, values)
    return NormalEquations(matrix, pull)


def linearise(terms: Sequence[Term], parameters: int) -> Linearisation | NormalEquations:
    """Stack the terms' Jacobians, for a step of `parameters` columns, or sum their products if any is `Assembled`."""
    if any(isinstance(term, Assembled) for term in terms):
        return _assemble(terms, parameters)
    jacobians, residuals = zip(*(term.rows(parameters) for term in terms if isinstance(term, Residuals)), strict=True)
    stiffness, pull = residuals[0].new_zeros(2, len(residuals[0]), parameters)
    for term in terms:
        if isinstance(term, Ridge):
            columns = slice(term.start, term.start + term.values.shape[-1])
            stiffness[:, columns] += term.weights
            pull[:, columns] += term.weights * term.values
    jacobian = jacobians[0] if len(jacobians) == 1 else torch.cat(jacobians, dim=1)
    return Linearisation(jacobian, torch.cat(residuals, dim=1), stiffness, pull)
