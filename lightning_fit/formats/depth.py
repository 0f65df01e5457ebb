"""Depth images: 16-bit PNGs of the distance along the optical axis, with 0 where nothing was measured."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from jaxtyping import Float
from PIL import Image

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.common.text import MAX_MAGNITUDE, read_json

_DEPTH_MODES = ("I;16", "I;16B", "I")


@dataclass(frozen=True)
class DepthCamera:
    """Pinhole intrinsics in pixels, and the metres that one count of the image stands for."""

    fx: float
    fy: float
    cx: float
    cy: float
    depth_unit_m: float


def read_depth_camera(path: str | Path) -> DepthCamera:
    """A JSON object with the fields of `DepthCamera`. No image says what its unit is, so none is assumed."""
    document = read_json(path)
    values = {key.lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    names = [field.name for field in fields(DepthCamera)]
    for name in names:
        value = values.get(name)
        if type(value) not in (int, float) or not 0 < values[name] < MAX_MAGNITUDE:
            raise InputError(
                f"{path} has no positive number {name!r}. A camera file needs fx, fy, cx and cy in pixels, and "
                "depth_unit_m: 0.001 for millimetres, 0.0002 for TUM."
            )
    return DepthCamera(*(float(values[name]) for name in names))


def depth_paths(path: str | Path) -> list[Path]:
    """The file itself, or a folder's PNGs in natural order."""
    path = Path(path)
    if not path.is_dir():
        return [path]
    found = [each for each in path.iterdir() if each.suffix.lower() == ".png" and not each.name.startswith(".")]
    if not found:
        raise InputError(f"{path} holds no .png files. Give the folder that has the depth frames.")
    return sorted(found, key=lambda each: natural_key(each.name))


def read_depth(path: str | Path, camera: DepthCamera) -> Float[np.ndarray, "rows columns 3"]:
    """Each pixel's point in the camera's frame, in metres; NaN where there is none."""
    try:
        with Image.open(path) as image:
            if image.mode not in _DEPTH_MODES:
                raise InputError(
                    f"{path} is an image of mode {image.mode}, not 16-bit depth. Give the raw depth frames."
                )
            counts = np.asarray(image)
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} is not a readable PNG ({error}). Check the path, or copy it again.") from None
    if not (camera.cx < counts.shape[1] and camera.cy < counts.shape[0]):
        raise InputError(
            f"{path} is too small for a camera centred at ({camera.cx:g}, {camera.cy:g}). Check the camera."
        )
    rows, columns = np.indices(counts.shape)
    rays = np.stack([(columns - camera.cx) / camera.fx, (rows - camera.cy) / camera.fy, np.ones(counts.shape)], axis=-1)
    return rays * np.where(counts > 0, counts * camera.depth_unit_m, np.nan)[..., None]
