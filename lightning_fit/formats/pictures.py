"""Single pictures, and the labelled ones that synthetic data sets hold."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, UInt8
from PIL import Image

from lightning_fit.common.errors import InputError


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
    try:
        with Image.open(path) as image:
            return np.array(image if (mode, image.mode) == ("L", "P") else image.convert(mode))
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as a picture ({error}). Copy it again.") from None
