"""What one depth frame says about space: a partial signed distance, and where that is observed.

The NPMs paper fills a 256^3 grid for each frame. Here the same field is evaluated where it is asked
for, from the frame's points and its depth image, so a frame takes under 0.5 MB and no resolution is lost.
NumPy in and out, on the CPU.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from lightning_fit.geometry.mesh import unit

Points = Float[np.ndarray, "points 3"]
DepthImage = Float[np.ndarray, "rows columns"]

OCCLUSION = 0.01
"""How far behind the surface still counts as observed, in normalised units."""

_POINTS = 4000
_NEIGHBOURS = 12
_SURROUNDINGS = 0.6
"""How far around the subject's centre occluders are remembered, in normalised units."""
_IMAGE_SIDE = 320
_HALF_PRECISION_RANGE = 3.0


class PartialDistances(NamedTuple):
    distance: Float[np.ndarray, " points"]
    """Positive in free space."""
    gradient: Float[np.ndarray, "points 3"]
    observed: Bool[np.ndarray, " points"]
    """The paper's mask M_o. Elsewhere the distance is to the nearest point seen, and negative."""


class Surfels(NamedTuple):
    """A cloud as small discs."""

    normals: Points
    radii: Float[np.ndarray, " points"]

    @classmethod
    def of(cls, points: Points, camera: Float[np.ndarray, " 3"] | None = None) -> "Surfels":
        """Planes through neighbouring points, which face the `camera` if there is one."""
        lengths, rows = KDTree(points).query(points, np.arange(min(_NEIGHBOURS, len(points))) + 1)
        near = points[rows] - points[rows].mean(axis=1, keepdims=True)
        normals = np.linalg.eigh(near.transpose(0, 2, 1) @ near)[1][..., 0]
        if camera is not None:
            normals *= np.where(_dot(normals, camera - points) < 0, -1, 1)[:, None]
        return cls(normals, lengths[:, min(4, len(points) - 1)])


