"""One person's landmarks in one image."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.geometry.crops import Crop

_NEAR = 0.05
"""A keypoint's confidence is the predicted chance of an error below this share of the person's size."""
_SAME_PERSON = 0.6


class Mask(NamedTuple):
    """Which pixels of a window show the person."""

    crop: Crop
    pixels: Bool[np.ndarray, "side side"]

    def covers(self, point: Float[np.ndarray, " 2"]) -> bool:
        """Whether a pixel of the image shows the person."""
        x, y = np.floor((self.crop.to_crop(point) + 0.5) * len(self.pixels)).astype(int).tolist()
        return min(x, y) >= 0 and max(x, y) < len(self.pixels) and bool(self.pixels[y, x])

    def in_image(self, size: tuple[int, int], scale: float = 1.0) -> UInt8[np.ndarray, "height width"]:
        """255 on the person, in a picture of this width and height that is `scale` times as large as the image."""
        side = len(self.pixels)
        first, across, down = (self.crop.to_image((np.eye(3, 2, -1) + 0.5) / side - 0.5) + 0.5) * scale - 0.5
        return cv2.warpAffine(self.pixels * np.uint8(255), np.column_stack([across - first, down - first, first]), size)


@dataclass(frozen=True, eq=False)
class Sighting:
    """Pixels count from the centre of the top left one. Points may lie outside the image."""

    landmarks: LandmarkSet
    points: Float[np.ndarray, "points 2"]
    sigmas: Float[np.ndarray, " points"]
    """The predicted deviation of each coordinate. It is infinite for a point that was not seen."""
    box: tuple[float, float, float, float]
    """Left, top, right and bottom of the whole person."""
    score: float
    """From 0 to 1: that somebody is there, and that the landmarks are theirs."""
    points_3d: Float[np.ndarray, "points 3"] | None = None
    """The detector's own estimate, if any: metres from between the hips, with z along the line of sight. May be NaN."""
    mask: Mask | None = None
    crop: Crop | None = None
    """Where the detector would look for this person in the next frame."""
    guide: "Sighting | None" = None
    """The other detector's sighting that this one was guided by."""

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
        in_space = None if self.points_3d is None else self.points_3d[rows]
        return replace(self, landmarks=chosen, points=self.points[rows], sigmas=self.sigmas[rows], points_3d=in_space)

    def keypoints(self, names: Iterable[str] = LAYOUTS["coco17"]) -> Float[np.ndarray, "named 3"]:
        """x, y and confidence, as other detectors give them."""
        chosen = self.select(names)
        return np.column_stack([chosen.points, chosen.confidence])

    def is_same(self, other: "Sighting") -> bool:
        """Whether two sightings in one image are taken to be of one person."""
        return self.overlap(other) > _SAME_PERSON

    def overlap(self, other: "Sighting") -> float:
        """The share of the smaller box that lies in the other."""
        shared, areas = self._areas(other)
        return shared / max(min(areas), 1.0)

    def iou(self, other: "Sighting") -> float:
        """The boxes' intersection over their union."""
        shared, areas = self._areas(other)
        return shared / max(sum(areas) - shared, 1.0)

    def _areas(self, other: "Sighting") -> tuple[float, list[float]]:
        corners = np.array([self.box, other.box]).reshape(2, 2, 2)
        shared = (corners[:, 1].min(axis=0) - corners[:, 0].max(axis=0)).clip(min=0).prod()
        return float(shared), (corners[:, 1] - corners[:, 0]).prod(axis=1).tolist()


def sigmas_for(confidence: Float[np.ndarray, " points"], size: float) -> Float[np.ndarray, " points"]:
    """The deviations, in pixels, for which a sighting of this size has these confidences. They must be below 1."""
    with np.errstate(divide="ignore"):
        return _NEAR * size / np.sqrt(np.abs(2 * np.log1p(-confidence)))
