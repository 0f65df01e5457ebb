"""What every detector offers, and the tracking that they share.

A detector writes `find`. It may also write `follow`, if it can look near a known person more cheaply than it can search
the whole image, and `add_parts`, if it has closer looks at hands and faces.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment

from lightning_fit.common.errors import InputError
from lightning_fit.formats.video import DEFAULT_FPS, Frame, Pixels, Video, open_video
from lightning_fit.methods.landmarks.sighting import Sighting

__all__ = ["Detector", "Sighting"]

Frames = str | Path | Iterable[Pixels | Frame]

_PATIENCE_SECONDS = 0.5
"""For this long a lost person is looked for where they last were, and keeps their number."""
_SUCCESSOR = 0.75
"""While they are awaited, their place goes only to someone at least this share of their size, as after a cut."""
_SEARCH_EMPTY_SECONDS, _SEARCH_MORE_SECONDS = 1 / 6, 2 / 3
"""Between searches of the whole image: with nobody in view, and with fewer people than are wanted."""


@dataclass
class _Trail:
    last: Sighting
    missed: int = 0


class Detector(ABC):
    """Finds people and their named landmarks in pictures, and follows them through videos."""

    name = "detector"
    threshold = 0.5
    """The least score of a new person."""
    keep = 0.4
    """Someone who is being followed stays in view down to this share of the threshold."""
    guide: "Detector | None" = None
    """Another detector that this one builds on."""

    @abstractmethod
    def find(self, image: Pixels, people: int, known: Sequence[Sighting] = ()) -> list[Sighting]:
        """Candidates in a whole image, in any order. Several may show one person.

        Args:
            image: RGB, uint8, (height, width, 3).
            people: How many are wanted in all. A detector may stop searching once it has that many.
            known: Those already found in this image, whom it may pass over.
        """

    def follow(self, image: Pixels, earlier: Sequence[Sighting]) -> Sequence[Sighting | None]:
        """Where each of the people of an earlier frame is now, or `None`. By default they are found anew."""
        found = self.find(image, len(earlier))
        overlaps = np.array([[person.iou(other) for other in found] for person in earlier]).reshape(len(earlier), -1)
        matches = dict(zip(*linear_sum_assignment(overlaps, maximize=True), strict=True))
        return [
            found[matches[row]] if row in matches and overlaps[row, matches[row]] > 0 else None
            for row in range(len(earlier))
        ]

    def add_parts(self, image: Pixels, person: Sighting, earlier: Sighting | None = None) -> Sighting:
        """The person, with hands and face from a closer look, if any. `earlier` is its result for the last frame."""
        return person

    def is_same(self, person: Sighting, other: Sighting) -> bool:
        """Whether two sightings in one image are of one person."""
        return person.is_same(other)

    def to(self, device: torch.device | str) -> Self:
        """Move any PyTorch networks to a device."""
        return self

    def detect(self, image: str | Path | Pixels, max_people: int = 1, parts: bool = True) -> list[Sighting]:
        """The people in one picture, the most prominent first.

        Args:
            image: A path, or RGB as uint8 (height, width, 3).
            max_people: The most that are returned.
            parts: Whether to look closely at hands and faces.
        """
        pixels = next(_images(image if isinstance(image, str | Path) else [image]))
        people = self._newcomers(pixels, [], _at_least_one(max_people))
        return [self.add_parts(pixels, person) if parts else person for person in people]

    def track(self, frames: Frames, parts: bool = False) -> Iterator[Sighting | None]:
        """The most prominent person, followed through a video, a folder or RGB arrays. `None` where there is nobody."""
        return (next(iter(people.values()), None) for people in self.track_people(frames, 1, parts))

    def track_people(
        self, frames: Frames, max_people: int = 4, parts: bool = False, fps: float | None = None
    ) -> Iterator[dict[int, Sighting]]:
        """For each frame, everyone in view, by a number that stays with them. One frame is held at a time.

        Args:
            frames: A video, a folder of frames, or an iterable of RGB arrays.
            max_people: The most that are followed at once.
            parts: Whether to look closely at hands and faces.
            fps: Sets how often the whole image is searched. By default the video's own rate, or 30.
        """
        frames = open_video(frames) if isinstance(frames, str | Path) else frames
        fps = fps or (frames.fps if isinstance(frames, Video) else DEFAULT_FPS)
        max_people, numbers = _at_least_one(max_people), itertools.count()
        trails: dict[int, _Trail] = {}
        shown: dict[int, Sighting] = {}
        wait = 0
        for image in _images(frames):
            before = sum(not trail.missed for trail in trails.values())
            people = self._advance(image, trails, round(_PATIENCE_SECONDS * fps))
            wait -= 1
            if len(people) < max_people and (wait <= 0 or len(people) < before):
                for person in self._newcomers(image, list(people.values()), max_people - len(people)):
                    lost = {n: trail.last for n, trail in trails.items() if trail.missed}
                    alike = [n for n, last in lost.items() if person.size > _SUCCESSOR * last.size]
                    if alike or len(trails) < max_people:
                        number = next(itertools.chain((n for n in alike if lost[n].overlap(person) > 0), numbers))
                        people[number], trails[number] = person, _Trail(person)
                wait = round(fps * (_SEARCH_MORE_SECONDS if people else _SEARCH_EMPTY_SECONDS))
            shown = {
                number: self.add_parts(image, people[number], shown.get(number)) if parts else people[number]
                for number in sorted(people)[:max_people]
            }
            yield shown

    def _advance(self, image: Pixels, trails: dict[int, _Trail], patience: int) -> dict[int, Sighting]:
        """Look where each person was. Where two trails meet on one person, the unbroken and then the older has them."""
        people: dict[int, Sighting] = {}
        order = sorted(trails, key=lambda number: (trails[number].missed, number))
        found = self.follow(image, [trails[number].last for number in order]) if order else []
        for number, person in zip(order, found, strict=True):
            least = self.threshold * (1 if trails[number].missed else self.keep)
            if person is not None and person.score >= least and self._is_new(person, people.values()):
                people[number], trails[number] = person, _Trail(person)
            else:
                trails[number].missed += 1
                if trails[number].missed > patience:
                    del trails[number]
        return people

    def _newcomers(self, image: Pixels, known: list[Sighting], wanted: int) -> list[Sighting]:
        found: list[Sighting] = []
        candidates = self.find(image, len(known) + wanted, known)
        for person in sorted(candidates, key=lambda person: -person.score * person.size**0.5):
            if person.score >= self.threshold and self._is_new(person, [*known, *found]):
                found.append(person)
        return sorted(found, key=lambda person: -person.score * person.size)[:wanted]

    def _is_new(self, person: Sighting, others: Iterable[Sighting]) -> bool:
        return not any(self.is_same(person, other) for other in others)


def _at_least_one(max_people: int) -> int:
    if max_people < 1:
        raise InputError(f"max_people is {max_people}; it must be at least 1.")
    return max_people


def _images(frames: Frames) -> Iterator[Pixels]:
    for frame in open_video(frames) if isinstance(frames, str | Path) else frames:
        image = np.asarray(frame.image if isinstance(frame, Frame) else frame)
        if image.dtype != np.uint8 or image.ndim != 3 or image.shape[2] != 3 or not image.size:
            raise InputError(f"An image is {image.dtype} of shape {image.shape}. Give RGB as uint8 (height, width, 3).")
        yield np.ascontiguousarray(image)
