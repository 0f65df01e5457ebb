"""Named 2D points of everyone in a recording, whatever the file they came from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Detections:
    """One row for each person in each frame. A missing point is at (0, 0) with confidence 0."""

    path: Path
    format: str
    layout: str
    names: tuple[str, ...]
    points: Float[np.ndarray, "rows points 2"]
    """Pixels from the top left."""
    confidence: Float[np.ndarray, "rows points"]
    """From 0 to 1."""
    frame: Int[np.ndarray, " rows"]
    """Each row's place in `frame_names`, in rising order."""
    frame_names: tuple[str, ...]
    """Every frame from first to last, the empty ones included, by its number or else its file name."""
    identity: Int[np.ndarray, " rows"]
    """The file's own id for each row: a track, an annotation, or -1."""
    independent: bool
    """The frames are unrelated photographs, not a video."""
    annotated: bool
    """The rows are labels, and `identity` holds their annotation ids."""
    image_size: tuple[int, int] | None = None
    """Width and height, where the file states them."""


def extent(
    points: Float[np.ndarray, "*rows points 2"], seen: Bool[np.ndarray, "*rows points"]
) -> Float[np.ndarray, "*rows"]:
    """A person's size: the longer side of the box around the seen points, or 0 where there is none."""
    high = np.where(seen[..., None], points, -np.inf).max(axis=-2)
    low = np.where(seen[..., None], points, np.inf).min(axis=-2)
    return np.asarray((high - low).max(axis=-1).clip(min=0), dtype=np.float32)
