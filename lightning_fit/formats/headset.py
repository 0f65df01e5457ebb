"""Recordings of a headset and two hands, as CSV, JSON Lines or an application's replay."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.common.text import parse_json, read_text
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.headset_columns import FINGERTIP_COLUMNS, POSE_COLUMNS, named_hands, read_columns, recognise
from lightning_fit.formats.headset_conventions import HeadsetReading, find_reading, find_unit
from lightning_fit.formats.headset_poses import (
    DEVICE_NAMES,
    Axes,
    Hands,
    HeadsetFrame,
    check_conventions,
    is_tracked,
    is_unit,
    to_devices,
)
from lightning_fit.formats.headset_repairs import repaired
from lightning_fit.formats.headset_replays import is_aframe, read_aframe, read_bsor
from lightning_fit.formats.resampling import (
    Clock,
    check_fps,
    distinct_rows,
    even_times,
    frame_rate,
    mend_clock,
    neighbours,
    read_clock,
)
from lightning_fit.formats.tables import read_table
from lightning_fit.geometry.conventions import metres_per_unit


@dataclass(frozen=True, eq=False)
class HeadsetRecording:
    """`HeadsetFrame`s over time. Times are in seconds and rise, but need not be evenly spaced."""

    times: Float[np.ndarray, " frames"]
    positions: Float[np.ndarray, "frames 3 3"]
    orientations: Float[np.ndarray, "frames 3 3 3"]
    tracked: Bool[np.ndarray, "frames 3"]
    fingertips: Float[np.ndarray, "frames 2 5 3"]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: int | slice | np.ndarray) -> HeadsetFrame:
        return HeadsetFrame(
            self.positions[frames], self.orientations[frames], self.tracked[frames], self.fingertips[frames]
        )

    @property
    def fps(self) -> float:
        return frame_rate(self.times)

    def resampled(self, fps: float | None = None) -> "HeadsetRecording":
        """The recording on an even clock. A hand's gaps stay gaps; the head's are bridged, as a fit needs it always."""
        times = even_times(self.times, self.fps if fps is None else fps, "The recording")
        around = neighbours(self.times, times)
        tracked = self.tracked[around.before] & self.tracked[around.after] & around.close[:, None]
        tracked[:, 0] = self.tracked[:, 0].any()
        positions = np.full((len(times), 3, 3), np.nan, np.float32)
        orientations = np.full((len(times), 3, 3, 3), np.nan, np.float32)
        for device in np.flatnonzero(tracked.any(axis=0)):
            known, wanted = self.tracked[:, device], tracked[:, device]
            own = neighbours(self.times[known], times[wanted])
            positions[wanted, device] = own.blend(self.positions[known, device])
            turns = Rotation.from_matrix(self.orientations[known, device].astype(np.float64))
            step = (turns[own.before].inv() * turns[own.after]).as_rotvec() * own.share[:, None]
            orientations[wanted, device] = (turns[own.before] * Rotation.from_rotvec(step)).as_matrix()
        fingertips = np.where(tracked[:, 1:, None, None], around.blend(self.fingertips), np.nan)
        return HeadsetRecording(times, positions, orientations, tracked, fingertips.astype(np.float32))


class HeadsetTake(NamedTuple):
    """A recording, and what was found out about its file."""

    recording: HeadsetRecording
    reading: HeadsetReading
    cuts: Float[np.ndarray, " cuts"]
    """The times at which it starts again after a pause."""


class _Rows(NamedTuple):
    """A file's numbers, before its conventions are known."""

    clock: Clock
    poses: Float[np.ndarray, "rows 3 7"]
    fingertips: Float[np.ndarray, "rows 2 5 3"]
    likely_hands: set[str]


def read_headset(
    path: str | Path,
    axes: Axes | Literal["auto"] = "auto",
    hands: Hands | Literal["auto"] = "auto",
    fps: float | None = None,
    unit: str | float | None = None,
) -> HeadsetRecording:
    """Read a recording into library axes, with a warning for each fault that is mended.

    Args:
        path: CSV, JSON Lines, a Beat Saber `.bsor` replay, or A-Frame's JSON.
        axes: The file's axes. `auto` takes those that make the likeliest person.
        hands: What its hand poses are, likewise.
        fps: Stands in for, or overrides, its times.
        unit: Of positions whose headings state none. By default it is told from the distance to the hands.
    """
    return read_take(path, axes, hands, fps, unit).recording


