"""Depth frames and their cameras. A frame holds the distance along the optical axis, with 0 where nothing was measured.

Frames are 16-bit PNGs or .npy arrays. Where a sequence is opened by `open_frames`, they may also be point clouds.
"""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from PIL import Image

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.common.text import MAX_MAGNITUDE, read_json
from lightning_fit.formats.meshes import MESH_SUFFIXES, read_mesh

FRAME_SUFFIXES = (".png", ".npy", *MESH_SUFFIXES)
MAX_PIXELS = 25_000_000

_DEPTH_MODES = ("I;16", "I;16B", "I")
_NO_VERTICES = re.compile(rb"\Aply\s.*?^element vertex 0\s", re.DOTALL | re.MULTILINE)


@dataclass(frozen=True)
class DepthCamera:
    """Pinhole intrinsics in pixels, and the metres that one count of the image stands for."""

    fx: float
    fy: float
    cx: float
    cy: float
    depth_unit_m: float
    size: tuple[float, float] | None = None
    """The width and height that the intrinsics are for, where that is known."""

    @property
    def matrix(self) -> Float[np.ndarray, "3 3"]:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1]])

    def points(self, counts: np.ndarray, where: str | Path) -> Float[np.ndarray, "rows columns 3"]:
        """Each pixel's point in the camera's frame, in metres; NaN where there is none."""
        height, width = counts.shape
        if not (self.cx < width and self.cy < height):
            raise InputError(
                f"{where} is too small for a camera centred at ({self.cx:g}, {self.cy:g}). Check the camera."
            )
        if self.size not in (None, (width, height)):
            raise InputError(f"{where} is {width} x {height}, but its camera is for {self.size}. Give its own camera.")
        measured = (counts > 0) & (counts < np.inf)
        if counts.dtype.kind == "u" and counts.dtype.itemsize == 2:
            measured &= counts < 65535  # what some sensors give for "out of range"
        depth = np.where(measured, counts * np.float64(self.depth_unit_m), np.nan)
        across, down = (np.arange(width) - self.cx) / self.fx, (np.arange(height) - self.cy) / self.fy
        return np.stack([across * depth, down[:, None] * depth, depth], axis=-1)


class StoredFrame(NamedTuple):
    """One frame, not yet read: an image in counts, or a cloud of shape (points, 3) in the file's unit."""

    name: str
    is_cloud: bool
    read: Callable[[], np.ndarray]


