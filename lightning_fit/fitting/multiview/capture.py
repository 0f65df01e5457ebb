"""From a folder and a calibration to one person's landmarks in every view, on one clock, with cameras in metres."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.multiview.detections import Clock, Sightings, common_clock, detect_sightings, read_sightings
from lightning_fit.fitting.multiview.matching import MOST_PEOPLE, Crowd, match_subject
from lightning_fit.fitting.multiview.world import choose_unit, person_size
from lightning_fit.formats.camera_folders import CameraFiles, find_camera_files
from lightning_fit.formats.cameras import Rig
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.video import Video, open_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.triangulation import Triangulation, triangulate
from lightning_fit.methods.multiview.model import coarse_landmarks
from lightning_fit.methods.multiview.unknowns import Landmarks

FRAMES_AT_ONCE = 256

_MATCHED_POINTS = 24
_PADDING = 16
"""Encoders round an image's sides to a multiple of this, and add or drop the difference at the right and the bottom."""


@dataclass(frozen=True, eq=False)
class Capture:
    """The subject of a recording. Their landmarks stay where they were read until some frames are asked for."""

    rig: Rig
    """The cameras that recorded, in metres but on the calibration's own axes."""
    unit: float
    """Metres in one unit of the calibration."""
    views: Sequence[Sightings]
    videos: Sequence[Video | None]
    clock: Clock
    rows: Int[np.ndarray, "frames views"]
    """The subject's row of each view, or -1."""

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every landmark that any view has, in the views' order."""
        return tuple(dict.fromkeys(name for view in self.views for name in view.names))

    def chunks(self) -> tuple[Int[Tensor, " frames"], ...]:
        return torch.arange(len(self)).split(FRAMES_AT_ONCE)

    def landmarks(self, frames: Int[Tensor, " frames"], names: Sequence[str] | None = None) -> Landmarks:
        rows = self.rows[frames.numpy(force=True)].T
        values = np.stack([_read(v, r, names or self.names) for v, r in zip(self.views, rows, strict=True)], axis=1)
        return Landmarks(torch.from_numpy(values[..., :2]), torch.from_numpy(values[..., 2]))

    def triangulated(self, names: Sequence[str] | None = None, frames: Tensor | None = None) -> Triangulation:
        """The landmarks in space, with no body to satisfy."""
        chunks = self.chunks() if frames is None else [frames]
        seen = (self.landmarks(chunk, names) for chunk in chunks)
        parts = [triangulate(self.rig.cameras, pixels, sigmas.pow(-2)) for pixels, sigmas in seen]
        return Triangulation(*map(torch.cat, zip(*parts, strict=True)))


def load_capture(
    source: str | Path,
    rig: Rig,
    *,
    detector: str | Path | None = None,
    layout: str | None = None,
    person: int | None = None,
    fps: float | None = None,
    unit: float | None = None,
    min_confidence: float = 0.3,
) -> Capture:
    """Keypoint files where there are any, unless a `detector` is named. Otherwise the videos are tracked."""
    source = Path(source)
    files = find_camera_files(source, rig.names, videos_only=detector is not None)
    videos = [_open(found) for found in files]
    cameras = [_sized(rig, found.camera, video) for found, video in zip(files, videos, strict=True)]
    rig = replace(rig, names=tuple(found.camera for found in files), cameras=Camera.stack(cameras))
    sizes = [(width, height) for width, height in rig.cameras.size.tolist()]
    views = [
        read_sightings(f.keypoints, s, layout, min_confidence) for f, s in zip(files, sizes, strict=True) if f.keypoints
    ]
    if not views:
        from lightning_fit.fitting.landmarks import LandmarkDetector  # loads timm

        tracker = LandmarkDetector.load(detector or "landmarks")
        views = [detect_sightings(video, tracker, min_confidence) for video in videos if video]
        if not any(len(view.frame) for view in views):
            raise InputError(f"The landmark model finds nobody in {source}. Give another detector's keypoint files.")
    clock = common_clock(views, videos, fps)

    matched = _matched_names(views)
    candidates, crowd = _crowd(views, clock, matched)
    if not crowd.seen.any():
        raise InputError(f"{source} shows nobody with a confidence of {min_confidence:g}. Lower --min-confidence.")
    slots = match_subject(rig, crowd, person, source)
    rows = np.where(slots >= 0, np.take_along_axis(candidates, slots[:, None], axis=1)[:, 0], -1)
    capture = Capture(rig, 1.0, views, videos, clock, rows)

    size, both = math.nan, np.flatnonzero((rows >= 0).sum(axis=1) > 1)
    if len(both):
        points, valid = capture.triangulated(matched.names, torch.from_numpy(both[:: math.ceil(len(both) / 100)]))
        body = load_body()
        rest = body.pose(torch.eye(3)[None]).points(matched.points(body))
        size = person_size(points.where(valid[..., None], torch.nan).numpy(), rest.numpy())
    unit = choose_unit(size, rig.cameras, unit or (1.0 if rig.native else None), rig.path or "The calibration")
    in_metres = replace(rig.cameras, translation=rig.cameras.translation * unit)
    return replace(capture, rig=replace(rig, cameras=in_metres), unit=unit)


