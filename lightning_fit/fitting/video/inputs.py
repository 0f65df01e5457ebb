"""A video's keypoints, masks and flow: read from the user's files, and checked against the video."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.common.progress import with_progress
from lightning_fit.datasets.base import spread
from lightning_fit.datasets.video.crops import KEYPOINTS, MIN_POINTS, by_name
from lightning_fit.datasets.video.masks_and_flow import Shot
from lightning_fit.fitting.keypoints.fit import choose_rows
from lightning_fit.fitting.keypoints.sequence import unswap
from lightning_fit.formats.flow import read_flow
from lightning_fit.formats.keypoints.detections import Detections
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.masks import read_mask
from lightning_fit.formats.video import IMAGE_SUFFIXES, Video

_LEAST_CONFIDENCE = 0.2
_TRUST = 0.75
"""Multiplies a detector's confidence. The network takes a confidence of 1 for exact."""
_BEYOND, _MOST_BEYOND, _LEAST_ON_MASK = 0.02, 0.3, 0.3
_FLAT_LISTS = ("AlphaPose", "COCO results")


class Keypoints(NamedTuple):
    """One person in every frame of the video, in the detector's own layout."""

    points: Float[np.ndarray, "frames named 3"]
    """x, y and confidence."""
    names: tuple[str, ...]
    source: str


@dataclass(frozen=True, eq=False)
class VideoInputs:
    """Whatever has no files is computed later, from the frames."""

    video: Video
    keypoints: Float[np.ndarray, "frames keypoints 3"]
    masks: tuple[Path, ...] = ()
    flows: tuple[Path, ...] = ()

    @staticmethod
    def of(video: Video, keypoints: Keypoints, masks: tuple[Path, ...], flows: tuple[Path, ...]) -> "VideoInputs":
        points = by_name(keypoints.points, keypoints.names)
        pixels, confidence, _ = unswap(points[..., :2], points[..., 2], KEYPOINTS, video.fps)
        inputs = VideoInputs(video, np.dstack([pixels, _TRUST * confidence]), masks, flows)
        if not inputs.seen.any():
            raise InputError(
                f"No person is in view in {video.path}: {keypoints.source} never gives {MIN_POINTS} body points. Use a "
                "video in which someone is large and clear, or give your own detector's with --keypoints."
            )
        if masks:
            inputs._check_agreement(keypoints.source)
        return inputs

    @property
    def seen(self) -> Bool[np.ndarray, " frames"]:
        return (self.keypoints[..., 2] > 0).sum(axis=1) >= MIN_POINTS

    def shots(self) -> Iterator[Shot]:
        for number, _, image in with_progress(self.video, len(self.video), "Adapting"):
            mask = _sized(read_mask, self.masks[number], self.video) * np.uint8(255) if self.masks else None
            flow = _sized(read_flow, self.flows[number], self.video) if number < len(self.flows) else None
            yield Shot(image, self.keypoints[number], mask, flow)

    def _check_agreement(self, source: str) -> None:
        """Keypoints of a resized copy of the video, or inverted masks, would otherwise give a wrong fit in silence."""
        frames, shares = np.flatnonzero(self.seen), []
        for frame in frames[spread(len(frames), 8)]:
            mask, points = _sized(read_mask, self.masks[frame], self.video), self.keypoints[frame]
            x, y = points[points[:, 2] > 0, :2].round().clip(0, np.subtract(self.video.size, 1)).astype(int).T
            shares.append(mask[y, x].mean())
        if max(shares) < _LEAST_ON_MASK:
            raise InputError(
                f"The keypoints of {source} do not lie on the masks in {self.masks[0].parent}. Make both from this "
                "video at its own size, with the person white and the rest black."
            )


def read_track(path: Path, video: Video, layout: str | None, person: int | None) -> Keypoints:
    detections = read_keypoints(path, layout, image_size=video.size, independent=False)
    rows = choose_rows(detections, person, _LEAST_CONFIDENCE)
    points = np.zeros((len(video), len(detections.names), 3), np.float32)
    points[_frame_numbers(detections, video)] = np.dstack([rows.pixels, rows.confidence])

    places = points[points[..., 2] > 0, :2] / video.size
    if len(places) and (np.abs(places - 0.5) > 0.5 + _BEYOND).any(axis=1).mean() > _MOST_BEYOND:
        reach = "{:.0f} x {:.0f}".format(*places.max(axis=0) * video.size)
        raise InputError(
            f"The keypoints in {path} reach to {reach}, but {video.path} is {video.size[0]} x {video.size[1]} when "
            "upright. Detect them on this video, at its own size and the same way up."
        )
    return Keypoints(points, detections.names, str(path))


def detect_track(video: Video, model: str | Path) -> Keypoints:
    """The most prominent person, as the landmark network follows them."""
    from lightning_fit.fitting.landmarks import LandmarkDetector  # loads timm

    points = np.zeros((len(video), len(KEYPOINTS), 3), np.float32)
    sightings = LandmarkDetector.load(model).track(with_progress(video, len(video), "Tracking"))
    for row, sighting in zip(points, sightings, strict=True):
        if sighting is not None:
            row[:] = sighting.keypoints(KEYPOINTS)
    points[points[..., 2] < _LEAST_CONFIDENCE] = 0
    return Keypoints(points, KEYPOINTS, "the landmark network")


def mask_files(folder: Path, video: Video) -> tuple[Path, ...]:
    files = _files(folder, IMAGE_SUFFIXES)
    if len(files) != len(video):
        raise InputError(
            f"{folder} holds {len(files):,} masks, but {video.path} has {len(video):,} frames. Give one PNG a frame."
        )
    _sized(read_mask, files[0], video)
    return files


def flow_files(folder: Path, video: Video) -> tuple[Path, ...]:
    files = _files(folder, (".flo",))
    if len(files) not in (len(video) - 1, len(video)):
        raise InputError(
            f"{folder} holds {len(files):,} .flo files, but {video.path} has {len(video):,} frames. "
            "Give the flow from each frame to the next."
        )
    if files:
        _sized(read_flow, files[0], video)
    return files


def _files(folder: Path, suffixes: tuple[str, ...]) -> tuple[Path, ...]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give one that holds a {suffixes[0]} file for each frame.")
    files = (file for file in folder.iterdir() if file.suffix.lower() in suffixes and not file.name.startswith("."))
    return tuple(sorted(files, key=natural_key))


def _sized(read: Callable[[Path], np.ndarray], path: Path, video: Video) -> np.ndarray:
    values = read(path)
    if values.shape[1::-1] != video.size:
        raise InputError(
            f"{path} is {values.shape[1]} x {values.shape[0]}, but {video.path} is {video.size[0]} x {video.size[1]} "
            "when upright. Export it at the video's size, and the same way up."
        )
    return values


def _frame_numbers(detections: Detections, video: Video) -> slice:
    """Where the file's frames lie in the video. A flat list of detections cannot mention a frame that shows nobody."""
    names = detections.frame_names
    if len(names) == len(video):
        return slice(None)
    if detections.format in _FLAT_LISTS and names[0].isdecimal() and names[-1].isdecimal():
        first, last = int(names[0]), int(names[-1])
        if last < len(video) and last - first + 1 == len(names):
            message = f"{detections.path} is taken to cover frames {first} to {last} of {len(video):,}, counted from 0."
            warnings.warn(message, InputWarning, stacklevel=2)
            return slice(first, last + 1)
    raise InputError(
        f"{detections.path} has keypoints for {len(names):,} frames, but {video.path} has {len(video):,}. "
        "Run the detector on every frame of this video."
    )
