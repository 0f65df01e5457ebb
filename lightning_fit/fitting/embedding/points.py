"""The body embedding on sparse points: optical markers, 3D joints and 2D joints."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.markers import place_markers
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.embedding.meshes import ModelSpec, embedding_result, load_embedding
from lightning_fit.fitting.inputs import Changes, DeviceSpec
from lightning_fit.fitting.keypoints.fit import choose_rows, enough_points, reprojection_metrics
from lightning_fit.fitting.points.names import match_points
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.points import PointRecording, read_points
from lightning_fit.geometry.cameras import project
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.methods.acap.fit_points import fit_joints, fit_markers
from lightning_fit.methods.acap.landmarks import landmark_regressor, surround
from lightning_fit.methods.acap.module import Acap
from lightning_fit.methods.acap.optimise import MeshPlacement
from lightning_fit.synth.view import View

FLIP = np.diag(OPENCV_FLIP).astype(np.float32)
"""Between a camera's axes and a world in which that camera is upright, at the origin, and looks along -Z."""

MIN_POINTS = 4
_FOCAL = 1.2  # in longer sides of the image, where the camera is unknown


@records_warnings
@torch.no_grad()
def fit_marker_embedding(
    source: str | Path | PointRecording,
    *,
    model: ModelSpec = "acap",
    labels: Mapping[str, str] | None = None,
    smoothing: float = 1.0,
    device: DeviceSpec = None,
    config: Changes = None,
    **reading: Any,
) -> FitResult:
    """Meshes from markers or named 3D joints.

    Args:
        source: A file that `fit_points` reads, or its points in memory.
        model: The embedding: a shipped name, a run folder or a checkpoint.
        labels: Known labels for the file's own, such as `{"MyKnee": "LKNE"}`.
        smoothing: More is smoother, and 0 fits the frames as unrelated poses.
        device: Where to compute, such as "cuda". By default, the CPU.
        config: Changes to the settings, by dotted key.
        **reading: `layout`, `subject`, `up`, `unit`, `mirror` and `fps`, as for `fit_points`.
    """
    recording = source if isinstance(source, PointRecording) else read_points(source, labels=labels, **reading)
    where = "The recording" if isinstance(source, PointRecording) else str(source)
    method = _with_anatomy(model, smoothing, device, config)
    template = method.embedding.template
    matches = match_points(recording.names, method.body, labels or {}, where)
    if matches.kind == "markers":
        regressor = surround(template, place_markers(method.body, matches.names).homes.cpu().numpy())
    else:
        regressor = landmark_regressor(template, method.body, matches.names, joints=matches.kind == "joints")
    regressor, positions = regressor.to(method.device), recording.positions[:, matches.columns]

    targets = regressor.new_tensor(bridge_sparse_frames(positions, where))
    placement = fit_markers(method.embedding, regressor, targets, smoothing * (recording.fps / 30) ** 2)
    vertices = placement.vertices(method.embedding)
    errors = np.linalg.norm((regressor @ vertices).cpu().numpy() - positions, axis=-1)
    median, worst = 1000 * np.nanpercentile(errors, [50, 95])
    noun = "marker" if matches.kind == "markers" else "joint"
    return replace(
        embedding_result(model, method, placement, fps=recording.fps, vertices=vertices),
        metrics={f"median_{noun}_mm": float(median), f"p95_{noun}_mm": float(worst)},
        protocol={"points": f"{len(matches.names)} {matches.kind} of {len(recording.names)} points"},
        observations=Observations(positions),
    )


