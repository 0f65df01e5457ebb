"""Whether a calibration fits its recording, and if not, which of the usual mistakes explains that.

Each explanation is tried on a few frames, by triangulation alone: files that belong to other cameras, points from
frames of another size, a camera that has moved, and clocks that differ. People need not be matched first, because each
two cameras are judged by the two detections on which they agree best.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.optimize import least_squares, minimize_scalar
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.common.errors import InputError, warn
from lightning_fit.fitting.multiview.matching import Crowd, camera_pairs
from lightning_fit.formats.cameras import RESIZINGS, Rig
from lightning_fit.geometry.cameras import Camera

_FRAMES, _CLOCK_FRAMES, _PEOPLE, _MIN_SHARED = 16, 150, 3, 6
_WORST = 0.1
"""Errors are in sizes of the person. Beyond this, two detections are simply unrelated."""
_LIMB_WEIGHT = 0.1
"""A limb that is 10% off its proportion counts as an error of 1%."""
_MIRRORED = 0.03
"""What it costs that the triangulated person is a mirror image, as when two cameras of a symmetric rig trade files."""
_POOR, _FAIR = 0.025, 0.035
"""A pair of cameras above the first is looked into, and an explanation must bring it under the second."""
_CLEAR = 0.65
"""The most of the error that an explanation may leave."""
_LONGEST_OFFSET = 2.0
"""Seconds."""
_LEAST_OFFSET = 0.4
"""Frames. Real detections of synchronised cameras give up to 0.3."""
_LIMBS = tuple(
    (f"{side}_{a}", f"{side}_{b}")
    for side in SIDES
    for a, b in (("shoulder", "elbow"), ("elbow", "wrist"), ("hip", "knee"), ("knee", "ankle"), ("shoulder", "hip"))
)


class _Rays(NamedTuple):
    """One camera's detections, in the world."""

    origin: Float[np.ndarray, " 3"]
    directions: Float[np.ndarray, "frames people points 3"]
    seen: Bool[np.ndarray, "frames people points"]
    sizes: Float[np.ndarray, "frames people"]
    """The angle that each person spans."""

    @classmethod
    def of(cls, camera: Camera, crowd: Crowd, view: int) -> "_Rays":
        seen = crowd.seen[:, :_PEOPLE, view]
        pixels = np.where(seen[..., None], crowd.points[:, :_PEOPLE, view], camera.centre.numpy())
        directions = camera.rays(torch.from_numpy(pixels)).double().numpy()
        middle = _masked_mean(directions, seen[..., None], -2)[..., None, :]
        sizes = 2 * (np.linalg.norm(directions - middle, axis=-1) * seen).max(axis=-1)
        return cls(camera.position.double().numpy(), directions, seen, sizes.clip(min=1e-6))

    def people(self, index: tuple[object, ...]) -> "_Rays":
        return _Rays(self.origin, *(values[index] for values in self[1:]))  # type: ignore[index]


@dataclass(frozen=True, eq=False)
class LimbProportions:
    """What is known about the triangulated points of any person."""

    names: tuple[str, ...]
    rest: Float[np.ndarray, "points 3"]
    """On the average body, in metres."""

    def limbs(self, points: Float[np.ndarray, "*batch points 3"]) -> Float[np.ndarray, "*batch limbs"]:
        """The logarithm of each limb's length over its usual one. NaN where an end is."""
        known = [[self.names.index(name) for name in limb] for limb in _LIMBS if set(limb) <= set(self.names)]
        first, second = np.array(known, int).reshape(-1, 2).T
        lengths, usual = (np.linalg.norm(v[..., first, :] - v[..., second, :], axis=-1) for v in (points, self.rest))
        return np.log(lengths.clip(min=1e-9) / usual)

    def mirrored(self, points: Float[np.ndarray, "*batch points 3"]) -> Bool[np.ndarray, "*batch"]:
        """Whether the nose and the knees point backwards, given which side is the left."""

        def at(name: str) -> Float[np.ndarray, "*batch 3"]:
            return points[..., self.names.index(name), :] if name in self.names else points[..., 0, :] * np.nan

        (left, right), hips = (at(f"{side}_shoulder") for side in SIDES), at("left_hip") + at("right_hip")
        ahead = np.cross(left - right + at("left_hip") - at("right_hip"), left + right - hips)
        bends = (at(f"{side}_knee") - (at(f"{side}_hip") + at(f"{side}_ankle")) / 2 for side in SIDES)
        return np.nansum([(cue * ahead).sum(-1) for cue in (at("nose") - (left + right) / 2, *bends)], axis=0) < 0


