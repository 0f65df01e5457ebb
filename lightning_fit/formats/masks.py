"""Pictures that say which pixels show the person."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool

from lightning_fit.formats.pictures import open_picture


def read_mask(path: str | Path) -> Bool[np.ndarray, "height width"]:
    """A cut-out's opaque part, a matte's brighter half, or every label but 0."""
    with open_picture(path, "mask") as picture:
        values, bands = np.atleast_3d(np.asarray(picture)), picture.getbands()
    if bands[-1] == "A":
        if values[..., -1].min() < 128:
            return values[..., -1] >= 128
        values = values[..., :-1]
    brightest, grey = values.max(axis=-1), (values == values[..., :1]).all()
    is_matte = bands != ("P",) and grey and brightest.max() >= 128
    return brightest > (brightest.max() // 2 if is_matte else 0)
