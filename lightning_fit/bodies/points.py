"""Part of a body's surface, with its own slice of every basis, so that posing it costs only its share."""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.geometry.batch_last import batch_last, product, transposed

_CACHED_POINTS = 2**16
"""On a CPU, vertices are skinned this many at a time, over the whole batch, so that each result stays in cache."""
_LEAST_VERTICES = 64


class PointSet(nn.Module):
    """Vertices, or linear combinations of vertices and joints. Made by `BodyModel.select` and `BodyModel.regress`."""

    template: Float[Tensor, "vertices 3"]
    basis: Float[Tensor, "vertices 3 coefficients"]
    """Columns: betas, face identity, expression."""
    correctives: Float[Tensor, "vertices 3 features"]
    """Columns: the entries of R - I that `BodyModel.corrective_features` lists, or none for rigid points."""
    weights: Float[Tensor, "vertices joints"]
    regressor: Float[Tensor, "points vertices_and_joints"] | None

    def __init__(
        self,
        template: Float[Tensor, "vertices 3"],
        basis: Float[Tensor, "vertices 3 coefficients"],
        correctives: Float[Tensor, "vertices 3 features"],
        weights: Float[Tensor, "vertices joints"],
        regressor: Float[Tensor, "points vertices_and_joints"] | None = None,
    ) -> None:
        super().__init__()
        self.register_buffer("template", template, persistent=False)
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("correctives", correctives, persistent=False)
        self.register_buffer("weights", weights, persistent=False)
        self.register_buffer("regressor", regressor, persistent=False)

    def __len__(self) -> int:
        return len(self.template if self.regressor is None else self.regressor)

    def forward(
        self,
        coefficients: Float[Tensor, "batch leading_coefficients"],
        features: Float[Tensor, "batch features"],
        orientations: Float[Tensor, "batch joints 3 3"],
        joints: Float[Tensor, "batch joints 3"],
        rest_joints: Float[Tensor, "batch joints 3"],
    ) -> Float[Tensor, "batch points 3"]:
        """Blend shapes, then skinning. The batch axis goes last here, which makes each step one wide operation."""
        turns, batch = batch_last(orientations), len(joints)
        shifts = batch_last(joints[..., None]) - product(turns, batch_last(rest_joints[..., None]))
        columns = torch.cat([turns, shifts], dim=1).permute(1, 2, 0, 3).flatten(2)
        size = max(_CACHED_POINTS // max(batch, 1), _LEAST_VERTICES) if joints.is_cpu else len(self.template) + 1
        starts = range(0, max(len(self.template), 1), size)
        pieces = [self._skin(slice(start, start + size), coefficients, features, columns) for start in starts]
        if self.regressor is not None:
            pieces = [torch.tensordot(self.regressor, torch.cat([*pieces, joints.permute(1, 2, 0)]), dims=1)]
        return torch.cat([_Transpose.apply(piece.flatten(0, 1)) for piece in pieces], dim=1).view(batch, len(self), 3)

    def _skin(
        self,
        rows: slice,
        coefficients: Float[Tensor, "batch leading_coefficients"],
        features: Float[Tensor, "batch features"],
        columns: Float[Tensor, "4 joints three_by_batch"],
    ) -> Float[Tensor, "vertices 3 batch"]:
        """`columns` are those of every bone's 3 x 4 transform."""
        template, weights, (batch, used) = self.template[rows], self.weights[rows], coefficients.shape
        if len(weights) < len(self.weights):  # a run of vertices hangs on few of the bones
            bones = weights.any(dim=0).nonzero()[:, 0]
            weights, columns = weights.index_select(1, bones), columns.index_select(1, bones)
        rest = torch.addmm(template.reshape(-1, 1), self.basis[rows].flatten(0, 1)[:, :used], coefficients.T)
        if self.correctives.shape[-1]:
            rest.addmm_(self.correctives[rows].flatten(0, 1), features.T)
        *axes, posed = ((weights @ column).view(len(weights), 3, batch) for column in columns.unbind())
        for axis, coordinate in zip(axes, rest.view(len(weights), 3, 1, batch).unbind(1), strict=True):
            posed = torch.addcmul(posed, axis, coordinate)
        return posed


class _Transpose(torch.autograd.Function):
    """A transpose that lays out its gradient afresh too. Autograd's would leave the backward pass on strided rows."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> Tensor:
        return transposed(matrix)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return transposed(gradient)
