"""Clocks: reading a time column, mending what loggers do to it, and resampling rows that are unevenly spaced."""

import math
import re
import warnings
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lightning_fit.common.errors import InputError, InputWarning, warn
from lightning_fit.common.limits import check_frames, check_span
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.tables import DelimitedTable, squash

DEFAULT_FPS = 30.0
LONGEST_BRIDGE = 0.25
"""Seconds between two samples beyond which what lies between them is a gap, and is not interpolated."""
LONGEST_GAP = 2.0
"""Seconds without a sample beyond which the recording was paused. A pause is cut out."""

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ticks": 1e-7, "ns": 1e-9}
_SPELLINGS = {"sec": "s", "seconds": "s", "milliseconds": "ms", "microseconds": "us", "μs": "us", "nanoseconds": "ns"}
_UNIT = f"({'|'.join(_SECONDS | _SPELLINGS)})?"
_TIME = re.compile(rf"(?:timestamp|ts|time|t|elapsed|elapsedtime|datetime|unixtime){_UNIT}")
_DELTA = re.compile(rf"(?:deltatime|timedelta|deltat|dt){_UNIT}")
_FRAME = re.compile(r"frame(?:id|index|number|no)?")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(?:(\d+):)?(\d+):(\d+(?:[.,]\d*)?)")
_SLOWEST_STEP = 0.55  # seconds; a plain `time` with longer steps is taken to be in a smaller unit
_FASTEST_RATE = 5000.0
_LEAST_TO_MEND = 5  # samples
_LEAST_TO_CUT = 30
_MOST_RESTARTS = 2

Times = Float[np.ndarray, " rows"]


class Clock(NamedTuple):
    """The times of a recording's rows."""

    times: Times
    """Seconds since the first row, never falling."""
    cuts: Int[np.ndarray, " cuts"]
    """The first row after each pause that was cut out. The motion is not continuous there."""


def time_column(table: DelimitedTable) -> int | None:
    return next((i for i in (_column(table, _TIME), _column(table, _DELTA)) if i is not None), None)


def frame_column(table: DelimitedTable) -> int | None:
    return _column(table, _FRAME)


def _column(table: DelimitedTable, pattern: re.Pattern[str]) -> int | None:
    return next((i for i, heading in enumerate(table.headings) if pattern.fullmatch(squash(heading))), None)


def check_fps(fps: float | None) -> None:
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"{fps} is not a frame rate. Give a positive number of frames a second.")


def read_times(table: DelimitedTable, fps: float | None) -> Times:
    """Seconds since the first row, never falling. `fps`, if given, overrides the file's clock."""
    return read_clock(table, fps).times


def read_clock(table: DelimitedTable, fps: float | None) -> Clock:
    """A table's clock: numbers in any unit, steps from the row before, or dates. With `fps`, its frame numbers."""
    check_fps(fps)
    column, uncut = time_column(table) if fps is None else frame_column(table), np.zeros(0, int)
    if column is None:
        if fps is None:
            raise InputError(
                f"{table.path} has no time column. Add one, in seconds, or give the frame rate with --fps."
            )
        return Clock(np.arange(len(table)) / fps, uncut)
    heading = table.headings[column]

    def where(rows: Int[np.ndarray, " some"]) -> str:
        return list_frames(rows, table.lines, table.line_noun)

    if fps is not None:
        numbers = _repaired(table.numbers([column])[:, 0], table.path, heading, where)
        _refuse_backwards(numbers, table.path, heading, where)
        check_frames(numbers[-1] - numbers[0] + 1, table.path, recorded=len(np.unique(numbers)))
        return Clock((numbers - numbers[0]) / fps, uncut)
    if len(table.texts.get(column, ())) > len(table) / 2:
        return mend_clock(_dates(table, column), table.path, heading, where)
    ticks = table.numbers([column])[:, 0]
    if _DELTA.fullmatch(squash(heading)) and len(ticks) > 1 and not _counts_up(ticks):
        ticks = np.append(0, np.cumsum(ticks[1:]))
    return mend_clock(ticks * _tick(table, heading, ticks), table.path, heading, where)


