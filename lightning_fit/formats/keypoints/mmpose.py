"""MMPose's predictions, as its inferencer and its demo scripts save them for an image or a video."""

from typing import Any

import numpy as np

from lightning_fit.formats.keypoints.records import (
    Document,
    Image,
    MalformedError,
    PersonRecord,
    fields,
    identity,
    items,
    label,
    numbers,
)


def parse_mmpose(content: dict[str, Any] | list[Any]) -> Document:
    """A list of instances or of frames, alone or under `instance_info` beside the points' names."""
    names = None
    if isinstance(content, dict):
        by_index = fields(content.get("meta_info") or {}, "'meta_info'").get("keypoint_id2name")
        if by_index:
            by_index = fields(by_index, "'keypoint_id2name'")
            names = tuple(str(by_index.get(str(index))) for index in range(len(by_index)))
        content = items(content["instance_info"], "'instance_info'")

    entries = [fields(entry, "an entry") for entry in content]
    if not any("instances" in entry for entry in entries):
        return Document("MMPose", [Image("", [_person(entry) for entry in entries])], names)
    images = []
    for number, frame in enumerate(entries):
        instances = items(frame.get("instances"), "'instances'")
        people = [_person(fields(instance, "an instance")) for instance in instances]
        images.append(Image(label(frame.get("frame_id", number)), people))
    return Document("MMPose", images, names)


def _person(instance: dict[str, Any]) -> PersonRecord:
    points = numbers(instance.get("keypoints"), "'keypoints'")
    if points.ndim != 2 or points.shape[1] != 2:
        raise MalformedError("'keypoints' is not a list of x, y pairs (3D predictions are for `fit points`)")
    scores = numbers(instance.get("keypoint_scores", [1] * len(points)), "'keypoint_scores'")
    if scores.shape != (len(points),):
        raise MalformedError(f"an instance has {len(points)} keypoints but {scores.size} scores")
    return PersonRecord({"body": np.column_stack([points, scores])}, identity(instance.get("track_id")))
