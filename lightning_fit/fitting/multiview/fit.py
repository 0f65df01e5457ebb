"""A body from several calibrated cameras, or from one.

fit = fit_multiview("trial/", "calibration.toml")
fit.save("take.glb", "overlay.mp4")
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation
from torch import Tensor

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.floor import support_points
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.exporting.clip import Footage, Observations
from lightning_fit.fitting.inputs import DeviceSpec, PersonSpec, as_body, check_options
from lightning_fit.fitting.multiview.capture import FRAMES_AT_ONCE, Capture, load_captures
from lightning_fit.fitting.multiview.world import POSTURE_POINTS, find_up
from lightning_fit.fitting.result import FitResult, records_warnings
from lightning_fit.formats.amass import Y_TO_Z_UP, turn_root
from lightning_fit.formats.cameras import Rig, read_cameras
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import axis_vector, metres_per_unit
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.methods.multiview.energy import MIN_SEEN
from lightning_fit.methods.multiview.model import EnergyConfig, LandmarkModel
from lightning_fit.methods.multiview.sequence import Recording, fit_recording
from lightning_fit.methods.multiview.start import Rotations
from lightning_fit.methods.multiview.unknowns import Landmarks, Parts, pose
from lightning_fit.solvers.state import Articulation

_INDEPENDENT_POINTS = 150
"""A network's neighbouring landmarks err together. However many it gives, they count as this many."""
_POOR_FIT = 0.04
"""A median error, in sizes of the person, that no detector explains."""


@records_warnings
@torch.no_grad()
def fit_multiview(
    source: str | Path,
    cameras: str | Path | Rig,
    *,
    model: str | Path | None = None,
    body: str | Path | BodyModel | None = None,
    layout: str | None = None,
    person: PersonSpec = None,
    fps: float | None = None,
    unit: str | float | None = None,
    up: str | None = None,
    refine_cameras: bool = False,
    min_confidence: float = 0.3,
    smoothing: float = 1.0,
    height: float | None = None,
    device: DeviceSpec = None,
) -> FitResult:
    """Fit people in a folder with each camera's keypoints or video."""
    check_options(fps=fps, smoothing=smoothing, min_confidence=min_confidence, height=height)
    rig = cameras if isinstance(cameras, Rig) else read_cameras(cameras)
    upward = axis_vector(up) if up is not None else axis_vector("y") if rig.native else None
    metres = None if unit is None else metres_per_unit(unit)
    body = as_body(body, device)
    capture = load_captures(
        source,
        rig,
        detector=model,
        layout=layout,
        person=person,
        fps=fps,
        unit=metres,
        height=height,
        min_confidence=min_confidence,
        may_move=refine_cameras,
        device=device,
    )[0]
    if refine_cameras and len(capture.views) < 2:
        raise InputError(f"{source} has one view, which cannot correct its own camera. Leave out --refine-cameras.")

    landmarks = LandmarkModel(body, LandmarkSet(capture.names), EnergyConfig())
    calibrated = capture.rig.cameras.to(body.joint_template.device)
    recording = _recording(capture, calibrated, Path(source))
    state, fitted = fit_recording(landmarks, calibrated, recording, smoothing=smoothing, refine_cameras=refine_cameras)

    names = tuple(dict.fromkeys(name for view in capture.views for name in view.reported or view.names))
    projected, observed = _reprojection(landmarks, state, fitted, capture, names)
    errors = np.linalg.norm(projected - observed, axis=-1)
    _report_poor_views(errors, observed, capture.rig.names, Path(source))

    motion, rotation, shift = level(_motion(state, landmarks, recording.fps), body, capture.rig, upward)
    fitted = fitted.map(Tensor.cpu).in_world(torch.from_numpy(rotation), torch.from_numpy(shift))
    extras = {
        "keypoints": projected,
        "keypoint_names": np.array(names),
        "camera_names": np.array(capture.rig.names),
        "frame_numbers": capture.clock.numbers.T,
        "camera_from_joints": _from_stored_world(fitted.rotation.numpy(), fitted.translation.numpy()),
        "calibration_from_joints": _from_stored_world(rotation.T / capture.unit, -shift @ rotation / capture.unit),
    }
    footage = [
        Footage(fitted[view], video, capture.clock.video_numbers[view].tolist(), observed[:, view], name)
        for view, (name, video) in enumerate(zip(capture.rig.names, capture.videos, strict=True))
    ]
    return FitResult(
        replace(motion, extras=extras),
        body,
        model="multiview",
        metrics={"reprojection_px": float(np.nanmedian(errors))},
        protocol={
            "views": str(len(footage)),
            "layout": ", ".join(dict.fromkeys(view.layout for view in capture.views)),
            "min_confidence": f"{min_confidence:g}",
            "cameras": "refined" if refine_cameras else "as calibrated",
            "person": str(person or 0),
        },
        observations=Observations(observed[:, 0], footage=footage),
    )


def _recording(capture: Capture, cameras: Camera, source: Path) -> Recording:
    device, redundancy = cameras.focal.device, math.sqrt(max(len(capture.names) / _INDEPENDENT_POINTS, 1))

    def landmarks(frames: Int[Tensor, " frames"]) -> Landmarks:
        pixels, sigmas = capture.landmarks(frames)
        return Landmarks(pixels.to(device), sigmas.to(device) * redundancy)

    counts = torch.cat([capture.landmarks(frames).seen.sum((1, 2)) for frames in capture.chunks()])
    unseen = np.flatnonzero(counts.numpy() < MIN_SEEN)
    if len(unseen) == len(counts):
        raise InputError(f"{source}: the person never has {MIN_SEEN} confident points. Lower --min-confidence.")
    if len(unseen):
        _warn(f"{source}: no camera sees the person in {list_frames(unseen)}. The motion there is interpolated.")
    guess = None
    if len(set(NAMES) & set(capture.names)) >= MIN_SEEN:
        fitter = load_model("keypoints")
        assert isinstance(fitter, KeypointFitter)
        guess = partial(_learned_guess, fitter.to(device), cameras, LandmarkSet(capture.names))
    return Recording(landmarks, counts.to(device), capture.clock.fps, guess)