def _counts_up(ticks: Times) -> bool:
    """Some tools call the time since the start a delta."""
    return bool((np.diff(ticks) < 0).mean() < 0.1 and np.nanmedian(ticks) > 1.2 * np.nanmin(ticks[1:]))


def _dates(table: DelimitedTable, column: int) -> Times:
    """ISO 8601 dates, or hours, minutes and seconds between colons."""
    seconds = np.full(len(table), np.nan)
    for row, text in table.texts[column].items():
        if parts := _DURATION.fullmatch(text):
            seconds[row] = np.dot([float(n.replace(",", ".")) for n in parts.groups("0")], [86400, 3600, 60, 1])
            continue
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            raise InputError(
                f"{table.where(row)}: '{text[:40]}' under '{table.headings[column]}' is not a time. Write seconds, "
                "or a date such as 2024-03-01T10:00:00.250, or give the frame rate with --fps."
            ) from None
        seconds[row] = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    return seconds


def _tick(table: DelimitedTable, heading: str, ticks: Times) -> float:
    """The unit that the heading states, or else the one that gives a usual frame rate."""
    step = _usual_step(ticks)
    parts = _TIME.fullmatch(squash(heading)) or _DELTA.fullmatch(squash(heading))
    if parts and (stated := parts[1]):
        tick = _SECONDS[_SPELLINGS.get(stated, stated)]
        if step and not 1 / _FASTEST_RATE <= step * tick <= LONGEST_GAP:
            raise InputError(
                f"{table.path}: in the unit that '{heading}' states, there are {1 / (step * tick):,.6g} frames a "
                "second. Put the true unit in the heading (time_s, time_ms), or give the frame rate with --fps."
            )
        return tick
    if step < _SLOWEST_STEP:
        return 1.0
    unit = next((unit for unit in ("ms", "us", "ns") if step * _SECONDS[unit] < _SLOWEST_STEP), None)
    if 20 < 1e7 / step < 145 and step % 1e5:  # .NET counts in 100 ns. In microseconds, this is under 15 a second.
        unit = "ticks"
    if unit is None or step == 1:
        raise InputError(
            f"{table.path}: '{heading}' rises by {step:g} a row, in no clear unit. "
            "Name the column time_s, time_ms, time_us or time_ns, or give the frame rate with --fps."
        )
    warn(
        f"{table.path}: '{heading}' was read as {'ticks of 100 ns' if unit == 'ticks' else unit}, which gives "
        f"{1 / (step * _SECONDS[unit]):.4g} frames a second. "
        f"Name the column time_{unit}, or time_s, to state its unit.",
        stacklevel=3,
    )
    return _SECONDS[unit]


def _usual_step(times: Times) -> float:
    steps = np.diff(np.unique(times[np.isfinite(times)]))
    return float(np.median(steps)) if len(steps) else 0.0


Where = Callable[[Int[np.ndarray, " some"]], str]


def mend_clock(seconds: Times, source: object, name: str = "time", where: Where = list_frames) -> Clock:
    """Repair single bad times, cut out pauses and restarts, and undo rounding, each with a warning.

    Args:
        seconds: A time for each row. Rows may share one.
        source: The file, for messages.
        name: What the file calls its clock.
        where: Names some rows in the file's own terms.
    """
    times = _repaired(np.asarray(seconds, float), source, name, where)
    steps, step = np.diff(times), _usual_step(times)
    restarts, pauses = steps < -5 * step, steps > max(LONGEST_GAP, 10 * step)
    breaks = (pauses | restarts) & (np.count_nonzero(steps) >= _LEAST_TO_CUT) & (restarts.sum() <= _MOST_RESTARTS)
    cuts = np.flatnonzero(breaks) + 1
    if len(cuts):
        lost = steps[breaks & pauses].sum()
        what = " and ".join(filter(None, [f"pauses for {lost:,.1f} s" * bool(lost), "restarts" * bool(restarts.any())]))
        warn(
            f"{source}: '{name}' {what}, before {where(cuts)}. The parts were joined, so the motion may jump there.",
            stacklevel=3,
        )
    times = times - times[0] - np.append(0, np.cumsum(np.where(breaks, steps - step, 0)))
    _refuse_backwards(times, source, name, where)
    if step:
        check_frames(times[-1] / step + 1, source, recorded=int(np.count_nonzero(steps)) + 1)
    check_span(times[-1], source)
    return Clock(_unrounded(times, source, name), cuts)