class DepthFrame:
    """One view of a subject, in normalised units with Y up and the camera on the subject's +Z side.

    `points` are an even selection of the subject's pixels; an empty frame has none. `depth` is the
    first surface along each ray, be it the subject's or another's: infinite where the ray met nothing,
    and 0 where nothing is known. `projection` takes a point to (column z, row z, z) in that image.
    `floor`, if one was seen, takes it to its height: the unit normal, and then the origin's height.
    """

    def __init__(
        self,
        points: Points,
        camera: Float[np.ndarray, " 3"],
        depth: DepthImage,
        projection: Float[np.ndarray, "3 4"],
        floor: Float[np.ndarray, " 4"] | None = None,
    ) -> None:
        self.floor = floor
        self.points, self.camera = points.astype(np.float32), camera.astype(np.float32)
        self.depth, self.projection = depth, projection.astype(np.float32)

    @classmethod
    def from_image(
        cls,
        depth: DepthImage,
        subject: Bool[np.ndarray, "rows columns"],
        intrinsics: Float[np.ndarray, "3 3"],
        rotation: Float[np.ndarray, "3 3"],
        camera: Float[np.ndarray, " 3"],
        points: Float[np.ndarray, "rows columns 3"] | None = None,
    ) -> "DepthFrame":
        """`rotation` takes the camera's axes, which are OpenCV's, to the frame's. Pixel centres are whole numbers.

        Each pixel's point lies on its central ray, unless `points` says where it is.
        """
        projection = intrinsics @ np.c_[rotation.T, -rotation.T @ camera]
        rows, columns = np.nonzero(subject)
        if not len(rows):
            return cls(np.zeros((0, 3)), camera, np.zeros((1, 1), np.float32), projection)
        distance = np.median(depth[rows, columns])
        window, to_window = _window(depth, rows.mean(), columns.mean(), _SURROUNDINGS * intrinsics[0, 0] / distance)
        window = window.astype(np.float16 if distance < _HALF_PRECISION_RANGE else np.float32)

        stride = np.sqrt(max(len(rows) / _POINTS, 1))
        kept = (rows % stride < 1) & (columns % stride < 1)
        rows, columns = (rows[kept], columns[kept]) if kept.any() else (rows[:_POINTS], columns[:_POINTS])
        if points is not None:
            return cls(points[rows, columns], camera, window, to_window @ projection)
        rays = np.c_[columns, rows, np.ones(len(rows))] @ np.linalg.inv(intrinsics).T
        return cls((rays * depth[rows, columns, None]) @ rotation.T + camera, camera, window, to_window @ projection)

    def scaled(self, factor: float) -> "DepthFrame":
        """The same view of a world that is `factor` times as large."""
        if factor == 1:
            return self
        last = np.array([1, 1, 1, factor])
        floor = None if self.floor is None else self.floor * last
        return DepthFrame(
            factor * self.points, factor * self.camera, factor * self.depth, self.projection * last, floor
        )

    def moved(self, rigid: Float[np.ndarray, "4 4"]) -> "DepthFrame":
        """The same view in other coordinates."""
        points, camera = (each @ rigid[:3, :3].T + rigid[:3, 3] for each in (self.points, self.camera))
        back = np.linalg.inv(rigid)
        floor = None if self.floor is None else self.floor @ back
        return DepthFrame(points, camera, self.depth, self.projection @ back, floor)

    @property
    def normals(self) -> Points:
        return self._surfels.normals

    def sample(self, queries: Points, occlusion: float = OCCLUSION) -> PartialDistances:
        """The distance to the nearest point's disc, with the sign that the depth image gives.

        Free space is always observed. Hidden space is observed only straight beneath a disc, down to
        `occlusion`: beside a disc, in the subject's own shadow, there may well be more surface.
        """
        queries = np.asarray(queries, np.float32)
        if not len(self.points):
            return PartialDistances(queries[:, 0] * 0, queries * 0, np.zeros(len(queries), bool))
        nearest = self._tree.query(queries)[1]
        offsets, normals, radii = queries - self.points[nearest], self.normals[nearest], self._surfels.radii[nearest]
        height = _dot(offsets, normals)
        sideways = offsets - height[:, None] * normals
        beyond = np.maximum(np.linalg.norm(sideways, axis=1) - radii, 0)
        distance = np.hypot(height, beyond)

        # Close to a disc its plane is a surer guide to the side than the pixel is.
        close = (beyond == 0) & (distance < occlusion)
        free = np.where(close, height >= 0, self.is_free(queries))
        sign = np.where(free, np.float32(1), np.float32(-1))
        away = unit(height[:, None] * normals + beyond[:, None] * unit(sideways))
        return PartialDistances(sign * distance, np.where(close[:, None], normals, sign[:, None] * away), free | close)

    def is_free(self, queries: Points) -> Bool[np.ndarray, " points"]:
        """Whether the camera saw past each point."""
        x, y, z = (queries @ self.projection[:, :3].T + self.projection[:, 3]).T
        ahead = np.maximum(z, 1e-6)
        rows, columns = (np.rint(v / ahead).clip(0, n - 1) for v, n in zip((y, x), self.depth.shape, strict=True))
        return (z > 0) & (z < self.depth[rows.astype(np.intp), columns.astype(np.intp)])

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.points, leafsize=32, compact_nodes=False)

    @cached_property
    def _surfels(self) -> Surfels:
        if not len(self.points):
            return Surfels(self.points, self.points[:, 0])
        normals, radii = Surfels.of(self.points, self.camera)
        return Surfels(normals, radii.astype(np.float32))


def _window(depth: DepthImage, row: float, column: float, reach: float) -> tuple[DepthImage, Float[np.ndarray, "3 3"]]:
    """The part of an image around a place, thinned, and the map from the image's pixels to its own.

    Look-ups beyond it get its border, which is unknown where the image itself ended.
    """
    step = max(int(np.ceil(min(2 * reach, max(depth.shape)) / _IMAGE_SIDE)), 1)
    top, left = (max(int(middle - reach), 0) for middle in (row, column))
    bottom, right = int(row + reach) + 1, int(column + reach) + 1
    window = np.pad(depth[top:bottom:step, left:right:step], 1, mode="edge")
    for border, ended in (
        (window[0], top == 0),
        (window[-1], bottom >= depth.shape[0]),
        (window[:, 0], left == 0),
        (window[:, -1], right >= depth.shape[1]),
    ):
        if ended:
            border[:] = 0
    return window, np.array([[1, 0, step - left], [0, 1, step - top], [0, 0, step]]) / step


def _dot(a: Points, b: Points) -> Float[np.ndarray, " points"]:
    return np.einsum("ij,ij->i", a, b)
