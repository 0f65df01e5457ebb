"""A depth image or a cloud as a grid of points, and what can be found in one: the floor, and separate things.

Every tolerance is a share of the distance from the camera, as a sensor's error is, so no unit is assumed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.spatial import KDTree

from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.partial_sdf import Surfels

Vector = Float[np.ndarray, " 3"]
Pixels = Bool[np.ndarray, "rows columns"]

_ON_FLOOR = 0.01
_FLOOR_POINTS, _FLOOR_TRIALS = 3000, 200
_STEEPEST_CAMERA = np.radians(60)
_LEAST_FLOOR_SHARE, _LEAST_FLOOR_WIDTH = 0.03, 0.04
_JUMP, _JUMP_PIXELS = 0.012, 4
"""Neighbouring pixels are on different things when their depths differ by this share, plus this many pixel widths."""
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

    def floor(self, up: Vector) -> Plane | None:
        """The widest plane that faces roughly `up` and has next to nothing beneath it, by RANSAC."""
        rng, measured = np.random.default_rng(0), np.flatnonzero(self.measured)
        chosen = rng.permutation(measured)[:_FLOOR_POINTS]
        points, depths = self.points.reshape(-1, 3)[chosen], self.depth.ravel()[chosen]
        if len(points) < 100:
            return None
        normals = Surfels.of(points, self.camera).normals
        level = np.flatnonzero(normals @ up > np.cos(_STEEPEST_CAMERA))
        if len(level) < _LEAST_FLOOR_SHARE * len(points):
            return None

        a, b, c = points[rng.choice(level, (3, _FLOOR_TRIALS))]
        trials = unit(np.cross(b - a, c - a))
        trials *= np.sign(trials @ up)[:, None]
        heights = (points @ trials.T - (a * trials).sum(axis=1)) / (_ON_FLOOR * depths[:, None])
        on = (np.abs(heights) < 1) & (normals @ trials.T > 0.8)
        support = (on.sum(axis=0) - 3 * (heights < -3).sum(axis=0)) * (trials @ up > np.cos(_STEEPEST_CAMERA))
        if support.max() < _LEAST_FLOOR_SHARE * len(points):
            return None
        inliers = on[:, support.argmax()]
        middle = points[inliers].mean(axis=0)
        variances, axes = np.linalg.eigh(np.cov(points[inliers].T))
        if variances[1] < (_LEAST_FLOOR_WIDTH * np.median(depths[inliers])) ** 2:
            return None
        normal = axes[:, 0] * np.sign(axes[:, 0] @ up)
        scatter = np.std((points[inliers] - middle) @ normal / depths[inliers])
        return Plane(normal, -float(normal @ middle), float(np.clip(4 * scatter, _ON_FLOOR / 5, _ON_FLOOR)))

    def above(self, floor: Plane | None) -> Pixels:
        return self.measured if floor is None else floor.heights(self.points) > floor.roughness * self.depth

    def things(self, kept: Pixels) -> Int[np.ndarray, "rows columns"]:
        """A label from 1 for each set of `kept` pixels that no jump in depth divides, and 0 elsewhere."""
        depth = np.where(kept, self.depth, np.nan)
        jump = (_JUMP + _JUMP_PIXELS / self.intrinsics[0, 0]) * depth
        # Pixels at the even places of a finer grid, and the joins between them at the odd ones.
        joined = np.zeros((2 * depth.shape[0] - 1, 2 * depth.shape[1] - 1), bool)
        joined[::2, ::2] = kept
        joined[1::2, ::2] = np.abs(np.diff(depth, axis=0)) < jump[1:]
        joined[::2, 1::2] = np.abs(np.diff(depth, axis=1)) < jump[:, 1:]
        return ndimage.label(joined)[0][::2, ::2]
