"""Landmarks on scans: a JSON object from names to places, or a list with one such object for each scan.

    {"nose": [0.01, 1.62, 0.11], "left_wrist": 4021, "right_wrist": null}

A place is a point in the scan's own coordinates, the number of one of its vertices, or a pixel
[column, row] of a depth image. Null leaves a landmark out.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import MAX_MAGNITUDE, read_json

Place = int | tuple[float, ...]
Landmarks = dict[str, Place]


def read_landmarks(path: str | Path, scans: int) -> list[Landmarks]:
    """The landmarks of each scan. A single object serves them all."""
    document = read_json(path)
    frames = document if isinstance(document, list) else [document]
    if not all(isinstance(frame, dict) for frame in frames):
        raise InputError(f'{path} is not a landmark file. Write an object such as {{"nose": [0.0, 1.6, 0.1], ...}}.')
    if isinstance(document, list) and len(frames) != scans:
        raise InputError(f"{path} lists landmarks for {len(frames)} scans, and there are {scans}. Give one for each.")
    landmarks = [
        {name.strip().lower(): _place(value, name, path) for name, value in frame.items() if value is not None}
        for frame in frames
    ]
    return landmarks if isinstance(document, list) else landmarks * scans


def locate(
    landmarks: Landmarks, vertices: Float[np.ndarray, "*layout 3"], scan: str | Path
) -> dict[str, Float[np.ndarray, " 3"]]:
    """The landmarks as points. `vertices` is a list, or a depth image's grid of points with NaN in its holes."""
    points = {}
    for name, place in landmarks.items():
        if isinstance(place, tuple) and len(place) == 3:
            points[name] = np.array(place)
            continue
        index = (place,) if isinstance(place, int) else (round(place[1]), round(place[0]))
        if len(index) != vertices.ndim - 1 or not all(0 <= i < n for i, n in zip(index, vertices.shape, strict=False)):
            grid = vertices.ndim == 3
            allowed = (
                f"a pixel within {vertices.shape[1]} x {len(vertices)}" if grid else f"a vertex below {len(vertices):,}"
            )
            raise InputError(
                f"The landmark {name!r} is at {place}, which is not on {scan}. Give [x, y, z] or {allowed}."
            )
        points[name] = vertices[index]
    return {name: point for name, point in points.items() if np.isfinite(point).all()}


def _place(value: object, name: str, path: str | Path) -> Place:
    if type(value) is int or (isinstance(value, float) and value.is_integer()):
        return int(value)
    numbers = value if isinstance(value, list) else []
    if len(numbers) in (2, 3) and all(type(each) in (int, float) and abs(each) < MAX_MAGNITUDE for each in numbers):
        return tuple(map(float, numbers))
    raise InputError(f"{path}: the landmark {name!r} is {str(value)[:40]}. Give [x, y, z], a vertex number or a pixel.")
