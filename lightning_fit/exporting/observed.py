"""A fit's observations as optional arrays of its .npz, in the same axes as that file's joints or vertices."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.linalg import block_diag

from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.exporting.clip import Footage, Observations
from lightning_fit.formats.amass import Y_TO_Z_UP
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry.cameras import project
from lightning_fit.synth.view import View

MOST_POINTS = 512
"""Of one view in one frame. More are thinned evenly."""

Y_FROM_Z_UP = block_diag(Y_TO_Z_UP.T, 1)

_POINTS = "observed_points"
_IN_VIEWS = ("observed_pixels", "observed_intrinsics", "observed_extrinsics", "observed_sizes")

Rigid = Float[np.ndarray, "4 4"]


class Seen(NamedTuple):
    """One frame's observations, without their gaps."""

    points: Float[np.ndarray, "points 3"]
    views: list[tuple[View, Float[np.ndarray, "pixels 2"]]]


def world_from_file(source: Motion | MeshSequence) -> Rigid:
    """The way from the axes of this source's .npz to the upright world, in which `Observations` are."""
    if isinstance(source, Motion):
        return Y_FROM_Z_UP
    matrix = source.extras.get("to_upright", np.zeros(0))
    return matrix if matrix.shape == (4, 4) and matrix.dtype.kind == "f" else np.eye(4)


def observed_arrays(observations: Observations, to_world: Rigid) -> dict[str, np.ndarray]:
    """Points in space, or else pixels with their pinhole cameras."""
    points = observations.points
    if not points.size:
        return {}
    if points.shape[-1] == 3:
        return {_POINTS: transformed(_thinned(points), np.linalg.inv(to_world))}
    if filmed := [_undistorted(footage) for footage in observations.footage if footage.points is not None]:
        parts = [np.stack(np.broadcast_arrays(*views), axis=1) for views in zip(*filmed, strict=True)]
    elif observations.views:
        cameras = zip(*((v.intrinsics, v.camera_from_world, v.size) for v in observations.views), strict=True)
        parts = [np.array(part)[:, None] for part in (_thinned(points), *cameras)]
    else:
        return {}
    parts[2] = parts[2] @ to_world
    return {key: part.astype(np.float32) for key, part in zip(_IN_VIEWS, parts, strict=True)}


class StoredObservations:
    """What `observed_arrays` gave, read a frame at a time. A file may hold none."""

    def __init__(self, arrays: Mapping[str, np.ndarray], frames: int, to_world: Rigid, path: Path) -> None:
        def checked(key: str, rows: tuple[int, ...], *shape: int | None) -> np.ndarray:
            array = arrays.get(key, np.zeros(0))
            fits = array.ndim == 1 + len(shape) and len(array) in rows and array.dtype.kind in "fiu"
            if not fits or any(size not in (None, found) for size, found in zip(shape, array.shape[1:], strict=True)):
                raise InputError(f"{path}: {key} is missing, or does not suit its {frames:,} frames. Fit it again.")
            return np.broadcast_to(array, (frames, *array.shape[1:]))

        self._to_world = to_world
        self._points = checked(_POINTS, (frames,), None, 3) if _POINTS in arrays else np.zeros((frames, 0, 3))
        self._in_views: list[np.ndarray] = []
        self.cameras = 0
        if _IN_VIEWS[0] in arrays:
            pixels = checked(_IN_VIEWS[0], (frames,), None, None, 2)
            self.cameras, shapes = pixels.shape[1], zip(_IN_VIEWS[1:], ((3, 3), (4, 4), (2,)), strict=True)
            self._in_views = [pixels, *(checked(key, (1, frames), self.cameras, *shape) for key, shape in shapes)]

    @property
    def in_space(self) -> bool:
        return bool(self._points.size)

    def __getitem__(self, frame: int) -> Seen:
        views, file_from_world = [], np.linalg.pinv(self._to_world)
        for pixels, intrinsics, rigid, size in zip(*(array[frame] for array in self._in_views), strict=True):
            if all(np.isfinite(part).all() for part in (intrinsics, rigid, size)) and np.linalg.det(intrinsics) > 0:
                view = View(intrinsics, rigid @ file_from_world, (int(size[0]), int(size[1])))
                views.append((view, _without_gaps(pixels)))
        return Seen(transformed(_without_gaps(self._points[frame]), self._to_world), views)


def transformed(points: Float[np.ndarray, "*batch 3"], rigid: Rigid) -> Float[np.ndarray, "*batch 3"]:
    rigid = rigid.astype(np.float32)
    return np.asarray(points, np.float32) @ rigid[:3, :3].T + rigid[:3, 3]


def _undistorted(footage: Footage) -> tuple[np.ndarray, ...]:
    """One camera's share of `_IN_VIEWS`: the pixels at which a pinhole in its place sees the same rays."""
    assert footage.points is not None
    camera = footage.camera.map(lambda tensor: tensor.detach().cpu())
    camera = camera if camera.fisheye.ndim else camera[None]
    pixels = project(camera.unproject(torch.tensor(_thinned(footage.points)).float()), camera.focal, camera.centre)
    rigid = np.tile(np.eye(4), (len(camera), 1, 1))
    rigid[:, :3, :3], rigid[:, :3, 3] = camera.rotation.numpy(), camera.translation.numpy()
    return pixels.numpy(), camera.matrix.numpy(), rigid, camera.size.numpy()


def _thinned(points: np.ndarray) -> np.ndarray:
    return points[:, :: math.ceil(points.shape[1] / MOST_POINTS)]


def _without_gaps(points: np.ndarray) -> np.ndarray:
    return np.asarray(points[np.isfinite(points).all(axis=-1)])
