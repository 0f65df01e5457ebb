"""A body from a detector's or a labeller's 2D keypoints.

fit = fit_keypoints("openpose_frames/", fps=25)
fit.save("take.glb", "take.mp4")
"""

import re
import warnings
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from PIL import Image
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.fitting.keypoints.refine import Problem, refine_rows, refine_video
from lightning_fit.fitting.keypoints.sequence import agrees_with_neighbours, bridge, unswap
from lightning_fit.fitting.keypoints.world import Cameras, in_chunks, upright_motion
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.keypoints.detections import Detections, extent
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.keypoints.tracking import choose_person
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.methods.fitter.keypoints.weak_perspective import Crop, Unknowns, WeakPerspective
from lightning_fit.methods.fitter.task import Parameters

MIN_POINTS = 6

_DEFAULT_FPS = 30.0
_GAP_TRUST = 0.05
# Points that the 22 body joints do not place: expressions and fingers. OpenPose's neck only repeats the shoulders.
_NOT_FITTED = re.compile(r"neck|face_\d+|\w+_(thumb|index|middle|ring|pinky)([23]|_tip)")


class Rows(NamedTuple):
    """What is fitted: one person's frames, or unrelated people."""

    pixels: Float[np.ndarray, "rows points 2"]
    confidence: Float[np.ndarray, "rows points"]
    frame: Int[np.ndarray, " rows"]
    person: int | None


@records_warnings
@torch.no_grad()
def fit_keypoints(
    source: str | Path,
    *,
    model: str | Path | KeypointFitter = "keypoints",
    body: str | Path | BodyModel | None = None,
    layout: str | None = None,
    person: int | None = None,
    fps: float | None = None,
    image_size: tuple[int, int] | None = None,
    independent: bool | None = None,
    min_confidence: float = 0.2,
    smoothing: float = 1.0,
) -> FitResult:
    """Fit a keypoint file, or a folder with one file a frame.

    A video gives one person's smooth motion with one shape. COCO annotations and other unrelated photographs give a
    row, with its own shape, for every person. `motion.extras["keypoints"]` holds the body's own points, projected.
    """
    if not ((fps is None or 0.1 <= fps <= 1000) and 0 <= min_confidence <= 1 and 0 <= smoothing <= 1000):
        raise InputError("--fps must lie between 0.1 and 1000, --min-confidence 0 and 1, and --smoothing 0 and 1000.")
    detections = read_keypoints(source, layout, image_size=image_size, independent=independent)
    rows, video = choose_rows(detections, person, min_confidence), not detections.independent
    known = enough_points(rows, detections, min_confidence)
    moving = video and len(known) > 1
    if fps is None and moving:
        _warn(f"{source} does not state its frame rate, so {_DEFAULT_FPS:g} a second is assumed. Set it with --fps.")
    fps = fps or _DEFAULT_FPS
    if moving and smoothing:
        pixels, confidence, swapped = unswap(rows.pixels, rows.confidence, detections.names, fps)
        rows = rows._replace(pixels=pixels, confidence=confidence)
        if swapped.any():
            _warn(f"{source}: left and right were swapped in {_name(swapped, rows, detections)}, and are put back.")

    fitter = model if isinstance(model, KeypointFitter) else load_model(model)
    if not isinstance(fitter, KeypointFitter):
        raise InputError(f"{model} is a model for {fitter.config.name}, not for keypoints. Try --model keypoints.")
    if not isinstance(body, BodyModel):
        body = fitter.body if body is None else load_body(body).to(fitter.device)
    require_whole_body(body)

    problem, crop = _first_estimate(fitter, body, rows, detections.names)
    if moving:
        problem, crop = _as_video(problem, crop, torch.as_tensor(known, device=fitter.device), fps)
    state = refine_video(problem, fps, smoothing) if moving else refine_rows(problem)

    cameras = Cameras.of(state, crop)
    motion = upright_motion(state, cameras, body, fps, video)
    points = keypoint_set(body, detections.names)
    keypoints = cameras.project(in_chunks(motion, body, lambda posed: posed.points(points) - posed.joints[:, :1]))
    extras = {
        "keypoints": keypoints,
        "keypoint_names": np.array(detections.names),
        "frame_names": np.array(detections.frame_names)[rows.frame],
    }
    if detections.annotated:
        extras["annotation_id"] = detections.identity

    pelvis = in_chunks(motion, body, lambda posed: posed.joints[:, 0])
    return FitResult(
        replace(motion, extras=extras),
        body,
        model=fitter.config.name if isinstance(model, KeypointFitter) else str(model),
        metrics=reprojection_metrics(keypoints[known], rows.pixels[known], rows.confidence[known] > 0),
        protocol={"format": detections.format, "layout": detections.layout}
        | {"person": "all" if rows.person is None else str(rows.person)},
        observations=_observations(rows, detections, cameras, pelvis, image_size),
    )


def choose_rows(detections: Detections, person: int | None, min_confidence: float) -> Rows:
    if detections.independent:
        if person is not None:
            remedy = "Leave it out" if detections.annotated else "Leave it out, or pass --video"
            raise InputError(f"{detections.path} holds unrelated images, so --person follows nobody. {remedy}.")
        if not detections.annotated:
            _warn(f"{detections.path}: every person in every image is fitted alone. For a video, pass --video.")
        rows = Rows(detections.points, detections.confidence, detections.frame, None)
    else:
        track = choose_person(detections, person)
        rows = Rows(track.points, track.confidence, np.arange(len(track.points)), track.person)
    fitted = np.array([not _NOT_FITTED.fullmatch(name) for name in detections.names])
    return rows._replace(confidence=rows.confidence * (fitted & (rows.confidence >= min_confidence)))


