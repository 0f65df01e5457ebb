"""OpenCV's two models of lens distortion, on the plane at depth 1."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Bool, Float
from torch import Tensor

COEFFICIENTS = 12

_NEWTON_STEPS = 12
_CLOSE = 1e-4  # one more Newton step from here reaches rounding error

Plane = Float[Tensor, "*batch points 2"]
PerPoint = Float[Tensor, "*batch points"]


@dataclass(frozen=True, eq=False)
class Lens:
    """Coefficients run k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4, or for a fisheye k1 k2 k3 k4 and zeros. A pinhole has none.

    A calibrated polynomial turns back somewhere outside the image, where it would bring far points into view again.
    From that radius outwards the radial factor is held constant.
    """

    coefficients: Float[Tensor, "*batch coefficients"]
    fisheye: Bool[Tensor, "*batch"]

    def distort(self, plane: Plane) -> Plane:
        if not self.coefficients.shape[-1]:
            return plane
        x, y = plane.unbind(-1)
        square = x * x + y * y
        factor, _ = self._radial(square.minimum(self._fold))
        p1, p2, s1, s2, s3, s4 = self._decentring
        across = x * factor + 2 * p1 * x * y + p2 * (square + 2 * x * x) + square * (s1 + s2 * square)
        down = y * factor + 2 * p2 * x * y + p1 * (square + 2 * y * y) + square * (s3 + s4 * square)
        return torch.stack([across, down], -1)

    def jacobian(self, plane: Plane) -> Float[Tensor, "*batch points 2 2"]:
        if not self.coefficients.shape[-1]:
            return torch.eye(2).to(plane).expand(*plane.shape, 2)
        x, y = plane.unbind(-1)
        square = x * x + y * y
        factor, slope = self._radial(square.minimum(self._fold))
        slope = slope * (square < self._fold)
        p1, p2, s1, s2, s3, s4 = self._decentring
        across, down = 2 * (x * slope + p2 + s1 + 2 * s2 * square), 2 * (y * slope + p1 + s3 + 2 * s4 * square)
        rows = [
            factor + across * x + 2 * p1 * y + 4 * p2 * x,
            across * y + 2 * p1 * x,
            down * x + 2 * p2 * y,
            factor + down * y + 2 * p2 * x + 4 * p1 * y,
        ]
        return torch.stack(rows, -1).unflatten(-1, (2, 2))

    def undistort(self, distorted: Plane) -> Plane:
        """The inverse of `distort`, by Newton's method."""
        if not self.coefficients.shape[-1]:
            return distorted
        plane = distorted
        for _ in range(_NEWTON_STEPS):
            miss = self.distort(plane) - distorted
            x, y = miss.unbind(-1)
            a, b, c, d = self.jacobian(plane).flatten(-2).unbind(-1)
            plane = plane - torch.stack([d * x - b * y, a * y - c * x], -1) / (a * d - b * c).clamp_min(1e-4)[..., None]
            if not (miss.abs() > _CLOSE).any():
                break
        return plane

    @property
    def _decentring(self) -> tuple[Float[Tensor, "*batch 1"], ...]:
        ordinary = self.coefficients * ~self.fisheye[..., None]
        return (*ordinary[..., 2:4].split(1, -1), *ordinary[..., 8:].split(1, -1))

    def _radial(self, square: PerPoint) -> tuple[PerPoint, PerPoint]:
        """What a point is multiplied by at a squared radius, and the derivative of that."""
        k1, k2, third, fourth, k3, k4, k5, k6 = self.coefficients[..., :8].split(1, -1)
        above, below = (1 + square * (a + square * (b + square * c)) for a, b, c in ((k1, k2, k3), (k4, k5, k6)))
        rise, fall = (a + square * (2 * b + 3 * square * c) for a, b, c in ((k1, k2, k3), (k4, k5, k6)))
        factor = above / below
        slope = (rise - factor * fall) / below

        square = square.clamp_min(1e-12)
        radius = square.sqrt()
        angle = radius.atan()
        t = angle * angle
        wide_factor = angle * (1 + t * (k1 + t * (k2 + t * (third + t * fourth)))) / radius
        growth = 1 + t * (3 * k1 + t * (5 * k2 + t * (7 * third + t * 9 * fourth)))
        wide_slope = (growth / (1 + square) - wide_factor) / (2 * square)
        fisheye = self.fisheye[..., None]
        return torch.where(fisheye, wide_factor, factor), torch.where(fisheye, wide_slope, slope)

    @cached_property
    def _fold(self) -> Float[Tensor, "*batch 1"]:
        """The squared radius up to which the distorted radius keeps growing."""
        with torch.no_grad():
            square = torch.linspace(0, 1.55, 256).to(self.coefficients).tan().square()
            factor, slope = self._radial(square)
            growing = (factor + 2 * square * slope > 0).cumprod(-1)
            return (square * growing).amax(-1, keepdim=True)
