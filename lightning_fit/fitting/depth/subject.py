"""Telling the subject from the background, frame after frame. Lengths are in normalised units: a person is 0.7 tall."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.spatial import KDTree

from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.range_images import Pixels, Plane, RangeImage, Vector

LENGTHS = (0.28, 1.1)
"""The shortest and the longest that a subject can look."""

_LEAST_PIXELS, _LEAST_SHARE = 60, 0.005
_FLAT = 0.08
"""A thing less deep than this share of its width is a wall or a door."""
_STEP = 0.3
"""How far the subject may move in a frame."""
_PART_GAP, _PART_SIZE, _SMALLEST_PART = 0.12, 0.5, 0.004
_HOLE_SIZE, _BACKGROUND, _FULL = 0.25, 1.5, 0.6
_SAMPLE = 1500


class Segment(NamedTuple):
    """One connected surface."""

    label: int
    pixels: int
    points: Float[np.ndarray, "sample 3"]
    centre: Vector
    length: float
    is_flat: bool
    off_centre: float
    """In widths of the region that is searched."""

    @classmethod
    def measure(cls, image: RangeImage, label: int, pixels: Int[np.ndarray, " pixels"], columns: range) -> "Segment":
        points = image.points.reshape(-1, 3)[pixels[:: -(-len(pixels) // _SAMPLE)]]
        variances, axes = np.linalg.eigh(np.cov(points.T))
        length = float(np.ptp(np.percentile(points @ axes[:, 2], [0.5, 99.5])))
        across = ((pixels % image.depth.shape[1]).mean() - columns.start) / len(columns) - 0.5
        return cls(
            label, len(pixels), points, points.mean(axis=0), length, variances[0] < _FLAT**2 * variances[1], across
        )


class SubjectFinder:
    """Takes the largest thing of a plausible size near the middle, and then follows it."""

    def __init__(self) -> None:
        self.rivals = 0
        """How many other things could have been the subject, when it was chosen."""
        self.largest: float | None = None
        """The length of the first frame's largest thing, for a message if no frame has a subject."""
        self._last: Vector | None = None
        self._others: list[Vector] = []
        self._missed = 0

    def find(self, image: RangeImage, floor: Plane | None, region: Pixels | None) -> Pixels:
        """The subject's pixels within the `region`; none if it is not to be seen."""
        above = image.above(floor)
        labels = image.things(above if region is None else above & region)
        things = _things(image, labels, region)
        if self.largest is None and things:
            self.largest = things[0].length
        least = max(_LEAST_PIXELS, _LEAST_SHARE * np.count_nonzero(labels))
        plausible = [t for t in things if t.pixels >= least and LENGTHS[0] < t.length < LENGTHS[1] and not t.is_flat]
        subject = self._choose(plausible)
        if subject is None:
            self._missed += 1
            return np.zeros(labels.shape, bool)

        whole = labels if region is None else image.things(above)
        parts = [subject.label, *_parts(subject, things, labels, whole)]
        if self._last is None:
            self.rivals = sum(each.label not in parts and 2 * each.pixels > subject.pixels for each in plausible)
        self._last, self._missed = subject.centre, 0
        self._others = [each.centre for each in plausible if each.label not in parts]
        return np.isin(labels, parts)

    def _choose(self, things: list[Segment]) -> Segment | None:
        last = self._last
        if last is not None:
            reach = _STEP * (1 + self._missed)
            things = [t for t in things if _gap(t, last) < min([reach, *(_gap(t, other) for other in self._others)])]
            return max(things, key=lambda each: each.pixels / (_STEP + _gap(each, last)), default=None)
        return max(things, key=lambda each: each.pixels * np.exp(-((each.off_centre / 0.3) ** 2)), default=None)


def depth_frame(image: RangeImage, subject: Pixels) -> DepthFrame:
    """A pixel without depth is open space, unless it looks like the sensor's failure: then it says nothing.

    Failures are small holes, such as dark hair; the blind rim of a picture; and any gap in a room full of depth.
    """
    measured, size = image.measured, np.count_nonzero(subject)
    holes = ndimage.label(~measured)[0]
    failed = (np.bincount(holes.ravel()) < _HOLE_SIZE * size)[holes] | (measured.mean() > _FULL)
    if np.count_nonzero(measured) > _BACKGROUND * size:
        failed |= ~(measured.any(axis=1, keepdims=True) & measured.any(axis=0))
    depth = np.where(measured, image.depth, np.where(failed, 0, np.inf))
    return DepthFrame.from_image(depth, subject, image.intrinsics, image.rotation, image.camera, image.points)


def _things(image: RangeImage, labels: Int[np.ndarray, "rows columns"], region: Pixels | None) -> list[Segment]:
    """Largest first, without specks."""
    pixels = np.flatnonzero(labels)
    if not len(pixels):
        return []
    pixels = pixels[np.argsort(labels.ravel()[pixels], kind="stable")]
    counts = np.bincount(labels.ravel()[pixels])
    ends = np.cumsum(counts)
    used = np.arange(labels.shape[1]) if region is None else np.flatnonzero(region.any(axis=0))
    columns = range(used[0], used[-1] + 1)
    largest = np.argsort(-counts)[:100]
    return [
        Segment.measure(image, n, pixels[ends[n] - counts[n] : ends[n]], columns) for n in largest if counts[n] >= 8
    ]


def _parts(subject: Segment, things: list[Segment], labels: np.ndarray, whole: np.ndarray) -> list[int]:
    """Limbs that a jump in depth cuts off: small things close by, but not the edge of one outside the region."""
    tree, sizes = KDTree(subject.points), np.bincount(whole.ravel())
    parts = []
    for thing in things:
        if _SMALLEST_PART < thing.pixels / subject.pixels < _PART_SIZE:
            gaps = tree.query(thing.points[::4])[0]
            near = gaps.min() < _PART_GAP and gaps.max() < 2.5 * _PART_GAP
            if near and 2 * thing.pixels > sizes[whole[labels == thing.label][0]]:
                parts.append(thing.label)
    return parts


def _gap(thing: Segment, place: Vector) -> float:
    return float(np.linalg.norm(thing.centre - place))
