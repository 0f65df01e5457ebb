"""OpenPose's JSON, one file per frame, and AlphaPose's two imitations of it."""

from typing import Any

from lightning_fit.formats.keypoints.records import Document, Image, PersonRecord, fields, identity, items, triples

# Newest spelling first. Version 1.0 has no "_2d", 0.1 says "body_parts", and AlphaPose's "cmu" form says "joints".
_KEYS = {
    "body": ("pose_keypoints_2d", "pose_keypoints", "body_parts", "joints"),
    "left_hand": ("hand_left_keypoints_2d", "hand_left_keypoints"),
    "right_hand": ("hand_right_keypoints_2d", "hand_right_keypoints"),
    "face": ("face_keypoints_2d", "face_keypoints"),
}


def is_frame(value: object) -> bool:
    """Whether a JSON value is one OpenPose frame."""
    return isinstance(value, dict) and any(key.strip().lower() in ("people", "bodies") for key in value)


def parse_openpose(content: dict[str, Any] | list[Any]) -> Document:
    """One frame, a list of frames, or frames keyed by image name."""
    if is_frame(content):
        frames = [("", content)]
    elif isinstance(content, dict):
        frames = list(content.items())
    else:
        frames = [(str(number), frame) for number, frame in enumerate(content)]
    return Document("OpenPose", [Image(name, _people(fields(frame, f"frame {name}"))) for name, frame in frames])


def _people(frame: dict[str, Any]) -> list[PersonRecord]:
    people = []
    for entry in items(frame.get("people", frame.get("bodies")), "'people'"):
        person = fields(entry, "an entry of 'people'")
        parts = {}
        for part, keys in _KEYS.items():
            if key := next((key for key in keys if person.get(key)), None):
                parts[part] = triples(person[key], f"'{key}'")
        people.append(PersonRecord(parts, identity(person.get("person_id"))))
    return people
