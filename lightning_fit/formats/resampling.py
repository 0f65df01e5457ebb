"""The time column of a table, and the resampling of rows that are unevenly spaced."""

import math
import re
import warnings
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.tables import Table, squash

DEFAULT_FPS = 30.0
MAX_FRAMES = 2_000_000
LONGEST_BRIDGE = 0.25
"""Seconds between two samples beyond which what lies between them is a gap, and is not interpolated."""

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_SPELLINGS = {"sec": "s", "seconds": "s", "milliseconds": "ms", "microseconds": "us", "μs": "us", "nanoseconds": "ns"}
_TIME = re.compile(rf"(?:timestamp|ts|time|t|elapsed|elapsedtime)({'|'.join(_SECONDS | _SPELLINGS)})?")
_FRAME = re.compile(r"frame(?:id|index|number|no)?")
_SLOWEST_STEP = 0.55  # seconds; a plain `time` with longer steps is taken to be in a smaller unit


def time_column(table: Table) -> int | None:
    return next((i for i, heading in enumerate(table.headings) if _TIME.fullmatch(squash(heading))), None)


def frame_column(table: Table) -> int | None:
    return next((i for i, heading in enumerate(table.headings) if _FRAME.fullmatch(squash(heading))), None)


def check_fps(fps: float | None) -> None:
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"{fps} is not a frame rate. Give a positive number of frames a second.")


def read_times(table: Table, fps: float | None) -> Float[np.ndarray, " rows"]:
    """Seconds since the first row, never falling. `fps`, if given, overrides the file's clock."""
    check_fps(fps)
    column = time_column(table) if fps is None else frame_column(table)
    if column is None:
        if fps is None:
            raise InputError(
                f"{table.path} has no time column. Add one, in seconds, or give the frame rate with --fps."
            )
        return np.arange(len(table)) / fps
    ticks, heading = table.numbers([column])[:, 0], table.headings[column]
    for row in np.flatnonzero(np.isnan(ticks)):
        raise InputError(f"{table.where(row)} has no value under '{heading}'. Fill it in, or remove the row.")
    for row in np.flatnonzero(np.diff(ticks) < 0) + 1:
        raise InputError(
            f"{table.where(row)}: '{heading}' goes backwards. Sort the rows, or split the recording there."
        )
    return (ticks - ticks[0]) * (_tick(table, heading, ticks) if fps is None else 1 / fps)


def _tick(table: Table, heading: str, ticks: Float[np.ndarray, " rows"]) -> float:
    """The unit that the heading states, or else the only one that gives between 2 and 2000 frames a second."""
    if (parts := _TIME.fullmatch(squash(heading))) and (stated := parts[1]):
        return _SECONDS[_SPELLINGS.get(stated, stated)]
    steps = np.diff(np.unique(ticks))
    step = float(np.median(steps)) if len(steps) else 0.0
    if step < _SLOWEST_STEP:
        return 1.0
    unit = next((unit for unit, seconds in _SECONDS.items() if step * seconds < _SLOWEST_STEP), None)
    if unit is None or step == 1:
        raise InputError(
            f"{table.path}: '{heading}' rises by {step:g} a row, in no clear unit. "
            "Name the column time_s, time_ms, time_us or time_ns, or give the frame rate with --fps."
        )
    warnings.warn(
        f"{table.path}: '{heading}' was read as {unit}, which gives {1 / (step * _SECONDS[unit]):.4g} frames a second. "
        f"Name the column time_{unit}, or time_s, to state its unit.",
        InputWarning,
        stacklevel=4,
    )
    return _SECONDS[unit]


def distinct_rows(table: Table, times: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """The last row at each time. A logger that runs faster than its device repeats some."""
    keep = np.append(np.diff(times) > 0, True)
    if keep.sum() == 1 < len(keep):
        raise InputError(f"{table.path}: every row has the same time. Correct that, or give the frame rate with --fps.")
    if not keep.all():
        lines = list_frames(np.flatnonzero(~keep), table.lines, table.line_noun)
        warnings.warn(f"{table.path}: left out {lines}, as the next row has the same time.", InputWarning, stacklevel=3)
    return keep


def frame_rate(times: Float[np.ndarray, " rows"]) -> float:
    """The usual rate, unmoved by dropped frames and by timestamps rounded to the millisecond."""
    if len(times) < 2:
        return DEFAULT_FPS
    steps = np.diff(times)
    rate = float(1 / steps[steps <= 1.6 * np.median(steps)].mean())
    return float(round(rate)) if abs(rate - round(rate)) < 5e-4 * rate else round(rate, 6)


def even_times(times: Float[np.ndarray, " rows"], fps: float, source: object) -> Float[np.ndarray, " frames"]:
    """A regular clock over the same span."""
    check_fps(fps)
    frames = (times[-1] - times[0]) * fps
    if not frames < MAX_FRAMES:
        raise InputError(
            f"{source} spans {times[-1] - times[0]:,.0f} s, which is over the limit of {MAX_FRAMES:,} frames "
            f"at {fps:g} a second. Look for a jump in its times, or split it."
        )
    return times[0] + np.arange(round(frames) + 1) / fps


class Neighbours(NamedTuple):
    """The samples on either side of some moments."""

    before: Int[np.ndarray, " frames"]
    after: Int[np.ndarray, " frames"]
    share: Float[np.ndarray, " frames"]
    """The weight of the later one."""
    close: Bool[np.ndarray, " frames"]
    """Whether the moment is at a sample, or between two that are near enough to interpolate."""

    def blend(self, values: Float[np.ndarray, "rows *item"]) -> Float[np.ndarray, "frames *item"]:
        share = self.share.reshape(-1, *[1] * (values.ndim - 1))
        return (1 - share) * values[self.before] + share * values[self.after]


def neighbours(times: Float[np.ndarray, " rows"], wanted: Float[np.ndarray, " frames"]) -> Neighbours:
    """A moment that all but falls on a sample takes that sample alone, so a gap next to it does not spread."""
    place = np.interp(wanted, times, np.arange(len(times)))
    nearest, step = place.round().astype(int), 1 / frame_rate(times)
    exact = np.abs(times[nearest] - wanted) < 0.05 * step
    before, after = (np.where(exact, nearest, side(place)).astype(int) for side in (np.floor, np.ceil))
    span = times[after] - times[before]
    near = np.abs(times[nearest] - wanted) <= 0.6 * step
    return Neighbours(before, after, place % 1, near | ((span > 0) & (span <= max(LONGEST_BRIDGE, 2.5 * step))))
