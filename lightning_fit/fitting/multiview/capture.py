"""From a folder and a calibration to one person's landmarks in every view, on one clock, with cameras in metres."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.stature import standing_height
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.fitting.detectors.load import load_detector
from lightning_fit.fitting.inputs import DeviceSpec, PersonSpec, as_device
from lightning_fit.fitting.multiview.agreement import LimbProportions
from lightning_fit.fitting.multiview.detections import RigClock, ViewDetections, common_clock, detect_view, read_view
from lightning_fit.fitting.multiview.matching import MOST_PEOPLE, Crowd, match_subjects
from lightning_fit.fitting.multiview.rig_check import check_rig
from lightning_fit.fitting.multiview.world import choose_unit, person_size
from lightning_fit.formats.camera_folders import CameraFiles, find_camera_files
from lightning_fit.formats.cameras import Rig, for_frames
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.motion_file import read_motion
from lightning_fit.formats.video import Video, open_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.triangulation import Triangulation, triangulate
from lightning_fit.problem.sites import coarse_places

FRAMES_AT_ONCE = 256

_MATCHED_POINTS = 24
_PEOPLE_TRACKED = 3
_SAMPLE_FRAMES = 200


class ViewLandmarks(NamedTuple):
    pixels: Float[Tensor, "frames views points 2"]
    sigmas: Float[Tensor, "frames views points"]
    """In pixels, and infinite where a point was not seen."""

    @property
    def seen(self) -> Bool[Tensor, "frames views points"]:
        return self.sigmas.isfinite()


@dataclass(frozen=True, eq=False)
class _LazyRows:
    """An array over the frames that is read from a view's detections only as far as it is indexed."""

    capture: "RigRecording"
    view: int
    channels: int | slice

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return (len(self.capture), *self[np.arange(1)].shape[1:])

    def __getitem__(self, frames: Int[np.ndarray, " frames"]) -> Float[np.ndarray, "frames points ..."]:
        capture = self.capture
        return _read(capture.views[self.view], capture.rows[frames, self.view], capture.names)[..., self.channels]


@dataclass(frozen=True, eq=False)
class RigRecording:
    """The subject of a recording. Their landmarks stay where they were read until some frames are asked for."""

    rig: Rig
    """The cameras that recorded, in metres but on the calibration's own axes."""
    unit: float
    """Metres in one unit of the calibration."""
    views: Sequence[ViewDetections]
    videos: Sequence[Video | None]
    clock: RigClock
    rows: Int[np.ndarray, "frames views"]
    """The subject's row of each view, or -1."""
    offsets: Float[np.ndarray, " views"]
    """By how many frames each camera was late. The clock takes out whole frames, and the fit the rest."""
    person: int = 0
    first_frame: int = 0

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """Every landmark that any view has, in the views' order."""
        return tuple(dict.fromkeys(name for view in self.views for name in view.names))

    def chunks(self) -> tuple[Int[Tensor, " frames"], ...]:
        return torch.arange(len(self)).split(FRAMES_AT_ONCE)

    def pixels(self, view: int) -> _LazyRows:
        return _LazyRows(self, view, slice(2))

    def sigmas(self, view: int) -> _LazyRows:
        return _LazyRows(self, view, 2)

    def landmarks(self, frames: Int[Tensor, " frames"], names: Sequence[str] | None = None) -> ViewLandmarks:
        ticks, names = frames.numpy(force=True), names or self.names
        values = np.stack([_read(view, self.rows[ticks, place], names) for place, view in enumerate(self.views)], 1)
        return ViewLandmarks(torch.from_numpy(values[..., :2]), torch.from_numpy(values[..., 2]))

    def triangulated(self, names: Sequence[str] | None = None, frames: Tensor | None = None) -> Triangulation:
        """The landmarks in space, with no body to satisfy."""
        chunks = self.chunks() if frames is None else [frames]
        seen = (self.landmarks(chunk, names) for chunk in chunks)
        parts = [triangulate(self.rig.cameras, pixels, sigmas.pow(-2)) for pixels, sigmas in seen]
        return Triangulation(*map(torch.cat, zip(*parts, strict=True)))

    def sample(self, names: Sequence[str]) -> Float[np.ndarray, "frames points 3"]:
        """These landmarks, triangulated in frames from all over the recording. NaN where that is not possible."""
        shared = np.flatnonzero((self.rows >= 0).sum(axis=1) > 1)
        if not len(shared):
            return np.full((1, len(names), 3), np.nan)
        points, valid = self.triangulated(names, torch.from_numpy(shared[:: math.ceil(len(shared) / _SAMPLE_FRAMES)]))
        return points.where(valid[..., None], torch.nan).numpy()


def load_capture(source: str | Path, rig: Rig, *, person: int | None = None, **options: Any) -> RigRecording:
    """One person. The `options` are those of `load_captures`."""
    return load_captures(source, rig, person=person, **options)[0]


