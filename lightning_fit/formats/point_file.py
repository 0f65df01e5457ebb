"""What every reader of 3D points gives: the file's contents, before units and axes are settled."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputWarning
from lightning_fit.formats.resampling import DEFAULT_FPS


@dataclass(frozen=True, eq=False)
class PointFile:
    """None stands for what the file does not say."""

    names: list[str] | None
    positions: Float[np.ndarray, "frames points 3"]
    fps: float | None = None
    times: Float[np.ndarray, " frames"] | None = None
    """Rising, in seconds, for a file that has these instead of a rate."""
    unit: str | None = None
    up: str | None = None
    up_is_certain: bool = False
    in_layout: bool = False
    """Whether the names were already taken from the layout that the user gave."""


def assumed_rate(path: Path, frames: int) -> float:
    """The frame rate of a file that has no clock."""
    if frames > 1:
        message = (
            f"{path} states no times or frame rate, so {DEFAULT_FPS:g} frames a second is assumed. Set it with --fps."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    return DEFAULT_FPS