def check_rig(
    rig: Rig,
    crowd: Crowd,
    proportions: LimbProportions,
    source: Path,
    *,
    fps: float,
    may_move: bool = False,
    clocks: bool = True,
) -> tuple[Rig, Float[np.ndarray, " views"]]:
    """The rig with any clear mistake put right, under a warning, and each camera's clock offset.

    Args:
        rig: The cameras as calibrated, in any unit.
        crowd: Everyone in every view and frame.
        proportions: Of the crowd's points.
        source: The recording, for messages.
        fps: Its frame rate.
        may_move: Also place a camera anew where there are only two, so that either may be the one that moved.
        clocks: Whether to look for clock offsets.

    Returns:
        The rig, and by how many frames each camera is late: its frame `n + offset` shows the others' frame `n`.
    """
    if len(rig.names) < 2:
        return rig, np.zeros(1)
    for _ in rig.names:
        if (mended := _mend_files(rig, _sample(crowd, np.zeros(len(rig.names))), proportions, source)) is None:
            break
        rig = mended
    most = round(_LONGEST_OFFSET * fps) if clocks else 0
    offsets = _clock_offsets(rig.cameras, crowd, proportions, most)
    if (mended := _mend_pose(rig, _sample(crowd, offsets), proportions, source, may_move)) is not None:
        rig, offsets = mended, _clock_offsets(mended.cameras, crowd, proportions, most)
    if offsets.any():
        listed = ", ".join(
            f"{name} is {abs(offset):.1f} frames ({1000 * abs(offset) / fps:.0f} ms) "
            + ("late" if offset > 0 else "early")
            for name, offset in zip(rig.names, offsets, strict=True)
            if offset
        )
        others = ", ".join(name for name, offset in zip(rig.names, offsets, strict=True) if not offset)
        warn(
            f"{source}: the cameras are not synchronised. Against {others}, {listed}. The offset is taken out.",
            stacklevel=3,
        )
    return rig, offsets


def _sample(crowd: Crowd, offsets: Float[np.ndarray, " views"]) -> Crowd:
    """A few frames in which several cameras see someone."""
    count, views = len(crowd.seen), np.arange(len(offsets))
    own = np.arange(count)[:, None] + offsets.round().astype(int)
    own = own[((own >= 0) & (own < count)).all(axis=1)]
    seeing = crowd.seen[own, 0, views].any(axis=-1).sum(axis=1)
    own = own[seeing >= min(2, seeing.max())]
    own = own[:: math.ceil(len(own) / _FRAMES)]
    return Crowd(*(values[own, :, views].swapaxes(1, 2) for values in crowd))  # type: ignore[arg-type]


class _Explanation(NamedTuple):
    cameras: tuple[int, ...]
    """The calibration's camera for each view."""
    scales: tuple[float, ...]
    """The size of each view's frames over the calibrated one."""


def _explanations(views: int) -> Iterator[_Explanation]:
    same, unscaled = tuple(range(views)), (1.0,) * views
    if views <= 5:
        orders = list(permutations(same))
    else:
        orders = [tuple({a: b, b: a}.get(view, view) for view in same) for a, b in combinations(same, 2)]
        orders += [same[shift:] + same[:shift] for shift in (1, -1)]
    yield from (_Explanation(order, unscaled) for order in orders if order != same)
    for scale in RESIZINGS:
        yield _Explanation(same, (scale,) * views)
        yield from (_Explanation(same, tuple(scale if view == one else 1.0 for view in same)) for one in same)


