"""One person's landmarks in one image."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS

_NEAR = 0.05
"""A keypoint's confidence is the predicted chance of an error below this share of the person's size."""
_SAME_PERSON = 0.6


@dataclass(frozen=True, eq=False)
class Sighting:
    """Pixels count from the centre of the top left one. Points may lie outside the image."""

    landmarks: LandmarkSet
    points: Float[np.ndarray, "points 2"]
    sigmas: Float[np.ndarray, " points"]
    """The predicted deviation of each coordinate."""
    box: tuple[float, float, float, float]
    """Left, top, right and bottom of the whole person."""
    score: float
    """From 0 to 1: that somebody is there, and that the landmarks are theirs."""

    @property
    def size(self) -> float:
        left, top, right, bottom = self.box
        return max(right - left, bottom - top, 1.0)

    @property
    def confidence(self) -> Float[np.ndarray, " points"]:
        return -np.expm1(-0.5 * np.square(_NEAR * self.size / self.sigmas))

    def select(self, names: Iterable[str]) -> Self:
        """Only the named landmarks, such as `DENSE` or a layout's."""
        chosen = LandmarkSet(tuple(names))
        rows = self.landmarks.index(chosen)
        return replace(self, landmarks=chosen, points=self.points[rows], sigmas=self.sigmas[rows])

    def keypoints(self, names: Iterable[str] = LAYOUTS["coco17"]) -> Float[np.ndarray, "named 3"]:
        """x, y and confidence, as other detectors give them."""
        chosen = self.select(names)
        return np.column_stack([chosen.points, chosen.confidence])

    def is_same(self, other: "Sighting") -> bool:
        """Whether two sightings in one image are taken to be of one person."""
        return self.overlap(other) > _SAME_PERSON

    def overlap(self, other: "Sighting") -> float:
        """The share of the smaller box that lies in the other."""
        corners = np.array([self.box, other.box]).reshape(2, 2, 2)
        shared = (corners[:, 1].min(axis=0) - corners[:, 0].max(axis=0)).clip(min=0).prod()
        return float(shared / max((corners[:, 1] - corners[:, 0]).prod(axis=1).min(), 1.0))
