"""Small matrices with the batch axis last.

A batched product of 3 x 3 matrices runs a tiny loop for each. With the components first and the batch last, the same
product is three multiply-adds over long rows, and about ten times faster on a CPU.
"""

import torch
from jaxtyping import Float
from torch import Tensor

_CACHED = 2**17
"""Below this many numbers, all the terms of a product fit in cache, and two operations are as fast as three."""


def batch_last(values: Float[Tensor, "*batch joints rows columns"]) -> Float[Tensor, "rows columns joints flat_batch"]:
    *batch, joints, rows, columns = values.shape
    return values.reshape(torch.Size(batch).numel(), joints, rows, columns).permute(2, 3, 1, 0).contiguous()


def batch_first(
    values: Float[Tensor, "rows columns joints flat_batch"], batch: torch.Size
) -> Float[Tensor, "*batch joints rows columns"]:
    rows, columns, joints, _ = values.shape
    return values.permute(3, 2, 0, 1).contiguous().view(*batch, joints, rows, columns)


def product(
    left: Float[Tensor, "rows inner *batch"], right: Float[Tensor, "inner columns *batch"]
) -> Float[Tensor, "rows columns *batch"]:
    if max(left.numel(), right.numel()) < _CACHED:
        return (left[:, :, None] * right).sum(dim=1)
    (first, *columns), (top, *rows) = left[:, :, None].unbind(1), right.unbind(0)
    total = first * top
    for column, row in zip(columns, rows, strict=True):
        total.addcmul_(column, row)
    return total


def cross(left: Float[Tensor, "3 *#batch"], right: Float[Tensor, "3 *#batch"]) -> Float[Tensor, "3 *batch"]:
    product: Tensor = torch.linalg.cross(left, right, dim=0)
    return product


def transposed(matrix: Float[Tensor, "rows columns"]) -> Float[Tensor, "columns rows"]:
    """A contiguous transpose. The added axis avoids torch's kernel for two dimensions, which is half as fast."""
    return matrix.T[None].contiguous()[0]
