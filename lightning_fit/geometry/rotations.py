"""Rotations are 3 x 3 matrices that act on column vectors. These functions convert at the edges.

The 6D form (Zhou et al. 2019) is the first column followed by the second.
"""

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.geometry.batch_last import transposed
from lightning_fit.geometry.precision import full_precision

Rotation = Float[Tensor, "*batch 3 3"]


def from_rotvec(rotvec: Float[Tensor, "*batch 3"]) -> Rotation:
    """Rodrigues' formula, by way of the unit quaternion. Smooth at zero, to any order."""
    half_angle = 0.5 * (rotvec.square().sum(-1) + 1e-16).sqrt()
    vector = (rotvec.movedim(-1, 0) * (0.5 * half_angle.sin() / half_angle)).contiguous()
    w = half_angle.cos()
    turn, diagonal = w * vector, w * w - 0.5
    (x, y, z), (minus_x, minus_y, minus_z) = turn, -turn
    halves = torch.stack([diagonal, minus_z, y, z, diagonal, minus_x, minus_y, x, diagonal]).view(3, *vector.shape)
    return transposed(2 * halves.addcmul(vector[:, None], vector).view(9, -1)).view(*rotvec.shape, 3)


def to_rotvec(rotation: Rotation) -> Float[Tensor, "*batch 3"]:
    """Axis times angle, with the angle in [0, pi]. Shepperd's method: the quaternion is the largest row of q q'.

    `roma` has this too, but importing it loads torch's compiler, which doubles the time that a command takes to start.
    """
    a, b, c, d, e, f, g, h, i = transposed(rotation.reshape(-1, 9))
    xy, xz, yz, wx, wy, wz = b + d, c + g, f + h, h - f, c - g, d - b
    xx, yy, zz, ww = 1 + a - e - i, 1 - a + e - i, 1 - a - e + i, 1 + a + e + i
    products = torch.stack([xx, xy, xz, wx, xy, yy, yz, wy, xz, yz, zz, wz, wx, wy, wz, ww], dim=1).view(-1, 4, 4)
    largest = products.diagonal(dim1=1, dim2=2).argmax(dim=1)
    axis, w = products.gather(1, largest[:, None, None].expand(-1, 1, 4))[:, 0].split([3, 1], dim=1)
    sine = (axis.square().sum(dim=1, keepdim=True) + 1e-16).sqrt()
    return (axis * (torch.where(w < 0, -2, 2) * torch.atan2(sine, w.abs()) / sine)).view(rotation.shape[:-1])


def from_6d(columns: Float[Tensor, "*batch 6"]) -> Rotation:
    """Gram-Schmidt on two columns that need be neither unit nor orthogonal."""
    # With the components first, every operation below runs over long contiguous rows.
    first, second = transposed(columns.reshape(-1, 6)).chunk(2)
    first = _unit(first)
    second = _unit(second - (first * second).sum(0) * first)
    (a, b, c), (d, e, f) = first.unbind(), second.unbind()
    rows = torch.stack([a, d, b * f - c * e, b, e, c * d - a * f, c, f, a * e - b * d])
    return transposed(rows).view(*columns.shape[:-1], 3, 3)


def _unit(vector: Float[Tensor, "3 *batch"]) -> Float[Tensor, "3 *batch"]:
    return vector * ((vector * vector).sum(0) + 1e-12).rsqrt()


def to_6d(rotation: Rotation) -> Float[Tensor, "*batch 6"]:
    return torch.cat(rotation.unbind(-1)[:2], dim=-1)


def skew(vector: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """The matrix of the cross product: `skew(a) @ b` is a x b."""
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=-1).unflatten(-1, (3, 3))


def rotate(rotation: Rotation, vector: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3"]:
    """Rotate each vector by its own matrix; the batch axes broadcast."""
    with full_precision(vector):
        return (rotation @ vector[..., None]).squeeze(-1)


def about_y(angle: Float[Tensor, "*batch"]) -> Rotation:
    """A turn about the vertical; a positive angle takes +Z towards +X."""
    cos, sin, zero, one = angle.cos(), angle.sin(), torch.zeros_like(angle), torch.ones_like(angle)
    return torch.stack([cos, zero, sin, zero, one, zero, -sin, zero, cos], dim=-1).unflatten(-1, (3, 3))


def heading(rotation: Rotation) -> Float[Tensor, "*batch"]:
    """The angle of the nearest turn about the vertical. Steady when +Z points straight up or down."""
    return torch.atan2(rotation[..., 0, 2] - rotation[..., 2, 0], rotation[..., 0, 0] + rotation[..., 2, 2])
