"""The three things that landmark networks are shown: a whole body, a left hand and a head."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.bodies import landmark_sets as sets
from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import SIDES
from lightning_fit.geometry.crops import Crop

Size = tuple[int, int]
"""Width and height. People are mostly upright, so a crop that is narrower than high wastes fewer pixels."""


@dataclass(frozen=True)
class Part:
    """A part's landmarks, and how a crop frames it in training and in use alike."""

    name: str
    landmarks: LandmarkSet
    sparse: LandmarkSet
    margin: float
    """How much larger a well-placed crop is than the least that holds the landmarks."""
    jitter: float
    """The usual error in placing that crop, as a share of its side."""
    turn: float
    """The deviation of the angle by which training turns it."""
    symmetric: bool = True
    """Whether its mirror image is the same part. A left hand's is a right hand."""

    @cached_property
    def rows(self) -> Int[np.ndarray, " points"]:
        """Where its landmarks stand among all."""
        return sets.ALL.index(self.landmarks)

    def crop(self, points: Float[np.ndarray, "points 2"], size: Size, angle: float = 0, mirrored: bool = False) -> Crop:
        return Crop.around(points, self.margin, angle, mirrored, size[0] / size[1])


BODY = Part("body", sets.ALL, sets.SPARSE, margin=1.12, jitter=0.03, turn=0.2)
HAND = Part(
    "hand", sets.SPARSE_HAND | sets.DENSE_HAND, sets.SPARSE_HAND, margin=1.4, jitter=0.08, turn=1.5, symmetric=False
)
FACE = Part(
    "face",
    sets.SPARSE_FACE
    | ("nose", *(f"{side}_{name}" for name in ("eye", "ear", "mouth") for side in SIDES))
    | ("head_top", *sets.DENSE_FACE),
    sets.SPARSE_FACE,
    margin=1.25,
    jitter=0.05,
    turn=0.25,
)
PARTS = {part.name: part for part in (BODY, HAND, FACE)}
