"""Poses as headsets report them, and the same poses in the body's joint frames.

OpenXR is right-handed with X right, Y up and -Z ahead, which makes it a library world as it stands. Unity's world
and poses are OpenXR's with z negated. A joint's frame is the world's when the body is in a T pose, palms down,
facing +Z with its left at +X. The devices' frames, in OpenXR's terms:

    view    looks along -Z, with +Y up; it lies between the eyes
    wrist   the hand-tracking joint: -Z towards the fingers, +Y out of the back of the hand
    grip    a controller: -Z through the fist towards the thumb; +X out of the left palm, and into the right
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import MAX_MAGNITUDE

Axes = Literal["openxr", "unity"]
Hands = Literal["wrist", "grip"]
Pose = Sequence[float] | Float[np.ndarray, " 7"]
"""x, y, z, then the quaternion's x, y, z, w."""

DEVICES = ("head", "left", "right")

_X, _Y, _Z = np.eye(3)
# Each row is one of a device's axes, in its joint's frame.
_DEVICE_FROM_JOINT = {
    "wrist": np.array([[-_X, _Y, -_Z], [_Z, _Y, -_X], [-_Z, _Y, _X]]),
    "grip": np.array([[-_X, _Y, -_Z], [-_Y, -_X, -_Z], [_Y, _X, -_Z]]),
}
# From the joint to the device, in the joint's frame: a grip is in the middle of an adult's fist.
_DEVICE_OFFSETS = {"wrist": np.zeros((3, 3)), "grip": np.array([[0, 0, 0], [0.075, -0.025, 0], [-0.075, -0.025, 0]])}
_MIRRORS = {"openxr": np.ones(7), "unity": np.array([1, 1, -1, -1, -1, 1, 1])}


class HeadsetFrame(NamedTuple):
    """Head, left wrist and right wrist, in library axes. What is not tracked is NaN."""

    positions: Float[np.ndarray, "*frames 3 3"]
    """The head's is the point between the eyes, not the head joint."""
    orientations: Float[np.ndarray, "*frames 3 3 3"]
    """World from joint: the identity in a T pose that faces +Z."""
    tracked: Bool[np.ndarray, "*frames 3"]
    fingertips: Float[np.ndarray, "*frames 2 5 3"]
    """Left then right, thumb first."""


def headset_frame(
    head: Pose | None,
    left: Pose | None = None,
    right: Pose | None = None,
    fingertips: Float[np.ndarray, "2 5 3"] | None = None,
    *,
    axes: Axes = "openxr",
    hands: Hands = "wrist",
) -> HeadsetFrame:
    """One frame from a live device. A pose is None, or holds NaN, when it is not tracked."""
    try:
        poses = [
            np.full(7, np.nan) if pose is None else np.array(pose, float).reshape(7) for pose in (head, left, right)
        ]
        tips = np.full((2, 5, 3), np.nan) if fingertips is None else np.array(fingertips, float).reshape(2, 5, 3)
    except (TypeError, ValueError):
        raise InputError(
            "A pose is seven numbers (x, y, z, qx, qy, qz, qw) or None, and fingertips have the shape (2, 5, 3)."
        ) from None
    return from_devices(np.stack(poses), tips, axes, hands)


def from_devices(
    poses: Float[np.ndarray, "*frames 3 7"], fingertips: Float[np.ndarray, "*frames 2 5 3"], axes: Axes, hands: Hands
) -> HeadsetFrame:
    """A pose counts as lost if its quaternion is far from unit, or if a hand is at the origin, as engines report it."""
    _check_conventions(axes, hands)
    poses, fingertips = poses * _MIRRORS[axes], fingertips * _MIRRORS[axes][:3]
    tracked = (np.abs(poses) < MAX_MAGNITUDE).all(axis=-1)
    poses = np.where(tracked[..., None], poses, 0)
    tracked &= is_unit(poses[..., 3:])
    tracked[..., 1:] &= poses[..., 1:, :3].any(axis=-1)

    orientations = np.full((*tracked.shape, 3, 3), np.nan)
    if tracked.any():
        orientations[tracked] = Rotation.from_quat(poses[tracked][:, 3:]).as_matrix()
    orientations = orientations @ _DEVICE_FROM_JOINT[hands]
    positions = poses[..., :3] - np.matvec(orientations, _DEVICE_OFFSETS[hands])
    seen = tracked[..., 1:, None] & fingertips.any(axis=-1) & (np.abs(fingertips) < MAX_MAGNITUDE).all(axis=-1)
    fingertips = np.where(seen[..., None], fingertips, np.nan)
    return HeadsetFrame(
        positions.astype(np.float32), orientations.astype(np.float32), tracked, fingertips.astype(np.float32)
    )


def to_devices(
    frames: HeadsetFrame, axes: Axes, hands: Hands
) -> tuple[Float[np.ndarray, "*frames 3 7"], Float[np.ndarray, "*frames 2 5 3"]]:
    """The poses and fingertips that a device would report: the inverse of `from_devices`."""
    _check_conventions(axes, hands)
    tracked, poses = frames.tracked, np.full((*frames.tracked.shape, 7), np.nan)
    if tracked.any():
        positions = frames.positions + np.matvec(frames.orientations, _DEVICE_OFFSETS[hands])
        rotations = Rotation.from_matrix((frames.orientations @ _DEVICE_FROM_JOINT[hands].mT)[tracked])
        poses[tracked] = np.hstack([positions[tracked], rotations.as_quat(canonical=True)])
    return poses * _MIRRORS[axes], frames.fingertips * _MIRRORS[axes][:3]


def is_unit(quaternions: Float[np.ndarray, "*batch 4"]) -> Bool[np.ndarray, " *batch"]:
    """Within what rounding to one or two decimals can do."""
    return np.abs(np.linalg.norm(quaternions, axis=-1) - 1) < 0.1


def _check_conventions(axes: str, hands: str) -> None:
    for name, value, choices in (("axes", axes, get_args(Axes)), ("hands", hands, get_args(Hands))):
        if value not in choices:
            raise InputError(f"'{value}' is not a choice for {name}. Use {' or '.join(choices)}.")
