"""A depth image or a cloud as a grid of points, and what can be found in one: the floor, walls and separate things.

Every tolerance is a share of the distance from the camera, as a sensor's error is, so no unit is assumed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from scipy.spatial import KDTree

from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.partial_sdf import Surfels

Vector = Float[np.ndarray, " 3"]
Pixels = Bool[np.ndarray, "rows columns"]

_ON_FLOOR, _ON_WALL = 0.01, 0.03  # a sensor errs along its rays, which meet a wall more squarely than the floor
_PLANE_POINTS, _PLANE_TRIALS, _MOST_WALLS = 3000, 200, 3
_WALL_LEAN = np.radians(30)
_STEEPEST_CAMERA = np.radians(60)
_LEAST_PLANE_SHARE, _LEAST_PLANE_WIDTH = 0.03, 0.04
_THICKEST = 0.15
"""Of a plane, as a share of its width."""
_JUMP, _JUMP_PIXELS = 0.012, 4
"""Neighbouring pixels are on different things when their depths differ by this share, plus this many pixel widths."""
_LEAST_NEIGHBOURS = 3
_POINTS_A_PIXEL = 2.5
_WIDEST_SLOPE = 3.0
_LARGEST_SIDE = 1000


class Plane(NamedTuple):
    normal: Vector
    offset: float
    roughness: float
    """How far its own points stray from it, as a share of their depth."""

    def heights(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, " *batch"]:
        return points @ self.normal + self.offset


class RangeImage(NamedTuple):
    """`points` and `depth` are NaN where nothing was measured. `rotation` takes OpenCV's camera axes to the points'."""

    points: Float[np.ndarray, "rows columns 3"]
    depth: Float[np.ndarray, "rows columns"]
    intrinsics: Float[np.ndarray, "3 3"]
    rotation: Float[np.ndarray, "3 3"]
    camera: Vector

    @classmethod
    def of_cloud(cls, cloud: Float[np.ndarray, "points 3"], camera: Vector) -> "RangeImage | None":
        """The cloud through a camera with pixels that suit its density, or None if it lies all around that place."""
        forward = unit(unit(cloud - camera).mean(axis=0))
        right = unit(np.cross(np.eye(3)[np.abs(forward).argmin()], forward))
        rotation = np.stack([right, np.cross(forward, right), forward], axis=1)
        local = (cloud - camera) @ rotation
        ahead = np.abs(local[:, :2]).max(axis=1) < _WIDEST_SLOPE * local[:, 2]
        if ahead.mean() < 0.9:
            return None
        cloud, depths = cloud[ahead], local[ahead, 2]
        slopes = local[ahead, :2] / depths[:, None]

        some = slopes[np.random.default_rng(0).permutation(len(slopes))[:20_000]]
        fourth = np.median(KDTree(some).query(some[:2000], [min(5, len(some))])[0])
        pixel = fourth * np.sqrt(_POINTS_A_PIXEL * np.pi / 4 * len(some) / len(slopes))
        pixel = max(pixel, np.ptp(slopes, axis=0).max() / _LARGEST_SIDE, 1e-9)
        margin = 0.3 * np.ptp(slopes, axis=0).max() + pixel  # a cloud shows no border of its own
        centre = (margin - slopes.min(axis=0)) / pixel
        columns, rows = np.rint(slopes / pixel + centre).astype(np.intp).T

        shape = [int(each.max() + margin / pixel) + 2 for each in (rows, columns)]
        depth, points = np.full(shape, np.inf), np.full((*shape, 3), np.nan)
        np.minimum.at(depth, (rows, columns), depths)
        front = depths == depth[rows, columns]
        points[rows[front], columns[front]] = cloud[front]
        intrinsics = np.array([[1 / pixel, 0, centre[0]], [0, 1 / pixel, centre[1]], [0, 0, 1]])
        return cls(points, np.where(depth < np.inf, depth, np.nan), intrinsics, rotation, camera)

    @property
    def measured(self) -> Pixels:
        return np.isfinite(self.depth)

    @property
    def jump(self) -> float:
        """The share of their depth by which neighbouring pixels differ when they are on different things."""
        return _JUMP + _JUMP_PIXELS / self.intrinsics[0, 0]

    def floor(self, up: Vector) -> Plane | None:
        """The widest plane that faces roughly `up` and has next to nothing beneath it."""
        return self._plane(self.measured, lambda normals: normals @ up > np.cos(_STEEPEST_CAMERA), _ON_FLOOR)

    def walls(self, floor: Plane | None, least_area: float) -> list[Plane]:
        """Upright planes with next to nothing behind them, of each of which at least `least_area` is seen."""

        def upright(normals: Float[np.ndarray, "count 3"]) -> Bool[np.ndarray, " count"]:
            return np.full(len(normals), True) if floor is None else np.abs(normals @ floor.normal) < np.sin(_WALL_LEAN)

        walls: list[Plane] = []
        left, areas = self.above(floor), (self.depth / self.intrinsics[0, 0]) ** 2
        while len(walls) < _MOST_WALLS and areas[left].sum() > least_area:
            wall = self._plane(left, upright, _ON_WALL)
            if wall is None or areas[left & (on := self.on(wall))].sum() < least_area:
                break
            walls.append(wall)
            left = left & ~on
        return walls

    def on(self, plane: Plane) -> Pixels:
        return np.abs(plane.heights(self.points)) < plane.roughness * self.depth

    def without_flying_pixels(self) -> "RangeImage":
        """A pixel that straddles an edge gets a depth between the two surfaces', which few of its neighbours share."""
        depth, jump = self.depth, self.jump * self.depth
        nearest = ndimage.minimum_filter(np.where(self.measured, depth, np.inf), 5)
        farthest = ndimage.maximum_filter(np.where(self.measured, depth, 0), 5)
        rows, columns = np.nonzero((depth - nearest > jump) & (farthest - depth > jump))
        around = sliding_window_view(np.pad(depth, 1, constant_values=np.nan), (3, 3))[rows, columns]
        alike = np.abs(around - depth[rows, columns, None, None]) < jump[rows, columns, None, None]
        flying = alike.sum(axis=(1, 2)) <= _LEAST_NEIGHBOURS
        depth = depth.copy()
        depth[rows[flying], columns[flying]] = np.nan
        return self.at_depth(depth)

    def at_depth(self, depth: Float[np.ndarray, "rows columns"]) -> "RangeImage":
        """With each point moved along its ray."""
        changed, points = (depth != self.depth) & self.measured, self.points.copy()
        points[changed] = (
            self.camera + (points[changed] - self.camera) * (depth[changed] / self.depth[changed])[:, None]
        )
        return self._replace(points=points, depth=depth)

    def above(self, floor: Plane | None) -> Pixels:
        return self.measured if floor is None else floor.heights(self.points) > floor.roughness * self.depth

    def things(self, kept: Pixels) -> Int[np.ndarray, "rows columns"]:
        """A label from 1 for each set of `kept` pixels that no jump in depth divides, and 0 elsewhere."""
        depth = np.where(kept, self.depth, np.nan)
        jump = self.jump * depth
        # Pixels at the even places of a finer grid, and the joins between them at the odd ones.
        joined = np.zeros((2 * depth.shape[0] - 1, 2 * depth.shape[1] - 1), bool)
        joined[::2, ::2] = kept
        joined[1::2, ::2] = np.abs(np.diff(depth, axis=0)) < jump[1:]
        joined[::2, 1::2] = np.abs(np.diff(depth, axis=1)) < jump[:, 1:]
        return ndimage.label(joined)[0][::2, ::2]

    def _plane(self, among: Pixels, faces: Callable[[np.ndarray], np.ndarray], tolerance: float) -> Plane | None:
        """By RANSAC. Its normal is on the camera's side and satisfies `faces`. Points behind it count against it."""
        rng = np.random.default_rng(0)
        chosen = rng.permutation(np.flatnonzero(among))[:_PLANE_POINTS]
        points, depths = self.points.reshape(-1, 3)[chosen], self.depth.ravel()[chosen]
        if len(points) < 100:
            return None
        normals = Surfels.of(points, self.camera).normals
        suitable = np.flatnonzero(faces(normals))
        if len(suitable) < _LEAST_PLANE_SHARE * len(points):
            return None

        a, b, c = points[rng.choice(suitable, (3, _PLANE_TRIALS))]
        trials = unit(np.cross(b - a, c - a))
        trials *= np.sign(np.vecdot(trials, self.camera - a))[:, None]
        heights = (points @ trials.T - np.vecdot(a, trials)) / (tolerance * depths[:, None])
        on = (np.abs(heights) < 1) & (normals @ trials.T > 0.8)
        support = (on.sum(axis=0) - 3 * (heights < -3).sum(axis=0)) * faces(trials)
        if support.max() < _LEAST_PLANE_SHARE * len(points):
            return None
        inliers = on[:, support.argmax()]
        middle = points[inliers].mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(points[inliers].T))
        if variances[1] < max((_LEAST_PLANE_WIDTH * np.median(depths[inliers])) ** 2, variances[0] / _THICKEST**2):
            return None
        normal = axes[:, 0] * np.sign(axes[:, 0] @ (self.camera - middle))
        scatter = np.std((points[inliers] - middle) @ normal / depths[inliers])
        return Plane(normal, -float(normal @ middle), float(np.clip(4 * scatter, _ON_FLOOR / 5, 1.5 * tolerance)))
