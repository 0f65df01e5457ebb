"""Lays out small line and dot charts, which `templates/parts.html` draws as SVG.

A leaderboard may hold hundreds of them, and matplotlib needs a tenth of a second for each. Inline SVG also follows the
page's colours and shows a label under the pointer.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

WIDTH, HEIGHT = 300, 190
LEFT, RIGHT, TOP, BOTTOM = 44, 286, 10, 152
COLOURS = 6
"""How many series the style sheet can tell apart."""

_TICKS = 5
_LOG_RATIO = 20  # Values that differ by more than this factor get a logarithmic axis.
_LIMIT = 1e100


@dataclass(frozen=True)
class Series:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: int | Literal["muted"] = 0
    """A colour's index, or grey."""
    line: bool = True
    dots: bool = True


@dataclass(frozen=True)
class Axis:
    """Maps values between `low` and `high` to pixels between `start` and `end`."""

    low: float
    high: float
    start: float
    end: float
    ticks: Sequence[tuple[float, str]]
    logarithmic: bool = False

    def __call__(self, value: float) -> float:
        warp = math.log if self.logarithmic else float
        fraction = (warp(value) - warp(self.low)) / (warp(self.high) - warp(self.low))
        return round(self.start + fraction * (self.end - self.start), 1)


@dataclass(frozen=True)
class Chart:
    title: str
    x_label: str
    series: Sequence[Series]
    log_x: bool = False
    categories: Sequence[str] = ()
    """Names for the x positions 0, 1, 2 and so on."""

    @staticmethod
    def points(series: Series) -> list[tuple[float, float]]:
        """Those that can be drawn: a diverged run may have left NaNs and infinities."""
        return [(x, y) for x, y in zip(series.x, series.y, strict=True) if abs(x) < _LIMIT and abs(y) < _LIMIT]

    def axes(self) -> tuple[Axis, Axis]:
        xs, ys = zip(*([point for series in self.series for point in self.points(series)] or [(0, 0)]), strict=True)
        log_y = min(ys) > 0 and max(ys) > _LOG_RATIO * min(ys)
        vertical = _log_axis(ys, BOTTOM, TOP) if log_y else _linear_axis(ys, BOTTOM, TOP)
        if self.categories:
            return Axis(-0.5, len(self.categories) - 0.5, LEFT, RIGHT, list(enumerate(self.categories))), vertical
        if self.log_x and min(xs) > 0 and max(xs) > 3 * min(xs):
            return _log_axis(xs, LEFT, RIGHT), vertical
        return _linear_axis(xs, LEFT, RIGHT), vertical


def _linear_axis(values: Sequence[float], start: float, end: float) -> Axis:
    """Round ticks that enclose the values, whole numbers if the values are."""
    low, high = min(values), max(values)
    whole = all(isinstance(value, int) for value in values)
    if high - low <= 1e-4 * max(abs(low), 1e-30):
        margin = 1 if whole else abs(low) / 10 or 1
        low, high = low - margin, high + margin
    least = max((high - low) / _TICKS, whole)
    power = 10.0 ** math.floor(math.log10(least))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= least * (1 - 1e-9))
    ticks = [index * step for index in range(math.floor(low / step), math.ceil(high / step) + 1)]
    return Axis(ticks[0], ticks[-1], start, end, [(tick, f"{tick:.6g}") for tick in ticks])


def _log_axis(values: Sequence[float], start: float, end: float) -> Axis:
    low, high = max(min(values), 1 / _LIMIT) / 1.2, max(*values, 3 / _LIMIT) * 1.2
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for factors in ((1, 2, 5), (1, 3), (1,)):
        ticks = [tick for power in powers for factor in factors if low <= (tick := factor * 10.0**power) <= high]
        if len(ticks) <= _TICKS + 1:
            break
    ticks = ticks[:: math.ceil(len(ticks) / (_TICKS + 1))]
    return Axis(low, high, start, end, [(tick, f"{tick:g}") for tick in ticks], logarithmic=True)
