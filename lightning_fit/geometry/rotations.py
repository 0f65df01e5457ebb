"""Rotations are 3 x 3 matrices that act on column vectors. These functions convert at the edges.

The 6D form (Zhou et al. 2019) is the first column followed by the second.
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function_unary

from lightning_fit.geometry.batch_last import product, transposed
from lightning_fit.geometry.precision import full_precision

Rotation = Float[Tensor, "*batch 3 3"]


def from_rotvec(rotvec: Float[Tensor, "*batch 3"]) -> Rotation:
    """Rodrigues' formula, by way of the unit quaternion. Smooth at zero, to any order.

    Args:
        rotvec: Axis times angle, in radians. The result has the shape (*batch, 3, 3).
    """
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

    Args:
        rotation: Matrices of the shape (*batch, 3, 3).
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
    if has_torch_function_unary(columns):  # the ONNX exporter has a shorter form of the whole function
        return handle_torch_function(from_6d, (columns,), columns)
    if columns.requires_grad and not torch._C._are_functorch_transforms_active():
        rotation: Tensor = _GramSchmidt.apply(columns)
        return rotation
    return transposed(_orthonormalised(columns)[0].flatten(0, 1)).view(*columns.shape[:-1], 3, 3)


def _orthonormalised(columns: Float[Tensor, "*batch 6"]) -> tuple[Tensor, Tensor, Tensor]:
    """The rotations, the second column's slant along the first, and the inverse lengths once that is taken out.

    The components come first, so that every operation runs over long contiguous rows.
    """
    pair = columns.movedim(-1, 0).contiguous().view(2, 3, -1).transpose(0, 1)
    square, overlap = (pair * pair[:, :1]).sum(dim=0)
    slant = overlap / (square + 1e-12)
    pair = torch.stack([pair[:, 0], pair[:, 1].addcmul(pair[:, 0], slant, value=-1)], dim=1)
    scales = ((pair * pair).sum(dim=0) + 1e-12).rsqrt()
    first, second = (torch.cat([pair, pair[:2]]) * scales).unbind(1)
    third = (first[1:4] * second[2:]).addcmul(first[2:], second[1:4], value=-1)
    return torch.stack([first[:3], second[:3], third], dim=1), slant, scales


class _GramSchmidt(torch.autograd.Function):
    """Backward, this is the derivative of a QR factorisation, in a third of the operations that autograd takes."""

    @staticmethod
    def forward(ctx: Any, columns: Tensor) -> Tensor:
        rotations, *factors = _orthonormalised(columns)
        ctx.save_for_backward(columns, rotations, *factors)
        # Detached, because callers may not write into a view that a custom function returns.
        return transposed(rotations.flatten(0, 1)).view(*columns.shape[:-1], 3, 3).detach()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        columns, *saved = ctx.saved_tensors
        rotations, slant, scales = _orthonormalised(columns) if torch.is_grad_enabled() else saved  # for second order
        local = product(rotations.transpose(0, 1), gradient.movedim((-2, -1), (0, 1)).contiguous().view_as(rotations))
        first, second = product(rotations[:, 1:], (local[1:, :2] - local[:2, 1:].transpose(0, 1)) * scales).unbind(1)
        rows = torch.cat([first.addcmul(second, slant, value=-1), second])
        return transposed(rows).view(columns.shape)


def to_6d(rotation: Rotation) -> Float[Tensor, "*batch 6"]:
    return torch.cat(rotation.unbind(-1)[:2], dim=-1)


def skew(vector: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """The matrix of the cross product: `skew(a) @ b` is a x b."""
    x, y, z = vector.unbind(-1)
    zero = torch.zeros_like(x)
    return torch.stack([zero, -z, y, z, zero, -x, -y, x, zero], dim=-1).unflatten(-1, (3, 3))


def rotate(rotation: Rotation, vector: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3"]:
    """Rotate each vector by its own matrix; the batch axes broadcast."""
    return small_product(rotation, vector[..., None]).squeeze(-1)


def small_product(
    left: Float[Tensor, "*#batch rows 3"], right: Float[Tensor, "*#batch 3 columns"]
) -> Float[Tensor, "*batch rows columns"]:
    """`left @ right` in full precision. A compiler fuses a sum of products with its neighbours, and a `@` with none."""
    if torch.compiler.is_compiling():
        return (left[..., None] * right[..., None, :, :]).sum(dim=-2)
    with full_precision(right):
        return left @ right


def about_y(angle: Float[Tensor, "*batch"]) -> Rotation:
    """A turn about the vertical; a positive angle takes +Z towards +X."""
    return _about_y(angle.cos(), angle.sin())


def _about_y(cos: Float[Tensor, "*batch"], sin: Float[Tensor, "*batch"]) -> Rotation:
    zero, one = torch.zeros_like(cos), torch.ones_like(cos)
    return torch.stack([cos, zero, sin, zero, one, zero, -sin, zero, cos], dim=-1).unflatten(-1, (3, 3))


def heading(rotation: Rotation) -> Float[Tensor, "*batch"]:
    """The angle of the nearest turn about the vertical. Steady when +Z points straight up or down."""
    return torch.atan2(rotation[..., 0, 2] - rotation[..., 2, 0], rotation[..., 0, 0] + rotation[..., 2, 2])


def nearest_about_y(rotation: Rotation) -> Rotation:
    """`about_y(heading(rotation))`, without the angle."""
    cos, sin = rotation[..., 0, 0] + rotation[..., 2, 2] + 1e-12, rotation[..., 0, 2] - rotation[..., 2, 0]
    scale = (cos * cos + sin * sin).rsqrt()
    return _about_y(cos * scale, sin * scale)