def _mend_files(rig: Rig, crowd: Crowd, proportions: LimbProportions, source: Path) -> Rig | None:
    """The rig with cameras exchanged or resized, if one such change is clearly right."""
    views, pairs = len(rig.names), camera_pairs(len(rig.names))

    @cache
    def rays(view: int, camera: int, scale: float) -> _Rays:
        return _Rays.of(_resized(rig.cameras[camera], scale), crowd, view)

    @cache
    def pair_error(a: tuple[int, int, float], b: tuple[int, int, float]) -> float:
        return _disagreement(rays(*a), rays(*b), proportions)

    def errors(explanation: _Explanation) -> Float[np.ndarray, " pairs"]:
        keys = list(zip(range(views), *explanation, strict=True))
        return np.nan_to_num([pair_error(keys[a], keys[b]) for a, b in pairs])

    given = _Explanation(tuple(range(views)), (1.0,) * views)
    if (before := errors(given)).max() < _POOR:
        return None

    def changes(explanation: _Explanation) -> int:
        return sum(camera != view for view, camera in enumerate(explanation.cameras))

    def is_clear(explanation: _Explanation, leaving: float = _CLEAR) -> bool:
        after = errors(explanation)
        touched = after != before
        return bool(after[touched].sum() < leaving * before[touched].sum() and np.median(after[touched]) < _FAIR)

    def cost(explanation: _Explanation) -> float:
        return float(errors(explanation).mean() + 1e-3 * changes(explanation))

    def scaled(scale: float) -> _Explanation:
        return given._replace(scales=(scale,) * views)

    # A size that is none of the usual ones has to be much better than any that is.
    near = min(np.geomspace(0.2, 5, 29).tolist(), key=lambda scale: cost(scaled(scale)))
    search = minimize_scalar(
        lambda s: cost(scaled(s)), bounds=(near / 1.12, near * 1.12), options={"xatol": near / 200}
    )
    found = sorted(filter(is_clear, _explanations(views)), key=cost)
    if is_clear(odd := scaled(float(search.x)), 0.5) and not (found and cost(found[0]) < 1.25 * cost(odd)):
        found = [odd]
    if not found:
        return None
    best = found[0]
    if changes(best):
        if len(found) > 1 and cost(found[1]) < cost(best) + 0.1 * errors(best).mean() + 5e-4:
            raise InputError(
                f"{source} does not match its calibration: cameras seem to be exchanged. Either "
                f"{_exchange(best, rig.names)}, or {_exchange(found[1], rig.names)}. Rename the files."
            )
        warn(
            f"{source}: cameras are exchanged: {_exchange(best, rig.names)}. They are fitted so; rename the files.",
            stacklevel=3,
        )
        turns = {name: rig.turns.get(rig.names[its], 0) for name, its in zip(rig.names, best.cameras, strict=True)}
        return replace(rig, cameras=rig.cameras[list(best.cameras)], turns=turns)
    cameras = [_resized(rig.cameras[view], scale) for view, scale in enumerate(best.scales)]
    changed = [view for view, scale in enumerate(best.scales) if scale != 1]
    sizes = [" x ".join(map(str, camera.size.tolist())) for camera in (cameras[changed[0]], rig.cameras[changed[0]])]
    warn(
        f"{source}: the points of {', '.join(rig.names[view] for view in changed)} fit an image size of about "
        f"{sizes[0]}, not the calibrated {sizes[1]}. The calibration is scaled by {best.scales[changed[0]]:.3g}.",
        stacklevel=3,
    )
    return replace(rig, cameras=Camera.stack(cameras))


