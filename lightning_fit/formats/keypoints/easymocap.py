"""EasyMocap's `annots/CAMERA/FRAME.json`."""

from typing import Any

from lightning_fit.formats.keypoints.records import Document, Image, PersonRecord, fields, identity, items, triples

_KEYS = {"body": "keypoints", "left_hand": "handl2d", "right_hand": "handr2d", "face": "face2d"}


def parse_easymocap(content: dict[str, Any]) -> Document:
    """One frame. `personID` is left out: its detectors write each person's place in the list there."""
    entries = [fields(entry, "an entry of 'annots'") for entry in items(content["annots"], "'annots'")]
    people = [
        PersonRecord({part: triples(entry[key], f"'{key}'") for part, key in _KEYS.items() if entry.get(key)})
        for entry in entries
    ]
    width, height = identity(content.get("width")), identity(content.get("height"))
    return Document("EasyMocap", [Image("", people)], image_size=(width, height) if width and height else None)