def read_take(
    path: str | Path,
    axes: Axes | Literal["auto"] = "auto",
    hands: Hands | Literal["auto"] = "auto",
    fps: float | None = None,
    unit: str | float | None = None,
) -> HeadsetTake:
    """`read_headset`, with the conventions that it chose."""
    check_conventions(axes, hands, "auto")
    check_fps(fps)
    path, metres = Path(path), 1.0 if unit is None else metres_per_unit(unit)
    if path.suffix.lower() == ".bsor":
        rows = _replay_rows(path, *read_bsor(path), fps, metres, {"aim"})
        axes, hands = "unity" if axes == "auto" else axes, "aim" if hands == "auto" else hands
    elif path.suffix.lower() == ".json" and is_aframe(document := _with_poses(path)):
        rows = _replay_rows(path, *read_aframe(document, path), fps, metres, set())
    else:
        rows = _table_rows(path, fps, metres)

    (times, cuts), poses, fingertips = rows.clock, rows.poses, rows.fingertips
    tracked = is_tracked(poses)
    if not tracked[:, 0].any():
        raise InputError(f"{path} has no frame with a whole head pose. Check the head's columns.")
    metres = find_unit(poses, path, stated=unit is not None)
    poses[..., :3] *= metres
    fingertips *= metres
    for name, seen in zip(DEVICE_NAMES, tracked.T, strict=True):
        if not seen.all():
            when = list_frames(np.flatnonzero(~seen)) if seen.any() else "any frame"
            warnings.warn(f"{path}: {name} is not tracked in {when}.", InputWarning, stacklevel=2)
    reading = find_reading(times, poses, fingertips, path, axes, hands, rows.likely_hands)
    frames = repaired(times, cuts, reading.frames(poses, fingertips), path)
    return HeadsetTake(HeadsetRecording(times, *frames), reading, times[cuts])


def _with_poses(path: Path) -> Any:
    """The parsed file, unless it cannot be A-Frame's. JSON Lines may also end in .json."""
    text = read_text(path)
    return parse_json(text, path) if '"poses"' in text and '"camera"' in text else None


def _replay_rows(
    path: Path, times: np.ndarray, poses: np.ndarray, fps: float | None, metres: float, likely_hands: set[str]
) -> _Rows:
    poses[..., :3] *= metres
    clock = mend_clock(times if fps is None else np.arange(len(times)) / fps, path)
    return _Rows(clock, poses, np.full((len(times), 2, 5, 3), np.nan), likely_hands)


def _table_rows(path: Path, fps: float | None, metres: float) -> _Rows:
    table = read_table(path, recognise, "columns such as time, head_x, head_y, head_z and head_qx")
    poses, fingertips = read_columns(table, metres)
    times, cuts = read_clock(table, fps)
    for name, quaternions in zip(DEVICE_NAMES, poses[..., 3:].swapaxes(0, 1), strict=True):
        given = np.isfinite(quaternions).all(axis=-1) & quaternions.any(axis=-1)
        if (wrong := given & ~is_unit(quaternions.clip(-2, 2))).sum() > given.sum() / 2:
            raise InputError(
                f"{table.where(wrong.argmax())}: the rotation of {name} is not a unit quaternion. Check its columns."
            )
    rows = distinct_rows(table, times)
    clock = Clock(times[rows], np.searchsorted(times[rows], times[cuts]))
    return _Rows(clock, poses[rows], fingertips[rows], named_hands(table))


def write_headset(recording: HeadsetRecording, path: str | Path, axes: Axes = "openxr", hands: Hands = "wrist") -> None:
    """Write .csv or .jsonl under the standard column names. What is not tracked is an empty cell, or null."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".jsonl"):
        raise InputError(f"{path} cannot hold a headset recording. End its name with .csv or .jsonl.")
    poses, fingertips = (values.reshape(len(recording), -1) for values in to_devices(recording[:], axes, hands))
    headings = ["time", *POSE_COLUMNS, *(FINGERTIP_COLUMNS if np.isfinite(fingertips).any() else [])]
    with atomic_path(path) as staged, staged.open("w", encoding="utf-8", newline="\n") as file:
        if suffix == ".csv":
            file.write(",".join(headings) + "\n")
        for row in np.column_stack([recording.times, poses, fingertips])[:, : len(headings)]:
            if suffix == ".csv":
                file.write(",".join(f"{value:.6f}" for value in row).replace("nan", "") + "\n")
            else:
                cells = [None if np.isnan(value) else round(value, 6) for value in row.tolist()]
                file.write(json.dumps(dict(zip(headings, cells, strict=True))) + "\n")
