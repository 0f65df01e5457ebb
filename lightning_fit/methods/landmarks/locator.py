"""From whole images to well-placed crops: sliding windows, refinement, and the close looks at hands and face.

Every step is the same move: show a network a crop, and frame the next crop around the landmarks that it gives.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.landmark_sets import ALL, SPARSE
from lightning_fit.datasets.landmarks.parts import BODY, FACE, HAND, PARTS, Part
from lightning_fit.formats.video import Pixels
from lightning_fit.geometry.crops import Crop
from lightning_fit.methods.landmarks.module import LandmarkRegressor
from lightning_fit.methods.landmarks.sighting import Sighting

_SCALE_STEP, _STRIDE = 1.6, 0.45
"""Of the sliding windows. Both are within the bad framing that training shows."""
_TRIES = 2
"""Windows that are refined for one person. A much smaller sighting, which may be of a limb, does not use one up."""
_MUCH_SMALLER = 0.8
_REFINEMENTS = 3
_SETTLED = 0.1
"""A crop is well placed once it would move and grow by less than this share of its side."""
_DOUBT = 0.2
"""Deviations by which a crop reaches beyond each landmark."""
_MOST_LEAN = 0.7
_GUIDE_ERROR = 0.01
"""By this share of a person's size, another detector's idea of a keypoint differs from ours, however sure it is."""
_FLESH = 0.07
"""The share of a person's size by which their head and hands reach beyond a detector's points."""
_BATCH = 32
_LEAST_PART = 24
"""A hand or face in a crop of fewer pixels than this is left to the body's network."""
_PART_SIZES = {"hand": (0.1, 0.25), "face": (0.13, 0.4)}
"""Bounds on the first crop, as shares of the person's size. Unsure landmarks huddle together."""
_WRIST_BLEND = 0.05
"""Metres from the wrist over which the hand's own landmarks take over from the body's."""


class Locator:
    """Runs a model's networks on an image, on whichever device the model is."""

    def __init__(self, model: LandmarkRegressor) -> None:
        self.model = model

    def search(self, image: Pixels, people: int, smallest: float) -> list[Crop]:
        """The likeliest crops of people, refined. Several may show the same one."""
        finder = self._finder(BODY)
        width, height = self.model.network(finder).size
        seen = self._look(finder, image, sliding_windows(image.shape[1], image.shape[0], smallest, width / height))
        likely: list[Sighting] = []
        for sighting in sorted(seen, key=lambda sighting: -sighting.score):
            larger = sum(sighting.is_same(other) and other.size > _MUCH_SMALLER * sighting.size for other in likely)
            if larger < _TRIES and len(likely) < _TRIES * (people + 2):
                likely.append(sighting)
        return self._refine(BODY, image, [self.framing(BODY, sighting, image) for sighting in likely])

    def follow(self, image: Pixels, crops: Sequence[Crop]) -> list[Sighting]:
        """The dense landmarks of whoever is in or near each crop."""
        if "sparse_body" in self.model.networks:
            crops = self._refine(BODY, image, crops)
        seen = self._look("body", image, crops, careful=True)
        better = [self.framing(BODY, sighting, image) for sighting in seen]
        moved = [row for row, pair in enumerate(zip(crops, better, strict=True)) if not _settled(*pair)]
        again = dict(zip(moved, self._look("body", image, [better[row] for row in moved], careful=True), strict=True))
        return [again.get(row, sighting) for row, sighting in enumerate(seen)]

    def guided(self, image: Pixels, person: Sighting) -> Sighting:
        """The dense landmarks of someone whom another detector has found, in a crop around its points and its mask."""
        named = person.select(name for name in SPARSE if name in person.landmarks)
        guide = np.full((len(SPARSE), 3), np.inf, np.float32)
        guide[SPARSE.index(named.landmarks)] = np.column_stack([named.points, named.sigmas])
        guide[:, 2] = np.hypot(guide[:, 2], _GUIDE_ERROR * person.size)
        crop = BODY.crop(_outline(person, image), self.model.network("body").size)
        (dense,) = self._look("body", image, [crop], careful=True, guide=guide)
        in_space = None
        if named.points_3d is not None:
            in_space = np.full((len(ALL), 3), np.nan, np.float32)
            in_space[ALL.index(named.landmarks)] = named.points_3d
        return replace(dense, score=person.score, points_3d=in_space, mask=person.mask, guide=person)

    def add_parts(self, image: Pixels, person: Sighting) -> Sighting:
        """Overwrite the hands and the face with their own networks' landmarks, where those are surer."""
        points, sigmas = person.points.copy(), person.sigmas.copy()
        for part, mirrored in ((HAND, False), (HAND, True), (FACE, False)):
            if part.name not in self.model.networks:
                continue
            rows = ALL.index(part.landmarks.opposite()) if mirrored else part.rows
            crop = part.crop(person.points[rows], self.model.network(part.name).size, mirrored=mirrored)
            crop = replace(crop, side=float(np.clip(crop.side / person.size, *_PART_SIZES[part.name])) * person.size)
            if crop.side < _LEAST_PART:
                continue
            (close,) = self._look(part.name, image, self._refine(part, image, [crop]), careful=True)
            strayed = np.linalg.norm((close.points - points[rows]).mean(axis=0)) > crop.side
            if close.score > 0.05 and not strayed and np.median(close.sigmas) < np.median(sigmas[rows]):
                share = self._hand_shares if part is HAND else np.ones(len(rows), np.float32)
                points[rows] += share[:, None] * (close.points - points[rows])
                sigmas[rows] += share * (close.sigmas - sigmas[rows])
        return replace(person, points=points, sigmas=sigmas)

    def framing(self, part: Part, seen: Sighting, image: Pixels, mirrored: bool = False) -> Crop:
        """The crop around what the image shows of a sighting, widened by its doubt so that crops do not close in."""
        doubt = _DOUBT * seen.sigmas[:, None]
        points = np.concatenate([seen.points - doubt, seen.points + doubt]).clip(
            -0.5, np.array(image.shape[1::-1]) - 0.5
        )
        return part.crop(points, self.model.network(part.name).size, _lean(seen) if part is BODY else 0, mirrored)

    def _finder(self, part: Part) -> str:
        return f"sparse_{part.name}" if f"sparse_{part.name}" in self.model.networks else part.name

    def _refine(self, part: Part, image: Pixels, crops: Sequence[Crop]) -> list[Crop]:
        crops, moving = list(crops), list(range(len(crops)))
        for _ in range(_REFINEMENTS):
            before = {row: crops[row] for row in moving}
            for row, seen in zip(moving, self._look(self._finder(part), image, list(before.values())), strict=True):
                crops[row] = self.framing(part, seen, image, crops[row].mirrored)
            moving = [row for row in moving if not _settled(before[row], crops[row])]
        return crops

    @torch.no_grad()
    def _look(
        self,
        name: str,
        image: Pixels,
        crops: Sequence[Crop],
        careful: bool = False,
        guide: Float[np.ndarray, "keypoints 3"] | None = None,
    ) -> list[Sighting]:
        network, seen = self.model.network(name), []
        sparse = network.landmarks.index(PARTS[name.removeprefix("sparse_")].sparse)
        for start in range(0, len(crops), _BATCH):
            chosen = crops[start : start + _BATCH]
            pixels = torch.from_numpy(np.stack([crop.cut(image, network.size) for crop in chosen]))
            mirror, device = careful and self.model.config.mirror, self.model.device
            if guide is None:
                found = self.model.estimate(name, pixels.to(device), mirror)
            else:
                places = np.nan_to_num(guide[:, :2], posinf=0)
                each = np.stack([np.column_stack([crop.to_crop(places), guide[:, 2] / crop.side]) for crop in chosen])
                found = self.model.estimate(name, pixels.to(device), mirror, torch.from_numpy(each).to(device))
            arrays = (
                v.float().numpy(force=True) for v in (found.points, found.log_sigmas.exp(), found.presence.sigmoid())
            )
            for crop, points, sigmas, presence in zip(chosen, *arrays, strict=True):
                points = crop.to_image(points)
                (left, top), (right, bottom) = points.min(axis=0).tolist(), points.max(axis=0).tolist()
                sighting = Sighting(network.landmarks, points, crop.side * sigmas, (left, top, right, bottom), 0.0)
                inside = ((points[sparse] >= 0) & (points[sparse] < image.shape[1::-1])).all(axis=1)
                sureness = sighting.confidence[sparse][inside].sum() / max(inside.sum(), len(sparse) / 3)
                seen.append(replace(sighting, score=float(presence * sureness)))
        return seen

    @cached_property
    def _hand_shares(self) -> Float[np.ndarray, " points"]:
        body = self.model.body
        rest = np.concatenate([body.data.template, body.joint_template.numpy(force=True)])
        places = HAND.landmarks.matrix(body) @ rest
        reach = np.linalg.norm(places - places[HAND.landmarks.index(["left_wrist"])], axis=1)
        return np.interp(reach, [0, _WRIST_BLEND], [0.5, 1]).astype(np.float32)