def _repaired(ticks: Times, source: object, name: str, where: Where) -> Times:
    """Replace each time that is missing, or that is out of line with two neighbours which agree."""
    bad, step = np.isnan(ticks), _usual_step(ticks)
    before, middle, after = ticks[:-2], ticks[1:-1], ticks[2:]
    stray = (after >= before) & (after - before <= 4 * step) & ((middle < before) | (middle > after))
    # Two consecutive outliers are swapped rows, whose times are right.
    bad[1:-1] |= stray & ~np.roll(stray, 1) & ~np.roll(stray, -1)
    if not bad.any():
        return ticks
    if (~bad).sum() < _LEAST_TO_MEND or bad.sum() > max(1, len(bad) / 20):
        for row in np.flatnonzero(np.isnan(ticks))[:1, None]:
            raise InputError(f"{source}, {where(row)} has no value under '{name}'. Fill it in, or remove the row.")
        return ticks
    rows, good = np.arange(len(ticks)), np.flatnonzero(~bad)
    beyond = (rows - rows.clip(good[0], good[-1])) * np.median(np.diff(ticks[good]))
    warn(
        f"{source}: '{name}' is missing or out of line in {where(rows[bad])}, and was taken from the rows around.",
        stacklevel=3,
    )
    return np.interp(rows, good, ticks[good]) + beyond


def _refuse_backwards(times: Times, source: object, name: str, where: Where) -> None:
    for row in np.flatnonzero(np.diff(times) < 0)[:1, None] + 1:
        raise InputError(f"{source}, {where(row)}: '{name}' goes backwards. Sort the rows by it.")


def _unrounded(times: Times, source: object, name: str) -> Times:
    """The even clock that gives these times when rounded to their last decimal, if there is one."""
    moments, rows = np.unique(times, return_inverse=True)
    precision = next((p for p in (0.1, 0.01, 0.001) if np.abs(moments - p * (moments / p).round()).max() < 1e-6), None)
    if precision is None or len(moments) < 2 * _LEAST_TO_MEND:
        return times
    if 1 < len(times) / len(moments) < 1.9 and math.isclose(_usual_step(times), precision, rel_tol=0.01):
        moments, rows = times, np.arange(len(times))  # The frame interval is shorter than the times' resolution.
    steps = np.diff(moments)
    if np.mean(np.abs(steps - np.median(steps)) < precision / 2) > 0.95:
        return times  # The times are exact, apart from dropped frames.
    whole = steps < np.median(steps) + 1.5 * precision
    frames = np.append(0, np.cumsum(np.where(whole, 1, np.round(steps / steps[whole].mean()))))
    measured = 1 / np.polyfit(frames, moments, 1)[0]
    for rate in (round(measured), measured):
        # On an even clock, rounding errors span no more than the last decimal.
        if rate and (spread := np.ptp(moments - frames / rate)) < 1.001 * precision:
            if spread * rate > 0.25:
                warn(
                    f"{source}: '{name}' is rounded to {precision:g} s. It was read as {rate:.5g} frames a second.",
                    stacklevel=3,
                )
            return (frames / rate)[rows]
    return times


def distinct_rows(table: DelimitedTable, times: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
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
    check_frames(frames + 1, source)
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
