"""Pictures that say which pixels show the person."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool
from PIL import Image

from lightning_fit.common.errors import InputError


def read_mask(path: str | Path) -> Bool[np.ndarray, "height width"]:
    """A cut-out's opaque part, a matte's brighter half, or every label but 0."""
    try:
        with Image.open(path) as picture:
            values, bands = np.atleast_3d(np.asarray(picture)), picture.getbands()
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        raise InputError(f"{path} cannot be read as a mask ({error}). Export or copy it again.") from None
    if bands[-1] == "A":
        if values[..., -1].min() < 128:
            return values[..., -1] >= 128
        values = values[..., :-1]
    brightest, grey = values.max(axis=-1), (values == values[..., :1]).all()
    is_matte = bands != ("P",) and grey and brightest.max() >= 128
    return brightest > (brightest.max() // 2 if is_matte else 0)