def sliding_windows(width: int, height: int, smallest: float, aspect: float) -> list[Crop]:
    """Overlapping crops, from the whole image down to those that suit a person `smallest` times its longer side."""
    longer = max(width, height)

    def centres(length: int, side: float) -> Float[np.ndarray, " windows"]:
        room = max(length - 0.8 * side, 0)
        count = round(room / (_STRIDE * side)) + 1
        return (length - 1) / 2 + (np.linspace(-room / 2, room / 2, count) if count > 1 else np.zeros(1))

    sides = longer / _SCALE_STEP ** np.arange(math.floor(math.log(1 / smallest, _SCALE_STEP)) + 1)
    return [Crop(x, y, side) for side in sides for y in centres(height, side) for x in centres(width, aspect * side)]


def _lean(person: Sighting) -> float:
    """The turn that stands a person up, since most of those in training stand. None for one who is curled up."""
    left, right, neck = person.select(("left_ankle", "right_ankle", "upper_neck")).points
    across, down = (neck - (left + right) / 2).tolist()
    if math.hypot(across, down) < person.size / 2 or down > 0:
        return 0.0
    return float(np.clip(math.atan2(across, -down), -_MOST_LEAN, _MOST_LEAN))


def _outline(person: Sighting, image: Pixels) -> Float[np.ndarray, "points 2"]:
    """Points that span what the image shows of a person: their mask, or else their box with some room around it."""
    points = np.reshape(person.box, (2, 2))
    if person.mask is None or not person.mask.pixels.any():
        points = points + _FLESH * person.size * np.array([[-1], [1]])
    else:
        cells = np.argwhere(person.mask.pixels)[:, ::-1]
        points = np.concatenate([points, person.mask.crop.to_image((cells + 0.5) / len(person.mask.pixels) - 0.5)])
    return points.clip(-0.5, np.array(image.shape[1::-1]) - 0.5)


def _settled(before: Crop, after: Crop) -> bool:
    shift = math.hypot(after.x - before.x, after.y - before.y)
    return max(shift, abs(after.side - before.side)) < _SETTLED * before.side
