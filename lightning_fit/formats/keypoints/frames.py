"""Putting images in order, and telling a video's frames from unrelated photographs by their names."""

import re
from itertools import pairwise
from math import gcd
from pathlib import Path
from statistics import median_low
from typing import NamedTuple

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key

MAX_FRAMES = 1_000_000
MAX_GAP = 1_000
"""Frames that may be absent between two images, unless the recording on both sides is long enough to bear it out."""

_LAST_NUMBER = re.compile(r"(.*?)(\d{1,18})(\D*)", re.DOTALL)
_SUFFIX = re.compile(r"\.[A-Za-z]\w{1,4}$")


class Timeline(NamedTuple):
    """Where each image falls among all the frames, which include those that no file mentions."""

    places: list[int]
    names: tuple[str, ...]
    numbered: bool
    """The names count up in even steps, as a video's frames do."""


def timeline(names: list[str], path: Path) -> Timeline:
    """Evenly numbered names keep their gaps. Any others are sorted naturally and follow one another."""
    numbers = _frame_numbers(names)
    if numbers is None:
        order = sorted(range(len(names)), key=lambda index: natural_key(names[index]))
        place_of = {index: place for place, index in enumerate(order)}
        places = [place_of[index] for index in range(len(names))]
        return Timeline(places, tuple(names[index] or "0" for index in order), numbered=len(names) == 1)

    first, last = min(numbers), max(numbers)
    step = gcd(*(number - first for number in numbers))
    if (last - first) // step >= MAX_FRAMES:
        raise InputError(
            f"{path} runs from frame {first:,} to frame {last:,}, over the limit of {MAX_FRAMES:,} frames. "
            "Correct the frame numbers, or split the recording."
        )
    _check_gaps(sorted(numbers), step, path)
    every = tuple(map(str, range(first, last + 1, step)))
    return Timeline([(number - first) // step for number in numbers], every, numbered=True)


def _check_gaps(numbers: list[int], step: int, path: Path) -> None:
    """One wrong number must not make a recording of hours. A gap may be 20 times the shorter side, in all."""
    absent = 0
    for place, (before, after) in enumerate(pairwise(numbers), 1):
        if (gap := (after - before) // step - 1) > MAX_GAP:
            absent += gap
            if gap > 20 * min(place, len(numbers) - place) or absent > 20 * len(numbers):
                raise InputError(
                    f"{path} jumps from frame {before:,} to frame {after:,}, and has only {len(numbers):,} frames. "
                    f"The limit for such a gap is {MAX_GAP:,}. Correct the frame numbers, or fit each part alone."
                )


def _frame_numbers(names: list[str]) -> list[int] | None:
    matches = [match for name in names if (match := _LAST_NUMBER.fullmatch(_SUFFIX.sub("", name)))]
    if len(matches) < max(len(names), 2) or len({(match[1].lower(), match[3].lower()) for match in matches}) > 1:
        return None
    numbers = [int(match[2]) for match in matches]
    steps = [after - before for before, after in pairwise(sorted(numbers))]
    # Any two numbers are evenly spaced, so a step above one has to repeat before it counts.
    usual = median_low(steps)
    even = usual == gcd(*steps) and (usual == 1 or steps.count(usual) > 1)
    return numbers if even and min(steps) > 0 else None
