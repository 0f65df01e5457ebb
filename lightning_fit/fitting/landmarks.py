"""People and their dense landmarks in images and videos, by the `landmarks` networks.

detector = LandmarkDetector.load()
people = detector.detect("photo.jpg", max_people=3)
for sighting in detector.track("clip.mp4"):
    ...
"""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal, Self

import torch

from lightning_fit.common.errors import InputError
from lightning_fit.datasets.downloads.blazepose import default_root
from lightning_fit.datasets.landmarks.parts import BODY
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.fitting.detectors.blazepose import BlazePose
from lightning_fit.formats.video import Pixels
from lightning_fit.methods.landmarks.locator import Locator
from lightning_fit.methods.landmarks.module import LandmarkRegressor
from lightning_fit.methods.landmarks.sighting import Sighting

__all__ = ["LandmarkDetector", "Sighting"]


class LandmarkDetector(Detector):
    """Finds and follows people with our dense landmark networks, on the device that `model` is on.

    Args:
        model: The networks. `load` takes a name or a path in their place.
        threshold: The least score of a person, from 0 to 1.
        smallest: The size of the smallest person to look for, as a share of the image's longer side.
        guide: Another detector. It finds and follows the people, places their crops, and its keypoints tell the
            network where to look. Where it sees nobody, the networks search alone.
    """

    name = "landmarks"

    def __init__(
        self, model: LandmarkRegressor, threshold: float = 0.25, smallest: float = 0.2, guide: Detector | None = None
    ) -> None:
        if not (0 <= threshold <= 1 and 0.02 <= smallest <= 1):
            raise InputError("A detector's threshold must lie between 0 and 1, and smallest between 0.02 and 1.")
        self.model, self.threshold, self.smallest = model.eval(), threshold, smallest
        self.guide, self._locator = guide, Locator(model)

    @classmethod
    def load(
        cls,
        model: str | Path = "landmarks",
        threshold: float = 0.25,
        smallest: float = 0.2,
        guide: Detector | Literal["auto"] | None = "auto",
    ) -> Self:
        """From the shipped model, a run folder or a checkpoint.

        Args:
            model: Its name or path.
            threshold: The least score of a new person, from 0 to 1.
            smallest: The smallest person to look for, as a share of the image's longer side.
            guide: Another detector, or `None`. By default BlazePose, if it is on this machine: nothing is fetched.
        """
        method = load_model(model)
        if not isinstance(method, LandmarkRegressor):
            raise InputError(f"{model} is a {method.config.name} model. Give one that 'train landmarks' made.")
        detector = cls(method, threshold, smallest, guide if isinstance(guide, Detector) else None)
        if guide == "auto":
            with suppress(InputError):
                detector.guide = BlazePose(default_root(), smallest)
        return detector

    def find(self, image: Pixels, people: int, known: Sequence[Sighting] = ()) -> list[Sighting]:
        if self.guide is not None:
            guides = [person.guide for person in known if person.guide]
            found = [one for one in self.guide.find(image, people, guides) if one.score >= self.guide.threshold]
            if found or guides:
                return [self._locator.guided(image, person) for person in found]
        return self._locator.follow(image, self._locator.search(image, people, self.smallest))

    def follow(self, image: Pixels, earlier: Sequence[Sighting]) -> list[Sighting | None]:
        alone = [person for person in earlier if person.guide is None]
        crops = [self._locator.framing(BODY, person, image) for person in alone]
        now = dict(zip(alone, self._locator.follow(image, crops), strict=True))
        if self.guide is not None and (guides := {person: person.guide for person in earlier if person.guide}):
            for person, guide in zip(guides, self.guide.follow(image, list(guides.values())), strict=True):
                if guide is not None and guide.score >= self.guide.keep * self.guide.threshold:
                    now[person] = self._locator.guided(image, guide)
        return [now.get(person) for person in earlier]

    def is_same(self, person: Sighting, other: Sighting) -> bool:
        if self.guide is not None and person.guide and other.guide:
            return self.guide.is_same(person.guide, other.guide)
        return person.is_same(other)

    def add_parts(self, image: Pixels, person: Sighting, earlier: Sighting | None = None) -> Sighting:
        return self._locator.add_parts(image, person)

    def to(self, device: torch.device | str) -> Self:
        self.model.to(device)
        self.guide = self.guide and self.guide.to(device)
        return self
