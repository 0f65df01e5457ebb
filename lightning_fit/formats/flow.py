"""Middlebury's .flo files: one frame's optical flow, in pixels to the right and down."""

import struct
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError

_HEADER = struct.Struct("<fii")
_MAGIC = 202021.25
_UNKNOWN = 1e9


def read_flow(path: str | Path) -> Float[np.ndarray, "height width 2"]:
    """The flow, with NaN where the file marks it as unknown."""
    path = Path(path)
    try:
        with path.open("rb") as file:
            magic, width, height = _HEADER.unpack(file.read(_HEADER.size).ljust(_HEADER.size, b"\0"))
            if magic != _MAGIC:
                raise InputError(f"{path} is not a .flo file: it does not start with PIEH. Export the flow again.")
            found = path.stat().st_size
            if min(width, height) < 1 or found != _HEADER.size + 8 * width * height:
                raise InputError(
                    f"{path} claims {width} x {height} pixels of flow, which does not match its {found:,} bytes. "
                    "Export or copy it again."
                )
            flow = np.fromfile(file, "<f4").reshape(height, width, 2)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    flow[~(np.abs(flow) <= _UNKNOWN).all(axis=-1)] = np.nan
    return flow
