"""A video's keypoints, masks and flow: read from the user's files, and checked against the video."""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.datasets.base import spread
from lightning_fit.fitting.inputs import PersonSpec
from lightning_fit.fitting.video.people import LEAST_CONFIDENCE, VideoPerson
from lightning_fit.formats.flow import read_flow
from lightning_fit.formats.keypoints.detections import Detections
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.keypoints.tracking import choose_person, every_person
from lightning_fit.formats.masks import read_mask
from lightning_fit.formats.video import IMAGE_SUFFIXES, Video

_BEYOND, _MOST_BEYOND = 0.02, 0.3
"""Keypoints are of another video if this share of them lies further outside the picture than that share of its size."""
_LEAST_ON_MASK = 0.3
_FLAT_LISTS = ("AlphaPose", "COCO results")


def read_people(path: Path, video: Video, layout: str | None, wanted: PersonSpec) -> list[VideoPerson]:
    """Those of the `wanted` people of a keypoint file who have enough points to be fitted."""
    detections = read_keypoints(path, layout, image_size=video.size, independent=False)
    first = _first_frame(detections, video)
    people = []
    for track in every_person(detections, video.fps) if wanted == "all" else [choose_person(detections, wanted)]:
        confidence = track.confidence * (track.confidence >= LEAST_CONFIDENCE)
        places = track.points[confidence > 0] / video.size
        if len(places) and (np.abs(places - 0.5) > 0.5 + _BEYOND).any(axis=1).mean() > _MOST_BEYOND:
            reach = "{:.0f} x {:.0f}".format(*places.max(axis=0) * video.size)
            raise InputError(
                f"The keypoints in {path} reach to {reach}, but {video.path} is {video.size[0]} x {video.size[1]} when "
                "upright. Detect them on this video, at its own size and the same way up."
            )
        people.append(VideoPerson(track.person, first + track.start, detections.names, track.points, confidence))
    return [person.trimmed() for person in people if person.seen.any()]


def check_masks(masks: Sequence[Path], person: VideoPerson, video: Video, source: object) -> None:
    """Keypoints of a resized copy of the video, or inverted masks, would otherwise give a wrong fit in silence."""
    rows, shares = np.flatnonzero(person.seen), []
    for row in rows[spread(len(rows), 8)]:
        points = person.pixels[row, person.confidence[row] > 0]
        x, y = points.round().clip(0, np.subtract(video.size, 1)).astype(int).T
        shares.append(read_sized(read_mask, masks[person.start + row], video)[y, x].mean())
    if max(shares) < _LEAST_ON_MASK:
        raise InputError(
            f"The keypoints of {source} do not lie on the masks in {masks[0].parent}. Make both from this "
            "video at its own size, with the person white and the rest black."
        )


def mask_files(folder: Path, video: Video) -> tuple[Path, ...]:
    files = _files(folder, IMAGE_SUFFIXES)
    if len(files) != len(video):
        raise InputError(
            f"{folder} holds {len(files):,} masks, but {video.path} has {len(video):,} frames. Give one PNG a frame."
        )
    read_sized(read_mask, files[0], video)
    return files


def flow_files(folder: Path, video: Video) -> tuple[Path, ...]:
    files = _files(folder, (".flo",))
    if len(files) not in (len(video) - 1, len(video)):
        raise InputError(
            f"{folder} holds {len(files):,} .flo files, but {video.path} has {len(video):,} frames. "
            "Give the flow from each frame to the next."
        )
    if files:
        read_sized(read_flow, files[0], video)
    return files


def _files(folder: Path, suffixes: tuple[str, ...]) -> tuple[Path, ...]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give one that holds a {suffixes[0]} file for each frame.")
    files = (file for file in folder.iterdir() if file.suffix.lower() in suffixes and not file.name.startswith("."))
    return tuple(sorted(files, key=natural_key))


def read_sized(read: Callable[[Path], np.ndarray], path: Path, video: Video) -> np.ndarray:
    values = read(path)
    if values.shape[1::-1] != video.size:
        raise InputError(
            f"{path} is {values.shape[1]} x {values.shape[0]}, but {video.path} is {video.size[0]} x {video.size[1]} "
            "when upright. Export it at the video's size, and the same way up."
        )
    return values


def _first_frame(detections: Detections, video: Video) -> int:
    """Where the file's frames start in the video. A flat list of detections cannot mention an empty frame."""
    names = detections.frame_names
    if len(names) == len(video):
        return 0
    if detections.format in _FLAT_LISTS and names[0].isdecimal() and names[-1].isdecimal():
        first, last = int(names[0]), int(names[-1])
        if last < len(video) and last - first + 1 == len(names):
            message = f"{detections.path} is taken to cover frames {first} to {last} of {len(video):,}, counted from 0."
            warnings.warn(message, InputWarning, stacklevel=2)
            return first
    raise InputError(
        f"{detections.path} has keypoints for {len(names):,} frames, but {video.path} has {len(video):,}. "
        "Run the detector on every frame of this video."
    )
