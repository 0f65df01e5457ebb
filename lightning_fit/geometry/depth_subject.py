"""Telling the subject from the background, frame after frame. Lengths are in normalised units: a person is 0.7 tall."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage
from scipy.spatial import KDTree

from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.range_images import Pixels, RangeImage, Vector

LENGTHS = (0.28, 1.1)
"""The shortest and the longest that a subject can look."""

_LEAST_PIXELS, _LEAST_SHARE = 60, 0.005
_FLAT = 0.08
"""A thing less deep than this share of its width is a wall or a door."""
_STEP = 0.3
"""How far the subject may move in a frame."""
_PART_GAP, _PART_SIZE, _SMALLEST_PART = 0.12, 0.5, 0.004
_SEAM, _LIMB, _WHOLE = 0.02, 0.4, 0.55
"""The widest gap, across the view, between pieces that adjoin; a limb's reach; the length of another whole subject."""
_HOLE_SIZE, _BACKGROUND, _FULL = 0.25, 1.5, 0.6
_SAMPLE = 1500
_WALL_AREA = 0.4
"""Over twice what a camera can see of a subject."""
_NOISE_SPACING, _EXACT = 0.006, 0.0008
"""Noise is measured between points this far apart, and counts from this deviation."""
_FILTER, _TAPS, _RANGE = 0.012, 7, 3.0
"""The filter's greatest deviation, which noise of that size calls for; its samples a side; its reach in noises."""
_RAGGED_PIXELS = 2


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
    at_border: bool

    @classmethod
    def measure(cls, image: RangeImage, label: int, pixels: Int[np.ndarray, " pixels"], columns: range) -> "Segment":
        points = image.points.reshape(-1, 3)[pixels[:: -(-len(pixels) // _SAMPLE)]]
        variances, axes = np.linalg.eigh(np.cov(points.T))
        length = float(np.ptp(np.percentile(points @ axes[:, 2], [0.5, 99.5])))
        places = np.stack(np.unravel_index(pixels, image.depth.shape), axis=1)
        across = (places[:, 1].mean() - columns.start) / len(columns) - 0.5
        is_flat, at_border = (
            variances[0] < _FLAT**2 * variances[1],
            not (places * (image.depth.shape - places - 1)).all(),
        )
        return cls(label, len(pixels), points, points.mean(axis=0), length, is_flat, across, at_border)


class SubjectFinder:
    """Takes the largest thing of a plausible size near the middle, and then follows it.

    The camera stands still, so the floor and the walls are found once, in the first `image`. `up` is roughly the sky.
    """

    def __init__(self, image: RangeImage, up: Vector) -> None:
        self.floor = image.floor(up)
        self.walls = image.walls(self.floor, _WALL_AREA)
        self.rivals = 0
        """How many other things could have been the subject, when it was chosen."""
        self.largest: float | None = None
        """The length of the first frame's largest thing, for a message if no frame has a subject."""
        self._last: Vector | None = None
        self._others: list[Vector] = []
        self._missed = 0

    def frame(self, image: RangeImage, region: Pixels | None = None) -> DepthFrame:
        """The next view of the subject, who stays within the `region`. It has no points if they are not to be seen."""
        image = image.without_flying_pixels()
        subject = self._find(image, region)
        smooth = _denoised(image, subject)
        frame = _depth_frame(smooth, subject, 0 if smooth is image else _RAGGED_PIXELS)
        frame.floor = None if self.floor is None else np.r_[self.floor.normal, self.floor.offset]
        return frame

    def _find(self, image: RangeImage, region: Pixels | None) -> Pixels:
        above = image.above(self.floor)
        for wall in self.walls:
            above &= ~image.on(wall)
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

        if region is not None:  # the edge of a thing that lies outside it is no limb
            whole = image.things(above)
            sizes = np.bincount(whole.ravel())
            things = [t for t in things if t is subject or 2 * t.pixels > sizes[whole[labels == t.label][0]]]
        parts = self._parts(image, subject, things)
        if self._last is None:
            self.rivals = sum(each.label not in parts and 2 * each.pixels > subject.pixels for each in plausible)
        self._last, self._missed = subject.centre, 0
        self._others = [each.centre for each in plausible if each.label not in parts]
        return np.isin(labels, parts)

    def _parts(self, image: RangeImage, subject: Segment, things: list[Segment]) -> list[int]:
        """The labels of the subject, and of all that jumps in depth or a sensor's holes have cut from them."""
        parts = [subject]
        left = [t for t in things if t is not subject and t.pixels > _SMALLEST_PART * subject.pixels]
        for part in parts:  # which grows: folded arms lead from the legs to the chest
            in_space, in_view = KDTree(part.points), KDTree(unit(part.points - image.camera))
            distance = float(np.linalg.norm(part.centre - image.camera))
            for thing in left:
                gaps, small = in_space.query(thing.points[::4])[0], thing.pixels < _PART_SIZE * subject.pixels
                if gaps.min() > _LIMB:
                    continue
                adjoins = distance * in_view.query(unit(thing.points - image.camera))[0].min() < _SEAM
                close_by = part is subject and small and gaps.min() < _PART_GAP and gaps.max() < 2.5 * _PART_GAP
                cut_off = gaps.min() < _PART_GAP / 2 and thing.length < _WHOLE and not thing.at_border
                held_out = small and gaps.max() < _LIMB and self._hangs_before(image, thing, distance)
                if close_by or (adjoins and (cut_off or held_out)):
                    parts.append(thing)
            left = [t for t in left if not any(t is each for each in parts)]
        return [part.label for part in parts]

    def _hangs_before(self, image: RangeImage, thing: Segment, distance: float) -> bool:
        """As a fist or a foot does that hides its own limb. Furniture reaches the floor or the picture's edge."""
        clear = self.floor is None or self.floor.heights(thing.points).min() > _PART_GAP / 2
        return bool(clear and not thing.at_border and np.linalg.norm(thing.centre - image.camera) < distance)

    def _choose(self, things: list[Segment]) -> Segment | None:
        last = self._last
        if last is not None:
            reach = _STEP * (1 + self._missed)
            things = [t for t in things if _gap(t, last) < min([reach, *(_gap(t, other) for other in self._others)])]
            return max(things, key=lambda each: each.pixels / (_STEP + _gap(each, last)), default=None)
        return max(things, key=lambda each: each.pixels * np.exp(-((each.off_centre / 0.3) ** 2)), default=None)


def _denoised(image: RangeImage, subject: Pixels) -> RangeImage:
    """The subject's depth under a bilateral filter, whose width grows with the noise. Exact depth is left alone."""
    if not subject.any():
        return image
    rows, columns = np.nonzero(subject)
    own = image.depth[rows, columns]
    pixel = float(np.median(own)) / image.intrinsics[0, 0]
    stride = max(round(_NOISE_SPACING / pixel), 1)
    margin = max(stride, int(np.ceil(2 * _FILTER / pixel)))
    depth = np.pad(np.where(subject, image.depth, np.nan), margin, constant_values=np.nan)
    places, width = (rows + margin) * depth.shape[1] + columns + margin, depth.shape[1]

    def roughness(step: int) -> float:
        """The deviation of white noise that has these second differences, but for the largest, which are edges."""
        bends = np.abs(depth.take(places - step) - 2 * own + depth.take(places + step))
        bends = np.sort(bends[np.isfinite(bends)])
        # The least 80% of a unit normal's sizes average 0.56, and a second difference has six times the variance.
        return float(bends[: int(0.8 * len(bends))].mean()) / (0.56 * 6**0.5) if len(bends) > _LEAST_PIXELS else 0.0

    noise = min(roughness(stride), roughness(stride * width))
    if noise < _EXACT:
        return image
    deviation = np.sqrt(_FILTER * min(noise, _FILTER)) / pixel
    reach = int(2 * deviation)
    taps = np.unique(np.linspace(-reach, reach, _TAPS).round().astype(int))
    down, across = (each.ravel() for each in np.meshgrid(taps, taps))
    nearness = np.exp((down**2 + across**2) / (-2 * deviation**2)).astype(np.float32)
    offsets = depth.take(places + (down * width + across)[:, None]) - own
    # Pixels count in opposite pairs, so that a slope does not pull the edge of a limb forwards.
    bends = (offsets + offsets[::-1]) / 2
    paired = np.fmax(np.abs(offsets), np.abs(offsets[::-1])) < _RANGE * noise + image.jump * own
    weights = nearness[:, None] * (paired & np.isfinite(bends))
    smooth = image.depth.copy()
    smooth[rows, columns] += (weights * np.nan_to_num(bends)).sum(axis=0) / weights.sum(axis=0)
    return image.at_depth(smooth)


def _depth_frame(image: RangeImage, subject: Pixels, margin: int) -> DepthFrame:
    """A pixel without depth is open space, unless it looks like the sensor's failure: then it says nothing.

    Failures are small holes, such as dark hair; the blind rim of a picture; and any gap in a room full of depth.
    Nor is space open within `margin` pixels of anything nearer: a ragged outline would make the subject too thin.
    """
    measured, size = image.measured, np.count_nonzero(subject)
    holes = ndimage.label(~measured)[0]
    failed = (np.bincount(holes.ravel()) < _HOLE_SIZE * size)[holes] | (measured.mean() > _FULL)
    if np.count_nonzero(measured) > _BACKGROUND * size:
        failed |= ~(measured.any(axis=1, keepdims=True) & measured.any(axis=0))
    depth = np.where(measured, image.depth, np.where(failed, 0, np.inf))
    if margin:
        depth = np.where(subject, depth, ndimage.minimum_filter(depth, 2 * margin + 1))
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


def _gap(thing: Segment, place: Vector) -> float:
    return float(np.linalg.norm(thing.centre - place))
