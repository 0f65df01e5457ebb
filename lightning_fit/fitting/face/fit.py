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

from lightning_fit.bodies.head import Head
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.face.start import estimate_faces
from lightning_fit.fitting.inputs import BodySpec, Changes, DeviceSpec, check_options, configured, load_method
from lightning_fit.fitting.keypoints.fit import reprojection_metrics
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.formats.cameras import for_frames, read_camera
from lightning_fit.formats.face_landmarks import read_face_landmarks
from lightning_fit.formats.keypoints.detections import Detections, extent
from lightning_fit.formats.keypoints.tracking import choose_person
from lightning_fit.formats.video import DEFAULT_FPS
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.rotations import about_y, heading, to_rotvec
from lightning_fit.methods.fitter.face.base import FaceMethod
from lightning_fit.methods.fitter.face.task import FaceObservation
from lightning_fit.problem import BodyState, FitConfig, Keypoints2D, NearEstimate, fit_sequence
from lightning_fit.problem.config import PriorConfig, SmoothnessConfig
from lightning_fit.problem.terms import BodyTerm
from lightning_fit.synth.view import View

MIN_POINTS = 20

FACE_CONFIG = FitConfig(
    # The first estimate holds the expression, and the identity's prior counts once in each calibration frame.
    prior=PriorConfig(shape=0.25, expression=0.0, intersection=0.0),
    motion=SmoothnessConfig(
        joint_speed=2.0,
        joint_acceleration=20.0,
        finger_acceleration=40.0,
        root_speed=0.5,
        root_acceleration=3.0,
        expression_speed=5.0,
        expression_acceleration=100.0,
    ),
    outlier=3.0,
    betas=300,
    expressions=100,
    estimate_noise=False,
)
"""To the problem, the head is a body of its own, whose betas are the face's identity."""

_FACE_SIZES_AWAY = 7.0
"""Where the focal length is unknown, it is this many times the face's size, which puts the face about a metre off."""
_JAW_LINE_TRUST = 0.35
"""Detectors mark the first 17 of the 68 points on the silhouette, which slides over the cheek as the head turns."""
_LEAST_NOISE, _MOST_NOISE = 2e-4, 1.5e-3
"""In metres on the face. A larger misfit is mostly bias, and taking it for noise would mute blinks and speech."""
_NEAR_TURN, _NEAR_EXPRESSION = 0.3, 0.2
"""Standard deviations about the first estimate."""
_TOLERANCE = 0.006

Pixels = Float[np.ndarray, "frames points 2"]
Seen = Bool[np.ndarray, "frames points"]


