"""People and their landmarks in images and videos.

detector = LandmarkDetector.load()
people = detector.detect("photo.jpg", max_people=3)
for sighting in detector.track("clip.mp4"):
    ...
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from lightning_fit.common.errors import InputError
from lightning_fit.datasets.landmarks.parts import BODY
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.formats.video import Frame, Pixels, open_video
from lightning_fit.geometry.crops import Crop
from lightning_fit.methods.landmarks.locator import Locator
from lightning_fit.methods.landmarks.module import LandmarkRegressor
from lightning_fit.methods.landmarks.sighting import Sighting

__all__ = ["LandmarkDetector", "Sighting"]

Frames = str | Path | Iterable[Pixels | Frame]

_KEEP = 0.4
"""Someone who is being followed stays in view down to this share of the threshold."""
_PATIENCE = 15
"""Frames for which a lost person is looked for where they last were, and keeps their number."""
_SUCCESSOR = 0.75
"""While they are awaited, their place goes only to someone at least this share of their size, as after a cut."""
_SEARCH_EMPTY, _SEARCH_MORE = 5, 20
"""Frames between searches of the whole image: with nobody in view, and with fewer people than are wanted."""


@dataclass
class _Trail:
    crop: Crop
    last: Sighting
    missed: int = 0


class LandmarkDetector:
    """Finds people whose score reaches `threshold`, down to a size of about `smallest` times the image's longer side.

    It runs on the device that `model` is on.
    """

    def __init__(self, model: LandmarkRegressor, threshold: float = 0.25, smallest: float = 0.2) -> None:
        if not (0 <= threshold <= 1 and 0.02 <= smallest <= 1):
            raise InputError("A detector's threshold must lie between 0 and 1, and smallest between 0.02 and 1.")
        self.model, self.threshold, self.smallest = model.eval(), threshold, smallest
        self._locator = Locator(model)

    @classmethod
    def load(cls, model: str | Path = "landmarks", threshold: float = 0.25, smallest: float = 0.2) -> Self:
        """From the shipped model, a run folder or a checkpoint."""
        method = load_model(model)
        if not isinstance(method, LandmarkRegressor):
            raise InputError(f"{model} is a {method.config.name} model. Give one that 'train landmarks' made.")
        return cls(method, threshold, smallest)

    def detect(self, image: str | Path | Pixels, max_people: int = 1, parts: bool = True) -> list[Sighting]:
        """The people in a picture or an RGB array, the most prominent first. `parts` refines hands and face."""
        pixels = next(_images(image if isinstance(image, str | Path) else [image]))
        return [
            self._finish(pixels, person, parts) for person in self._newcomers(pixels, [], _at_least_one(max_people))
        ]

    def track(self, frames: Frames, parts: bool = False) -> Iterator[Sighting | None]:
        """The most prominent person, followed through a video, a folder or RGB arrays. `None` where there is nobody."""
        return (next(iter(people.values()), None) for people in self.track_people(frames, 1, parts))

    def track_people(self, frames: Frames, max_people: int = 4, parts: bool = False) -> Iterator[dict[int, Sighting]]:
        """For each frame, everyone in view, by a number that stays with them. One frame is held at a time."""
        max_people, numbers = _at_least_one(max_people), itertools.count()
        trails: dict[int, _Trail] = {}
        wait = 0
        for image in _images(frames):
            before = sum(not trail.missed for trail in trails.values())
            people = self._advance(image, trails)
            wait -= 1
            if len(people) < max_people and (wait <= 0 or len(people) < before):
                for person in self._newcomers(image, list(people.values()), max_people - len(people)):
                    lost = {n: trail.last for n, trail in trails.items() if trail.missed}
                    alike = [n for n, last in lost.items() if person.size > _SUCCESSOR * last.size]
                    if alike or len(trails) < max_people:
                        number = next(itertools.chain((n for n in alike if lost[n].overlap(person) > 0), numbers))
                        people[number], trails[number] = person, self._trail(image, person)
                wait = _SEARCH_MORE if people else _SEARCH_EMPTY
            yield {number: self._finish(image, people[number], parts) for number in sorted(people)[:max_people]}

    def _advance(self, image: Pixels, trails: dict[int, _Trail]) -> dict[int, Sighting]:
        """Look where each person was. Where two trails meet on one person, the unbroken and then the older has them."""
        people: dict[int, Sighting] = {}
        order = sorted(trails, key=lambda number: (trails[number].missed, number))
        for number, person in zip(order, self._locator.follow(image, [trails[n].crop for n in order]), strict=True):
            least = self.threshold * (1 if trails[number].missed else _KEEP)
            if person.score >= least and _is_new(person, people.values()):
                people[number], trails[number] = person, self._trail(image, person)
            else:
                trails[number].missed += 1
                if trails[number].missed > _PATIENCE:
                    del trails[number]
        return people

    def _newcomers(self, image: Pixels, known: list[Sighting], wanted: int) -> list[Sighting]:
        candidates = self._locator.follow(image, self._locator.search(image, len(known) + wanted, self.smallest))
        found: list[Sighting] = []
        for person in sorted(candidates, key=lambda person: -person.score * person.size**0.5):
            if person.score >= self.threshold and _is_new(person, [*known, *found]):
                found.append(person)
        return sorted(found, key=lambda person: -person.score * person.size)[:wanted]

    def _trail(self, image: Pixels, person: Sighting) -> _Trail:
        return _Trail(self._locator.framing(BODY, person, image), person)

    def _finish(self, image: Pixels, person: Sighting, parts: bool) -> Sighting:
        return self._locator.add_parts(image, person) if parts else person


def _is_new(person: Sighting, others: Iterable[Sighting]) -> bool:
    return not any(person.is_same(other) for other in others)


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
