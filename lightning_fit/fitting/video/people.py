"""Everyone in a video, each as arrays over their frames: from a detector's sightings, or from a keypoint file."""

import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import cv2
import numpy as np
from jaxtyping import Bool, Float, UInt8

from lightning_fit.bodies.landmark_sets import DENSE
from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.video.crops import KEYPOINTS, MIN_POINTS
from lightning_fit.fitting.inputs import PersonSpec
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.formats.video import Pixels, Video
from lightning_fit.geometry.crops import Crop
from lightning_fit.methods.landmarks.sighting import Mask, Sighting

LEAST_CONFIDENCE = 0.2

_SHORTEST_SECONDS = 0.25
"""Whoever is seen for less is a stray detection."""
_HIDDEN_SECONDS, _SAME_COLOURS = 3.0, 15.0
"""Someone who is lost for at most this long is known again by their place, and by colours this close in CIELAB."""
_CLOTHES = (("left_shoulder", "right_hip"), ("right_shoulder", "left_hip"), ("left_hip", "left_knee"))
_HANDOVER, _SUCCESSOR = 0.2, 0.5
"""A later subject shares at most this much of their stay with another, and is at least this share of their size."""
_MASK_SIDE = 128


class PackedMask(NamedTuple):
    """A mask in 2 kB, so that a long video's can be kept."""

    crop: Crop
    bits: UInt8[np.ndarray, " bytes"]

    @staticmethod
    def of(mask: Mask) -> "PackedMask":
        small = cv2.resize(mask.pixels * np.uint8(255), (_MASK_SIDE, _MASK_SIDE), interpolation=cv2.INTER_AREA)
        return PackedMask(mask.crop, np.packbits(small > 127))

    def unpacked(self) -> Mask:
        return Mask(self.crop, np.unpackbits(self.bits).reshape(_MASK_SIDE, _MASK_SIDE) > 0)


@dataclass(frozen=True, eq=False)
class VideoPerson:
    """One person, from the frame in which they are first seen to the last."""

    number: int
    start: int
    names: tuple[str, ...]
    pixels: Float[np.ndarray, "frames points 2"]
    confidence: Float[np.ndarray, "frames points"]
    """Zero where a point, or the person, was not seen."""
    points_3d: Float[np.ndarray, "frames points 3"] | None = None
    """The detector's own estimate, as in a `Sighting`."""
    masks: Sequence[PackedMask | None] = ()

    def __len__(self) -> int:
        return len(self.pixels)

    @property
    def frames(self) -> range:
        return range(self.start, self.start + len(self))

    @property
    def seen(self) -> Bool[np.ndarray, " frames"]:
        """Where enough of the body's points are known to place it."""
        return ((self.confidence > 0) & np.isin(self.names, KEYPOINTS)).sum(axis=1) >= MIN_POINTS

    @property
    def sizes(self) -> Float[np.ndarray, " seen_frames"]:
        return extent(self.pixels, self.confidence > 0)[self.seen]

    def shows(self, part: str) -> bool:
        """Whether either side's `part`, such as the ankle, is in most of their frames."""
        sides = np.isin(self.names, [f"{side}_{part}" for side in SIDES])
        return bool((self.confidence[self.seen][:, sides] > 0).any(axis=1).mean() > 0.5)

    def box(self, frame: int) -> list[tuple[float, float, float, float]]:
        """The box around their points in a frame of the video, or none."""
        row = frame - self.start
        if frame not in self.frames or not self.confidence[row].any():
            return []
        points = self.pixels[row, self.confidence[row] > 0]
        return [(*points.min(axis=0).tolist(), *points.max(axis=0).tolist())]

    def on(self, body: BodyModel) -> Self:
        """With only the points that a body has."""
        kept = [n for n, name in enumerate(self.names) if name in body.data.keypoints or name in body.joint_names]
        names, in_space = (
            tuple(self.names[n] for n in kept),
            None if self.points_3d is None else self.points_3d[:, kept],
        )
        pixels, confidence = self.pixels[:, kept], self.confidence[:, kept]
        return replace(self, names=names, pixels=pixels, confidence=confidence, points_3d=in_space)

    def take(self, rows: Sequence[int], start: int) -> Self:
        in_space = None if self.points_3d is None else self.points_3d[rows]
        masks = [self.masks[row] for row in rows] if self.masks else ()
        pixels, confidence = self.pixels[rows], self.confidence[rows]
        return replace(self, start=start, pixels=pixels, confidence=confidence, points_3d=in_space, masks=masks)

    def trimmed(self) -> Self:
        """Without the frames before they are first seen, and after they are last."""
        first, last = np.flatnonzero(self.seen)[[0, -1]].tolist()
        return self.take(range(first, last + 1), self.start + first)

    def at_steady_rate(self, video: Video) -> Self:
        """On the ticks of `video.steady()`. Points are interpolated between the frames on either side."""
        if not video.variable_rate:
            return self
        numbers = np.array(video.steady())
        ticks = np.flatnonzero((numbers >= self.start) & (numbers < self.frames.stop))
        if not len(ticks):
            return self.take([0], int(np.abs(numbers - self.start).argmin()))
        places = np.interp(ticks / video.fps, video.times[self.frames], np.arange(len(self)))
        before, after, share = np.floor(places).astype(int), np.ceil(places).astype(int), places[:, None, None] % 1
        between = ((1 - share) * self.pixels[before] + share * self.pixels[after]).astype(np.float32)
        both = (self.confidence[before] * self.confidence[after] > 0)[..., None]
        nearest = self.take((numbers[ticks] - self.start).tolist(), int(ticks[0]))
        return replace(nearest, pixels=np.where(both, between, nearest.pixels))


