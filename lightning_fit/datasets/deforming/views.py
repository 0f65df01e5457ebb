"""Depth views of deforming shapes: quick ones of stored points for training, and ray-cast clips for evaluation."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.common.pickles import load_npz
from lightning_fit.datasets.base import cached, fingerprint
from lightning_fit.datasets.deforming.store import Surfaces
from lightning_fit.formats.meshes import Mesh, MeshSequence
from lightning_fit.geometry.conventions import OPENCV_FLIP, axis_vector
from lightning_fit.geometry.depth_subject import SubjectFinder
from lightning_fit.geometry.mesh import Vertices
from lightning_fit.geometry.partial_sdf import DepthFrame, DepthImage
from lightning_fit.geometry.range_images import RangeImage
from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.geometry.solids import outward
from lightning_fit.synth.depth_sensor import GRAZING, axial_deviation, measure_depth, quantised

_VERSION = 1

# Lengths are in normalised units, in which a person is 0.7 tall.
_ELEVATIONS = (np.radians(-10), np.radians(25))
_DISTANCES = (0.8, 1.6)
_TILTS = np.radians([6, 2])
"""The spread of the error in pitch and roll with which a view is taken to be upright."""
_AREA = 0.3
_POINTS_A_CELL = 3.5
_THICKNESS = 2.0
"""Cells behind the nearest point of a cell, up to which another belongs to the same surface."""
_HOLES, _HOLE_RADIUS, _FLOOR_CUT = 4, 0.04, 0.02
_FLYING_SHARE, _FLYING_REACH = 0.15, 0.12
"""At most, of a training view's points at grazing angles, and how far back they go."""

_IMAGE = (480, 640)
_INTRINSICS = np.array([[525, 0, 319.5], [0, 525, 239.5], [0, 0, 1]])
_CAMERA_AXES = np.diag(OPENCV_FLIP)
_MARGIN = 0.95


class DepthClip(NamedTuple):
    """One evaluation sequence, not yet read, in metres."""

    name: str
    key: tuple[object, ...]
    """Whatever changes when its meshes do."""
    frames: int
    canonical: Callable[[], Mesh]
    posed: Callable[[], Float[np.ndarray, "frames vertices 3"]]


class Glimpses(NamedTuple):
    """Which stored points a camera sees, and how they are placed in its view."""

    columns: Int[np.ndarray, "batch points"]
    rotation: Float[np.ndarray, "batch 3 3"]
    camera: Float[np.ndarray, "batch 3"]
    """In the turned frame."""