@records_warnings
@torch.no_grad()
def fit_joint_embedding(
    source: str | Path,
    *,
    model: ModelSpec = "acap",
    layout: str | None = None,
    person: int | None = None,
    fps: float | None = None,
    image_size: tuple[int, int] | None = None,
    focal: float | None = None,
    independent: bool | None = None,
    min_confidence: float = 0.2,
    smoothing: float = 1.0,
    device: DeviceSpec = None,
    config: Changes = None,
) -> FitResult:
    """Meshes from 2D keypoints, by Eq. 16.

    The camera stands at the origin and looks along -Z. `extras["keypoints"]` holds the mesh's own points, projected.

    Args:
        source: A keypoint file, or a folder with one for each frame.
        model: The embedding: a shipped name, a run folder or a checkpoint.
        layout: The order of the keypoints, such as "coco17", where the file does not show it.
        person: Whom to follow. By default, the most prominent person.
        fps: The frame rate to record, in Hz.
        image_size: Width and height in pixels.
        focal: The focal length in pixels.
        independent: Whether the frames are unrelated photographs. By default, their names decide.
        min_confidence: Points below this count as missing.
        smoothing: More is smoother.
        device: Where to compute, such as "cuda". By default, the CPU.
        config: Changes to the settings, by dotted key.
    """
    if not all(value is None or 0 < value < 1e6 for value in (fps, focal)) or not 0 <= min_confidence <= 1:
        raise InputError("The frame rate and focal length must be positive, and --min-confidence between 0 and 1.")
    detections = read_keypoints(source, layout, image_size=image_size, independent=independent)
    rows = choose_rows(detections, person, min_confidence)
    known = enough_points(rows, detections, min_confidence)
    method = _with_anatomy(model, smoothing, device, config)
    regressor = landmark_regressor(method.embedding.template, method.body, detections.names).to(method.device)

    seen = rows.confidence > 0
    observed = np.where(seen[..., None], rows.pixels, np.nan)
    width, height = image_size or np.ceil(detections.points.max(axis=(0, 1)) * 1.2).clip(min=1).astype(int).tolist()
    lens = regressor.new_full((2,), focal or _FOCAL * max(width, height))
    centre = regressor.new_tensor([width - 1, height - 1]) / 2
    # A row with too few points borrows those of the nearest row that has enough.
    nearest = np.flatnonzero(known)[
        np.interp(np.arange(len(known)), np.flatnonzero(known), np.arange(known.sum())).round().astype(int)
    ]
    pixels, confidence = (regressor.new_tensor(values[nearest]) for values in (observed, rows.confidence))
    smoothing = 0 if detections.independent else smoothing * ((fps or 30) / 30) ** 2
    codes, rotation, translation = fit_joints(method.embedding, regressor, pixels, confidence, lens, centre, smoothing)

    flip = regressor.new_tensor(FLIP)
    placement = MeshPlacement(codes, flip @ rotation, translation @ flip)
    vertices = placement.vertices(method.embedding)
    keypoints = project(regressor @ vertices @ flip, lens, centre).cpu().numpy()
    result = embedding_result(
        model, method, placement, fps=fps or 30.0, vertices=vertices, unrelated=detections.independent
    )
    result.motion.extras.update(keypoints=keypoints, keypoint_names=np.array(detections.names))
    if detections.annotated:
        result.motion.extras["annotation_id"] = detections.identity
    intrinsics = np.array([[float(lens[0]), 0, (width - 1) / 2], [0, float(lens[1]), (height - 1) / 2], [0, 0, 1]])
    return replace(
        result,
        metrics=reprojection_metrics(keypoints[known], rows.pixels[known], seen[known]),
        protocol={"format": detections.format, "layout": detections.layout, "focal_px": f"{lens[0]:.0f}"},
        observations=Observations(observed, [View(intrinsics, np.diag([*FLIP.diagonal(), 1]), (width, height))]),
    )


def bridge_sparse_frames(
    points: Float[np.ndarray, "frames points 3"], where: str | Path
) -> Float[np.ndarray, "frames points 3"]:
    """Frames with too few points to place a body get them by interpolation in time. Other gaps stay NaN."""
    present = np.isfinite(points).all(axis=-1)
    sparse = np.flatnonzero(present.sum(axis=1) < MIN_POINTS)
    if len(sparse) == len(points):
        raise InputError(f"{where} never has {MIN_POINTS} known points at once. Label more of them.")
    if len(sparse):
        message = f"{where}: fewer than {MIN_POINTS} points in {list_frames(sparse)}. The motion there is interpolated."
        warnings.warn(message, InputWarning, stacklevel=2)
    bridged = points.copy()
    for point in np.flatnonzero(present.any(axis=0)):
        frames = np.flatnonzero(present[:, point])
        bridged[sparse, point] = np.stack([np.interp(sparse, frames, axis) for axis in points[frames, point].T], axis=1)
    return bridged


def _with_anatomy(model: ModelSpec, smoothing: float, device: DeviceSpec, config: Changes) -> Acap:
    if not 0 <= smoothing <= 100:
        raise InputError(f"The smoothing is {smoothing}; give a value from 0 to 100.")
    method = load_embedding(model, device, config)
    if not np.array_equal(method.embedding.template.faces, method.body.data.faces):
        raise InputError(f"{model} was trained on meshes of its own, which have no named points. Try --model acap.")
    return method
