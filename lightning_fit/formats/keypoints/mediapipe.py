"""MediaPipe Pose. It has no file format of its own, so this reads the ways in which people dump its landmarks.

A file is one pose or a list of frames. A frame is a pose, a list of poses, null, or an object that holds one of
these. A pose is a list of landmarks, each a list of numbers or an object with `x`, `y` and `visibility`.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from lightning_fit.formats.keypoints.records import (
    Document,
    Image,
    MalformedError,
    PersonRecord,
    Points,
    fields,
    items,
    numbers,
)

LANDMARK_KEYS = ("pose_landmarks", "poselandmarks", "landmarks", "landmark", "keypoints")

_UNNAMED = {17: "a bare list of 17 points may be in COCO's order or in Human3.6M's, which is not supported"}


def parse_mediapipe(content: dict[str, Any] | list[Any]) -> Document:
    """Bare lists of points in any other layout are read the same way."""
    frames = _unwrap(content)
    if frames and _is_landmark(frames[0]):
        frames = [frames]
    poses = [[_pose(pose) for pose in _poses(frame)] for frame in frames]
    has_depth = any(_is_depth(pose[:, 2]) for frame in poses for pose in frame if pose.shape[1] == 3)
    images = [
        Image(
            str(number) if len(poses) > 1 else "", [PersonRecord({"body": _points(pose, has_depth)}) for pose in frame]
        )
        for number, frame in enumerate(poses)
    ]
    return Document("MediaPipe", images, ambiguous=_UNNAMED)


def _unwrap(value: object) -> list[Any]:
    if not isinstance(value, dict):
        return items(value, "a frame")
    frame = fields(value, "a frame")
    key = next((key for key in (*LANDMARK_KEYS, "frames") if key in frame), None)
    if key is None:
        raise MalformedError("a frame has no 'pose_landmarks' or 'landmarks'")
    return _unwrap(frame[key])


def _is_landmark(value: object) -> bool:
    if isinstance(value, dict):
        return "x" in fields(value, "a landmark")
    return isinstance(value, list) and bool(value) and not isinstance(value[0], list | dict)


def _poses(frame: object) -> list[list[Any]]:
    content = _unwrap(frame)
    poses = [content] if content and _is_landmark(content[0]) else [_unwrap(pose) for pose in content]
    return [pose for pose in poses if pose]


def _pose(landmarks: list[Any]) -> Points:
    """Rows of two to five numbers: x, y, then a third, then visibility and presence."""
    if isinstance(landmarks[0], dict):
        named = [fields(landmark, "a landmark") for landmark in landmarks]
        landmarks = [
            [point.get("x"), point.get("y"), 0, point.get("visibility", point.get("score"))] for point in named
        ]
        if all(row[3] is None for row in landmarks):
            landmarks = [row[:2] for row in landmarks]
    pose = numbers(landmarks, "a pose")
    if pose.ndim != 2 or not 2 <= pose.shape[1] <= 5:
        raise MalformedError("a pose is not a list of landmarks with x and y")
    return pose


def _is_depth(third: Float[np.ndarray, " points"]) -> bool:
    """A depth lies on both sides of zero. A confidence is positive or -1, and MediaPipe's is at most 1."""
    return bool(((third < 0) & (third != -1)).any() or (len(third) == 33 and (third > 1).any()))


def _points(pose: Points, has_depth: bool) -> Points:
    columns = pose.shape[1]
    unrated = columns == 2 or (columns == 3 and has_depth)
    confidence = np.ones(len(pose), np.float32) if unrated else pose[:, min(columns - 1, 3)]
    return np.column_stack([pose[:, :2], confidence])
