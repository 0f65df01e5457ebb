"""Single pictures, and the labelled ones that synthetic data sets hold."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8
from PIL import Image

from lightning_fit.common.errors import InputError
from lightning_fit.common.limits import MAX_PIXELS, check_pixels


class LabelledImage(NamedTuple):
    """A picture of one person. Pixel centres are at whole numbers."""

    image: UInt8[np.ndarray, "height width 3"]
    mask: Bool[np.ndarray, "height width"] | None
    landmarks: Float[np.ndarray, "landmarks 2"]
    """In the order of the data set's `names`."""
    landmarks_3d: Float[np.ndarray, "landmarks 3"]
    """Metres, in the world of the data set's cameras."""
    visible: Bool[np.ndarray, " landmarks"] | None


def read_picture(path: Path, mode: str = "RGB") -> UInt8[np.ndarray, "height width *channels"]:
    """In one of Pillow's modes. With "L", a palette's indices are kept, since they are the labels."""
    with open_picture(path) as image:
        return np.array(image if (mode, image.mode) == ("L", "P") else image.convert(mode))


@contextmanager
def open_picture(path: str | Path, noun: str = "picture") -> Iterator[Image.Image]:
    """Pillow's `open`, with an `InputError` for a file that is damaged or has too many pixels."""
    try:
        with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
            opened = Image.open(path)
        with opened:
            check_pixels(opened.size, path)
            yield opened
    except Image.DecompressionBombError:
        raise InputError(f"{path} is over the limit of {MAX_PIXELS // 10**6} million pixels. Scale it down.") from None
    except (OSError, ValueError, SyntaxError) as error:
        raise InputError(f"{path} cannot be read as a {noun} ({error}). Export or copy it again.") from None
