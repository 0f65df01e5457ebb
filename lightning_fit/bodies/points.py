"""Part of a body's surface, with its own slice of every basis, so that posing it costs only its share."""

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.geometry.layout import batch_last, product


class PointSet(nn.Module):
    """Vertices, or linear combinations of vertices and joints. Made by `BodyModel.select` and `BodyModel.regress`."""

    template: Float[Tensor, "vertices 3"]
    basis: Float[Tensor, "vertices 3 coefficients"]
    """Columns: betas, face identity, expression."""
    correctives: Float[Tensor, "vertices 3 features"]
    """Columns: the entries of R - I that `BodyModel.corrective_features` lists."""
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
        vertices, (batch, used) = len(self.template), coefficients.shape
        rest = torch.addmm(self.template.view(-1, 1), self.basis.flatten(0, 1)[:, :used], coefficients.T)
        if features.shape[1]:
            rest = torch.addmm(rest, self.correctives.flatten(0, 1), features.T)
        turns = batch_last(orientations)
        shifts = batch_last(joints[..., None]) - product(turns, batch_last(rest_joints[..., None]))
        transforms = torch.cat([turns, shifts], dim=1).permute(1, 2, 0, 3).flatten(2)
        *axes, posed = (self.weights @ column for column in transforms)
        posed = posed.view(vertices, 3, batch)
        for axis, coordinate in zip(axes, rest.view(vertices, 3, 1, batch).unbind(1), strict=True):
            posed = torch.addcmul(posed, axis.view(vertices, 3, batch), coordinate)
        if self.regressor is not None:
            posed = torch.tensordot(self.regressor, torch.cat([posed, joints.permute(1, 2, 0)]), dims=1)
        return posed.flatten(0, 1).T.contiguous().view(batch, len(self), 3)