def enough_points(rows: Rows, detections: Detections, min_confidence: float) -> Bool[np.ndarray, " rows"]:
    seen = (rows.confidence > 0) & np.isin(detections.names, NAMES)
    known = (seen.sum(axis=1) >= MIN_POINTS) & (extent(rows.pixels, seen) > 0)
    if not known.any():
        raise InputError(
            f"{detections.path}: the person never has {MIN_POINTS} distinct body points with a confidence of "
            f"{min_confidence:g} or more. Check the detections, or lower --min-confidence."
        )
    if not known.all():
        outcome = "Those bodies are mostly guesses" if detections.independent else "The motion there is interpolated"
        where = _name(~known, rows, detections)
        _warn(f"{detections.path}: fewer than {MIN_POINTS} body points are seen in {where}. {outcome}.")
    return known


def _first_estimate(
    fitter: KeypointFitter, body: BodyModel, rows: Rows, names: tuple[str, ...]
) -> tuple[Problem, Crop]:
    """The network's answer for each row, in that row's crop."""
    pixels, confidence = (torch.as_tensor(part, device=fitter.device) for part in (rows.pixels, rows.confidence))
    observation = fitter.observe(pixels, confidence, names)
    estimate = Parameters(*(part[-1] for part in fitter.fit(observation)))
    if body.data.family != fitter.body.data.family or body.data.gender != fitter.body.data.gender:
        # Rotations carry over between bodies with this tree, and shapes do not.
        unknowns = Unknowns.of(estimate)
        betas = torch.zeros_like(unknowns.betas[:, : body.num_betas])
        estimate = Parameters(estimate.rotations, unknowns._replace(betas=betas).vector())
    used = confidence.any(dim=0).nonzero()[:, 0].tolist()
    camera = WeakPerspective(body, [names[index] for index in used])
    points, confidence = observation.crop.from_pixels(pixels[:, used]), confidence[:, used]
    return Problem(camera, points, confidence, estimate, torch.ones_like(confidence[:, :1])), observation.crop


def _as_video(problem: Problem, crop: Crop, known: Bool[Tensor, " frames"], fps: float) -> tuple[Problem, Crop]:
    """All frames in one crop, whose unit is a metre, with one shape and one tilt, and with the gaps filled."""
    known = agrees_with_neighbours(problem.prior.rotations[:, 0], known, fps)
    each = Unknowns.of(problem.prior)
    scale = each.log_scale.exp()[..., None] * crop.unit
    whole = Crop(crop.centre[known].mean(0, keepdim=True), scale[known].median(0, keepdim=True).values)
    unknowns = Unknowns(
        shift=whole.from_pixels(crop.to_pixels(each.shift[:, None]))[:, 0],
        log_scale=(scale / whole.unit)[..., 0].log(),
        tilt=each.tilt[known].median(0).values.expand_as(each.tilt),
        betas=each.betas[known].mean(0).expand_as(each.betas),
    )
    prior = bridge(Parameters(problem.prior.rotations, unknowns.vector()), known)
    points, trust = whole.from_pixels(crop.to_pixels(problem.points)), problem.trust.where(known[:, None], _GAP_TRUST)
    return replace(problem, points=points, prior=prior, trust=trust), whole


def reprojection_metrics(
    fitted: Float[np.ndarray, "rows points 2"],
    pixels: Float[np.ndarray, "rows points 2"],
    seen: Bool[np.ndarray, "rows points"],
) -> dict[str, float]:
    """Medians, over the rows, of each one's mean distance: in pixels, and as a share of the box around its points."""
    errors = (np.linalg.norm(fitted - pixels, axis=-1) * seen).sum(axis=1) / seen.sum(axis=1)
    share = errors / extent(pixels, seen)
    return {"reprojection_px": float(np.median(errors)), "reprojection_percent": 100 * float(np.median(share))}


def _observations(
    rows: Rows,
    detections: Detections,
    cameras: Cameras,
    pelvis: Float[np.ndarray, "rows 3"],
    image_size: tuple[int, int] | None,
) -> Observations:
    """What previews draw: the points, each row's camera, and any photograph that lies beside the keypoint file."""
    width, height = image_size or np.ceil(detections.points.max(axis=(0, 1))).clip(min=1).astype(int).tolist()
    views, backgrounds = [], []
    for row, frame in enumerate(rows.frame):
        picture = detections.path.parent / PureWindowsPath(detections.frame_names[frame]).name
        size = _picture_size(picture) if picture.suffix else None
        views.append(cameras.view(row, pelvis[row], size or (width, height)))
        backgrounds.append(picture if size else None)
    return Observations(np.where(rows.confidence[..., None] > 0, rows.pixels, np.nan), views, backgrounds)


def _picture_size(path: Path) -> tuple[int, int] | None:
    try:
        with Image.open(path) as picture:
            return picture.size
    except (OSError, ValueError, Image.DecompressionBombError):
        return None


def _name(chosen: Bool[np.ndarray, " rows"], rows: Rows, detections: Detections) -> str:
    if detections.annotated:
        return list_frames(detections.identity[chosen], noun="annotation")
    return list_frames(rows.frame[chosen], detections.frame_names)


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
