"""Pairs of markers whose labels are exchanged in some frames, as happens when they pass close to one another."""

import numpy as np
from jaxtyping import Int

from lightning_fit.fitting.points.subject import BodyPoints, Positions
from lightning_fit.problem.state import BodyState

Swaps = dict[tuple[int, int], Int[np.ndarray, " frames"]]
"""The frames in which two columns hold each other's marker."""

_ASTRAY = 0.06  # metres from its own place on the body
_NEARER = 0.5


def find_swaps(points: BodyPoints, state: BodyState, positions: Positions, least_frames: int = 1) -> Swaps:
    """Markers that are both far from their own places on a fitted body, and much nearer to each other's.

    A pair counts if that lasts for `least_frames` in a row.
    """
    on_skin = {column for group in points.groups if group.on_skin for column in group.columns}
    columns, errors = np.array(points.columns), points.distances(state, positions)
    astray = (errors > _ASTRAY) & np.isin(columns, list(on_skin))
    found: dict[tuple[int, int], list[int]] = {}
    for frame in np.flatnonzero(astray.sum(axis=1) > 1).tolist():
        rows = np.flatnonzero(astray[frame])
        places = points.places(state.take(slice(frame, frame + 1)))[0, rows]
        ratios = np.linalg.norm(positions[frame, columns[rows], None] - places, axis=-1) / errors[frame, rows, None]
        ratios = np.maximum(ratios, ratios.T)
        for first, second in enumerate(partners := ratios.argmin(axis=1)):
            if first < second and partners[second] == first and ratios[first, second] < _NEARER:
                found.setdefault((int(columns[rows[first]]), int(columns[rows[second]])), []).append(frame)
    return {
        pair: np.array(frames)
        for pair, frames in found.items()
        if _longest_run(frames) >= min(least_frames, state.frames)
    }


def _longest_run(frames: list[int]) -> int:
    return int(np.unique(np.array(frames) - np.arange(len(frames)), return_counts=True)[1].max())


def swapped(positions: Positions, swaps: Swaps) -> Positions:
    mended = positions.copy()
    for (first, second), frames in swaps.items():
        mended[frames, first], mended[frames, second] = positions[frames, second], positions[frames, first]
    return mended
