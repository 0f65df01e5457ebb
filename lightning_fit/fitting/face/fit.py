"""A head's pose, identity and expression from a detector's face landmarks.

fit = fit_face("openpose_frames/", fps=25, image_size=(1920, 1080))
fit.save("face.glb", "face.mp4")
"""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Bool, Float

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.datasets.faces import TO_OPENCV
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.face.refine import fit_recording
from lightning_fit.fitting.keypoints.fit import reprojection_metrics
from lightning_fit.fitting.keypoints.world import in_chunks
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.face_landmarks import read_face_landmarks
from lightning_fit.formats.keypoints.detections import Detections, extent
from lightning_fit.formats.keypoints.tracking import choose_person
from lightning_fit.geometry.rotations import about_y, heading, to_rotvec
from lightning_fit.methods.fitter.face.base import FaceMethod
from lightning_fit.methods.fitter.face.task import FaceObservation, FaceTask
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.synth.view import View

MIN_POINTS = 20

_DEFAULT_FPS = 30.0
_FACE_SIZES_AWAY = 7.0
"""Where the focal length is unknown, it is this many times the face's size, which puts the face about a metre off."""
_JAW_LINE_TRUST = 0.35
"""Detectors mark the first 17 of the 68 points on the silhouette, which slides over the cheek as the head turns."""

Pixels = Float[np.ndarray, "frames points 2"]
Seen = Bool[np.ndarray, "frames points"]


@records_warnings
@torch.no_grad()
def fit_face(
    source: str | Path,
    *,
    model: str | Path | FaceMethod | None = None,
    body: str | Path | None = None,
    person: int | None = None,
    fps: float | None = None,
    image_size: tuple[int, int] | None = None,
    focal: float | None = None,
    min_confidence: float = 0.2,
    smoothing: float = 1.0,
) -> FitResult:
    """Fit 68, 70 or 669 landmarks in a file, or in a folder with one file a frame.

    The frames share one identity and are smoothed. `motion.extras["keypoints"]` holds the head's own landmarks,
    projected. The default model is the shipped `face`, or `face-lm` on any body but the open one.
    """
    if not ((fps is None or 0.1 <= fps <= 1000) and 0 <= min_confidence <= 1 and 0 <= smoothing <= 1000):
        raise InputError("--fps must lie between 0.1 and 1000, --min-confidence 0 and 1, and --smoothing 0 and 1000.")
    if focal is not None and not (10 <= focal <= 1e6 and image_size):
        raise InputError("--focal is in pixels, from 10 to 1,000,000, and needs --image-size to place the lens's axis.")
    detections = read_face_landmarks(source, image_size)
    track = choose_person(detections, person)
    weights = track.confidence * (track.confidence >= min_confidence)
    seen = weights > 0
    known = _enough_points(track.points, seen, detections, min_confidence)
    if fps is None and len(known) > 1:
        message = f"{source} does not state its frame rate, so {_DEFAULT_FPS:g} a second is assumed. Set it with --fps."
        warnings.warn(message, InputWarning, stacklevel=2)
    fps = fps or _DEFAULT_FPS
    if detections.layout != "face669":
        weights[:, :17] *= _JAW_LINE_TRUST

    model = model or ("face" if body in (None, "open") else "face-lm")
    method = _method(model, body)
    intrinsics = _intrinsics(track.points[known], seen[known], focal, image_size)
    rays = (track.points - intrinsics[:2, 2]) / intrinsics[0, 0]
    observation = FaceObservation(
        *(torch.tensor(v, dtype=torch.float32, device=method.device) for v in (rays, weights))
    )
    fitted = fit_recording(method, observation, torch.tensor(known, device=method.device), fps, smoothing)

    motion, camera_from_world = _on_body(fitted, method.task, method.body, fps)
    size = image_size or tuple(np.ceil(track.points.max(axis=(0, 1))).clip(min=1).astype(int).tolist())
    view, landmarks = View(intrinsics, camera_from_world, size), keypoint_set(method.body, detections.names)
    points = in_chunks(motion, method.body, lambda posed: posed.points(landmarks))
    keypoints = np.stack([view.project(frame)[:, :2].astype(np.float32) for frame in points])
    extras = {
        "keypoints": keypoints,
        "keypoint_names": np.array(detections.names),
        "frame_names": np.array(detections.frame_names),
    }
    return FitResult(
        replace(motion, extras=extras),
        method.body,
        model=method.config.name if isinstance(model, FaceMethod) else str(model),
        metrics=reprojection_metrics(keypoints[known], track.points[known], seen[known]),
        protocol={
            "format": detections.format,
            "layout": detections.layout,
            "focal_px": f"{intrinsics[0, 0]:.0f}" + ("" if focal else " (assumed)"),
        },
        observations=Observations(np.where(seen[..., None], track.points, np.nan), [view]),
    )


