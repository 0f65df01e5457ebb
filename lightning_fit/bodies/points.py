"""Part of a body's surface, with its own slice of every basis, so that posing it costs only its share."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision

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
        """Blend shapes, then skinning."""
        turns = orientations.permute(1, 3, 2, 0).contiguous()
        shifts = joints.permute(1, 2, 0) - (turns * rest_joints.permute(1, 2, 0).contiguous()[:, :, None]).sum(dim=1)
        transforms = torch.cat([turns, shifts[:, None]], dim=1).contiguous()
        skin = self.template, self.basis[..., : coefficients.shape[-1]], self.correctives, self.weights
        if any(part.requires_grad for part in skin):
            vertices = _skinned(coefficients, features, transforms, _Skin(*skin), None)
        else:
            vertices = _Skinning.apply(coefficients, features, transforms, *skin)
        if self.regressor is None:
            return vertices
        return (torch.cat([vertices.mT, joints.mT], dim=-1) @ self.regressor.T).mT.contiguous()


Planes = Float[Tensor, "3 batch vertices"]
"""X, Y and Z apart, which makes each step one wide operation."""
Transforms = Float[Tensor, "joints 4 3 batch"]
"""The columns of every bone's 3 x 4 matrix."""


class _Skin(NamedTuple):
    """The buffers of a `PointSet`, or a run of their vertices."""

    template: Tensor
    basis: Tensor
    correctives: Tensor
    weights: Tensor
    rows: slice | None = None
    bones: Int[Tensor, " used"] | None = None
    """A run hangs on few of the bones, and keeps the weights of those alone."""

    def runs(self, batch: int) -> Iterator["_Skin"]:
        size = max(_CACHED_POINTS // max(batch, 1), _LEAST_VERTICES)
        if size >= len(self.template) or not self.template.is_cpu or torch.compiler.is_compiling():
            yield self._replace(rows=slice(None))
            return
        for rows in (slice(start, start + size) for start in range(0, len(self.template), size)):
            bones = self.weights[rows].abs().sum(dim=0).nonzero()[:, 0]
            weights = self.weights[rows].index_select(1, bones)
            yield _Skin(self.template[rows], self.basis[rows], self.correctives[rows], weights, rows, bones)

    def at_rest(self, coefficients: Tensor, features: Tensor) -> Planes:
        rest = self.template.T[:, None].baddbmm(coefficients.expand(3, -1, -1), self.basis.permute(1, 2, 0))
        if self.correctives.shape[-1]:
            rest.baddbmm_(features.expand(3, -1, -1), self.correctives.permute(1, 2, 0))
        return rest

    def blend(self, columns: Float[Tensor, "joints columns 3 batch"]) -> Float[Tensor, "columns 3 batch vertices"]:
        used = columns if self.bones is None else columns.index_select(0, self.bones)
        return used.flatten(1).T.mm(self.weights.T).unflatten(0, columns.shape[1:])


def _skinned(
    coefficients: Tensor, features: Tensor, transforms: Transforms, skin: _Skin, rests: list[Planes] | None
) -> Float[Tensor, "batch vertices 3"]:
    """Each run's rest positions are added to `rests`."""
    vertices = transforms.new_empty(len(coefficients), len(skin.template), 3)
    for run in skin.runs(len(coefficients)):
        rest, blend = run.at_rest(coefficients, features), run.blend(transforms)
        posed = blend[3].addcmul(blend[0], rest[0]).addcmul_(blend[1], rest[1]).addcmul_(blend[2], rest[2])
        for axis in range(3):  # three long copies, where one would be many of three numbers
            vertices[:, run.rows, axis] = posed[axis]
        if rests is not None:
            rests.append(rest)
    return vertices


class _Skinning(torch.autograd.Function):
    """Blends the transforms again on the way back. Autograd would keep them, which is four times the memory."""

    @staticmethod
    def forward(ctx: Any, coefficients: Tensor, features: Tensor, transforms: Transforms, *skin: Any) -> Tensor:
        rests: list[Planes] = []
        vertices = _skinned(
            coefficients, features, transforms, _Skin(*skin), rests if any(ctx.needs_input_grad) else None
        )
        ctx.save_for_backward(coefficients, features, transforms, *skin, *rests)
        return vertices

    @staticmethod
    def backward(ctx: Any, gradient: Float[Tensor, "batch vertices 3"]) -> tuple[Tensor | None, ...]:
        coefficients, features, transforms, *saved = ctx.saved_tensors
        # Products with few rows are several times faster than their transposes, so the batch goes last here.
        shapes = coefficients.T.shape, features.T.shape, transforms.shape
        d_coefficients, d_features, d_transforms = (gradient.new_zeros(shape) for shape in shapes)
        with full_precision(gradient):
            for run, rest in zip(_Skin(*saved[:4]).runs(len(gradient)), saved[4:], strict=True):
                rest = run.at_rest(coefficients, features) if torch.is_grad_enabled() else rest  # for second order
                pulls, blend = gradient[:, run.rows].permute(2, 0, 1).contiguous(), run.blend(transforms[:, :3])
                d_rest = (blend[:, 0] * pulls[0]).addcmul_(blend[:, 1], pulls[1]).addcmul_(blend[:, 2], pulls[2])
                if ctx.needs_input_grad[0]:
                    d_coefficients.addbmm_(run.basis.permute(1, 2, 0), d_rest.mT)
                if run.correctives.shape[-1]:
                    d_features.addbmm_(run.correctives.permute(1, 2, 0), d_rest.mT)
                loads = torch.cat(
                    [run.weights.T.mm(part.flatten(0, -2).T) for part in (rest[:, None] * pulls, pulls)], dim=1
                )
                if run.bones is None:
                    d_transforms = loads.view_as(transforms)
                else:
                    d_transforms.flatten(1).index_add_(0, run.bones, loads)
        return d_coefficients.T, d_features.T, d_transforms, None, None, None, None
