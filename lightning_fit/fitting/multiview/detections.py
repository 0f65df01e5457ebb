"""Everyone that one camera saw, from a keypoint file, a landmark track or a video, and one clock for all cameras."""

import math
import re
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.bodies.landmark_sets import ALL, DENSE, KEYPOINTS
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.limits import check_frames
from lightning_fit.common.progress import with_progress
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.landmark_tracks import read_landmark_track
from lightning_fit.formats.video import DEFAULT_FPS, Video, nearest_frames

_SIGMA, _DETAIL_SIGMA = 0.008, 0.003
"""The error of a fully confident keypoint, on the body and on the face or a finger, in sizes of the person."""
_DETAIL = re.compile(r"face_\d+|\w+_(thumb|index|middle|ring|pinky)([123]|_tip)")


@dataclass(frozen=True, eq=False)
class ViewDetections:
    """One row for each person in each frame."""

    source: Path
    layout: str
    names: tuple[str, ...]
    rows: Float[np.ndarray, "rows points 3"]
    """x, y and sigma, in pixels. Sigma is infinite where a point was not seen. The array may live on disk."""
    frame: Int[np.ndarray, " rows"]
    """Each row's frame number, in rising order."""
    span: range
    """The numbers of all frames, the empty ones included."""
    fps: float | None = None
    reported: tuple[str, ...] | None = None
    """The names that a result lists, unless that is all of them."""
    image_size: tuple[int, int] | None = None
    """Where the file states it."""


def read_view(path: Path, image_size: tuple[int, int], layout: str | None, min_confidence: float) -> ViewDetections:
    """A detector's confidence becomes a sigma in inverse proportion."""
    if path.suffix.lower() == ".npz":
        return _from_track(path)
    found = read_keypoints(path, layout, "whole", image_size, independent=False)
    if found.annotated:
        raise InputError(f"{path} holds COCO annotations, whose images have no order in time. Give detections.")
    seen = (found.confidence >= min_confidence) & (found.confidence > 0)
    size = extent(found.points, seen)
    # Occlusion must not lower a person's measured size.
    size = size.clip(min=max(0.5 * float(np.percentile(size, 90)), 1e-6))
    shares = np.where([bool(_DETAIL.fullmatch(name)) for name in found.names], _DETAIL_SIGMA, _SIGMA)
    sigmas = np.where(seen, shares * size[:, None] / found.confidence.clip(min=1e-3), np.inf)
    span = range(len(found.frame_names))
    if len(span) > 1 and all(name.isdecimal() and len(name) < 19 for name in found.frame_names):
        first, second, last = (int(found.frame_names[place]) for place in (0, 1, -1))
        if second > first and len(stated := range(first, last + 1, second - first)) == len(span):
            span = stated
    rows = np.dstack([found.points, sigmas]).astype(np.float32)
    frames = span.start + span.step * found.frame
    return ViewDetections(path, found.layout, found.names, rows, frames, span, image_size=found.image_size)


def _from_track(path: Path) -> ViewDetections:
    track, known = read_landmark_track(path), {*ALL, *(name for layout in LAYOUTS.values() for name in layout)}
    if strange := [name for name in track.names if name not in known]:
        raise InputError(f"{path} has the unknown landmark {strange[0]!r}. Use the names of docs/landmarks.md.")
    frames = np.flatnonzero(np.isfinite(track.sigmas).any(axis=1))
    rows = np.dstack([track.points, track.sigmas])[frames]
    layout = "dense" if any(name in DENSE for name in track.names) else "named"
    return ViewDetections(path, layout, track.names, rows, frames, range(len(track.points)), track.fps)


def detect_view(
    video: Video, detector: Detector, min_confidence: float, turns: int = 0, people: int = 3
) -> ViewDetections:
    """Track up to so many `people`, in frames that are first brought upright by quarter `turns` clockwise.

    Dense landmarks take 19 kB a person and frame, so they go to a temporary file.
    """
    names, frames = ALL.names, list[int]()
    upright = (np.rot90(frame.image, -turns) for frame in video) if turns else video
    tracked = detector.track_people(upright, people, parts=True, fps=video.fps)
    with tempfile.TemporaryFile() as spill:
        for number, found in enumerate(with_progress(tracked, len(video), f"Tracking {video.path.name}")):
            for person in found.values():
                names = person.landmarks.names
                sigmas = np.where(person.confidence >= min_confidence, person.sigmas, np.inf)
                spill.write(
                    np.column_stack([_turned_back(person.points, video.size, turns), sigmas])
                    .astype(np.float32)
                    .tobytes()
                )
                frames.append(number)
        spill.flush()
        shape = (len(frames), len(names), 3)
        rows = np.memmap(spill, np.float32, "r", shape=shape) if frames else np.zeros(shape, np.float32)
    reported = tuple(name for name in names if name in KEYPOINTS or len(names) < len(DENSE)) or None
    numbers = np.array(frames, np.int64)
    return ViewDetections(video.path, detector.name, names, rows, numbers, range(len(video)), None, reported)