def _method(model: str | Path | FaceMethod, body: str | Path | None) -> FaceMethod:
    if isinstance(model, FaceMethod):
        if body is not None:
            raise InputError("A model that is already loaded has its body. Leave `body` out, or give the model's path.")
        return model
    method = load_model(model, [] if body is None else [f"body={body}"])
    if not isinstance(method, FaceMethod):
        raise InputError(f"{model} is a model for {method.config.name}, not for faces. Try --model face.")
    return method


def _enough_points(pixels: Pixels, seen: Seen, detections: Detections, least: float) -> Bool[np.ndarray, " frames"]:
    """Frames with enough points, which neither coincide nor lie on a line."""
    count = seen.sum(axis=1)
    centres = (pixels * seen[..., None]).sum(axis=1, keepdims=True) / count.clip(min=1)[:, None, None]
    offsets = (pixels - centres) * seen[..., None]
    narrow, wide = np.linalg.eigvalsh(offsets.mT @ offsets).T
    known = (count >= MIN_POINTS) & (narrow > 0.01 * wide) & (wide > count)
    if not known.any():
        raise InputError(
            f"{detections.path}: the face never has {MIN_POINTS} well-spread points with a confidence of "
            f"{least:g} or more. Check the detections, or lower --min-confidence."
        )
    if not known.all():
        frames = list_frames(np.flatnonzero(~known), detections.frame_names)
        message = f"{detections.path}: too few face points are seen in {frames}. The motion there is interpolated."
        warnings.warn(message, InputWarning, stacklevel=3)
    return known


def _intrinsics(
    pixels: Pixels, seen: Seen, focal: float | None, image_size: tuple[int, int] | None
) -> Float[np.ndarray, "3 3"]:
    """Without a focal length, the camera is taken to be aimed at the face."""
    if focal and image_size:
        x, y = np.array(image_size) / 2
    else:
        focal, (x, y) = _FACE_SIZES_AWAY * float(np.median(extent(pixels, seen))), np.median(pixels[seen], axis=0)
    return np.array([[focal, 0, x], [0, focal, y], [0, 0, 1]])


def _on_body(
    fitted: Parameters, task: FaceTask, body: BodyModel, fps: float
) -> tuple[Motion, Float[np.ndarray, "4 4"]]:
    """The head on a body at rest, which stands at the origin and faces the way that the head mostly does."""
    joints, head = task.head.joints, task.pose(fitted)
    _, identity, expression = (part.numpy(force=True) for part in fitted.vector.split(task.sizes, dim=-1))
    rotations = head.rotations.clone()
    poses = np.zeros((len(rotations), body.num_joints, 3), np.float32)
    if joints[0]:
        trunk = about_y(heading(head.orientations[:, 1]).median())
        poses[:, 0], rotations[:, 0] = to_rotvec(trunk).numpy(force=True), trunk.T @ rotations[:, 0]
    poses[:, joints] = to_rotvec(rotations).numpy(force=True)
    own_basis = body.num_face_identity > 0
    motion = Motion(
        poses=poses,
        translation=np.zeros((len(poses), 3), np.float32),
        betas=np.zeros(body.num_betas, np.float32) if own_basis else identity[0],
        fps=fps,
        body=body.name,
        gender=body.data.gender,
        face_identity=identity[0] if own_basis else None,
        expression=expression,
    )
    in_camera = head.joints[:, 0].numpy(force=True) - in_chunks(motion, body, lambda posed: posed.joints[:, joints[0]])
    lowest = float(body.play(motion, slice(1)).vertices()[..., 1].min())
    origin = np.median(in_camera, axis=0) + np.array([0, lowest, 0], np.float32)
    camera_from_world = np.diag([*TO_OPENCV, 1.0])
    camera_from_world[:3, 3] = origin * TO_OPENCV
    return replace(motion, translation=in_camera - origin), camera_from_world
