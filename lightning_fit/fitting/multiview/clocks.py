"""The clock offsets of calibrated cameras: the lags at which their rays to a moving person meet best."""

import math
from functools import cache

import numpy as np
from jaxtyping import Float
from scipy.optimize import least_squares

from lightning_fit.fitting.multiview.agreement import MIN_SHARED, POOR, WORST, LimbProportions, Rays, masked_mean, meet
from lightning_fit.fitting.multiview.matching import Crowd, camera_pairs
from lightning_fit.geometry.cameras import Camera

_FRAMES = 150
_LEAST_OFFSET = 0.4
"""Frames. Real detections of synchronised cameras give up to 0.3."""


def clock_offsets(
    cameras: Camera, crowd: Crowd, proportions: LimbProportions, most: int
) -> Float[np.ndarray, " views"]:
    """In frames, against the largest group of cameras that agree. Zero where the motion does not show an offset."""
    views, most = len(cameras), min(most, len(crowd.seen) // 3)
    if most < 2:
        return np.zeros(views)
    rays = [Rays.of(cameras[view], crowd, view) for view in range(views)]
    # Each pair gives a difference of two offsets. A weak regulariser fixes their common shift.
    rows, lags = [1e-4 * np.eye(views)], [np.zeros(views)]
    for a, b in camera_pairs(views):
        lag, weight = _lag(rays[a], rays[b], proportions, most)
        rows.append(weight * (np.eye(views)[[b]] - np.eye(views)[[a]]))
        lags.append(np.array([weight * lag]))
    system, target = np.concatenate(rows), np.concatenate(lags)
    start = np.linalg.lstsq(system, target)[0]
    offsets = least_squares(lambda x: system @ x - target, start, lambda _: system, loss="cauchy", f_scale=0.2).x
    timed = np.count_nonzero(system[views:], axis=0) > 0
    agreeing = (np.abs(offsets[:, None] - offsets) < _LEAST_OFFSET) & timed & timed[:, None]
    if not timed.any():
        return np.zeros(views)
    # The reference is the largest group that agrees. A tie goes to the one nearest the median, then to the first.
    group = agreeing[np.argmax(agreeing.sum(axis=1) - 1e-6 * np.abs(offsets - np.median(offsets[timed])).round(2))]
    offsets = np.where(timed & ~group, offsets - offsets[group].mean(), 0)
    whole = np.abs(offsets - offsets.round()) < _LEAST_OFFSET / 2
    return np.where(whole, offsets.round(), offsets) * (np.abs(offsets) >= _LEAST_OFFSET) + 0.0


def _lag(a: Rays, b: Rays, proportions: LimbProportions, most: int) -> tuple[float, float]:
    """By how many frames `b` is later than `a`, and how clear that is, from 0 to 1.

    Each point's median error is taken out, so an imperfect calibration or a detector's bias does not move the answer.
    """
    count = len(a.seen)
    present = np.flatnonzero(a.seen[:, 0].any(axis=-1))
    frames = present[:: max(math.ceil(len(present) / _FRAMES), 1)]

    @cache
    def spread(lag: int) -> float:
        inside = frames[(frames + lag >= 0) & (frames + lag < count)]
        gaps, limbs, _ = meet(a.people((inside, slice(1))), b.people((inside + lag,)), proportions)
        found = np.isfinite(gaps)
        misses = np.where(found.sum(-1) >= MIN_SHARED, masked_mean(np.abs(gaps), found, -1), np.inf)
        kept = np.flatnonzero(np.isfinite(misses).any(axis=1))
        if len(kept) < 6:
            return math.inf
        errors = np.concatenate([gaps, limbs], axis=-1)[kept, misses[kept].argmin(axis=1)]
        errors = errors[:, np.isfinite(errors).any(axis=0)]
        deviations = np.abs(errors - np.nanmedian(errors, axis=0)).clip(max=WORST / 2)
        return float(np.nanmean(deviations)) * len(kept) / (len(kept) - 1)

    tried = [max(-most, min(lag, most)) for lag in (-12, -8, 0, 8, 12)]
    if not spread(0) <= min(spread(-1), spread(1), POOR / 5, 0.7 * spread(tried[1]), 0.7 * spread(tried[3])):
        # Far from zero, every third lag is enough to bracket the minimum.
        tried = [lag for lag in range(-most, most + 1) if abs(lag) < 6 or lag % 3 == 0]
    # Long lags are penalised, since a periodic gait also matches itself one stride later.
    best = min(tried, key=lambda lag: spread(lag) * (1 + 0.25 * abs(lag) / most))
    best = min(range(max(best - 2, -most), min(best + 2, most) + 1), key=spread)
    usual = np.median([spread(lag) for lag in tried])
    before, at, after = (spread(best + step) ** 2 for step in (-1, 0, 1))
    clarity = 1 - spread(best) / usual if 0 < usual < math.inf else 0.0
    chance = 1 / math.sqrt(max(len(frames) - abs(best), 1))
    if not (clarity > 0.05 + chance and at <= min(before, after) and 2 * at < before + after < math.inf):
        return 0.0, 0.0
    if spread(best) > POOR / 2 or (abs(best) > 1 and spread(best) > (1 - chance / 2) * spread(0)):
        return 0.0, 0.0
    return best + (before - after) / (2 * (before + after - 2 * at)), float(clarity)