def _learned_guess(fitter: KeypointFitter, cameras: Camera, names: LandmarkSet, seen: Landmarks) -> Rotations:
    """The learned fitter on each frame's clearest view, turned to face the person as its weak perspective assumes."""
    known = [name for name in NAMES if name in names]
    seen = seen.select(torch.as_tensor(names.index(known), device=seen.pixels.device))
    clearest = (cameras.focal[:, :1] / seen.sigmas).sum(-1).argmax(dim=1)
    pixels, sigmas = (values[torch.arange(len(clearest)), clearest] for values in seen)
    camera, visible = cameras[clearest], sigmas.isfinite()
    rays = camera.rays(pixels)
    ahead = (rays * visible[..., None]).sum(1) + 1e-3 * camera.rotation[:, 2]
    facing = Camera.looking_at(torch.zeros_like(ahead), ahead, camera.size, camera.focal, up=-camera.rotation[:, 1])
    confidence = (sigmas.amin(dim=1, keepdim=True) / sigmas).where(visible, 0)
    rotations = fitter.fit(fitter.observe(facing.project(rays), confidence, known)).rotations[-1]
    root = facing.rotation.mT * rays.new_tensor([1, -1, -1]) @ rotations[:, 0]
    return torch.cat([root[:, None], rotations[:, 1:]], dim=1)


def _reprojection(
    model: LandmarkModel, state: Articulation, cameras: Camera, capture: Capture, names: Sequence[str]
) -> tuple[Float[np.ndarray, "frames views points 2"], Float[np.ndarray, "frames views points 2"]]:
    """The body's named landmarks in every view, and the observed ones, which are NaN where unseen."""
    projected, observed = np.empty((2, len(capture), len(cameras), len(names), 2), np.float32)
    columns = torch.from_numpy(model.landmarks.index(names))
    for frames in capture.chunks():
        points, seen = model.points(pose(model.body, state.take(frames)))[:, columns], capture.landmarks(frames, names)
        projected[frames.numpy()] = cameras.project(points[:, None]).numpy(force=True)
        observed[frames.numpy()] = seen.pixels.where(seen.seen[..., None], torch.nan).numpy()
    return projected, observed


def _report_poor_views(
    errors: Float[np.ndarray, "frames views points"],
    observed: Float[np.ndarray, "frames views points 2"],
    cameras: Sequence[str],
    source: Path,
) -> None:
    for view, name in enumerate(cameras):
        seen = np.isfinite(errors[:, view])
        if seen.any():
            error, sizes = np.median(errors[:, view][seen]), extent(observed[:, view], seen)[seen.any(axis=1)]
            if error > _POOR_FIT * np.median(sizes):
                _warn(
                    f"{source}: the body misses the points of camera {name} by {error:.0f} px. Check its "
                    "synchronisation and its calibration, or try --refine-cameras."
                )


def _motion(state: Articulation, model: LandmarkModel, fps: float) -> Motion:
    body = model.body
    translation, betas, face, expression, _ = (part.numpy(force=True) for part in Parts.of(state, body))
    return Motion(
        poses=torch.cat([to_rotvec(some) for some in state.rotations.split(FRAMES_AT_ONCE)]).numpy(force=True),
        translation=translation,
        betas=betas[0].copy(),
        fps=fps,
        body=body.name,
        gender=body.data.gender,
        face_identity=face[0].copy() if model.sees_face and face.size else None,
        expression=expression.copy() if model.sees_face and expression.size else None,
    )


def _from_stored_world(
    linear: Float[np.ndarray, "*batch 3 3"], shift: Float[np.ndarray, "*batch 3"]
) -> Float[np.ndarray, "*batch 3 4"]:
    """A map from the Y-up world, as one from the Z-up world of a motion file's `joints`."""
    return np.concatenate([linear @ Y_TO_Z_UP.T, shift[..., None]], axis=-1)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def level(motion: Motion, body: BodyModel, rig: Rig, up: np.ndarray | None) -> tuple[Motion, np.ndarray, np.ndarray]:
    """The motion with Y up, and the rotation and shift that took it there."""
    sample = slice(None, None, math.ceil(len(motion) / 500))
    posed = body.play(motion, sample)
    points = posed.points(LandmarkSet(POSTURE_POINTS).points(body)).numpy(force=True)
    upright, own_axes = (up, True) if up is not None else find_up(points, rig)
    rotation = Rotation.align_vectors([0, 1, 0], upright)[0].as_matrix().astype(np.float32)
    pelvis = posed.rest_joints[0, 0].numpy(force=True)
    translation = (motion.translation + pelvis) @ rotation.T - pelvis
    motion = replace(motion, poses=turn_root(motion.poses, rotation), translation=translation)
    shift = np.zeros(3, np.float32)
    if up is None:
        some = replace(motion, poses=motion.poses[sample], translation=translation[sample], expression=None)
        floor = np.percentile(support_points(body, some)[..., 1].min(axis=1), 20)
        shift[1] = 0 if own_axes and abs(floor) < 0.15 else -floor
    return replace(motion, translation=translation + shift), rotation, shift