def glimpse(surfaces: Surfaces, count: int, rng: np.random.Generator) -> Glimpses:
    """`count` visible points of each surface from a random camera, as dense as that camera's pixels would be.

    A coarse depth buffer of the points that face the camera stands in for rendering.
    """
    batch, _, stored = surfaces.points.shape
    yaw, elevation = rng.uniform(-np.pi, np.pi, batch), rng.uniform(*_ELEVATIONS, batch)
    distance = rng.uniform(*_DISTANCES, (batch, 1)).astype(np.float32)
    turn = Rotation.from_euler("yx", np.c_[yaw, elevation]).as_matrix().astype(np.float32)
    (x, y, z), (nx, ny, nz) = ((turn @ values).swapaxes(0, 1) for values in surfaces)
    depth = np.maximum(distance - z, 0.1)
    facing = (nz * depth - nx * x - ny * y) / depth

    cell = np.float32(np.sqrt(_POINTS_A_CELL * _AREA / stored))
    side = int(1.5 / cell) + 1
    zoom = distance / (cell * depth)
    column, row = ((values * zoom + side // 2).clip(0, side - 1).astype(np.int32) for values in (x, y))
    cells = (np.arange(batch)[:, None] * side + row) * side + column
    nearest = np.full(batch * side * side, np.inf, np.float32)
    np.minimum.at(nearest, cells.ravel(), np.where(facing > 0, depth, np.float32(np.inf)).ravel())
    weights = np.maximum(facing, 0) * (depth < nearest[cells] + _THICKNESS * cell) + np.float32(1e-9)

    shares = weights.cumsum(axis=1)
    places = (np.arange(count) + rng.random((batch, 1))) / count * shares[:, -1:]
    columns = np.stack([np.searchsorted(*pair) for pair in zip(shares, places.astype(np.float32), strict=True)])
    upright = Rotation.from_euler("yxz", np.c_[yaw, _TILTS * rng.standard_normal((batch, 2))])
    rotation = upright.as_matrix().astype(np.float32)
    camera = (rotation @ turn[:, 2, :, None])[..., 0] * distance
    return Glimpses(rng.permuted(columns.clip(max=stored - 1), axis=1), rotation, camera)


def sensed(
    points: Float[np.ndarray, "batch points 3"],
    normals: Float[np.ndarray, "batch points 3"],
    towards: Float[np.ndarray, "batch 3"],
    scale: float,
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "batch points 3"], Int[np.ndarray, "batch points"]]:
    """Training views with the errors of `measure_depth`, each to a random degree, and without what a floor hides.

    `towards` points at each camera. A point that is lost is replaced by another of its view, so the second result
    says which of the flattened points each one is.
    """
    batch, count, _ = points.shape

    def up_to(limit: float, columns: int = 1) -> Float[np.ndarray, "batch columns"]:
        return limit * rng.random((batch, columns), np.float32)

    facing, heights = np.matvec(normals, towards), points[..., 1]
    lost = (facing < up_to(2 * np.cos(GRAZING))) | (heights < heights.min(axis=1, keepdims=True) + up_to(_FLOOR_CUT))
    centres, squares = points[:, :_HOLES], np.vecdot(points, points)
    apart = squares[:, None] + squares[:, :_HOLES, None] - 2 * centres @ points.mT
    lost |= (apart < up_to(_HOLE_RADIUS, _HOLES)[..., None] ** 2).any(axis=1)
    flying = (facing < 0.5) & (up_to(1, count) < up_to(_FLYING_SHARE) * up_to(1))

    depth = (_DISTANCES[0] + up_to(np.ptp(_DISTANCES)) - np.matvec(points, towards)).clip(min=0.1) / scale
    measured = quantised(depth + up_to(1) * axial_deviation(depth) * rng.standard_normal(depth.shape, np.float32))
    back = scale * (measured - depth) + flying * up_to(_FLYING_REACH, count)
    moved = (points - back[..., None] * towards[:, None]).astype(np.float32)

    kept = np.stack([np.resize(np.flatnonzero(~gone | gone.all()), count) for gone in lost & ~flying])
    kept += count * np.arange(batch)[:, None]
    return moved.reshape(-1, 3)[kept], kept


def filmed(
    clip: DepthClip, scale: float, azimuth: float, wall: float | None = None
) -> tuple[Iterator[DepthFrame], MeshSequence]:
    """A clip's depth frames, and its true meshes in their coordinates. The rendering is cached.

    One level camera like a Kinect stands still, up to `azimuth` degrees round from where the subject
    faces in the middle of the clip, and just far enough away to keep all of it in view. It sees the subject alone and
    exactly, unless there is a `wall`, that many metres behind the clip's rearmost point. Then there is a floor too, the
    depth has a sensor's errors, and the subject is found as `fit depth` finds it.
    """
    key = fingerprint(_VERSION, clip.name, *clip.key, clip.frames, round(scale, 6), azimuth)
    stored = load_npz(cached(f"deforming/clip-{key}.npz", partial(_film, clip, scale, azimuth)))
    truth = MeshSequence(stored["vertices"], stored["faces"].astype(np.int64))

    def images() -> Iterator[DepthImage]:
        for first, last in pairwise(stored["bounds"]):
            depth = np.full(_IMAGE, np.inf, np.float32)
            depth.ravel()[stored["pixels"][first:last]] = stored["depths"][first:last]
            yield depth

    if wall is None:
        views = (
            DepthFrame.from_image(each, each < np.inf, _INTRINSICS, _CAMERA_AXES, np.zeros(3)) for each in images()
        )
        return views, truth
    _, lowest, rearmost = truth.vertices.min(axis=(0, 1))
    return _in_a_room(images(), lowest, wall * scale - rearmost, scale, _generator(clip)), truth


def _in_a_room(
    images: Iterator[DepthImage], floor: float, wall: float, scale: float, rng: np.random.Generator
) -> Iterator[DepthFrame]:
    """`floor` is a height below the camera, and `wall` a depth."""
    rays = _rays(*np.indices(_IMAGE)).astype(np.float32)
    room, finder = np.minimum(floor / np.minimum(rays[..., 1], -1e-6), wall), None
    for exact in images:
        depth = scale * measure_depth(np.minimum(exact, room) / scale, _INTRINSICS[0, 0], rng)
        image = RangeImage(rays * depth[..., None], depth, _INTRINSICS, _CAMERA_AXES, np.zeros(3))
        finder = finder or SubjectFinder(image, axis_vector("y"))
        yield finder.frame(image)


def _generator(clip: DepthClip) -> np.random.Generator:
    return np.random.default_rng(zlib.crc32(clip.name.encode(errors="replace")))


def _rays(rows: Int[np.ndarray, " *pixels"], columns: Int[np.ndarray, " *pixels"]) -> Float[np.ndarray, "*pixels 3"]:
    return np.stack([columns, rows, np.ones(rows.shape)], axis=-1) @ np.linalg.inv(_INTRINSICS).T @ _CAMERA_AXES


def _film(clip: DepthClip, scale: float, azimuth: float, path: Path) -> None:
    canonical, vertices = clip.canonical(), clip.posed() * scale
    turn = np.radians(_generator(clip).uniform(-azimuth, azimuth))
    yaw = turn - _heading(canonical.vertices, vertices[len(vertices) // 2])
    vertices = vertices @ Rotation.from_rotvec([0, yaw, 0]).as_matrix().T.astype(np.float32)
    vertices -= (vertices.min(axis=(0, 1)) + vertices.max(axis=(0, 1))) / 2
    slopes = _MARGIN * _INTRINSICS[:2, 2] / _INTRINSICS[0, 0]
    vertices[..., 2] -= max((np.abs(vertices[..., :2]) / slopes + vertices[..., 2:]).max(), _DISTANCES[0])

    faces = outward(*canonical)
    pixels, depths = zip(*(_render(frame, faces) for frame in vertices), strict=True)
    bounds = np.cumsum([0, *map(len, pixels)])
    with path.open("wb") as file:
        arrays = {"pixels": np.concatenate(pixels), "depths": np.concatenate(depths), "faces": faces.astype(np.int32)}
        np.savez(file, allow_pickle=False, vertices=vertices.astype(np.float32), bounds=bounds, **arrays)


def _heading(canonical: Vertices, posed: Vertices) -> float:
    """The turn about Y that best takes the middle of the canonical shape to where it is in a pose."""
    before, after = canonical - canonical.mean(axis=0), posed - posed.mean(axis=0)
    squared = (before[:, [0, 2]] ** 2).sum(axis=1)
    weights = np.exp(-squared / (0.1 * squared.max()))
    before, after = (each - np.average(each, axis=0, weights=weights) for each in (before, after))
    return float(np.angle(np.sum(weights * (after[:, 2] + 1j * after[:, 0]) * (before[:, 2] - 1j * before[:, 0]))))


def _render(vertices: Vertices, faces: np.ndarray) -> tuple[Int[np.ndarray, " hits"], Float[np.ndarray, " hits"]]:
    """The numbers of the pixels that show the mesh, and their depths. Only rays through its box are cast."""
    seen = vertices @ _CAMERA_AXES @ _INTRINSICS.T
    places = seen[:, :2] / seen[:, 2:]
    (left, top), (right, bottom) = np.floor(places.min(axis=0)).astype(int), np.ceil(places.max(axis=0)).astype(int)
    rows, columns = np.mgrid[top : bottom + 1, left : right + 1].reshape(2, -1)
    hits = RayCaster(vertices, faces).cast(np.zeros(3), _rays(rows, columns))
    return (rows * _IMAGE[1] + columns)[hits.ray].astype(np.int32), hits.distance
