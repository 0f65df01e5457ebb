"""`fit points`: a body's motion from optical markers or named 3D joints."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.joints import BODY_JOINTS, HAND_JOINTS
from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.layouts import FINGERTIPS, SIDES
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.markers import place_markers
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.priors import load_gmm
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.points.energy import MIN_OBSERVED, PointEnergy, Targets
from lightning_fit.fitting.points.names import Matches, listed, match_points
from lightning_fit.fitting.points.stages import calibrate, track
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.points import PointRecording, read_points
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.solvers.state import Articulation

_BETAS = 16
_PRIOR_BLUR = 0.1
_JOINT_NOISE = 0.003
_STRAY = 0.08  # metres from a point to its place on the fitted body
_LIMBS = {f"{side} {limb}": f"{side}_{top}" for limb, top in (("arm", "elbow"), ("leg", "knee")) for side in SIDES}


@records_warnings
def fit_points(
    source: str | Path | PointRecording,
    *,
    body: str | Path = "open",
    labels: Mapping[str, str] | None = None,
    smoothing: float = 1.0,
    offsets: bool = True,
    **reading: Any,
) -> FitResult:
    """Fit one shape, and a pose in every frame, to a file of points or to what `read_points` returned.

    Args:
        source: The recording. Points are matched to the body by name, and NaN marks a gap.
        body: What `load_body` takes.
        labels: Known names for unknown ones, such as ``{"MyKnee": "LKNE"}``.
        smoothing: Scales the penalties on speed and acceleration. At 0 the frames are unrelated poses.
        offsets: Whether markers may move from their standard sites to where this subject wore them.
        reading: `up`, `unit`, `fps`, `layout` and `subject`, as `read_points` takes them.
    """
    if not 0 <= smoothing <= 100:
        raise InputError(f"The smoothing is {smoothing}; give a value from 0 to 100.")
    recording = source if isinstance(source, PointRecording) else read_points(source, **reading)
    where = "The recording" if isinstance(source, PointRecording) else str(source)
    model = load_body(body)
    require_whole_body(model)
    matches = match_points(recording.names, model, labels or {}, where)
    if unknown := [name for column, name in enumerate(recording.names) if column not in matches.columns]:
        message = f"{where}: {len(unknown)} points were left out, not being known {matches.kind}: {listed(unknown, 8)}."
        warnings.warn(f"{message} To use one, name its place with --label.", InputWarning, stacklevel=2)
    positions = np.array(recording.positions[:, matches.columns], dtype=np.float32)
    positions[~np.isfinite(positions).all(axis=-1)] = np.nan
    targets = torch.from_numpy(positions)

    markers = place_markers(model, matches.names) if matches.kind == "markers" else None
    points = markers.points if markers else _joint_set(model, matches)
    _check_coverage(model, points, targets, where)
    noise = markers.slide.hypot(markers.lift) if markers else torch.full((len(points),), _JOINT_NOISE)
    rest, joints = _rest_pose(model, matches)
    betas = torch.zeros(min(model.num_betas, _BETAS))
    energy = PointEnergy(model, load_gmm(blur=_PRIOR_BLUR), points, rest, betas, noise)
    energy = calibrate(energy, targets, joints, markers if offsets else None)
    state = track(energy, targets, joints, recording.fps, smoothing)

    poses, errors = _read_out(energy, state, targets)
    used = [recording.names[column] for column in matches.columns]
    _check_fit(errors, used, where)
    noun = "marker" if markers else "joint"
    median, worst = 1000 * np.nanpercentile(errors, [50, 95])
    metrics = {f"median_{noun}_mm": float(median), f"p95_{noun}_mm": float(worst)}
    if markers and offsets:
        metrics["median_offset_mm"] = 1000 * float((energy.points.template - markers.homes).norm(dim=-1).median())
    motion = Motion(
        poses=poses,
        translation=state.vector.numpy(),
        betas=energy.betas.numpy(),
        fps=recording.fps,
        body=model.name,
        gender=model.data.gender,
        extras={"point_names": np.array(used), "point_errors": errors},
    )
    protocol = {"points": f"{len(used)} {matches.kind} of {len(recording.names)} points", "smoothing": f"{smoothing:g}"}
    if markers:
        protocol["offsets"] = "fitted" if offsets else "none"
    return FitResult(motion, model, "points", metrics, protocol, Observations(positions))


def _joint_set(body: BodyModel, matches: Matches) -> PointSet:
    matrix = keypoint_matrix(body, matches.names)
    for row, name in zip(matrix, matches.names, strict=True):
        if matches.kind == "joints" and name in body.joint_names:
            row[:] = np.arange(len(row)) == body.num_vertices + body.joint_names.index(name)
    return body.regress(matrix)


def _rest_pose(body: BodyModel, matches: Matches) -> tuple[Float[Tensor, "joints 3 3"], int]:
    """The pose of what is not observed, and how many joints are fitted: the fingers only if points lie on them."""
    poses, joints = torch.zeros(body.num_joints, 3), len(BODY_JOINTS)
    if fingers := finger_joints(body):
        poses[fingers] = torch.from_numpy(relaxed_hands())
        if len({*HAND_JOINTS, *FINGERTIPS} & set(matches.names)) >= len(FINGERTIPS):
            joints = fingers.stop
    return from_rotvec(poses), joints


def _read_out(
    energy: PointEnergy, state: Articulation, targets: Targets
) -> tuple[Float[np.ndarray, "frames joints 3"], Float[np.ndarray, "frames points"]]:
    poses, errors = [], []
    for rows in torch.arange(len(targets)).split(1024):
        poses.append(to_rotvec(energy.pose(state.take(rows)).rotations))
        errors.append(energy.distances(state.take(rows), targets[rows]))
    return torch.cat(poses).numpy(), torch.cat(errors).numpy()


def _check_coverage(body: BodyModel, points: PointSet, targets: Targets, where: str) -> None:
    observed = targets[..., 0].isfinite()
    sparse = (observed.sum(dim=1) < MIN_OBSERVED).numpy()
    if sparse.all():
        raise InputError(f"{where}: no frame has {MIN_OBSERVED} known points or more. Label or fill the trajectories.")
    if sparse.any():
        message = f"{where}: fewer than {MIN_OBSERVED} points in {list_frames(np.flatnonzero(sparse))}."
        warnings.warn(f"{message} The pose there is carried over from the frames around.", InputWarning, stacklevel=2)

    weights = points.weights
    if points.regressor is not None:
        weights = points.regressor @ torch.cat([weights, torch.eye(body.num_joints)])
    carried = (weights @ body.tree.ancestors)[observed.any(dim=0)].amax(dim=0)
    if bare := [limb for limb, joint in _LIMBS.items() if carried[body.joint_names.index(joint)] < 0.5]:
        message = f"{where}: no known point is on the {' or the '.join(bare)}, whose motion is a guess."
        warnings.warn(message, InputWarning, stacklevel=2)


def _check_fit(errors: Float[np.ndarray, "frames points"], names: list[str], where: str) -> None:
    stray, seen = errors > _STRAY, np.isfinite(errors)
    limit = f"more than {100 * _STRAY:g} cm from the fitted body"
    if (points := stray.sum(axis=0) > seen.sum(axis=0) / 2).any():
        message = f"{where}: {listed(np.array(names)[points].tolist())} mostly lie {limit}."
        warnings.warn(f"{message} Check the labels, the unit, and left against right.", InputWarning, stacklevel=2)
    elif (frames := stray.sum(axis=1) > seen.sum(axis=1) / 5).any():
        message = f"{where}: in {list_frames(np.flatnonzero(frames))}, over a fifth of the points lie {limit}."
        warnings.warn(f"{message} Look for swapped labels there.", InputWarning, stacklevel=2)