class _Row(NamedTuple):
    frame: int
    person: Sighting
    mask: PackedMask | None
    colours: Float[np.ndarray, "places 3"]


class Census:
    """Is shown the tracked people of each frame in turn, and keeps a few kilobytes of each."""

    def __init__(self, fps: float) -> None:
        self.fps, self._frames = fps, itertools.count()
        self._trails: dict[int, list[_Row]] = {}

    def add(self, image: Pixels, people: Mapping[int, Sighting]) -> None:
        frame = next(self._frames)
        for number, person in people.items():
            named = person.select(name for name in person.landmarks if name not in DENSE)
            sparse = replace(named, mask=None, guide=None)
            if trail := self._trails.setdefault(number, []):
                sparse = replace(sparse, landmarks=trail[0].person.landmarks)
            trail.append(_Row(frame, sparse, person.mask and PackedMask.of(person.mask), _colours(image, person)))

    def people(self) -> list[VideoPerson]:
        """Numbered from 0, by how large they are for how long."""
        joined: list[list[_Row]] = []
        for trail in self._trails.values():
            earlier = next((other for other in joined if self._continues(other, trail)), None)
            joined.append(list(trail)) if earlier is None else earlier.extend(trail)
        people = [person.trimmed() for person in map(_as_person, joined) if person.seen.any()]
        least = min(_SHORTEST_SECONDS * self.fps, max((person.seen.sum() for person in people), default=0))
        people = sorted((one for one in people if one.seen.sum() >= least), key=lambda one: -one.sizes.sum())
        return [replace(person, number=number) for number, person in enumerate(people)]

    def _continues(self, earlier: Sequence[_Row], later: Sequence[_Row]) -> bool:
        seconds = (later[0].frame - earlier[-1].frame) / self.fps
        last, first = (np.reshape(row.person.box, (2, 2)).mean(axis=0) for row in (earlier[-1], later[0]))
        if not 0 < seconds <= _HIDDEN_SECONDS or math.dist(last, first) > (0.5 + seconds) * earlier[-1].person.size:
            return False
        before, after = (np.median([row.colours for row in rows], axis=0) for rows in (earlier[-30:], later[:30]))
        return bool(before.size) and bool(np.linalg.norm(before - after, axis=1).max() < _SAME_COLOURS)


def _colours(image: Pixels, person: Sighting) -> Float[np.ndarray, "places 3"]:
    """The usual colour, in CIELAB, along a few lines over the clothes."""
    lines = [person.select(ends).points for ends in _CLOTHES if all(name in person.landmarks for name in ends)]
    if not lines:
        return np.zeros((0, 3), np.float32)
    places = np.stack([np.linspace(first, last, 12) for first, last in lines]).round().astype(int)
    x, y = np.moveaxis(places.clip(0, np.subtract(image.shape[1::-1], 1)), -1, 0)
    return np.median(cv2.cvtColor(image[y, x] / np.float32(255), cv2.COLOR_RGB2LAB), axis=1)


def _as_person(trail: Sequence[_Row]) -> VideoPerson:
    start, first = trail[0].frame, trail[0].person
    shape = (trail[-1].frame + 1 - start, len(first.landmarks))
    pixels, confidence = np.zeros((*shape, 2), np.float32), np.zeros(shape, np.float32)
    in_space = None if first.points_3d is None else np.full((*shape, 3), np.nan, np.float32)
    masks: list[PackedMask | None] = [None] * shape[0]
    for frame, person, masks[frame - start], _ in trail:
        pixels[frame - start], confidence[frame - start] = person.points, person.confidence
        if in_space is not None:
            in_space[frame - start] = person.points_3d
    confidence[~(confidence >= LEAST_CONFIDENCE)] = 0
    return VideoPerson(0, start, first.landmarks.names, pixels, confidence, in_space, masks if any(masks) else ())


def choose_people(people: Sequence[VideoPerson], wanted: PersonSpec, video: Video) -> list[VideoPerson]:
    """Whom to fit, of people in order of prominence.

    By default that is the first, and whoever takes their place when they have left, as after a cut.
    """
    if wanted == "all":
        return list(people)
    if wanted is not None:
        if not any(person.number == wanted for person in people):
            raise InputError(f"{video.path} has no person {wanted}. Choose with --person from: {_describe(people)}.")
        return [person for person in people if person.number == wanted]
    chosen, taken = list[VideoPerson](), np.zeros(len(video), bool)
    for person in people:
        is_large = np.median(person.sizes) >= _SUCCESSOR * np.median(people[0].sizes)
        if is_large and taken[person.frames].mean() <= _HANDOVER:
            chosen.append(person)
            taken[person.frames] = True
    if len(chosen) < len(people):
        warnings.warn(
            f"{video.path} shows {len(people)} people: {_describe(people)}. Only "
            f"{', '.join(str(person.number) for person in chosen)} {'is' if len(chosen) == 1 else 'are'} fitted; "
            "choose another with --person, or everyone with --person all.",
            InputWarning,
            stacklevel=2,
        )
    return chosen


def _describe(people: Sequence[VideoPerson]) -> str:
    described = []
    for person in people[:6]:
        x, y = np.median(person.pixels[person.confidence > 0], axis=0)
        described.append(f"{person.number} (frames {person.start} to {person.frames[-1]}, near x={x:.0f}, y={y:.0f})")
    return ", ".join(described) + (f" and {len(people) - 6} more" if len(people) > 6 else "")
