"""Distances from scanned points to a fitted surface. The mean distance of vertices (MED) is `body.PointError`."""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.geometry.mesh import closest_points
from lightning_fit.metrics.base import SequenceMean

_CURVE_MM = (2, 5, 10, 20)


def point_mesh_distances(
    points: Float[Tensor, "*batch points 3"],
    vertices: Float[Tensor, "*batch vertices 3"],
    faces: Int[Tensor, "faces 3"],
) -> Float[Tensor, "*batch points"]:
    """Exact distances to the triangles. The search runs on the CPU, so other devices pay for a copy."""
    clouds, meshes = (values.detach().reshape(-1, *values.shape[-2:]).cpu().numpy() for values in (points, vertices))
    distances = [closest_points(*pair, faces.cpu().numpy()).distances for pair in zip(clouds, meshes, strict=True)]
    return torch.tensor(np.stack(distances)).to(points).reshape(points.shape[:-1])


def cumulative_errors(
    distances: Float[Tensor, "*batch points"], limits: Sequence[float]
) -> Float[Tensor, "*batch limits"]:
    """The cumulative error distribution (CED): the share of points within each limit.

    Args:
        distances: Of each point from its target.
        limits: In the same unit.
    """
    return (distances[..., None] <= distances.new_tensor(limits)).to(distances.dtype).mean(dim=-2)


def error_metrics(name: str, distances: Float[Tensor, " points"]) -> dict[str, float]:
    """The mean of distances in metres, and their cumulative error curve."""
    shares = cumulative_errors(distances, [limit / 1000 for limit in _CURVE_MM]).tolist()
    curve = {f"within_{limit}mm_percent": 100 * share for limit, share in zip(_CURVE_MM, shares, strict=True)}
    return {name: 1000 * float(distances.mean()), **curve}


class PointMeshDistance(SequenceMean):
    """PMD: the mean distance from points to a mesh."""

    scale = 1000.0

    def measure(
        self,
        points: Float[Tensor, "*batch points 3"],
        vertices: Float[Tensor, "*batch vertices 3"],
        faces: Int[Tensor, "faces 3"],
    ) -> Float[Tensor, "*batch"]:
        return point_mesh_distances(points, vertices, faces).mean(dim=-1)


class ShareWithin(SequenceMean):
    """One point of the cumulative error curve, in per cent."""

    scale = 100.0
    higher_is_better = True

    def __init__(self, limit: float) -> None:
        super().__init__()
        self.limit = limit

    def measure(self, distances: Float[Tensor, "*batch points"]) -> Float[Tensor, "*batch"]:
        return cumulative_errors(distances, [self.limit])[..., 0]
