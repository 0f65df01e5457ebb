"""Whether a calibration fits its recording, and if not, which of the usual mistakes explains that.

Each explanation is tried on a few frames, by triangulation alone: files that belong to other cameras, points from
frames of another size, a camera that has moved, and clocks that differ.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations, permutations
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import least_squares, minimize_scalar
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, warn
from lightning_fit.fitting.multiview.agreement import POOR, LimbProportions, Rays, disagreement, masked_mean, meet
from lightning_fit.fitting.multiview.clocks import clock_offsets
from lightning_fit.fitting.multiview.matching import Crowd, camera_pairs
from lightning_fit.formats.cameras import RESIZINGS, Rig
from lightning_fit.geometry.cameras import Camera

_FRAMES = 16
_FAIR = 0.035
"""The disagreement under which an explanation must bring a pair of cameras."""
_CLEAR = 0.65
"""The most of the error that an explanation may leave."""
_LONGEST_OFFSET = 2.0
"""Seconds."""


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
    offsets = clock_offsets(rig.cameras, crowd, proportions, most)
    if (mended := _mend_pose(rig, _sample(crowd, offsets), proportions, source, may_move)) is not None:
        rig, offsets = mended, clock_offsets(mended.cameras, crowd, proportions, most)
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
    def rays(view: int, camera: int, scale: float) -> Rays:
        return Rays.of(_resized(rig.cameras[camera], scale), crowd, view)

    @cache
    def pair_error(a: tuple[int, int, float], b: tuple[int, int, float]) -> float:
        return disagreement(rays(*a), rays(*b), proportions)

    def errors(explanation: _Explanation) -> Float[np.ndarray, " pairs"]:
        keys = list(zip(range(views), *explanation, strict=True))
        return np.nan_to_num([pair_error(keys[a], keys[b]) for a, b in pairs])

    given = _Explanation(tuple(range(views)), (1.0,) * views)
    if (before := errors(given)).max() < POOR:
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


def _mend_pose(rig: Rig, crowd: Crowd, proportions: LimbProportions, source: Path, may_move: bool) -> Rig | None:
    """The rig with the camera that agrees least placed anew, if it has clearly moved."""
    views = len(rig.names)
    rays = [Rays.of(rig.cameras[view], crowd, view) for view in range(views)]
    errors = np.full((views, views), np.nan)
    for a, b in camera_pairs(views):
        errors[a, b] = errors[b, a] = disagreement(rays[a], rays[b], proportions)
    means = masked_mean(errors, np.isfinite(errors), 1)
    view = views - 1 - int(means[::-1].round(6).argmax())
    others = np.flatnonzero(np.isfinite(errors[view]))
    if len(crowd.seen) < 4 or not len(others) or (np.delete(np.delete(errors, view, 0), view, 1) > _FAIR).any():
        return None
    moved, degrees = _resection(rig.cameras[view], rays[view], [rays[other] for other in others], proportions)
    placed = Rays.of(moved, crowd, view)
    after = np.mean([disagreement(rays[other], placed, proportions) for other in others])
    # With two cameras the estimate rests on average limb proportions, which can bias it by several degrees.
    much = degrees > (12 if views == 2 else 5) or means[view] - after > (POOR if views == 2 else POOR / 2)
    if not (much and after < min(0.6 * means[view], POOR)):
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


def _resection(camera: Camera, own: Rays, others: Sequence[Rays], proportions: LimbProportions) -> tuple[Camera, float]:
    """The camera where its largest person agrees best with the others', and the degrees by which it has turned."""
    own, others = own.people(np.s_[:, 0]), [other.people(np.s_[:, 0]) for other in others]
    baseline = np.mean([np.linalg.norm(other.origin - own.origin) for other in others])

    def moved_by(change: Float[np.ndarray, " 6"]) -> Rays:
        turn = Rotation.from_rotvec(change[:3]).as_matrix()
        return own._replace(origin=own.origin + baseline * change[3:], directions=own.directions @ turn.T)

    def residuals(change: Float[np.ndarray, " 6"]) -> Float[np.ndarray, " residuals"]:
        errors = [values.ravel() for other in others for values in meet(other, moved_by(change), proportions)[:2]]
        return np.nan_to_num(np.concatenate([*errors, 0.01 * change]))

    change = least_squares(residuals, np.zeros(6), loss="soft_l1", f_scale=0.01, max_nfev=20, ftol=1e-3).x
    rotation = camera.rotation.double().numpy() @ Rotation.from_rotvec(change[:3]).as_matrix().T
    position = moved_by(change).origin
    if len(others) == 1:  # two cameras leave the scale open, so the person keeps the size that they had
        before, after = (proportions.limbs(meet(others[0], rays, proportions)[2]) for rays in (own, moved_by(change)))
        growth = masked_mean(after - before, np.isfinite(after - before), 0)
        position = others[0].origin + (position - others[0].origin) * np.exp(-growth.sum() / max(growth.size, 1))
    translation = -rotation @ position
    moved = replace(camera, rotation=torch.tensor(rotation).float(), translation=torch.tensor(translation).float())
    return moved, math.degrees(np.linalg.norm(change[:3]))
