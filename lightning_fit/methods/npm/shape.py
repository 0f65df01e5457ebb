"""Shape decoders: from a code and a canonical point to a signed distance (Eq. 1)."""

import torch
from jaxtyping import Float
from scipy.spatial import KDTree
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.npm.config import ShapeConfig
from lightning_fit.methods.npm.layers import Box, Codes, ConditionedMlp, Grids, Points, interpolate, roughness

Distances = Float[Tensor, "batch points"]

_MARGIN = 0.04


class ShapeDecoder(nn.Module):
    """Distances are negative inside."""

    def __init__(self) -> None:
        super().__init__()
        self.box = Box()

    def initialise(self, points: Float[Tensor, "points 3"], distance: Float[Tensor, " points"]) -> None:
        """Adapt to samples pooled over the training shapes."""
        self.box.enclose(points[distance <= distance.min().clamp_min(0)], _MARGIN)

    def forward(self, code: Codes, points: Points) -> Distances:
        raise NotImplementedError

    def anchors(self, code: Codes, points: Points) -> Points:
        """Coordinates from -1 to 1 in which all shapes are as nearly aligned as this decoder can tell."""
        return self.box.relative(points)

    def penalties(self, code: Codes) -> dict[str, Float[Tensor, ""]]:
        return {}


class MlpShape(ShapeDecoder):
    """The paper's decoder."""

    def __init__(self, config: ShapeConfig) -> None:
        super().__init__()
        self.mlp = ConditionedMlp(config.mlp, config.size, 1)
        nn.init.zeros_(self.mlp.last.bias)  # beyond the truncation there would be no gradient to start from

    def forward(self, code: Codes, points: Points) -> Distances:
        return self.mlp(code, self.mlp.embed(points))[..., 0].tanh()


class GridShape(ShapeDecoder):
    """One template grid of distances, which the code warps and adds detail to.

    The warp and the detail are coarser grids, linear in the code and computed once for each. A point then costs three
    lookups. Nothing registers the training shapes to each other: the warp is learned from their distances alone.
    """

    # What one unit of each parameter is worth, so that a single learning rate suits them all.
    _TEMPLATE, _AFFINE, _WARP, _DETAIL = 0.02, 0.005, 0.005, 0.0005

    def __init__(self, config: ShapeConfig) -> None:
        super().__init__()
        self.smoothness = config.smoothness
        self.template = nn.Parameter(torch.zeros(1, 1, *config.cells))
        self.affine = nn.Parameter(torch.zeros(config.size, 4, 3))
        self.warp = nn.Parameter(torch.zeros(config.size, 3, *(max(count // 8, 3) for count in config.cells)))
        self.detail = nn.Parameter(torch.zeros(config.size, 1, *(max(count // 3, 3) for count in config.cells)))

    def initialise(self, points: Float[Tensor, "points 3"], distance: Float[Tensor, " points"]) -> None:
        """The template starts as the mean distance."""
        super().initialise(points, distance)
        cells = self.template.shape[2:]
        nodes = self.box.lattice(tuple(count // 2 for count in cells))
        _, nearest = KDTree(points.cpu().numpy()).query(nodes.cpu().numpy(), k=min(8, len(points)))
        mean = distance[torch.as_tensor(nearest, device=points.device)].mean(-1)[None, None]
        fine = nn.functional.interpolate(mean, cells, mode="trilinear", align_corners=True)
        self.template.copy_(fine / self._TEMPLATE)

    def anchors(self, code: Codes, points: Points) -> Points:
        with full_precision(points):
            relative = self.box.relative(points)
            affine = self._AFFINE * _combine(code, self.affine)
            warp = interpolate(self._WARP * _combine(code, self.warp), relative)
            return relative + relative @ affine[:, :3] + affine[:, 3:] + warp

    def forward(self, code: Codes, points: Points) -> Distances:
        with full_precision(points):
            anchors = self.anchors(code, points)
            template = self._TEMPLATE * interpolate(self.template, anchors)
            detail = self._DETAIL * interpolate(_combine(code, self.detail), anchors)
            outside = ((anchors.abs() - 1).relu() * self.box.reach).sum(-1)
            return (template + detail)[..., 0] + outside

    def penalties(self, code: Codes) -> dict[str, Float[Tensor, ""]]:
        """The detail is also kept small, so that whatever the warp can explain is left to the warp."""
        with full_precision(code):
            warp, detail = self._WARP * _combine(code, self.warp), self._DETAIL * _combine(code, self.detail)
            terms = {
                "template": 30 * roughness(self._TEMPLATE * self.template),
                "warp": 0.3 * roughness(warp) + 0.01 * warp.square().mean(),
                "detail": 10 * roughness(detail) + 10 * detail.square().mean(),
            }
            return {name: self.smoothness * term for name, term in terms.items()}


def _combine(code: Codes, basis: Float[Tensor, "size ..."]) -> Grids:
    return (code @ basis.flatten(1)).unflatten(1, basis.shape[1:])
