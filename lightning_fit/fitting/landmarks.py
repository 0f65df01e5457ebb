"""People and their dense landmarks in images and videos, by the `landmarks` networks.

detector = LandmarkDetector.load()
people = detector.detect("photo.jpg", max_people=3)
for sighting in detector.track("clip.mp4"):
    ...
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import torch

from lightning_fit.common.errors import InputError
from lightning_fit.datasets.landmarks.parts import BODY
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.detectors.base import Detector
from lightning_fit.formats.video import Pixels
from lightning_fit.methods.landmarks.locator import Locator
from lightning_fit.methods.landmarks.module import LandmarkRegressor
from lightning_fit.methods.landmarks.sighting import Sighting

__all__ = ["LandmarkDetector", "Sighting"]


class LandmarkDetector(Detector):
    """Finds people whose score reaches `threshold`, down to a size of about `smallest` times the image's longer side.

    It runs on the device that `model` is on.
    """

    name = "landmarks"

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

    def find(self, image: Pixels, people: int, known: Sequence[Sighting] = ()) -> list[Sighting]:
        return self._locator.follow(image, self._locator.search(image, people, self.smallest))

    def follow(self, image: Pixels, earlier: Sequence[Sighting]) -> list[Sighting]:
        return self._locator.follow(image, [self._locator.framing(BODY, person, image) for person in earlier])

    def add_parts(self, image: Pixels, person: Sighting, earlier: Sighting | None = None) -> Sighting:
        return self._locator.add_parts(image, person)

    def to(self, device: torch.device | str) -> Self:
        self.model.to(device)
        return self