def _open(found: CameraFiles) -> Video | None:
    try:
        return None if found.video is None else open_video(found.video)
    except InputError as error:
        if found.keypoints is None:
            raise
        warnings.warn(f"{error} Its keypoints are fitted without it.", InputWarning, stacklevel=3)
        return None


def _sized(rig: Rig, name: str, video: Video | None) -> Camera:
    """The camera for the frames that were really recorded."""
    camera = rig.cameras[rig.names.index(name)]
    if video is None:
        return camera
    (width, height), (wide, high) = camera.size.tolist(), video.size
    if name in rig.unsized or max(abs(wide - width), abs(high - height)) < _PADDING:
        return camera.cropped((0, 0), video.size)
    sizes = f"{video.path} is {wide} x {high}, but camera {name} was calibrated at {width} x {height}."
    if abs(wide * height / (high * width) - 1) < 0.01:
        warnings.warn(f"{sizes} The calibration is scaled to match.", InputWarning, stacklevel=3)
        return camera.resized(video.size)
    turned = (wide > high) != (width > height)
    raise InputError(
        f"{sizes} {'Turn the video as it was then' if turned else 'Undo any cropping'}, or calibrate again."
    )


def _matched_names(views: Sequence[Sightings]) -> LandmarkSet:
    """A few points to tell people apart by: COCO's, or else dense ones from all over the body."""
    names = LandmarkSet(tuple(dict.fromkeys(name for view in views for name in view.names)))
    few = tuple(name for name in LAYOUTS["coco17"] if name in names)
    few = few if len(few) >= 8 else coarse_landmarks(names).names
    return LandmarkSet(few[:: math.ceil(len(few) / _MATCHED_POINTS)])


def _crowd(
    views: Sequence[Sightings], clock: Clock, names: LandmarkSet
) -> tuple[Int[np.ndarray, "frames slots views"], Crowd]:
    """The largest people of every frame and view, and their rows."""
    columns = []
    for view, numbers in zip(views, clock.numbers, strict=True):
        values = _read(view, np.arange(len(view.frame)), names.names)
        order = np.lexsort((-extent(values[..., :2], np.isfinite(values[..., 2])), view.frame))
        first, stop = (np.searchsorted(view.frame, numbers, side)[:, None] for side in ("left", "right"))
        places = first + np.arange(MOST_PEOPLE)
        columns.append(np.append(order, -1)[np.where(places < stop, places, -1)])
    rows = np.stack(columns, axis=-1)
    rows = rows[:, : max((rows >= 0).any(axis=(0, 2)).sum(), 1)]
    values = np.stack([_read(view, rows[..., place], names.names) for place, view in enumerate(views)], axis=2)
    return rows, Crowd(values[..., :2], np.isfinite(values[..., 2]))


def _read(
    view: Sightings, rows: Int[np.ndarray, " *rows"], names: Sequence[str]
) -> Float[np.ndarray, "*rows points 3"]:
    """Unseen for a row of -1, and for a name that the view lacks."""
    own, values = LandmarkSet(view.names), np.full((rows.size, len(names), 3), (0, 0, np.inf), np.float32)
    present, known = np.flatnonzero(rows >= 0), [place for place, name in enumerate(names) if name in own]
    columns = own.index(names[place] for place in known)
    values[np.ix_(present, np.array(known, int))] = view.rows[np.ix_(rows.ravel()[present], np.array(columns, int))]
    return values.reshape(*rows.shape, len(names), 3)
