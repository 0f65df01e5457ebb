"""Small matrices with the batch axis last.

A batched product of 3 x 3 matrices runs a tiny loop for each. With the components first and the batch last, the same
product is three multiply-adds over long rows, and about ten times faster on a CPU.
"""

import torch
from jaxtyping import Float
from torch import Tensor


def batch_last(values: Float[Tensor, "*batch joints rows columns"]) -> Float[Tensor, "rows columns joints flat_batch"]:
    *batch, joints, rows, columns = values.shape
    # A plain transpose has a fast kernel, and the permutation that is left moves whole rows.
    transposed = values.reshape(torch.Size(batch).numel(), joints * rows * columns).T.contiguous()
    return transposed.unflatten(0, (joints, rows, columns)).permute(1, 2, 0, 3).contiguous()


def batch_first(
    values: Float[Tensor, "rows columns joints flat_batch"], batch: torch.Size
) -> Float[Tensor, "*batch joints rows columns"]:
    rows, columns, joints, _ = values.shape
    return values.permute(2, 0, 1, 3).flatten(0, 2).T.contiguous().view(*batch, joints, rows, columns)


def product(
    left: Float[Tensor, "rows inner *batch"], right: Float[Tensor, "inner columns *batch"]
) -> Float[Tensor, "rows columns *batch"]:
    (first, *columns), (top, *rows) = left[:, :, None].unbind(1), right.unbind(0)
    total = first * top
    for column, row in zip(columns, rows, strict=True):
        total = torch.addcmul(total, column, row)
    return total