@records_warnings
@torch.no_grad()
def fit_face(
    source: str | Path,
    *,
    model: str | Path | FaceMethod | None = None,
    body: BodySpec = None,
    person: int | None = None,
    fps: float | None = None,
    image_size: tuple[int, int] | None = None,
    focal: float | None = None,
    min_confidence: float = 0.2,
    smoothing: float = 1.0,
    camera: str | Path | Camera | None = None,
    config: FitConfig | Changes = None,
    device: DeviceSpec = None,
) -> FitResult:
    """Fit one head, with one identity, to 68, 70 or 669 landmarks.

    Args:
        source: A file, or a folder with one file a frame.
        model: Gives each frame's first estimate. By default `face`, or `face-lm` on any body but the open one.
        body: The open body, or FLAME or SMPL-X.
        person: Whom to follow. By default the most prominent face.
        fps: Frames a second. By default 30, with a warning.
        image_size: Width and height in pixels. Needed with `focal`, and where points are fractions of the image.
        focal: The focal length in pixels. By default the face is taken to be about a metre away.
        min_confidence: Points below this are missing.
        smoothing: Multiplies the penalties on speed and acceleration. At zero, frames are fitted alone.
        camera: A calibration, in place of `focal`. Its lens is used, and not its pose.
        config: Changes to `FACE_CONFIG`, such as `{"motion.expression_speed": 10}`.
        device: Where to fit.

    Returns:
        The fit. `motion.extras["keypoints"]` holds the head's own landmarks in pixels, (frames, points, 2).
    """
    check_options(fps=fps, smoothing=smoothing, min_confidence=min_confidence)
    if focal is not None and not (10 <= focal <= 1e6 and image_size):
        raise InputError("--focal is in pixels, from 10 to 1,000,000, and needs --image-size to place the lens's axis.")
    if focal is not None and camera is not None:
        raise InputError("--camera states the focal length already. Leave out --focal.")
    settings = configured(replace(FACE_CONFIG, smoothing=smoothing), config)
    lens = read_camera(camera, image_size, Path(source)) if isinstance(camera, str | Path) else camera
    if lens is not None:
        lens = for_frames(lens.to("cpu"), image_size or tuple(lens.size.tolist()), True, str(source), "the camera")
        image_size = tuple(lens.size.tolist())
    elif focal and image_size:
        lens = Camera.create(image_size, focal, np.array(image_size) / 2)
    detections = read_face_landmarks(source, image_size)
    track = choose_person(detections, person)
    weights = track.confidence * (track.confidence >= min_confidence)
    seen = weights > 0
    known = _enough_points(track.points, seen, detections, min_confidence)
    if fps is None and len(known) > 1:
        message = f"{source} does not state its frame rate, so {DEFAULT_FPS:g} a second is assumed. Set it with --fps."
        warnings.warn(message, InputWarning, stacklevel=2)
    fps, weights = fps or DEFAULT_FPS, weights * known[:, None]
    if detections.layout != "face669":
        weights[:, :17] *= _JAW_LINE_TRUST

    model = model or ("face" if getattr(body, "name", body) in (None, "open") else "face-lm")
    if isinstance(model, FaceMethod) and isinstance(body, str | Path):
        raise InputError("A model that is already loaded has its body. Leave `body` out, or give the model's path.")
    method = load_method(model, FaceMethod, "faces", body=body, device=device)
    assumed, lens = lens is None, lens or _aimed_camera(track.points[known], seen[known], image_size)
    lens = replace(lens, rotation=torch.diag(torch.tensor(OPENCV_FLIP)), translation=torch.zeros(3))

    head, rays = method.task.head, lens.unproject(torch.from_numpy(track.points[known]))[..., :2]
    start, noise = estimate_faces(
        method, FaceObservation(rays.to(method.device), torch.tensor(weights[known]).to(method.device))
    )
    frames = torch.arange(len(known), device=method.device)
    start = start.interpolate(frames[known], frames)
    spans = start.translation.norm(dim=-1, keepdim=True).cpu().numpy() / float(lens.focal.mean())  # metres a pixel
    sigmas = np.broadcast_to(np.clip(noise, _LEAST_NOISE, _MOST_NOISE) / spans, weights.shape)
    terms: list[BodyTerm] = [
        Keypoints2D(track.points, detections.names, lens, sigmas, weights),
        NearEstimate(start, _NEAR_TURN, expression=_NEAR_EXPRESSION),
    ]
    fit = fit_sequence(head.model, terms, fps=fps, start=start, config=settings, floor=None)

    points = torch.from_numpy(fit.points())
    keypoints, observed = lens.project(points).numpy(), np.where(weights[..., None] > 0, track.points, np.nan)
    errors = np.full(len(known), np.nan)
    errors[known] = np.nanmedian(np.linalg.norm(keypoints - observed, axis=-1)[known], axis=1)
    motion, shift = _on_body(fit.state, head, method.body, fps)
    extras = {
        "keypoints": keypoints,
        "keypoint_names": np.array(detections.names),
        "frame_names": np.array(detections.frame_names),
    }
    # The preview's camera is a pinhole, so the observed points are shown as one would see them.
    ideal = lens.unproject(torch.from_numpy(observed))[..., :2] * lens.focal + lens.centre
    return FitResult(
        replace(motion, extras=extras),
        method.body,
        model=method.config.name if isinstance(model, FaceMethod) else str(model),
        metrics=reprojection_metrics(keypoints[known], track.points[known], seen[known]),
        protocol={
            "format": detections.format,
            "layout": detections.layout,
            "focal_px": f"{lens.focal[0]:.0f}" + (" (assumed)" if assumed else ""),
        },
        observations=Observations(ideal.numpy(), [View.of(lens.in_world(torch.eye(3), torch.from_numpy(shift)))]),
        diagnostics=Diagnostics(
            errors=errors * spans[:, 0],
            tolerance=_TOLERANCE,
            advice="Check that the points are in iBUG's order, are not mirrored, and have Y down.",
            space="free",
            whole_body=False,
        ),
    )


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


def _aimed_camera(pixels: Pixels, seen: Seen, image_size: tuple[int, int] | None) -> Camera:
    """Without a focal length, the camera is taken to be aimed at the face."""
    size = image_size or np.ceil(pixels.max(axis=(0, 1))).clip(min=1)
    focal = _FACE_SIZES_AWAY * float(np.median(extent(pixels, seen)))
    return Camera.create(size, focal, np.median(pixels[seen], axis=0))


def _on_body(state: BodyState, head: Head, body: BodyModel, fps: float) -> tuple[Motion, Float[np.ndarray, " 3"]]:
    """The head on a body at rest, and the shift from the camera's frame to its world.

    The body stands at the origin, and faces the way that the head mostly does.
    """
    joints, posed, rotations = head.joints, state.pose(head.model), state.rotations.clone()
    poses = np.zeros((state.frames, body.num_joints, 3), np.float32)
    if joints[0]:
        trunk = about_y(heading(posed.orientations[:, 1]).median())
        poses[:, 0], rotations[:, 0] = to_rotvec(trunk).numpy(force=True), trunk.T @ rotations[:, 0]
    poses[:, joints] = to_rotvec(rotations).numpy(force=True)
    own_basis, identity = body.num_face_identity > 0, state.betas[0].numpy(force=True)
    motion = Motion(
        poses=poses,
        translation=np.zeros((len(poses), 3), np.float32),
        betas=np.zeros(body.num_betas, np.float32) if own_basis else identity,
        fps=fps,
        body=body.name,
        gender=body.data.gender,
        face_identity=identity if own_basis else None,
        expression=state.expression.numpy(force=True),
    )
    # Only the trunk's constant turn lies between the body's root and the head's.
    first = body.play(motion, slice(1))
    in_camera = (posed.joints[:, 0] - first.joints[:, joints[0]]).numpy(force=True)
    shift = -np.median(in_camera, axis=0) - np.array([0, float(first.vertices()[..., 1].min()), 0], np.float32)
    return replace(motion, translation=in_camera + shift), shift
