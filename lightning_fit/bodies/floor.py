"""Keeping a body on the floor: neither through it, nor hovering while it should stand."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.spatial.transform import Rotation
from scipy.special import expit, softmax

from lightning_fit.bodies.joints import BODY_JOINTS, HAND_JOINTS
from lightning_fit.bodies.keypoints import FINGERTIPS, keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion

_STILL = 0.5
"""Metres a second below which the lowest point is taken to rest on something."""
_UNEVEN = 0.05
"""A resting point this close to the floor is on it; a higher one is on a step or a chair."""
_CAPTURE_ERROR = 0.2
"""How far below the floor a foot may stray in capture from video, or with a loose marker."""
_GIVE = 0.02
"""How far flesh is pressed in under someone who kneels, sits or lies."""
_WRIST_RADIUS, _FINGER_RADIUS = 0.02, 0.008
_HAND_LENGTH = 0.25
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


def floor_level(points: Float[np.ndarray, "frames points 3"], fps: float) -> float:
    """The height of the floor under a body's `support_points`, from the moments in which the lowest one rests."""
    return _floor_level(_clearance(points, fps))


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
    """What may bear weight: the soles, then the wrists and skin of someone who kneels, sits or lies. Never fingers."""
    soles, skin, chunks = body.select(sole_vertices(body)), body.select(bearing_vertices(body)), []
    wrists = [BODY_JOINTS.index(f"{side}_wrist") for side in ("left", "right")]
    for start in range(0, len(motion), _CHUNK):
        posed = body.play(motion, slice(start, start + _CHUNK))
        parts = (posed.points(soles), 0.0), (posed.joints[:, wrists], -_WRIST_RADIUS), (posed.points(skin), _GIVE)
        chunks.append(
            np.hstack([points.numpy(force=True) + np.array([0, lift, 0], np.float32) for points, lift in parts])
        )
    return np.concatenate(chunks)


def rest_hands(body: BodyModel, motion: Motion) -> Motion:
    """Lay hands that reach through the floor flat upon it: their fingers straighten, and their wrists bend.

    Most captures have no fingers and a poor wrist, so someone who lies or crawls would otherwise claw 10 cm deep.
    """
    poses, names = motion.poses.copy(), body.joint_names
    chunks = [body.play(motion, slice(start, start + _CHUNK)).joints[:, :22] for start in range(0, len(motion), _CHUNK)]
    heights = np.concatenate([chunk[..., 1].numpy(force=True) for chunk in chunks])
    for side in ("left", "right"):
        wrist = names.index(f"{side}_wrist")
        near = np.flatnonzero(heights[:, wrist] < _HAND_LENGTH)
        if not len(near):
            continue
        tips = keypoint_set(body, [name for name in FINGERTIPS if name.startswith(side)])
        fingers = [joint for joint, name in enumerate(names) if name in HAND_JOINTS and name.startswith(side)]
        for step in range(5):
            posed = body.play(replace(motion, poses=poses[near], translation=motion.translation[near], expression=None))
            points = np.hstack([posed.points(tips).numpy(force=True), posed.joints[:, fingers].numpy(force=True)])
            if step == 0:
                depth = _FINGER_RADIUS - points[..., 1].min(axis=1)
                poses[np.ix_(near, np.array(fingers, int))] *= 1 - (depth / 0.04).clip(0, 1)[:, None, None]
                continue
            hand = posed.orientations[:, wrist].numpy(force=True)
            turn = _raising_turn(points, posed.joints[:, wrist].numpy(force=True), back=hand[..., 1])
            turned = Rotation.from_rotvec(poses[near, wrist]) * Rotation.from_rotvec(np.matvec(hand.mT, turn))
            poses[near, wrist] = turned.as_rotvec()
        recorded = Rotation.from_rotvec(motion.poses[:, wrist])
        bend = (recorded.inv() * Rotation.from_rotvec(poses[:, wrist])).as_rotvec()
        bend = gaussian_filter1d(bend, _SMOOTHING_SECONDS / 2 * motion.fps, axis=0, mode="nearest")
        poses[:, wrist] = (recorded * Rotation.from_rotvec(bend)).as_rotvec()
    return replace(motion, poses=poses)


def _raising_turn(
    points: Float[np.ndarray, "frames points 3"],
    pivot: Float[np.ndarray, "frames 3"],
    back: Float[np.ndarray, "frames 3"],
) -> Float[np.ndarray, "frames 3"]:
    """The rotation vector that lifts a hand's deepest point to the floor. One that points down tips to its `back`."""
    reach = points - pivot[:, None]
    length = np.linalg.norm(reach, axis=-1)
    wanted = np.minimum(_FINGER_RADIUS - pivot[:, 1:2], 0) / length
    angles = (np.arcsin(wanted.clip(-1)) - np.arcsin((reach[..., 1] / length).clip(-1, 1))).clip(0)
    deepest = np.vecmat(softmax(angles / 0.05, axis=1), reach / length[..., None])
    axis = np.cross(deepest, np.array([0, 1, 0]) + 0.5 * back)
    return axis / np.maximum(np.linalg.norm(axis, axis=-1, keepdims=True), 1e-6) * angles.max(axis=1, keepdims=True)


def bearing_vertices(body: BodyModel) -> Int[np.ndarray, " points"]:
    """The outermost vertices of the head, the trunk's parts and the limbs', along the axes and the diagonals."""
    template, labels, ids = body.data.template, body.data.part_labels, []
    directions = np.vstack([*product((1, -1), repeat=3), np.eye(3), -np.eye(3)])
    for joint, name in enumerate(BODY_JOINTS):
        members = np.flatnonzero(labels == joint)
        if len(members) and not name.endswith(("wrist", "neck", "collar")):
            ids += members[(template[members] @ directions.T).argmax(axis=0)].tolist()
    return np.unique(ids)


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