def read_depth_camera(path: str | Path, unit: float | None = None) -> DepthCamera:
    """A JSON object with the fields of `DepthCamera`, or with Open3D's or RealSense's names for them.

    A calibration in TOML or YAML is read too, as for any other camera.
    No image says what its unit is, so none is assumed: it is the file's, unless `unit` replaces that.
    """
    document = read_json(path) if Path(path).suffix.lower() not in (".toml", ".yml", ".yaml") else _calibrated(path)
    values: dict[str, Any] = (
        {key.lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    )
    if isinstance(matrix := values.get("intrinsic_matrix"), list) and len(matrix) == 9:
        by_columns = matrix[2] == matrix[5] == 0
        cx, cy = matrix[6:8] if by_columns else matrix[2:6:3]
        values = {"fx": matrix[0], "fy": matrix[4], "cx": cx, "cy": cy} | values
    values = {"cx": values.get("ppx"), "cy": values.get("ppy")} | values | ({"depth_unit_m": unit} if unit else {})

    def number(name: str) -> float | None:
        try:
            value = float(str(values.get(name)))  # a number in quotes counts, and true does not
        except ValueError:
            return None
        return value if 0 < value < MAX_MAGNITUDE else None

    fields = []
    for name in ("fx", "fy", "cx", "cy", "depth_unit_m"):
        if (field := number(name)) is None:
            raise InputError(
                f"{path} has no positive number {name!r}. A camera file needs fx, fy, cx and cy in pixels, and "
                "depth_unit_m: 0.001 for millimetres, 0.0002 for TUM."
            )
        fields.append(field)
    fx, fy, cx, cy, metres = fields
    width, height = number("width"), number("height")
    return DepthCamera(fx, fy, cx, cy, metres, (round(width), round(height)) if width and height else None)


def _calibrated(path: str | Path) -> dict[str, float]:
    from lightning_fit.formats.cameras import read_camera  # imports torch

    camera = read_camera(path)
    if camera.distortion.any():
        message = f"{path} has lens distortion, which depth frames are taken to be free of. Undistort them first."
        warnings.warn(message, InputWarning, stacklevel=3)
    return dict(zip(("fx", "fy", "cx", "cy"), (*camera.focal.tolist(), *camera.centre.tolist()), strict=True))


def depth_paths(path: str | Path, suffixes: tuple[str, ...] = (".png",)) -> list[Path]:
    """The file itself, or a folder's files of one of these kinds in natural order."""
    path = Path(path)
    if not path.is_dir():
        return [path]
    found = [each for each in path.iterdir() if each.suffix.lower() in suffixes and not each.name.startswith(".")]
    if not found:
        raise InputError(f"{path} holds no {' or '.join(suffixes)} files. Give the folder that has the frames.")
    if len(kinds := sorted({each.suffix.lower() for each in found})) > 1:
        raise InputError(f"{path} holds both {kinds[0]} and {kinds[1]} files. Keep one sequence in a folder.")
    return sorted(found, key=lambda each: natural_key(each.name))


def read_depth(path: str | Path, camera: DepthCamera) -> Float[np.ndarray, "rows columns 3"]:
    """A PNG's points in the camera's frame, in metres; NaN where there is none."""
    return camera.points(_read_png(Path(path)), path)


def open_frames(source: str | Path) -> list[StoredFrame]:
    """The frames in a file or a folder. An .npy file is one image, a stack of them, or one cloud of shape (N, 3)."""
    frames = []
    for path in depth_paths(source, FRAME_SUFFIXES):
        suffix = path.suffix.lower()
        if not path.is_file() or suffix not in FRAME_SUFFIXES:
            cause = "is not a kind of file that holds depth" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give {', '.join(FRAME_SUFFIXES)} frames, or a folder of them.")
        if suffix != ".npy":
            frames.append(
                StoredFrame(str(path), suffix != ".png", partial(_read_png if suffix == ".png" else _read_cloud, path))
            )
        elif len(shape := _map_npy(path).shape) == 2:
            frames.append(StoredFrame(str(path), shape[1] == 3, partial(_read_npy, path, ...)))
        else:
            frames += [StoredFrame(f"{path}[{n}]", False, partial(_read_npy, path, n)) for n in range(shape[0])]
    if len({frame.is_cloud for frame in frames}) != 1:
        raise InputError(f"{source} holds no frames, or both depth images and point clouds. Give one kind.")
    return frames


def _read_png(path: Path) -> np.ndarray:
    try:
        with Image.open(path) as image:
            if image.mode not in _DEPTH_MODES:
                raise InputError(
                    f"{path} is an image of mode {image.mode}, not 16-bit depth. Give the raw depth frames."
                )
            _check_pixels(image.size, path)
            return np.asarray(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable PNG ({error}). Check the path, or copy it again.") from None


def _read_cloud(path: Path) -> Float[np.ndarray, "points 3"]:
    with path.open("rb") as file:
        return np.zeros((0, 3)) if _NO_VERTICES.search(file.read(1024)) else read_mesh(path).vertices


def _read_npy(path: Path, frame: Any) -> np.ndarray:
    return np.array(_map_npy(path)[frame])


def _map_npy(path: Path) -> np.ndarray:
    """Mapped, so that neither a long stack nor a false header takes memory."""
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, OverflowError, EOFError) as error:
        raise InputError(
            f"{path} is not a readable array of numbers ({error}). Save it again with numpy.save."
        ) from None
    values = array[..., 0] if array.ndim > 2 and array.shape[-1] == 1 else array
    if values.dtype.kind not in "iuf" or not (values.ndim == 2 or (values.ndim == 3 and min(values.shape[1:]) > 4)):
        raise InputError(
            f"{path} holds {array.dtype} of shape {array.shape}. Give depth as (height, width) or "
            "(frames, height, width), or one cloud a file as (points, 3)."
        )
    _check_pixels(values.shape[-2:], path)
    return values


def _check_pixels(sides: tuple[int, ...], path: Path) -> None:
    if sides[0] * sides[1] > MAX_PIXELS:
        raise InputError(
            f"{path} has a frame of {sides[0]:,} x {sides[1]:,}; the limit is {MAX_PIXELS:,} values. Thin it."
        )
