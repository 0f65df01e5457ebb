"""Robust losses, as functions of a residual's squared norm.

Each equals the squared norm near zero and grows more slowly past `scale`, which is in the residual's own units.
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from jaxtyping import Float
from torch import Tensor


class RobustLoss(Protocol):
    """A loss and its derivative, which is the residual's weight in iteratively reweighted least squares."""

    def __call__(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]: ...

    def weight(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]: ...


@dataclass(frozen=True)
class Huber:
    """Linear in the norm past `scale`. Convex, so it is safe far from the solution."""

    scale: float | Tensor

    def __call__(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
        linear = 2 * self.scale * squared.clamp_min(self.scale**2).sqrt() - self.scale**2
        return torch.where(squared <= self.scale**2, squared, linear)

    def weight(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
        """The loss's slope in the squared norm, which is the weight of iteratively reweighted least squares."""
        return self.scale * squared.clamp_min(self.scale**2).rsqrt()


@dataclass(frozen=True)
class Cauchy:
    """Logarithmic past `scale`: the pull of an outlier fades with its distance."""

    scale: float | Tensor

    def __call__(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
        return self.scale**2 * torch.log1p(squared / self.scale**2)

    def weight(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
        return (1 + squared / self.scale**2).reciprocal()


@dataclass(frozen=True)
class GemanMcClure:
    """Bounded by ``scale^2``: outliers are ignored, so it needs a good start."""

    scale: float | Tensor

    def __call__(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
        return squared / (1 + squared / self.scale**2)

    def weight(self, squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
        return (1 + squared / self.scale**2).pow(-2)
