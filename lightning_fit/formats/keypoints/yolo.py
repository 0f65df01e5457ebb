"""Ultralytics YOLO-pose: the text of `save_txt`, and the JSON of `Results.to_json` or `Results.summary`."""

from pathlib import Path
from typing import Any

import numpy as np

from lightning_fit.common.text import parse_numbers
from lightning_fit.formats.keypoints.records import (
    Document,
    Image,
    MalformedError,
    PersonRecord,
    fields,
    identity,
    items,
    numbers,
)

_BOX = 5
"""A line starts with the class and the box."""
_SHAPES = [(points, values) for points in (17, 26, 133) for values in (3, 2)]


def parse_yolo_text(text: str, path: Path) -> Document:
    """One image. A line is the class, the box, the points, and then perhaps a confidence and a track id."""
    people = []
    for number, line in enumerate(text.split("\n"), 1):
        if not (words := line.split()) or words[0].startswith("#"):
            continue
        shape = next((shape for shape in _SHAPES if 0 <= len(words) - _BOX - shape[0] * shape[1] <= 2), None)
        if shape is None:
            cause = "has a box but no keypoints" if len(words) <= _BOX + 2 else f"has {len(words)} values"
            raise MalformedError(f"line {number} {cause}, where YOLO-pose writes a class, a box and 17 keypoints")
        values, end = parse_numbers(words, f"{path}, line {number}"), _BOX + shape[0] * shape[1]
        points = np.ones((shape[0], 3), np.float32)
        points[:, : shape[1]] = values[_BOX:end].reshape(shape)
        people.append(PersonRecord({"body": points}, identity(float(values[-1])) if len(values) > end else None))
    return Document("YOLO-pose", [Image("", people)])


def is_yolo_json(content: list[Any]) -> bool:
    """Whether a JSON list holds detections, or frames of them, whose keypoints are lists under `x` and `y`."""
    first = next((entry for entry in content if entry), None)
    first = first[0] if isinstance(first, list) else first
    points = fields(first, "a detection").get("keypoints") if isinstance(first, dict) else None
    return isinstance(points, dict) and isinstance(fields(points, "'keypoints'").get("x"), list)


def parse_yolo_json(content: list[Any]) -> Document:
    """One image's detections, or a list of such lists."""
    if any(isinstance(entry, dict) for entry in content):
        return Document("YOLO-pose", [Image("", [_person(entry) for entry in content])])
    frames = [[_person(entry) for entry in items(frame, "a frame")] for frame in content]
    return Document("YOLO-pose", [Image(str(number), people) for number, people in enumerate(frames)])


def _person(entry: object) -> PersonRecord:
    detection = fields(entry, "a detection")
    points = fields(detection.get("keypoints"), "'keypoints'")
    x = items(points.get("x"), "'x'")
    values = numbers([x, points.get("y"), points.get("visible", [1] * len(x))], "'keypoints'")
    if values.ndim != 2:
        raise MalformedError("'keypoints' does not hold one list each for x, y and visible")
    return PersonRecord({"body": values.T}, identity(detection.get("track_id")))