def _turned_back(
    points: Float[np.ndarray, "points 2"], size: tuple[int, int], turns: int
) -> Float[np.ndarray, "points 2"]:
    """From the pixels of an upright frame to those of the recorded one, which has this `size`."""
    for turn in reversed(range(turns)):
        points = np.column_stack([points[:, 1], size[1 - turn % 2] - 1 - points[:, 0]])
    return points


class RigClock(NamedTuple):
    fps: float
    numbers: Int[np.ndarray, "views frames"]
    """Each camera's own frame number at every tick, or -1 where it has none."""
    video_numbers: Int[np.ndarray, "views frames"]
    """The same, counted as its video does."""

    def shifted(self, offsets: Int[np.ndarray, " views"]) -> "RigClock":
        """With each camera's frames taken so many ticks later."""
        ticks = np.arange(self.numbers.shape[1]) + offsets[:, None]
        inside = (ticks >= 0) & (ticks < ticks.shape[1])
        own = (np.where(inside, np.take_along_axis(numbers, ticks * inside, 1), -1) for numbers in self[1:])
        return RigClock(self.fps, *own)

    def part(self, start: int, frames: int) -> "RigClock":
        return RigClock(self.fps, *(numbers[:, start : start + frames] for numbers in self[1:]))


def common_clock(views: Sequence[ViewDetections], videos: Sequence[Video | None], fps: float | None) -> RigClock:
    """Frames go together by their numbers, or by their times where rates differ or vary. `fps` overrides all times."""
    spans = [view.span for view in views]
    # Keypoints numbered past the end of their video were not counted from its frame 0.
    origins = [span.start * bool(video and span[-1] >= len(video)) for span, video in zip(spans, videos, strict=True)]
    timed = [_times(view, video) for view, video in zip(views, videos, strict=True)]
    known = [] if fps else [timing for timing in timed if timing]
    rate = fps or min((rate for rate, _ in known), default=DEFAULT_FPS)
    if not fps and not known and max(map(len, spans)) > 1:
        warn(f"{views[0].source} does not state its frame rate, so {rate:g} a second is assumed. Set it with --fps.")

    if len(known) == len(views) and any(np.abs(t * rate - np.arange(len(t))).max() > 0.5 for _, t in known):
        ticks = np.arange(round(max(times[-1] for _, times in known) * rate) + 1) / rate
        nearest = np.array([nearest_frames(times, ticks) for _, times in known])
        in_time = np.array([ticks < times[-1] + 1 / rate for _, times in known])
        numbers = np.where(in_time, nearest + np.array(origins)[:, None], -1)
        warn(f"{views[0].source.parent}: frame rates differ or vary, so frames are matched by time, {rate:g} a second.")
    else:
        overlap = max(span.start for span in spans) <= min(span[-1] for span in spans)
        firsts = np.array([min(span.start for span in spans) if overlap else span.start for span in spans])
        step = math.gcd(*(span.step for span in spans), *(s.start - f for s, f in zip(spans, firsts, strict=True)))
        count = max(span[-1] - first for span, first in zip(spans, firsts, strict=True)) // step + 1
        check_frames(count, views[0].source.parent, recorded=sum(map(len, spans)))
        numbers, rate = firsts[:, None] + step * np.arange(count), fps or rate / (step if known else 1)

    present = np.array([(row >= span.start) & (row <= span[-1]) for row, span in zip(numbers, spans, strict=True)])
    if not present.all():
        counts = ", ".join(f"{v.source.name} has {len(v.span):,} ({v.span[0]} to {v.span[-1]})" for v in views)
        warn(f"The cameras have unequal frames: {counts}. Each frame is fitted from the cameras that have it.")
    return RigClock(
        rate, np.where(present, numbers, -1), np.where(numbers >= 0, numbers - np.array(origins)[:, None], -1)
    )


def _times(view: ViewDetections, video: Video | None) -> tuple[float, Float[np.ndarray, " frames"]] | None:
    """A camera's rate and the time of each of its frames, if anything states them."""
    if video and not video.files:
        return video.fps, video.times
    return (view.fps, np.arange(len(view.span)) / view.fps) if view.fps else None
