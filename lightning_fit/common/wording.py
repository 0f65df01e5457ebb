"""Naming frames in a message."""

import math
from collections.abc import Iterable, Sequence
from itertools import groupby

_MOST_SPANS = 8


def frame_runs(places: Iterable[int]) -> list[tuple[int, int]]:
    """The first and the last of each run of consecutive frames."""
    unique = sorted({int(place) for place in places})
    runs = ([place for _, place in run] for _, run in groupby(enumerate(unique), lambda pair: pair[1] - pair[0]))
    return [(run[0], run[-1]) for run in runs]


def list_frames(places: Iterable[int], names: Sequence[object] | None = None, noun: str = "frame") -> str:
    """Such as "frames 3, 10-14 and 20". Frames count from 0, unless `names` gives the file's own for each place."""
    runs = frame_runs(places)
    ends = [sorted(set(run)) for run in runs[:_MOST_SPANS]]
    spans = ["-".join(str(place if names is None else names[place]) for place in pair) for pair in ends]
    if len(runs) > _MOST_SPANS:
        spans.append(f"{sum(last + 1 - first for first, last in runs[_MOST_SPANS:])} more")
    listed = " and ".join(filter(None, [", ".join(spans[:-1]), *spans[-1:]]))
    return f"{noun}{'' if len(ends) == 1 == len(ends[0]) else 's'} {listed}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def timed_frames(frames: int, fps: float) -> str:
    return counted(frames, "frame") + (f" at {fps:.4g} fps" if frames > 1 and math.isfinite(fps) else "")
