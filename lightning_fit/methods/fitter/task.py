"""All that the learned fitter knows about a problem: its parameters, its residuals and its losses."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.geometry.rotations import from_6d, small_product, to_6d
from lightning_fit.solvers.linear import damped_step

ObservationT = TypeVar("ObservationT")

Residuals = Float[Tensor, "batch residuals"]
Flat = Float[Tensor, "*batch size"]
"""The paper's Theta: six numbers for each rotation, then the vector."""
Tangent = Float[Tensor, "*batch freedoms"]
"""A turn of each rotation about its own axes, R <- R exp(d), then a change of the vector."""


class Parameters(NamedTuple):
    """Some rotations, and a vector of everything else (translation, shape, camera)."""

    rotations: Float[Tensor, "*batch joints 3 3"]
    vector: Float[Tensor, "*batch extras"]

    @staticmethod
    def from_flat(flat: Flat, joints: int) -> "Parameters":
        """The inverse of `flat`."""
        columns, vector = flat.split([6 * joints, flat.shape[-1] - 6 * joints], dim=-1)
        return Parameters(from_6d(columns.unflatten(-1, (joints, 6))), vector)

    @staticmethod
    def stack(iterates: Sequence["Parameters"]) -> "Parameters":
        """Several estimates, along a new first axis."""
        return Parameters(*(torch.stack(field) for field in zip(*iterates, strict=True)))

    def flat(self) -> Flat:
        """One vector for each sample: six numbers for each rotation, and then `vector`."""
        return torch.cat([to_6d(self.rotations).flatten(-2), self.vector], dim=-1)

    def moved(self, update: Flat) -> "Parameters":
        """After adding an update to `flat`."""
        return Parameters.from_flat(self.flat() + update, self.rotations.shape[-3])

    def turned(self, tangent: Tangent) -> "Parameters":
        """The same as `moved(lift(tangent))`."""
        columns, change = self._columns(tangent, kept=1.0)
        return Parameters(from_6d(columns), self.vector + change)

    def lift(self, tangent: Tangent) -> Flat:
        """The update that makes this turn, to first order. The same map takes a tangent gradient to a flat one."""
        columns, change = self._columns(tangent, kept=0.0)
        return torch.cat([columns.flatten(-2), change], dim=-1)

    def _columns(self, tangent: Tangent, kept: float) -> tuple[Float[Tensor, "*batch joints 6"], Tensor]:
        """What the turns add to each rotation's first two columns, plus `kept` times those, and the vector's change."""
        joints = self.rotations.shape[-3]
        turns, change = tangent.split([3 * joints, self.vector.shape[-1]], dim=-1)
        x, y, z = turns.unflatten(-1, (joints, 3)).unbind(-1)
        zero = torch.zeros_like(x)
        own = torch.full_like(x, kept) if kept else zero
        local = torch.stack([own, z, -y, zero, own, x], dim=-1).unflatten(-1, (2, 3))
        return small_product(local, self.rotations.mT).flatten(-2), change


class Task(nn.Module, Generic[ObservationT]):
    """A fitting problem. The data term is half the sum of the squared residuals.

    A subclass sets the sizes below and writes `encode`, `residuals` and `losses`. Writing `linearise` as well
    makes the Gauss-Newton rule available. The fitter calls all of these in float32.
    """

    joints: int
    extras: int
    num_features: int
    num_residuals: int
    resolution: float = 0.02
    """A residual that counts as small. The networks see residuals and gradients as asinh(value / resolution)."""

    def encode(self, observation: ObservationT) -> Float[Tensor, "batch features"]:
        """The observation as the networks' input, at about unit scale."""
        raise NotImplementedError

    def residuals(self, parameters: Parameters, observation: ObservationT) -> Residuals:
        """Model minus observation, weighted, and zero where nothing was observed."""
        raise NotImplementedError

    def losses(self, iterates: Parameters, truth: Any) -> dict[str, Float[Tensor, ""]]:
        """The training terms, for iterates stacked on a leading axis."""
        raise NotImplementedError

    def linearise(self, parameters: Parameters, observation: ObservationT) -> tuple[Residuals, Any]:
        """The residuals, and their (batch, residuals, freedoms) Jacobian. Training differentiates through both."""
        raise NotImplementedError(f"{type(self).__name__} has no Jacobian: choose a rule other than gauss-newton.")

    def solve(self, jacobian: Any, residuals: Residuals, damping: Tangent) -> Tangent:
        """The damped Gauss-Newton step. Override it where `linearise` gives its Jacobian in blocks."""
        return damped_step(jacobian, residuals, damping)

    def gradient(self, parameters: Parameters, observation: ObservationT) -> tuple[Residuals, Flat]:
        """The residuals and the gradient of the data term, by autograd unless a subclass knows better."""
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            flat = parameters.flat()
            flat = flat if flat.requires_grad and differentiable else flat.detach().requires_grad_()
            residuals = self.residuals(Parameters.from_flat(flat, self.joints), observation)
            (gradient,) = torch.autograd.grad(residuals.square().sum() / 2, flat, create_graph=differentiable)
        return residuals if differentiable else residuals.detach(), gradient

    def start(self) -> Parameters:
        """The one set of parameters to which the initial regressor adds its output."""
        return Parameters(torch.eye(3).expand(self.joints, 3, 3), torch.zeros(self.extras))
