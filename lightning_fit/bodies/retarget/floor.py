"""Keeping a body on the floor: neither through it, nor hovering while it should stand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.special import expit, softmax

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion

_STILL = 0.5
"""Metres a second below which the lowest point is taken to rest on something."""
_UNEVEN = 0.05
"""A resting point this close to the floor is on it; a higher one is on a step or a chair."""
_CAPTURE_ERROR = 0.2
"""How far below the floor a foot may stray in capture from video, or with a loose marker."""
_FLESH = 0.03
"""The least distance from a joint to the skin."""
_SMOOTHING_SECONDS = 0.1
_CHUNK = 4096


class _Clearance(NamedTuple):
    height: Float[np.ndarray, " frames"]
    resting: Bool[np.ndarray, " frames"]


def sole_vertices(body: BodyModel) -> Int[np.ndarray, " points"]:
    """Of each foot: the lowest vertex in each fifth of its length, on its inner and on its outer half."""
    template = body.data.template
    ids = []
    for side in (1, -1):
        foot = np.flatnonzero((template[:, 1] < template[:, 1].min() + 0.03) & (side * template[:, 0] > 0))
        x, y, z = template[foot].T
        cells = 2 * np.digitize(z, np.linspace(z.min(), z.max(), 6)[1:-1]) + (x > np.median(x))
        ids += [foot[cells == cell][y[cells == cell].argmin()] for cell in np.unique(cells)]
    return np.array(ids)


def ground(body: BodyModel, motions: Sequence[Motion]) -> list[Motion]:
    """Shift motions that share one floor onto y = 0, smoothly enough to add no jitter. Jumps and climbs are kept."""
    clearances = [_clearance(support_points(body, motion), motion.fps) for motion in motions]
    levels = np.array([_floor_level(clearance) for clearance in clearances])
    # A take spent wholly on a ladder has no floor of its own.
    levels = np.where(
        np.abs(levels - np.median(levels)) < 2 * _UNEVEN, levels, np.percentile(levels, 50, method="lower")
    )
    grounded = []
    for motion, clearance, level in zip(motions, clearances, levels, strict=True):
        translation = motion.translation.copy()
        translation[:, 1] += _lift(clearance, level, motion.fps)
        grounded.append(replace(motion, translation=translation))
    return grounded


def plant(body: BodyModel, motion: Motion) -> Motion:
    """Ground a motion, and also move it over the floor so that whatever touches the floor stays put."""
    points = support_points(body, motion)
    clearance = _clearance(points, motion.fps)
    lift = _lift(clearance, _floor_level(clearance), motion.fps)
    heights = points[..., 1] + lift[:, None]
    weights = softmax(-heights / 0.005, axis=1) * expit((0.03 - heights.min(axis=1, keepdims=True)) / 0.01)
    slip = np.vecmat((weights[1:] + weights[:-1]) / 2, np.diff(points, axis=0)) * [1, 0, 1]
    slip = gaussian_filter1d(slip, _SMOOTHING_SECONDS * motion.fps, axis=0, mode="nearest")
    translation = motion.translation.copy()
    translation[1:] -= np.cumsum(slip, axis=0)
    translation[:, 1] += lift
    return replace(motion, translation=translation)


def support_points(body: BodyModel, motion: Motion) -> Float[np.ndarray, "frames points 3"]:
    """What may touch the floor: the soles, and the skin under each joint of someone who kneels, sits or lies."""
    soles, chunks = body.select(sole_vertices(body)), []
    others = [joint for joint, name in enumerate(BODY_JOINTS) if not name.endswith("foot")]
    for start in range(0, len(motion), _CHUNK):
        posed = body.play(motion, slice(start, start + _CHUNK))
        joints = posed.joints[:, others].numpy(force=True) - [0, _FLESH, 0]
        chunks.append(np.concatenate([posed.points(soles).numpy(force=True), joints], axis=1))
    return np.concatenate(chunks)


def _clearance(points: Float[np.ndarray, "frames points 3"], fps: float) -> _Clearance:
    frames, lowest = np.arange(len(points)), points[..., 1].argmin(axis=1)
    step = max(round(fps / 30), 1)
    before, after = np.maximum(frames - step, 0), np.minimum(frames + step, len(points) - 1)
    moves = [np.linalg.norm(points[other, lowest] - points[frames, lowest], axis=-1) for other in (before, after)]
    speed = np.where(before == frames, moves[1], np.where(after == frames, moves[0], np.minimum(*moves)))
    return _Clearance(points[frames, lowest, 1], speed * fps / step < _STILL)


def _floor_level(clearance: _Clearance) -> float:
    """Where the body mostly rests, if anything lower can be a capture error. Otherwise the lowest place it rests."""
    heights = clearance.height[clearance.resting] if clearance.resting.any() else clearance.height
    lowest, usual = np.percentile(heights, [3, 50])
    if usual - lowest < _CAPTURE_ERROR and np.mean(np.abs(heights - usual) < _UNEVEN) > 0.5:
        return float(usual)
    return float(np.median(heights[heights <= lowest + _UNEVEN]))


def _lift(clearance: _Clearance, level: float, fps: float) -> Float[np.ndarray, " frames"]:
    height, frames = clearance.height, np.arange(len(clearance.height))
    touching = clearance.resting & (height < level + _UNEVEN)
    lift = np.interp(frames, frames[touching], -height[touching]) if touching.any() else np.full(len(frames), -level)
    width = _SMOOTHING_SECONDS * fps
    lift = gaussian_filter1d(lift, width, mode="nearest")
    sunk = maximum_filter1d(np.maximum(-height - lift, 0), round(width) | 1, mode="nearest")
    return lift + gaussian_filter1d(sunk, width, mode="nearest")
