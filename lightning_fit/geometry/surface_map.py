"""Carrying per-vertex data from one mesh to another, by barycentric coordinates."""

from dataclasses import dataclass
from typing import Self

import igl
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse

from lightning_fit.geometry.mesh import Faces, Vertices, area_normals, closest_points


@dataclass(frozen=True, eq=False)
class SurfaceMap:
    """Points on a mesh's triangles. It takes whatever is stored at the vertices to the values at those points."""

    matrix: sparse.csr_array
    """Points by vertices. Each row is positive and sums to one."""

    @classmethod
    def nearest(
        cls,
        points: Float[np.ndarray, "points 3"],
        vertices: Vertices,
        faces: Faces,
        mask: Bool[np.ndarray, " vertices"] | None = None,
    ) -> Self:
        """The nearest places on the surface, or on its triangles that lie wholly in `mask`."""
        faces = faces if mask is None else faces[mask[faces].all(axis=1)]
        faces = faces[area_normals(vertices, faces).any(axis=1)]
        if not len(faces):
            raise ValueError("there is no triangle to map onto")
        found = closest_points(points, vertices, faces)
        corners = faces[found.faces]
        shares = igl.barycentric_coordinates(found.points, *vertices[corners.T].astype(np.float64))
        shares = np.nan_to_num(shares, nan=1 / 3).clip(0, 1)
        return cls.blending(corners, shares / shares.sum(axis=1, keepdims=True), len(vertices))

    @classmethod
    def blending(
        cls, corners: Int[np.ndarray, "points corners"], shares: Float[np.ndarray, "points corners"], vertices: int
    ) -> Self:
        """Points that are the given shares of some of the `vertices`."""
        rows = np.repeat(np.arange(len(corners)), corners.shape[1])
        return cls(sparse.csr_array((np.float32(shares).ravel(), (rows, corners.ravel())), (len(corners), vertices)))

    def __call__(self, values: Float[np.ndarray, "vertices *shape"]) -> Float[np.ndarray, "points *shape"]:
        return (self.matrix @ values.reshape(len(values), -1)).reshape(self.matrix.shape[0], *values.shape[1:])

    def group(self, members: Int[np.ndarray, " members"], threshold: float = 0.5) -> Int[np.ndarray, " points"]:
        """The points that take more than `threshold` of their value from the given vertices."""
        return np.flatnonzero(self(np.isin(np.arange(self.matrix.shape[1]), members)) > threshold)
