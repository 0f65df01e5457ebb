"""Read a keypoint file, or a folder with one file per frame, whichever tool wrote it."""

import warnings
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.text import read_json, read_text
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.keypoints.coco import parse_annotations, parse_results
from lightning_fit.formats.keypoints.deeplabcut import parse_deeplabcut
from lightning_fit.formats.keypoints.detections import Detections
from lightning_fit.formats.keypoints.easymocap import parse_easymocap
from lightning_fit.formats.keypoints.frames import MAX_FRAMES, timeline
from lightning_fit.formats.keypoints.layout import name_points
from lightning_fit.formats.keypoints.mediapipe import LANDMARK_KEYS, parse_mediapipe
from lightning_fit.formats.keypoints.mmpose import parse_mmpose
from lightning_fit.formats.keypoints.openpose import is_frame, parse_openpose
from lightning_fit.formats.keypoints.records import Document, Image, MalformedError, PersonRecord, fields
from lightning_fit.formats.keypoints.yolo import is_yolo_json, parse_yolo_json, parse_yolo_text

MAX_PIXELS = 1e6
_FACE_COUNTS = (68, 70, 669)
_FORMATS = "OpenPose, COCO, AlphaPose, MMPose, MediaPipe, EasyMocap, YOLO-pose or DeepLabCut"

Rows = Float[np.ndarray, "rows points 3"]


def read_keypoints(
    path: str | Path,
    layout: str | None = None,
    part: Literal["body", "face", "whole"] = "body",
    image_size: tuple[int, int] | None = None,
    independent: bool | None = None,
) -> Detections:
    """Everyone in a recording, with the points in the file's order.

    `part="face"` reads the face's points in place of the body's, and `"whole"` adds to the body's whichever of the
    face and hands OpenPose lists apart. `image_size` (width, height) turns fractions of the image into pixels.
    Images are taken for a video if their names count up evenly, unless `independent` says.
    """
    path = Path(path)
    document = _read_folder(path) if path.is_dir() else _read_file(path)
    if document.annotated:
        places, frame_names = list(range(len(document.images))), tuple(image.name for image in document.images)
        independent = True
    else:
        places, frame_names, numbered = timeline([image.name for image in document.images], path)
        independent = not numbered if independent is None else independent

    found = [(place, person) for place, image in zip(places, document.images, strict=True) for person in image.people]
    found.sort(key=lambda pair: pair[0])
    frame = np.array([place for place, _ in found], dtype=np.int64)
    people = [person for _, person in found]
    rows = _stack(people, part, path)
    broken = _blank_missing(rows)
    keep = np.asarray((rows[..., 2] > 0).any(axis=-1))
    if not keep.any():
        kind = "face" if part == "face" else "body"
        raise InputError(f"{path} has no {kind} keypoints in any frame. Check that the detector found someone.")
    if broken.any():
        frames = list_frames(frame[broken], frame_names)
        message = f"{path}: NaN or out-of-range values in {frames} are treated as missing points."
        warnings.warn(message, InputWarning, stacklevel=2)

    rows = rows[keep]
    if part == "face":
        if rows.shape[1] not in _FACE_COUNTS:
            raise InputError(f"{path} has {rows.shape[1]} face points a person. Export 68, 70 or the dense 669.")
        layout = f"face{rows.shape[1]}"
        names = LAYOUTS[layout]
    else:
        layout, names = name_points(document, rows, layout, path)
        rows, names = rows[:, list(map(bool, names))], tuple(filter(None, names))
        named = rows[..., 2].any(axis=-1)
        rows, keep[keep] = rows[named], named
        if not len(rows):
            raise InputError(f"{path} has no body keypoints in any frame. Check that the detector found someone.")
    if part == "whole":
        rows, names = _with_details(rows, names, [people[place] for place in np.flatnonzero(keep)])
    return Detections(
        path=path,
        format=document.format,
        layout=layout,
        names=names,
        points=_in_pixels(rows, names, document.image_size or image_size, path),
        confidence=rows[..., 2].clip(max=1),
        frame=frame[keep],
        frame_names=frame_names,
        identity=np.array([-1 if person.identity is None else person.identity for person in people])[keep],
        independent=independent,
        annotated=document.annotated,
        image_size=document.image_size,
    )


def _read_file(path: Path) -> Document:
    suffix = path.suffix.lower()
    if suffix in (".h5", ".hdf5"):
        raise InputError(
            f"{path} is an HDF5 file, which is not read. For DeepLabCut, give the CSV that "
            "deeplabcut.analyze_videos_converth5_to_csv makes of it."
        )
    document: Document | None
    try:
        if suffix in (".csv", ".tsv"):
            document = parse_deeplabcut(read_text(path), path)
        elif suffix == ".txt" and not (text := _read_frame_text(path)).lstrip().startswith(("{", "[")):
            document = parse_yolo_text(text, path)
        else:
            document = _parse(read_json(path))
    except MalformedError as error:
        raise InputError(f"{path}: {error}. Export it again from {_FORMATS}.") from None
    if document is None:
        raise InputError(f"{path} holds no keypoints in a known format. Give a file from {_FORMATS}.")
    return document


def _read_frame_text(path: Path) -> str:
    """YOLO's labels mark an image with nobody in it by an empty file."""
    return "" if path.is_file() and path.stat().st_size <= 2 else read_text(path)


