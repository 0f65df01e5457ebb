"""Putting back limbs whose left and right a detector has exchanged."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from lightning_fit.formats.keypoints.detections import extent

_GROUPS = (
    *(("shoulder",), ("elbow", "wrist"), ("hip",)),
    ("knee", "ankle", "heel", "big_toe", "small_toe", "foot_tip"),
)
"""Points that detectors exchange together."""
_LEAST_FPS = 7.0
"""Below this rate, a limb may really have changed sides since the last frame."""
_LEAST_ACCELERATION = 0.015
"""In sizes of the person a frame squared."""
_SWITCH_COST, _COST_A_SECOND = 2.0, 1.0
"""Against the logarithm of a squared acceleration: of each exchange's start and end, and of its length."""
_LONGEST_GAP = 0.2  # seconds

Pixels = Float[np.ndarray, "frames points 2"]
Confidence = Float[np.ndarray, "frames points"]


def unswap(
    pixels: Pixels, confidence: Confidence, names: Sequence[str], fps: float
) -> tuple[Pixels, Confidence, Bool[np.ndarray, " frames"]]:
    """The points with the smoothest choice of sides, however long an exchange lasts, and the frames that changed."""
    seen = confidence > 0
    pixels, confidence, changed = pixels.copy(), confidence.copy(), np.zeros(len(pixels), bool)
    size = extent(pixels, seen).clip(min=1e-6)
    for group in _GROUPS if fps >= _LEAST_FPS else ():
        parts = [part for part in group if f"left_{part}" in names and f"right_{part}" in names]
        left, right = ([names.index(f"{side}_{part}") for part in parts] for side in ("left", "right"))
        both = seen[:, left] & seen[:, right]
        frames = np.flatnonzero(both.any(axis=1))
        if len(frames) < 4:
            continue
        # From left to right, so that the person's own travel drops out and an exchange is a change of sign.
        across = np.where(both[..., None], pixels[:, right] - pixels[:, left], np.nan)[frames]
        wrong = frames[_negated(across, frames, size[frames], fps)][:, None]
        for values in (pixels, confidence):
            values[wrong, left + right] = values[wrong, right + left]
        changed[wrong] = True
    return pixels, confidence, changed


def _negated(
    across: Float[np.ndarray, "rows pairs 2"], frames: np.ndarray, size: Float[np.ndarray, " rows"], fps: float
) -> Bool[np.ndarray, " rows"]:
    """The signs that give the least acceleration, by the Viterbi algorithm over those of two rows at a time."""
    gaps, signs = np.diff(frames), np.array([1.0, -1.0])
    ahead = (gaps[1:] / gaps[:-1]).reshape(-1, 1, 1, 1, 1, 1)
    first, second, third = (
        across[k : len(across) - 2 + k, None, None, None] * signs.reshape(np.roll([2, 1, 1, 1, 1], k)) for k in range(3)
    )
    misses = np.ma.masked_invalid(np.linalg.norm(third - second - ahead * (second - first), axis=-1))
    misses = misses.mean(axis=-1).filled(0) / (size[2:] * gaps[1:])[:, None, None, None]
    usual = max(1.5 * float(np.median(misses[:, 0, 0, 0])), _LEAST_ACCELERATION)
    near = np.maximum(gaps[1:], gaps[:-1]) <= max(_LONGEST_GAP * fps, 1)
    switch = _SWITCH_COST * (1 - np.eye(2)) + np.array([0, _COST_A_SECOND / fps])
    costs = near[:, None, None, None] * np.log1p((misses / usual) ** 2) + switch

    total, came_from = switch + np.array([[0], [_COST_A_SECOND / fps]]), []
    for cost in costs:
        paths = total[:, :, None] + cost
        total = paths.min(axis=0)
        came_from.append(paths.argmin(axis=0))
    states = list(np.unravel_index(total.argmin(), total.shape))[::-1]
    for earlier in reversed(came_from):
        states.append(earlier[states[-1], states[-2]])
    return np.array(states[::-1], bool)
