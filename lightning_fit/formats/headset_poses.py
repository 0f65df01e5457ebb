"""Poses as headsets report them, and the same poses in the body's joint frames.

OpenXR is right-handed with X right, Y up and -Z ahead, which makes it a library world as it stands. Other engines
name those three directions differently, in the world and on each device alike. A joint's frame is the world's when
the body is in a T pose, palms down, facing +Z with its left at +X. The devices' frames, in OpenXR's terms:

    view    looks along -Z, with +Y up; it lies between the eyes
    wrist   the hand-tracking joint: -Z towards the fingers, +Y out of the back of the hand
    grip    a controller: -Z through the fist towards the thumb; +X out of the left palm, and into the right
    aim     a controller's pointer: -Z the way the hand points, +Y on the side of the thumb
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import MAX_MAGNITUDE

Axes = Literal["openxr", "unity", "unreal", "ros", "z-up"]
Hands = Literal["wrist", "grip", "aim"]
Pose = Sequence[float] | Float[np.ndarray, " 7"]
"""x, y, z, then the quaternion's x, y, z, w."""

DEVICES = ("head", "left", "right")
DEVICE_NAMES = ("the head", "the left hand", "the right hand")

_X, _Y, _Z = np.eye(3)
OPENXR_FROM: dict[str, Float[np.ndarray, "3 3"]] = {
    "openxr": np.array([_X, _Y, _Z]),
    "unity": np.array([_X, _Y, -_Z]),
    "unreal": np.array([_Y, _Z, -_X]),
    "ros": np.array([-_Y, _Z, -_X]),
    "z-up": np.array([_X, _Z, -_Y]),
}
"""The rows are an engine's right, up and back."""
DEVICE_FROM_JOINT: dict[str, Float[np.ndarray, "3 3 3"]] = {
    "wrist": np.array([[-_X, _Y, -_Z], [_Z, _Y, -_X], [-_Z, _Y, _X]]),
    "grip": np.array([[-_X, _Y, -_Z], [-_Y, -_X, -_Z], [_Y, _X, -_Z]]),
    "aim": np.array([[-_X, _Y, -_Z], [-_Y, _Z, -_X], [_Y, _Z, _X]]),
}
"""For the head and each hand, the rows are the device's axes in its joint's frame."""
DEVICE_OFFSETS: dict[str, Float[np.ndarray, "3 3"]] = {
    "wrist": np.zeros((3, 3)),
    "grip": np.array([[0, 0, 0], [0.075, -0.025, 0], [-0.075, -0.025, 0]]),
    "aim": np.array([[0, 0, 0], [0.1, -0.025, 0.02], [-0.1, -0.025, 0.02]]),
}
"""From a wrist to its device, in the wrist's frame. A grip is in the middle of an adult's fist."""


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
    return from_devices(*device_arrays(head, left, right, fingertips), axes, hands)


def device_arrays(
    head: Pose | None, left: Pose | None, right: Pose | None, fingertips: Float[np.ndarray, "2 5 3"] | None
) -> tuple[Float[np.ndarray, "3 7"], Float[np.ndarray, "2 5 3"]]:
    """A live frame's poses and fingertips, with NaN in place of None."""
    poses, tips = np.full((3, 7), np.nan), np.full((2, 5, 3), np.nan)
    try:
        for device, pose in enumerate((head, left, right)):
            if pose is not None:
                poses[device] = np.asarray(pose, float).reshape(7)
        if fingertips is not None:
            tips[:] = np.asarray(fingertips, float).reshape(2, 5, 3)
    except (TypeError, ValueError):
        raise InputError(
            "A pose is seven numbers (x, y, z, qx, qy, qz, qw) or None, and fingertips have the shape (2, 5, 3)."
        ) from None
    return poses, tips


def is_tracked(poses: Float[np.ndarray, "*frames 3 7"]) -> Bool[np.ndarray, "*frames 3"]:
    """A pose counts as lost if its quaternion is far from unit, or if a hand is at the origin, as engines report it."""
    tracked = (np.abs(poses) < MAX_MAGNITUDE).all(axis=-1) & is_unit(poses[..., 3:].clip(-2, 2))
    tracked[..., 1:] &= poses[..., 1:, :3].any(axis=-1)
    return tracked


def change_axes(
    poses: Float[np.ndarray, "*batch 7"], matrix: Float[np.ndarray, "3 3"]
) -> Float[np.ndarray, "*batch 7"]:
    """The same poses with the axes of the world and of each device renamed. A mirror reverses the sense of a turn."""
    turns = np.linalg.det(matrix).round() * poses[..., 3:6] @ matrix.T
    return np.concatenate([poses[..., :3] @ matrix.T, turns, poses[..., 6:]], axis=-1)


def from_devices(
    poses: Float[np.ndarray, "*frames 3 7"], fingertips: Float[np.ndarray, "*frames 2 5 3"], axes: Axes, hands: Hands
) -> HeadsetFrame:
    """Poses and fingertips as devices report them, in metres, as the body's joints."""
    check_conventions(axes, hands)
    tracked, matrix = is_tracked(poses), OPENXR_FROM[axes]
    poses = change_axes(np.where(tracked[..., None], poses, 0), matrix)

    orientations = np.full((*tracked.shape, 3, 3), np.nan)
    if tracked.any():
        orientations[tracked] = Rotation.from_quat(poses[tracked][:, 3:]).as_matrix()
    orientations = orientations @ DEVICE_FROM_JOINT[hands]
    positions = poses[..., :3] - np.matvec(orientations, DEVICE_OFFSETS[hands])
    seen = tracked[..., 1:, None] & fingertips.any(axis=-1) & (np.abs(fingertips) < MAX_MAGNITUDE).all(axis=-1)
    fingertips = np.where(seen[..., None], fingertips, np.nan) @ matrix.T
    return HeadsetFrame(
        positions.astype(np.float32), orientations.astype(np.float32), tracked, fingertips.astype(np.float32)
    )


def to_devices(
    frames: HeadsetFrame, axes: Axes, hands: Hands
) -> tuple[Float[np.ndarray, "*frames 3 7"], Float[np.ndarray, "*frames 2 5 3"]]:
    """The poses and fingertips that a device would report: the inverse of `from_devices`."""
    check_conventions(axes, hands)
    tracked, poses = frames.tracked, np.full((*frames.tracked.shape, 7), np.nan)
    if tracked.any():
        positions = frames.positions + np.matvec(frames.orientations, DEVICE_OFFSETS[hands])
        rotations = Rotation.from_matrix((frames.orientations @ DEVICE_FROM_JOINT[hands].mT)[tracked])
        poses[tracked] = np.hstack([positions[tracked], rotations.as_quat(canonical=True)])
    return change_axes(poses, OPENXR_FROM[axes].T), frames.fingertips @ OPENXR_FROM[axes]


def is_unit(quaternions: Float[np.ndarray, "*batch 4"]) -> Bool[np.ndarray, " *batch"]:
    """Within what rounding to one or two decimals can do."""
    return np.abs(np.linalg.norm(quaternions, axis=-1) - 1) < 0.1


def check_conventions(axes: str, hands: str, *also: str) -> None:
    """Refuse a name that is no convention, nor one of `also`."""
    for name, value, choices in (("axes", axes, get_args(Axes)), ("hands", hands, get_args(Hands))):
        if value not in (*also, *choices):
            raise InputError(f"'{value}' is not a choice for {name}. Use one of {', '.join([*also, *choices])}.")
