"""Everyone that one camera saw, from a keypoint file, a landmark track or a video, and one clock for all cameras."""

import math
import re
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.bodies.landmark_sets import ALL, DENSE, KEYPOINTS
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.progress import with_progress
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.keypoints.frames import MAX_FRAMES
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.landmark_tracks import read_landmark_track
from lightning_fit.formats.video import DEFAULT_FPS, Video, nearest_frames

if TYPE_CHECKING:
    from lightning_fit.fitting.landmarks import LandmarkDetector

_SIGMA, _DETAIL_SIGMA = 0.008, 0.003
"""The error of a fully confident keypoint, on the body and on the face or a finger, in sizes of the person."""
_DETAIL = re.compile(r"face_\d+|\w+_(thumb|index|middle|ring|pinky)([123]|_tip)")
_PEOPLE_TRACKED = 3


@dataclass(frozen=True, eq=False)
class Sightings:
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


def read_sightings(path: Path, image_size: tuple[int, int], layout: str | None, min_confidence: float) -> Sightings:
    """A detector's confidence becomes a sigma in inverse proportion."""
    if path.suffix.lower() == ".npz":
        return _from_track(path)
    found = read_keypoints(path, layout, "whole", image_size, independent=False)
    if found.annotated:
        raise InputError(f"{path} holds COCO annotations, whose images have no order in time. Give detections.")
    seen = (found.confidence >= min_confidence) & (found.confidence > 0)
    size = extent(found.points, seen)
    # Someone who is half hidden is no smaller for it.
    size = size.clip(min=max(0.5 * float(np.percentile(size, 90)), 1e-6))
    shares = np.where([bool(_DETAIL.fullmatch(name)) for name in found.names], _DETAIL_SIGMA, _SIGMA)
    sigmas = np.where(seen, shares * size[:, None] / found.confidence.clip(min=1e-3), np.inf)
    span = range(len(found.frame_names))
    if len(span) > 1 and all(name.isdecimal() and len(name) < 19 for name in found.frame_names):
        first, second, last = (int(found.frame_names[place]) for place in (0, 1, -1))
        if second > first and len(stated := range(first, last + 1, second - first)) == len(span):
            span = stated
    rows = np.dstack([found.points, sigmas]).astype(np.float32)
    return Sightings(path, found.layout, found.names, rows, span.start + span.step * found.frame, span)


def _from_track(path: Path) -> Sightings:
    track, known = read_landmark_track(path), {*ALL, *(name for layout in LAYOUTS.values() for name in layout)}
    if strange := [name for name in track.names if name not in known]:
        raise InputError(f"{path} has the unknown landmark {strange[0]!r}. Use the names of docs/landmarks.md.")
    frames = np.flatnonzero(np.isfinite(track.sigmas).any(axis=1))
    rows = np.dstack([track.points, track.sigmas])[frames]
    layout = "dense" if any(name in DENSE for name in track.names) else "named"
    return Sightings(path, layout, track.names, rows, frames, range(len(track.points)), track.fps)


def detect_sightings(video: Video, detector: "LandmarkDetector", min_confidence: float) -> Sightings:
    """Dense landmarks take 19 kB a person and frame, so they go to a temporary file."""
    names, frames = ALL.names, list[int]()
    tracked = detector.track_people(video, _PEOPLE_TRACKED, parts=True)
    with tempfile.TemporaryFile() as spill:
        for number, people in enumerate(with_progress(tracked, len(video), f"Tracking {video.path.name}")):
            for person in people.values():
                names = person.landmarks.names
                sigmas = np.where(person.confidence >= min_confidence, person.sigmas, np.inf)
                spill.write(np.column_stack([person.points, sigmas]).astype(np.float32).tobytes())
                frames.append(number)
        spill.flush()
        shape = (len(frames), len(names), 3)
        rows = np.memmap(spill, np.float32, "r", shape=shape) if frames else np.zeros(shape, np.float32)
    reported = tuple(name for name in names if name in KEYPOINTS) or None
    return Sightings(video.path, "detected", names, rows, np.array(frames, np.int64), range(len(video)), None, reported)


class Clock(NamedTuple):
    fps: float
    numbers: Int[np.ndarray, "views frames"]
    """Each camera's own frame number at every tick, or -1 where it has none."""
    video_numbers: Int[np.ndarray, "views frames"]
    """The same, counted as its video does."""


def common_clock(views: Sequence[Sightings], videos: Sequence[Video | None], fps: float | None) -> Clock:
    """Frames go together by their numbers, or by their times where rates differ or vary. `fps` overrides all times."""
    spans = [view.span for view in views]
    # Keypoints numbered past the end of their video were not counted from its frame 0.
    origins = [span.start * bool(video and span[-1] >= len(video)) for span, video in zip(spans, videos, strict=True)]
    timed = [_times(view, video) for view, video in zip(views, videos, strict=True)]
    known = [] if fps else [timing for timing in timed if timing]
    rate = fps or min((rate for rate, _ in known), default=DEFAULT_FPS)
    if not fps and not known and max(map(len, spans)) > 1:
        _warn(f"{views[0].source} does not state its frame rate, so {rate:g} a second is assumed. Set it with --fps.")

    if len(known) == len(views) and any(np.abs(t * rate - np.arange(len(t))).max() > 0.5 for _, t in known):
        ticks = np.arange(round(max(times[-1] for _, times in known) * rate) + 1) / rate
        nearest = np.array([nearest_frames(times, ticks) for _, times in known])
        in_time = np.array([ticks < times[-1] + 1 / rate for _, times in known])
        numbers = np.where(in_time, nearest + np.array(origins)[:, None], -1)
        _warn(
            f"{views[0].source.parent}: frame rates differ or vary, so frames are matched by time, {rate:g} a second."
        )
    else:
        overlap = max(span.start for span in spans) <= min(span[-1] for span in spans)
        firsts = np.array([min(span.start for span in spans) if overlap else span.start for span in spans])
        step = math.gcd(*(span.step for span in spans), *(s.start - f for s, f in zip(spans, firsts, strict=True)))
        count = max(span[-1] - first for span, first in zip(spans, firsts, strict=True)) // step + 1
        if count > MAX_FRAMES:
            raise InputError(f"{views[0].source.parent} spans over {MAX_FRAMES:,} frames. Split the recording.")
        numbers, rate = firsts[:, None] + step * np.arange(count), fps or rate / (step if known else 1)

    present = np.array([(row >= span.start) & (row <= span[-1]) for row, span in zip(numbers, spans, strict=True)])
    if not present.all():
        counts = ", ".join(f"{v.source.name} has {len(v.span):,} ({v.span[0]} to {v.span[-1]})" for v in views)
        _warn(
            f"The cameras have unequal frames: {counts}. They are taken to be synchronised, and each frame is "
            "fitted from the cameras that have it."
        )
    return Clock(rate, np.where(present, numbers, -1), np.where(numbers >= 0, numbers - np.array(origins)[:, None], -1))


def _times(view: Sightings, video: Video | None) -> tuple[float, Float[np.ndarray, " frames"]] | None:
    """A camera's rate and the time of each of its frames, if anything states them."""
    if video and not video.files:
        return video.fps, video.times
    return (view.fps, np.arange(len(view.span)) / view.fps) if view.fps else None


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