def _parse(content: object) -> Document | None:
    if isinstance(content, dict):
        keys = fields(content, "the file")
        if "annotations" in keys:
            return parse_annotations(keys)
        if "annots" in keys:
            return parse_easymocap(keys)
        if "instance_info" in keys:
            return parse_mmpose(keys)
        if is_frame(content) or (content and all(map(is_frame, content.values()))):
            return parse_openpose(content)
        return parse_mediapipe(keys) if keys.keys() & {*LANDMARK_KEYS, "frames"} else None
    if not isinstance(content, list):
        return None
    if is_yolo_json(content):
        return parse_yolo_json(content)
    first = next((entry for entry in content if entry), None)
    if not isinstance(first, dict):
        return parse_mediapipe(content)
    keys = fields(first, "the first entry")
    if is_frame(first):
        return parse_openpose(content)
    if "image_id" in keys:
        return parse_results(content)
    if keys.keys() & {"instances", "keypoint_scores"}:
        return parse_mmpose(content)
    return parse_mediapipe(content) if keys.keys() & {*LANDMARK_KEYS, "x"} else None


def _read_folder(path: Path) -> Document:
    visible = sorted(entry for entry in path.iterdir() if not entry.name.startswith("."))
    plain = [entry for entry in visible if entry.is_file() and entry.name.lower() != "classes.txt"]
    kinds = ([entry for entry in plain if entry.suffix.lower() == suffix] for suffix in (".json", ".txt", ".csv"))
    files = next(filter(None, kinds), [])
    if not files:
        inner = [entry.name for entry in visible if entry.is_dir()]
        if "labels" in inner:  # where YOLO puts them
            return _read_folder(path / "labels")
        remedy = f"Give one of its folders ({', '.join(inner[:6])})." if inner else f"Give files from {_FORMATS}."
        raise InputError(f"{path} holds no .json, .txt or .csv files. {remedy}")
    if len(files) > MAX_FRAMES:
        raise InputError(f"{path} holds more than the limit of {MAX_FRAMES:,} frames. Split the recording.")
    documents = [_read_file(file) for file in files]
    if len(files) == 1:
        return documents[0]

    images = []
    for file, document in zip(files, documents, strict=True):
        if document.annotated or len(document.images) > 1:
            raise InputError(f"{file} is a whole recording, not one frame of {path}. Give one file at a time.")
        images.append(Image(file.name, [person for image in document.images for person in image.people]))
    peopled = [document for document, image in zip(documents, images, strict=True) if image.people] or documents
    if len({(document.format, document.names) for document in peopled}) > 1:
        raise InputError(f"{path} mixes files from different tools or models. Keep each recording in its own folder.")
    return replace(peopled[0], images=images)


def _stack(people: list[PersonRecord], part: str, path: Path) -> Rows:
    arrays = [_face(person) if part == "face" else person.parts.get("body") for person in people]
    counts = sorted({len(array) for array in arrays if array is not None and len(array)})
    if len(counts) > 1:
        raise InputError(
            f"{path} has people with {counts[0]} and with {counts[-1]} points. Keep one layout in each recording."
        )
    rows = np.zeros((len(people), max(counts, default=0), 3), np.float32)
    for row, array in zip(rows, arrays, strict=True):
        if array is not None and len(array):
            row[:] = array
    return rows


def _with_details(rows: Rows, names: tuple[str, ...], people: list[PersonRecord]) -> tuple[Rows, tuple[str, ...]]:
    """The body's points, then those of the face and hands that anyone has. The body's wrists stand for the hands'."""
    for part, layout in (("face", "face70"), ("left_hand", "left_hand21"), ("right_hand", "right_hand21")):
        details = np.zeros((len(people), len(LAYOUTS[layout]), 3), np.float32)
        for row, person in zip(details, people, strict=True):
            if (points := person.parts.get(part)) is not None and len(points) in (len(row), 68 * (part == "face")):
                row[: len(points)] = points
        _blank_missing(details)
        if details.any():
            new = [name not in names for name in LAYOUTS[layout]]
            rows, names = np.concatenate([rows, details[:, new]], axis=1), (*names, *compress(LAYOUTS[layout], new))
    return rows, names


def _face(person: PersonRecord) -> Float[np.ndarray, "points 3"] | None:
    """OpenPose lists the face apart, WholeBody has it inside, and a face detector's file holds nothing else."""
    body = person.parts.get("body")
    if "face" in person.parts or body is None:
        return person.parts.get("face")
    if len(body) == len(LAYOUTS["wholebody133"]):
        return body[23:91]
    return body if len(body) in _FACE_COUNTS else None


def _blank_missing(rows: Rows) -> np.ndarray:
    """Set every missing point to zeros, and say which rows had values that no detector means."""
    broken = ~(np.abs(rows) < MAX_PIXELS).all(axis=-1) & ~(rows[..., 2] <= 0)
    rows[broken | (rows[..., 2] <= 0) | (rows[..., :2] == 0).all(axis=-1)] = 0
    return np.asarray(broken.any(axis=-1))


def _in_pixels(
    rows: Rows, names: tuple[str, ...], image_size: tuple[int, int] | None, path: Path
) -> Float[np.ndarray, "rows points 2"]:
    points, seen = rows[..., :2], rows[..., 2] > 0
    if np.median(np.abs(points[seen]).max(axis=-1)) > 2:
        return points
    if names == LAYOUTS["mediapipe33"] and np.median(np.abs(points[:, 23] + points[:, 24])) < 0.02:
        warnings.warn(
            f"{path} holds MediaPipe's world landmarks, in metres. Their x and y are taken as an image, in which "
            "a pixel is a metre, and their depth is left out. `fit points` fits all three coordinates.",
            InputWarning,
            stacklevel=3,
        )
        return points
    if image_size is None:
        raise InputError(
            f"{path} gives points as fractions of the image, whose proportions it does not state. "
            "Pass --image-size WIDTHxHEIGHT."
        )
    return points * np.asarray(image_size, dtype=np.float32)
