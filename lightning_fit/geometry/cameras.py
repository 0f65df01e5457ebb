"""Projection. Camera axes are OpenCV's: x right, y down, z forward."""

import torch
from jaxtyping import Float
from torch import Tensor

NEAR = 1e-3
"""Depths are held above this, in metres, so that a point behind the camera still projects finitely."""


def project(
    points: Float[Tensor, "*batch points 3"], focal: Float[Tensor, "*batch 2"], centre: Float[Tensor, "*batch 2"]
) -> Float[Tensor, "*batch points 2"]:
    """Pinhole projection of points in the camera's frame, to pixels."""
    return points[..., :2] / points[..., 2:].clamp_min(NEAR) * focal[..., None, :] + centre[..., None, :]


def projection_jacobian(
    points: Float[Tensor, "*batch points 3"], focal: Float[Tensor, "*batch 2"]
) -> Float[Tensor, "*batch points 2 3"]:
    """The derivative of `project` in each point."""
    x, y, z = points.unbind(-1)
    inverse, zero = 1 / z.clamp_min(NEAR), torch.zeros_like(z)
    rows = torch.stack([inverse, zero, -x * inverse**2, zero, inverse, -y * inverse**2], dim=-1)
    return rows.unflatten(-1, (2, 3)) * focal[..., None, :, None]
