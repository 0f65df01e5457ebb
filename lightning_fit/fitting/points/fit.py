"""`fit points`: a body's motion from optical markers or named 3D joints."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.retarget import vectors
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.inputs import BodySpec, Changes, DeviceSpec, as_body, check_options, configured
from lightning_fit.fitting.points.calibration import MarkerCalibration, calibrate_subject, spread_frames
from lightning_fit.fitting.points.conventions import MIRROR
from lightning_fit.fitting.points.names import listed
from lightning_fit.fitting.points.subject import BodyPoints, Positions, typical
from lightning_fit.fitting.points.swaps import Swaps, find_swaps, swapped
from lightning_fit.fitting.points.tracking import track
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.formats.points import PointRecording, read_points
from lightning_fit.geometry.precision import full_precision
from lightning_fit.problem.config import FitConfig, PriorConfig, SmoothnessConfig
from lightning_fit.problem.observations.points import Points3D
from lightning_fit.problem.state import BodyState

DEFAULTS = FitConfig(
    prior=PriorConfig(pose=0.3, shape=0.3, pose_blur=0.1, intersection=0.0),
    motion=SmoothnessConfig(limb_acceleration=0.0),
    clocks=False,
    iterations=2,
)
"""Points in 3D say more than pictures do, so the priors are weaker than in other fits."""

_NOISY = 0.008  # metres. Noisier points, such as those from video, also get the penalty on the limbs' acceleration.
_STRAY = 0.08  # metres from a point to its place on the fitted body
_HELD_OUT_FRAMES, _HELD_OUT_SHARE = 12, 6
_LEAST_SWAP = 4  # frames. The robust loss deals with fewer.
_LIMBS = {f"{side} {limb}": f"{side}_{top}" for limb, top in (("arm", "elbow"), ("leg", "knee")) for side in SIDES}
_ADVICE = "Check the labels, the unit, and left against right."

Source = str | Path | PointRecording


@records_warnings
@torch.no_grad()
def fit_points(
    source: Source,
    *,
    body: BodySpec = "open",
    labels: Mapping[str, str] | None = None,
    smoothing: float = 1.0,
    offsets: bool = True,
    static: Source | None = None,
    height: float | None = None,
    device: DeviceSpec = None,
    config: Changes | FitConfig = None,
    **reading: Any,
) -> FitResult:
    """Fit one shape, and a pose in every frame, to a file of points or to what `read_points` returned.

    The motion stays in the recording's world, in metres with Y up, unless that world is tilted.

    Args:
        source: The recording. NaN marks a gap. Points are matched to the body by name, and markers with unknown names
            by how they move.
        body: A `BodyModel`, or what `load_body` takes.
        labels: Known names for unknown ones, such as ``{"MyKnee": "LKNE"}``.
        smoothing: Scales the penalties on speed and acceleration. At 0 the frames are unrelated poses.
        offsets: Whether markers may move from their standard sites to where this subject wore them. Without that,
            markers with unknown names are left out.
        static: Another recording of the same person and markers, which gives the shape and the offsets.
        height: The person's standing height in metres.
        device: Where to compute.
        config: Changes to `DEFAULTS`, such as ``{"contact.weight": 0}``.
        reading: `up`, `unit`, `fps`, `layout`, `subject` and `mirror`, as `read_points` takes them.
    """
    check_options(smoothing=smoothing, height=height)
    settings, model = configured(replace(DEFAULTS, smoothing=smoothing), config), as_body(body, device)
    require_whole_body(model)
    recording, where = _read(source, "The recording", labels, reading)
    options: dict[str, Any] = {"labels": labels or {}, "offsets": offsets, "height": height}
    with full_precision(model.joint_template):
        if static is not None:
            options["static"] = calibrate_subject(
                model, *_read(static, "The static trial", labels, reading), settings, **options
            )
        subject = calibrate_subject(model, recording, where, settings, **options)
        points, positions = subject.points, recording.positions * MIRROR if subject.mirrored else recording.positions

        _check_coverage(points, positions, where)
        world = subject.world
        if points.sigma > _NOISY:
            settings = configured(replace(DEFAULTS, smoothing=smoothing, motion=SmoothnessConfig()), config)
        fit = track(points, subject.subject, positions, recording.fps, world, settings)
        if swaps := find_swaps(points, fit.state, positions, least_frames=_LEAST_SWAP):
            _report_swaps(swaps, recording.names, where)
            positions = swapped(positions, swaps)
            fit = track(points, subject.subject, positions, recording.fps, world, settings)
        errors = points.distances(fit.state, positions)
        held_out = _held_out_error(points, fit.state, positions, settings)

    order, shown = np.argsort(points.columns), positions[:, sorted(points.columns)]
    used, errors = [recording.names[column] for column in sorted(points.columns)], errors[:, order]
    _check_fit(errors, used, where)
    levelled = world.tilted and not reading.get("up")
    if levelled:
        tilt = np.degrees(vectors.angle(world.ground, vectors.UP))
        message = f"{where}: the body and its floor are tilted by {tilt:.0f} degrees, so the world was levelled."
        warnings.warn(f"{message} To keep its axes, give --up.", InputWarning, stacklevel=2)
    motion = fit.motion if levelled else replace(fit.state.motion(model, recording.fps), contacts=fit.contacts)
    extras = {"point_names": np.array(used), "point_errors": errors}
    motion = replace(motion, betas=motion.betas[: max(settings.betas, DEFAULTS.betas)], extras=extras)
    protocol = {"points": _counts(subject), "smoothing": f"{settings.smoothing:g}"}
    if subject.kind == "markers":
        protocol["offsets"] = "static" if static is not None else "fitted" if offsets else "none"
    diagnostics = Diagnostics(
        used=len(used) / (len(recording.names) - len(subject.computed)),
        errors=np.where(np.isfinite(errors).sum(axis=1) >= Points3D.enough, typical(errors.T), np.nan),
        held_out_error=held_out,
        tolerance=_STRAY,
        advice=_ADVICE,
        space="floor" if world.has_floor_at_zero or levelled else "upright",
        continuous=settings.smoothing > 0,
        height=height,
    )
    observed = Observations(fit.placement.points(shown) if levelled else shown)
    return FitResult(motion, model, "points", _metrics(subject, errors), protocol, observed, diagnostics=diagnostics)


def _read(
    source: Source, name: str, labels: Mapping[str, str] | None, reading: Mapping[str, Any]
) -> tuple[PointRecording, str]:
    """The recording, and what to call it."""
    if not isinstance(source, PointRecording):
        return read_points(source, labels=labels, **reading), str(source)
    positions = np.array(source.positions, dtype=np.float32)
    if positions.shape[1:] != (len(source.names), 3):
        raise InputError(f"{name} has the shape {positions.shape}, not (frames, {len(source.names)}, 3).")
    check_options(fps=source.fps)
    positions[~np.isfinite(positions).all(axis=-1)] = np.nan
    return PointRecording(tuple(source.names), positions, source.fps), name


def _held_out_error(points: BodyPoints, state: BodyState, positions: Positions, config: FitConfig) -> float | None:
    """Fit a few frames again, each without some of its points, and measure the median distance to those."""
    rows = spread_frames(positions, points.columns, _HELD_OUT_FRAMES, "")
    whole, columns = positions[rows], np.array(points.columns)
    hidden = (np.arange(len(rows))[:, None] + np.arange(len(columns))) % _HELD_OUT_SHARE == 0
    hidden &= np.isfinite(whole[:, columns, 0])
    if (np.isfinite(whole[:, columns, 0]) & ~hidden).sum(axis=1).min() < 2 * _HELD_OUT_SHARE - 2 or not hidden.any():
        return None
    shown = whole.copy()
    shown[:, columns] = np.where(hidden[..., None], np.nan, whole[:, columns])
    problem, frames = points.problem(shown, config), torch.arange(len(rows))
    again = problem.solve(state.take(torch.from_numpy(rows)), frames, problem.stage(), 5).state
    return float(np.median(points.distances(again, whole)[hidden]))


def _counts(subject: MarkerCalibration) -> str:
    """Such as "41 markers of 330 points"."""
    markers = sum(len(group.columns) for group in subject.points.groups if group.on_skin)
    counts = {
        "markers": markers,
        "joints" if subject.kind == "joints" else "keypoints": len(subject.points.columns) - markers,
    }
    return (
        " and ".join(f"{count} {kind}" for kind, count in counts.items() if count) + f" of {len(subject.names)} points"
    )


def _metrics(subject: MarkerCalibration, errors: Float[np.ndarray, "frames points"]) -> dict[str, float]:
    noun, points = "marker" if subject.kind == "markers" else "joint", subject.points
    median, worst = 1000 * np.nanpercentile(errors, [50, 95])
    metrics = {f"median_{noun}_mm": float(median), f"p95_{noun}_mm": float(worst)}
    if points.markers is not None and points.offsets is not None:
        moves = points.groups[0].points.template - points.markers.homes
        metrics["median_offset_mm"] = 1000 * float(moves.norm(dim=-1).median())
    return metrics


def _check_coverage(points: BodyPoints, positions: Positions, where: str) -> None:
    if len(sparse := np.flatnonzero(np.isfinite(positions[:, points.columns, 0]).sum(axis=1) < Points3D.enough)):
        message = f"{where}: fewer than {Points3D.enough} points in {list_frames(sparse)}."
        warnings.warn(f"{message} The pose there is carried over from the frames around.", InputWarning, stacklevel=2)
    if bare := [limb for limb, joint in _LIMBS.items() if not points.count_on(joint)]:
        message = f"{where}: no known point is on the {' or the '.join(bare)}, whose motion is a guess."
        warnings.warn(message, InputWarning, stacklevel=2)


def _report_swaps(swaps: Swaps, names: tuple[str, ...], where: str) -> None:
    pairs = [
        f"{names[first]} and {names[second]} in {list_frames(frames)}" for (first, second), frames in swaps.items()
    ]
    message = f"{where}: exchanged labels were put back: {'; '.join(pairs[:4])}{' and more' * (len(pairs) > 4)}."
    warnings.warn(message, InputWarning, stacklevel=2)


def _check_fit(errors: Float[np.ndarray, "frames points"], names: list[str], where: str) -> None:
    distance = float(np.clip(8 * np.nanmedian(errors), _STRAY, 2 * _STRAY))
    stray, seen = errors > distance, np.isfinite(errors)
    limit = f"more than {100 * distance:.0f} cm from the fitted body"
    if (points := stray.sum(axis=0) > np.maximum(seen.sum(axis=0) / 2, len(seen) / 20)).any():
        message = f"{where}: {listed(np.array(names)[points].tolist())} mostly lie {limit}."
        warnings.warn(f"{message} {_ADVICE}", InputWarning, stacklevel=2)
    elif (frames := (stray.sum(axis=1) > seen.sum(axis=1) / 5) & (seen.sum(axis=1) >= Points3D.enough)).any():
        message = f"{where}: in {list_frames(np.flatnonzero(frames))}, over a fifth of the points lie {limit}."
        warnings.warn(f"{message} Look for swapped labels or lost tracking there.", InputWarning, stacklevel=2)
