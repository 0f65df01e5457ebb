"""COCO annotations, COCO results, and AlphaPose's results, which follow COCO's."""

from collections import defaultdict
from typing import Any

from lightning_fit.formats.keypoints.records import (
    Document,
    Image,
    MalformedError,
    PersonRecord,
    fields,
    identity,
    items,
    label,
    triples,
)


def parse_annotations(content: dict[str, Any]) -> Document:
    """Every person with a labelled point, in the file's order. Hidden points count as much as visible ones."""
    categories = [fields(entry, "a category") for entry in items(content.get("categories"), "'categories'")]
    layouts = {
        tuple(map(str, items(category["keypoints"], "a category's 'keypoints'")))
        for category in categories
        if category.get("keypoints")
    }
    if len(layouts) > 1:
        raise MalformedError("its categories name different keypoints, so not all of them are people")
    listed = [fields(entry, "an image") for entry in items(content.get("images"), "'images'")]
    file_names = {label(image.get("id")): str(image["file_name"]) for image in listed if "file_name" in image}
    images = []
    for entry in items(content["annotations"], "'annotations'"):
        annotation = fields(entry, "an annotation")
        number = identity(annotation.get("id"))
        if number is None:
            raise MalformedError("an annotation has no whole number as its 'id'")
        points = triples(annotation.get("keypoints"), f"'keypoints' of annotation {number}")
        points[:, 2] = points[:, 2] > 0
        if points[:, 2].any() and not identity(annotation.get("iscrowd")):
            image = label(annotation.get("image_id", ""))
            images.append(Image(file_names.get(image, image), [PersonRecord({"body": points}, number)]))
    return Document("COCO annotations", images, names=next(iter(layouts), None), annotated=True)


def parse_results(content: list[Any]) -> Document:
    """A flat list of detections, grouped here by image."""
    people: dict[str, list[PersonRecord]] = defaultdict(list)
    for number, entry in enumerate(content):
        result = fields(entry, f"detection {number}")
        if "image_id" not in result or "keypoints" not in result:
            raise MalformedError(f"detection {number} lacks 'image_id' or 'keypoints'")
        points = triples(result["keypoints"], f"'keypoints' of detection {number}")
        tracked = identity(result.get("idx", result.get("track_id")))
        people[label(result["image_id"])].append(PersonRecord({"body": points}, tracked))
    named_by_file = not all(name.isdecimal() for name in people)
    return Document("AlphaPose" if named_by_file else "COCO results", [Image(*item) for item in people.items()])