def _resized(camera: Camera, scale: float) -> Camera:
    size = (camera.size * scale).round().long().clamp_min(1)
    return replace(camera, focal=camera.focal * scale, centre=(camera.centre + 0.5) * scale - 0.5, size=size)


def _exchange(explanation: _Explanation, names: Sequence[str]) -> str:
    moved = [(names[view], names[camera]) for view, camera in enumerate(explanation.cameras) if camera != view]
    if len(moved) == 2:
        return f"{moved[0][0]} and {moved[0][1]} have each other's files"
    return " and ".join(f"{theirs}'s file is from {ours}" for theirs, ours in moved) or "the image size differs"


def _clock_offsets(
    cameras: Camera, crowd: Crowd, proportions: LimbProportions, most: int
) -> Float[np.ndarray, " views"]:
    """In frames, against the largest group of cameras that agree. Zero where the motion does not show an offset."""
    views, most = len(cameras), min(most, len(crowd.seen) // 3)
    if most < 2:
        return np.zeros(views)
    rays = [_Rays.of(cameras[view], crowd, view) for view in range(views)]
    # Each pair gives a difference of two offsets. A weak pull to zero settles what they leave open.
    rows, lags = [1e-4 * np.eye(views)], [np.zeros(views)]
    for a, b in camera_pairs(views):
        lag, weight = _lag(rays[a], rays[b], proportions, most)
        rows.append(weight * (np.eye(views)[[b]] - np.eye(views)[[a]]))
        lags.append(np.array([weight * lag]))
    system, target = np.concatenate(rows), np.concatenate(lags)
    start = np.linalg.lstsq(system, target)[0]
    offsets = least_squares(lambda x: system @ x - target, start, lambda _: system, loss="cauchy", f_scale=0.2).x
    timed = np.count_nonzero(system[views:], axis=0) > 0
    agreeing = (np.abs(offsets[:, None] - offsets) < _LEAST_OFFSET) & timed & timed[:, None]
    if not timed.any():
        return np.zeros(views)
    # Of groups as large, the one in the middle, and then the first.
    group = agreeing[np.argmax(agreeing.sum(axis=1) - 1e-6 * np.abs(offsets - np.median(offsets[timed])).round(2))]
    offsets = np.where(timed & ~group, offsets - offsets[group].mean(), 0)
    whole = np.abs(offsets - offsets.round()) < _LEAST_OFFSET / 2
    return np.where(whole, offsets.round(), offsets) * (np.abs(offsets) >= _LEAST_OFFSET) + 0.0


def _lag(a: _Rays, b: _Rays, proportions: LimbProportions, most: int) -> tuple[float, float]:
    """By how many frames `b` is later than `a`, and how clear that is, from 0 to 1.

    Each point's median error is taken out, so an imperfect calibration or a detector's bias does not move the answer.
    """
    count = len(a.seen)
    present = np.flatnonzero(a.seen[:, 0].any(axis=-1))
    frames = present[:: max(math.ceil(len(present) / _CLOCK_FRAMES), 1)]

    @cache
    def spread(lag: int) -> float:
        inside = frames[(frames + lag >= 0) & (frames + lag < count)]
        gaps, limbs, _ = _meet(a.people((inside, slice(1))), b.people((inside + lag,)), proportions)
        found = np.isfinite(gaps)
        misses = np.where(found.sum(-1) >= _MIN_SHARED, _masked_mean(np.abs(gaps), found, -1), np.inf)
        kept = np.flatnonzero(np.isfinite(misses).any(axis=1))
        if len(kept) < 6:
            return math.inf
        errors = np.concatenate([gaps, limbs], axis=-1)[kept, misses[kept].argmin(axis=1)]
        errors = errors[:, np.isfinite(errors).any(axis=0)]
        deviations = np.abs(errors - np.nanmedian(errors, axis=0)).clip(max=_WORST / 2)
        return float(np.nanmean(deviations)) * len(kept) / (len(kept) - 1)

    tried = [max(-most, min(lag, most)) for lag in (-12, -8, 0, 8, 12)]
    if not spread(0) <= min(spread(-1), spread(1), _POOR / 5, 0.7 * spread(tried[1]), 0.7 * spread(tried[3])):
        # Far from zero every third lag is enough to find the valley.
        tried = [lag for lag in range(-most, most + 1) if abs(lag) < 6 or lag % 3 == 0]
    # A repeated stride must be clearly better to win.
    best = min(tried, key=lambda lag: spread(lag) * (1 + 0.25 * abs(lag) / most))
    best = min(range(max(best - 2, -most), min(best + 2, most) + 1), key=spread)
    usual = np.median([spread(lag) for lag in tried])
    before, at, after = (spread(best + step) ** 2 for step in (-1, 0, 1))
    clarity = 1 - spread(best) / usual if 0 < usual < math.inf else 0.0
    chance = 1 / math.sqrt(max(len(frames) - abs(best), 1))
    if not (clarity > 0.05 + chance and at <= min(before, after) and 2 * at < before + after < math.inf):
        return 0.0, 0.0
    if spread(best) > _POOR / 2 or (abs(best) > 1 and spread(best) > (1 - chance / 2) * spread(0)):
        return 0.0, 0.0
    return best + (before - after) / (2 * (before + after - 2 * at)), float(clarity)


def _mend_pose(rig: Rig, crowd: Crowd, proportions: LimbProportions, source: Path, may_move: bool) -> Rig | None:
    """The rig with the camera that agrees least placed anew, if it has clearly moved."""
    views = len(rig.names)
    rays = [_Rays.of(rig.cameras[view], crowd, view) for view in range(views)]
    errors = np.full((views, views), np.nan)
    for a, b in camera_pairs(views):
        errors[a, b] = errors[b, a] = _disagreement(rays[a], rays[b], proportions)
    means = _masked_mean(errors, np.isfinite(errors), 1)
    view = views - 1 - int(means[::-1].round(6).argmax())
    others = np.flatnonzero(np.isfinite(errors[view]))
    if len(crowd.seen) < 4 or not len(others) or (np.delete(np.delete(errors, view, 0), view, 1) > _FAIR).any():
        return None
    moved, degrees = _resection(rig.cameras[view], rays[view], [rays[other] for other in others], proportions)
    placed = _Rays.of(moved, crowd, view)
    after = np.mean([_disagreement(rays[other], placed, proportions) for other in others])
    # Two cameras leave much to the person's proportions, which may differ from the average by several degrees' worth.
    much = degrees > (12 if views == 2 else 5) or means[view] - after > (_POOR if views == 2 else _POOR / 2)
    if not (much and after < min(0.6 * means[view], _POOR)):
        return None
    name, turned = rig.names[view], f"by about {degrees:.0f} degree{'s' * (round(degrees) != 1)}"
    if views == 2 and not may_move:
        warn(
            f"{source}: camera {rig.names[0]} or {name} seems to have moved since the calibration, {turned}. "
            f"Calibrate again, or pass --refine-cameras to place {name} by the person.",
            stacklevel=3,
        )
        return None
    warn(
        f"{source}: camera {name} has moved since the calibration, {turned}. It is placed anew by the person.",
        stacklevel=3,
    )
    return replace(rig, cameras=Camera.stack([moved if v == view else rig.cameras[v] for v in range(views)]))


def _resection(
    camera: Camera, own: _Rays, others: Sequence[_Rays], proportions: LimbProportions
) -> tuple[Camera, float]:
    """The camera where its largest person agrees best with the others', and the degrees by which it has turned."""
    own, others = own.people(np.s_[:, 0]), [other.people(np.s_[:, 0]) for other in others]
    baseline = np.mean([np.linalg.norm(other.origin - own.origin) for other in others])

    def moved_by(change: Float[np.ndarray, " 6"]) -> _Rays:
        turn = Rotation.from_rotvec(change[:3]).as_matrix()
        return own._replace(origin=own.origin + baseline * change[3:], directions=own.directions @ turn.T)

    def residuals(change: Float[np.ndarray, " 6"]) -> Float[np.ndarray, " residuals"]:
        errors = [values.ravel() for other in others for values in _meet(other, moved_by(change), proportions)[:2]]
        return np.nan_to_num(np.concatenate([*errors, 0.01 * change]))

    change = least_squares(residuals, np.zeros(6), loss="soft_l1", f_scale=0.01, max_nfev=20, ftol=1e-3).x
    rotation = camera.rotation.double().numpy() @ Rotation.from_rotvec(change[:3]).as_matrix().T
    position = moved_by(change).origin
    if len(others) == 1:  # two cameras leave the scale open, so the person keeps the size that they had
        before, after = (proportions.limbs(_meet(others[0], rays, proportions)[2]) for rays in (own, moved_by(change)))
        growth = _masked_mean(after - before, np.isfinite(after - before), 0)
        position = others[0].origin + (position - others[0].origin) * np.exp(-growth.sum() / max(growth.size, 1))
    translation = -rotation @ position
    moved = replace(camera, rotation=torch.tensor(rotation).float(), translation=torch.tensor(translation).float())
    return moved, math.degrees(np.linalg.norm(change[:3]))


def _meet(a: _Rays, b: _Rays, proportions: LimbProportions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For two cameras: the signed distances between their rays, the limbs' errors, and the points. NaN if unseen."""
    baseline, normal = b.origin - a.origin, np.cross(a.directions, b.directions)
    cosine, squared_sine = (a.directions * b.directions).sum(-1), np.square(normal).sum(-1).clip(min=1e-9)
    along_a, along_b = a.directions @ baseline, b.directions @ baseline
    range_a, range_b = (along_a - cosine * along_b) / squared_sine, (cosine * along_a - along_b) / squared_sine
    both, ahead = a.seen & b.seen, (range_a > 0) & (range_b > 0)
    sizes = (range_a * a.sizes[..., None] + range_b * b.sizes[..., None]).clip(min=1e-9)
    gaps = np.where(both, np.where(ahead, normal @ baseline / np.sqrt(squared_sine) / sizes, 1.0), np.nan)
    middle = (a.origin + b.origin + range_a[..., None] * a.directions + range_b[..., None] * b.directions) / 2
    points = np.where((both & ahead)[..., None], middle, np.nan)
    limbs = proportions.limbs(points)
    limbs = limbs - _masked_mean(limbs, np.isfinite(limbs), -1)[..., None]
    # Cameras that face each other, or stand together, tell little about depth.
    return gaps, _LIMB_WEIGHT * limbs * np.sqrt(_masked_mean(squared_sine, both, -1))[..., None], points


def _disagreement(a: _Rays, b: _Rays, proportions: LimbProportions) -> float:
    """Of two cameras in the median frame, about the person on whom they agree best. NaN if they share nobody."""
    a, b = a.people(np.s_[:, :, None]), b.people(np.s_[:, None])
    gaps, limbs, points = _meet(a, b, proportions)
    errors = sum(_masked_mean(np.abs(v).clip(max=_WORST), np.isfinite(v), -1) for v in (gaps, limbs))
    across = np.abs(_masked_mean((a.directions * b.directions).sum(-1), np.isfinite(gaps), -1)) < 0.95
    errors = errors + _MIRRORED * (proportions.mirrored(points) & across)
    best = np.where(np.isfinite(gaps).sum(-1) >= _MIN_SHARED, errors, np.inf).min(axis=(1, 2))
    return float(np.median(best[np.isfinite(best)])) if np.isfinite(best).any() else math.nan


def _masked_mean(values: np.ndarray, mask: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.where(mask, values, 0).sum(axis) / mask.sum(axis).clip(min=1))
