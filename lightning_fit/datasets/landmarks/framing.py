"""From a labelled image to a training crop: framed well or badly, on another background, behind things, or empty.

This is the half of augmentation that needs the whole image and its mask. It works on bytes, which keeps it cheap.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from lightning_fit.datasets.landmarks.parts import BODY, Part, Size
from lightning_fit.geometry.crops import Crop
from lightning_fit.synth.backdrop import random_backdrop
from lightning_fit.synth.patterns import random_pattern
from lightning_fit.synth.scenery import Picture, Scenery, random_crop
from lightning_fit.synth.view import View

Mask = UInt8[np.ndarray, "height width"]
Points = Float[np.ndarray, "points 2"]

# The share of crops that each thing happens to.
_EMPTY, _ROUGH, _TURNED, _PASTED, _PRINTED = 0.04, 0.14, 0.6, 0.5, 0.25
_CROWDED, _OCCLUDED, _CUT_OFF, _COMPRESSED = 0.2, 0.2, 0.12, 0.15

_BACKDROPS, _BACKDROP_SIZE = 600, 224
_PHOTOGRAPHS = ("brick", "chelsea", "coffee", "grass", "gravel", "rocket", "stereo_motorcycle")
"""Those that come with scikit-image and show no person."""


class Example(NamedTuple):
    """An image of a part, with that part's landmarks in its pixels. Those without a label are NaN."""

    image: Picture
    mask: Mask | None
    points: Points
    outline: Points
    """What a crop is framed around: the landmarks, unless those with labels leave out much of the part."""


def true_crop(example: Example, part: Part, size: Size) -> tuple[Picture, Points]:
    """The crop that evaluation shows, and the landmarks in its coordinates."""
    crop = part.crop(example.outline, size)
    return crop.cut(example.image, size), crop.to_crop(example.points)


class Framer:
    """Makes training crops. A backdrop is painted when it is first drawn, from its number alone."""

    def __init__(self, scenery: Scenery) -> None:
        self.scenery = scenery
        self._backdrops: dict[int, Picture] = {}

    def __call__(
        self, rng: np.random.Generator, example: Example, part: Part, size: Size, other: Callable[[], Example]
    ) -> tuple[Picture, Points]:
        """`other` gives a bystander. The landmarks of an empty crop are all NaN."""
        if rng.random() < _EMPTY:
            return _cut_off(rng, self._background(rng, size), 4 * _CUT_OFF), np.full_like(example.points, np.nan)
        crop, rough = _random_crop(rng, example.outline, part, size)
        image, points = crop.cut(example.image, size), crop.to_crop(example.points)
        if example.mask is not None and (rough or rng.random() < _PASTED):
            if rng.random() < _PRINTED / _PASTED:
                image = cv2.addWeighted(
                    image, 0.7, cv2.multiply(image, self._background(rng, size), scale=0.01), 0.3, 0
                )
            behind = self._background(rng, size)
            if part is BODY and rng.random() < _CROWDED:
                behind = _with_bystander(rng, behind, other())
            image = _paste(image, crop.cut(example.mask, size), behind)
        self._spoil(rng, image)
        if rng.random() < _COMPRESSED:
            jpeg = cv2.imencode(".jpg", image, [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(30, 85))])[1]
            image = np.asarray(cv2.imdecode(jpeg, cv2.IMREAD_COLOR))
        return image, points[part.landmarks.mirror] if crop.mirrored else points

    def _spoil(self, rng: np.random.Generator, image: Picture) -> None:
        size = image.shape[1], image.shape[0]
        if rng.random() < _OCCLUDED:
            corners = size * (rng.uniform(0.15, 0.85, 2) + rng.normal(0, 1, (4, 2)) * rng.uniform(0.02, 0.14, 2))
            cover = cv2.fillConvexPoly(np.zeros(size[::-1], np.uint8), cv2.convexHull(corners.astype(np.int32)), 255)
            cv2.copyTo(self._background(rng, size), cover, image)
        _cut_off(rng, image, _CUT_OFF)

    def _background(self, rng: np.random.Generator, size: Size) -> Picture:
        number = int(rng.integers(_BACKDROPS))
        if number not in self._backdrops:
            self._backdrops[number] = self._paint(np.random.default_rng(number))
        return random_crop(rng, self._backdrops[number], size)

    def _paint(self, rng: np.random.Generator) -> Picture:
        kind, size = rng.random(), (_BACKDROP_SIZE, _BACKDROP_SIZE)
        if kind < 0.45:
            upright = np.array([[0.0, -0.3, 0.0], [0.0, 2.3, 0.0]])
            view = View.framing(upright, size, azimuth=rng.uniform(0, 2 * np.pi), elevation=rng.uniform(0, 0.3))
            return random_backdrop(rng, self.scenery, upright.mean(axis=0), clear=0.5).paint(view)
        if kind < 0.55:
            return random_crop(rng, random_pattern(rng), size)
        if kind < 0.8 and (self.scenery.pictures or self.scenery.hdris):
            return random_crop(rng, self.scenery.picture(rng), size)
        photograph = np.rot90(_photograph(_PHOTOGRAPHS[rng.integers(len(_PHOTOGRAPHS))]), int(rng.integers(4)))
        tinted = random_crop(rng, np.ascontiguousarray(photograph), size) * rng.uniform(0.7, 1.3, 3)
        return tinted.clip(0, 255).astype(np.uint8)


