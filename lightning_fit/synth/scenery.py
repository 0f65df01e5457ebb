"""A user's environment maps and background pictures, read from a folder when they are first drawn."""

import re
from functools import lru_cache
from pathlib import Path

import cv2
import numpy as np
from jaxtyping import UInt8
from PIL import Image, ImageOps

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.synth.lighting import LUMINANCE
from lightning_fit.synth.postprocess import tone
from lightning_fit.synth.scene import Environment

Picture = UInt8[np.ndarray, "height width 3"]

_PICTURES = (".jpg", ".jpeg", ".png", ".webp", ".bmp")
_MOST_TEXELS = 16384 * 8192
_WIDEST = 2048
_CHECKED = 256


class Scenery:
    """The Radiance `.hdr` files in a folder or its `hdri/`, and the pictures in its `backgrounds/`."""

    def __init__(self, folder: str | Path | None = None) -> None:
        self.hdris: list[Path] = []
        self.pictures: list[Path] = []
        if folder is None:
            return
        folder = Path(folder).expanduser()
        if not folder.is_dir():
            raise InputError(f"The assets {folder} are not a folder. docs/synth.md shows how to lay one out.")
        maps = [*folder.glob("*"), *folder.glob("hdri/**/*")]
        self.hdris, self.pictures = _listed(maps, (".hdr",)), _listed(list(folder.glob("backgrounds/**/*")), _PICTURES)
        if unread := [path for path in _listed(maps, (".exr",)) if path.with_suffix(".hdr") not in self.hdris]:
            raise InputError(f"{unread[0]} is an OpenEXR file. Save or download it as Radiance .hdr, or remove it.")

    def check(self) -> None:
        """Refuse a bad file now, and not hours into a job. Of many pictures only the first are read."""
        for path in self.hdris:
            read_hdri(path)
        for path in self.pictures[:_CHECKED]:
            _read_picture(path)

    def environment(self, rng: np.random.Generator) -> Environment:
        return read_hdri(self.hdris[rng.integers(len(self.hdris))])

    def picture(self, rng: np.random.Generator) -> Picture:
        """A background picture or, where there are none, the middle band of an environment map."""
        if self.pictures:
            return _read_picture(self.pictures[rng.integers(len(self.pictures))])
        whole = panorama(self.environment(rng))
        return whole[len(whole) // 4 : -len(whole) // 4]


@lru_cache(maxsize=16)
def read_hdri(path: Path) -> Environment:
    """An equirectangular Radiance file, at most 2,048 texels wide."""
    with path.open("rb") as file:
        header = re.match(rb"#\?.*?\n-Y (\d{1,9}) \+X (\d{1,9})\s", file.read(2**16), re.DOTALL)
    if header is None:
        raise InputError(f"{path} is not a Radiance .hdr file with its top row first. Export it again, or remove it.")
    height, width = map(int, header.groups())
    if width != 2 * height or not 0 < width * height <= _MOST_TEXELS:
        raise InputError(
            f"{path} is {width} x {height}. An environment map is equirectangular, twice as wide as high, "
            "and at most 16,384 wide."
        )
    radiance = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)
    if radiance is None or not np.isfinite(radiance).all() or not radiance.any():
        raise InputError(f"{path} is cut short, damaged or all black. Copy it again, or remove it.")
    if width > _WIDEST:
        radiance = cv2.resize(radiance, (_WIDEST, _WIDEST // 2), interpolation=cv2.INTER_AREA)
    return Environment(np.ascontiguousarray(radiance[..., ::-1], np.float32))


@lru_cache(maxsize=16)
def panorama(environment: Environment) -> Picture:
    """The map as a camera would show it."""
    typical = np.exp(np.log(environment.radiance[::4, ::4] @ LUMINANCE + 1e-4).mean())
    return tone(environment.radiance * (0.2 / typical)).astype(np.uint8)


def random_crop(rng: np.random.Generator, picture: Picture, size: tuple[int, int]) -> Picture:
    """At least a third of the picture's height or width, at `size`, and mirrored half of the time."""
    room = np.array(picture.shape[1::-1])
    width, height = extent = np.maximum(np.array(size) * (room / size).min() * rng.uniform(0.35, 1), 1).astype(int)
    left, top = rng.integers(room - extent + 1)
    shrink = cv2.INTER_AREA if width > 2 * size[0] else cv2.INTER_LINEAR
    crop = cv2.resize(picture[top : top + height, left : left + width], size, interpolation=shrink)
    return cv2.flip(crop, 1) if rng.random() < 0.5 else crop


@lru_cache(maxsize=64)
def _read_picture(path: Path) -> Picture:
    try:
        with Image.open(path) as image:
            image.thumbnail((_WIDEST // 2, _WIDEST // 2))
            return np.asarray(ImageOps.exif_transpose(image).convert("RGB"))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"The background {path} cannot be read ({error}). Replace it, or remove it.") from None


def _listed(paths: list[Path], suffixes: tuple[str, ...]) -> list[Path]:
    wanted = (path for path in paths if path.suffix.lower() in suffixes and not path.name.startswith("."))
    return sorted(wanted, key=natural_key)