def load_captures(
    source: str | Path,
    rig: Rig,
    *,
    detector: str | Path | Detector | None = None,
    layout: str | None = None,
    person: PersonSpec = None,
    fps: float | None = None,
    unit: float | None = None,
    height: float | None = None,
    min_confidence: float = 0.3,
    may_move: bool = False,
    clocks: bool = True,
    device: DeviceSpec = None,
) -> list[RigRecording]:
    """The chosen person, or each stay of everyone, under a calibration that has been checked against them.

    Keypoint files are read where there are any, unless a `detector` is named. Otherwise the videos are tracked.
    """
    source = Path(source)
    files = find_camera_files(source, rig.names, videos_only=detector is not None)
    videos = [_open(found) for found in files]
    cameras = [rig.cameras[rig.names.index(found.camera)] for found in files]
    sizes = [video.size if video else tuple(c.size.tolist()) for video, c in zip(videos, cameras, strict=True)]
    views = [
        read_view(f.keypoints, s, layout, min_confidence) for f, s in zip(files, sizes, strict=True) if f.keypoints
    ]
    for place, (found, video) in enumerate(zip(files, videos, strict=True)):
        if recorded := (views[place].image_size if views else None) or (video.size if video else None):
            recording, sized = str(found.video or found.keypoints), found.camera not in rig.unsized
            cameras[place] = for_frames(cameras[place], recorded, sized, recording, f"camera {found.camera}")
    rig = replace(rig, names=tuple(found.camera for found in files), cameras=Camera.stack(cameras))
    if not views:
        # Our own network was trained on the pictures that `synth` makes, and gives their whole surface.
        if generated := rig.native and (source / "labels").is_dir() and (source / "motion.npz").is_file():
            fps = fps or read_motion(source / "motion.npz").fps
        if generated and detector is None:
            from lightning_fit.fitting.landmarks import LandmarkDetector  # loads timm

            detector = LandmarkDetector.load(guide=None)
        tracker = load_detector(detector).to(as_device(device))
        most = MOST_PEOPLE if person == "all" else max(_PEOPLE_TRACKED, (person or 0) + 1)
        views = [
            detect_view(video, tracker, min_confidence, rig.turns.get(name, 0), most)
            for name, video in zip(rig.names, videos, strict=True)
            if video
        ]
        if not any(len(view.frame) for view in views):
            raise InputError(f"{tracker.name} finds nobody in {source}. Give another detector's keypoint files.")
    clock = common_clock(views, videos, fps)

    matched, body = _matched_names(views), load_body()
    proportions = LimbProportions(matched.names, body.pose(torch.eye(3)[None]).points(matched.points(body)).numpy())
    candidates, crowd = _crowd(views, clock, matched)
    if not crowd.seen.any():
        raise InputError(f"{source} shows nobody with a confidence of {min_confidence:g}. Lower --min-confidence.")
    rig, offsets = check_rig(rig, crowd, proportions, source, fps=clock.fps, may_move=may_move, clocks=clocks)
    if offsets.round().any():
        clock = clock.shifted(offsets.round().astype(int))
        candidates, crowd = _crowd(views, clock, matched)

    captures = []
    for number, start, slots in match_subjects(rig, crowd, person, clock.fps, source):
        own = np.take_along_axis(candidates[start : start + len(slots)], slots[:, None], axis=1)[:, 0]
        rows = np.where(slots >= 0, own, -1)
        captures.append(
            RigRecording(rig, 1.0, views, videos, clock.part(start, len(rows)), rows, offsets, number, start)
        )

    size = person_size(captures[0].sample(matched.names), proportions.rest) * standing_height(
        body, torch.zeros(body.num_betas)
    )
    unit = choose_unit(size, rig.cameras, unit or (1.0 if rig.native else None), height, rig.path or "The calibration")
    rig = replace(rig, cameras=replace(rig.cameras, translation=rig.cameras.translation * unit))
    return [replace(capture, rig=rig, unit=unit) for capture in captures]


def _open(found: CameraFiles) -> Video | None:
    try:
        return None if found.video is None else open_video(found.video)
    except InputError as error:
        if found.keypoints is None:
            raise
        warnings.warn(f"{error} Its keypoints are fitted without it.", InputWarning, stacklevel=3)
        return None


def _matched_names(views: Sequence[ViewDetections]) -> LandmarkSet:
    """A few points to tell people apart by: COCO's, or else dense ones from all over the body."""
    names = LandmarkSet(tuple(dict.fromkeys(name for view in views for name in view.names)))
    few = tuple(name for name in LAYOUTS["coco17"] if name in names)
    few = few if len(few) >= 8 else tuple(names.names[place] for place in coarse_places(names.names))
    return LandmarkSet(few[:: math.ceil(len(few) / _MATCHED_POINTS)])


def _crowd(
    views: Sequence[ViewDetections], clock: RigClock, names: LandmarkSet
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
    view: ViewDetections, rows: Int[np.ndarray, " *rows"], names: Sequence[str]
) -> Float[np.ndarray, "*rows points 3"]:
    """Unseen for a row of -1, and for a name that the view lacks."""
    values, present = np.full((rows.size, len(names), 3), (0, 0, np.inf), np.float32), np.flatnonzero(rows >= 0)
    if view.names == names:
        values[present] = view.rows[rows.ravel()[present]]
    else:
        own = LandmarkSet(view.names)
        known = np.array([place for place, name in enumerate(names) if name in own], int)
        columns = np.array(own.index(names[place] for place in known), int)
        values[np.ix_(present, known)] = view.rows[np.ix_(rows.ravel()[present], columns)]
    return values.reshape(*rows.shape, len(names), 3)