def _random_crop(rng: np.random.Generator, points: Points, part: Part, size: Size) -> tuple[Crop, bool]:
    """Usually as a tracker would place it, and sometimes as roughly as a sliding window would."""
    angle = rng.normal(0, part.turn) if rng.random() < _TURNED else 0.0
    crop = part.crop(points, size, angle, part.symmetric and rng.random() < 0.5)
    if rough := rng.random() < _ROUGH:
        scale = np.exp(rng.uniform(np.log(0.55), np.log(1.9)))
        shift = rng.uniform(-0.27, 0.27, 2) * max(scale, 0.9)
    else:
        scale, shift = np.exp(rng.normal(0, 2 * part.jitter)), rng.normal(0, part.jitter, 2)
    x, y = crop.to_image(shift * (size[0] / size[1], 1)).tolist()
    return replace(crop, x=x, y=y, side=crop.side * scale), rough


def _cut_off(rng: np.random.Generator, image: Picture, chance: float) -> Picture:
    """Blacken one side in place, as where a crop reaches past the edge of a frame."""
    if rng.random() < chance:
        np.rot90(image, int(rng.integers(4)))[: int(image.shape[1] * rng.uniform(0.02, 0.25))] = 0
    return image


def _with_bystander(rng: np.random.Generator, background: Picture, bystander: Example) -> Picture:
    """Off centre and no larger than the subject, so that it stays clear whose landmarks are wanted."""
    if bystander.mask is None:
        return background
    crop = Crop.around(bystander.outline, rng.uniform(1.2, 2.5))
    x, y = crop.to_image(np.array([rng.choice([-1, 1]) * rng.uniform(0.2, 0.4), rng.uniform(-0.05, 0.25)])).tolist()
    crop, size = replace(crop, x=x, y=y), (background.shape[1], background.shape[0])
    return _paste(crop.cut(bystander.image, size), crop.cut(bystander.mask, size), background)


def _paste(front: Picture, coverage: Mask, behind: Picture) -> Picture:
    alpha = cv2.cvtColor(coverage, cv2.COLOR_GRAY2RGB)
    return cv2.add(cv2.multiply(front, alpha, scale=1 / 255), cv2.multiply(behind, 255 - alpha, scale=1 / 255))


@cache
def _photograph(name: str) -> Picture:
    from skimage import color, data

    loaded = getattr(data, name)()
    picture = loaded[0] if isinstance(loaded, tuple) else loaded
    return color.gray2rgb(picture) if picture.ndim == 2 else picture
