"""A body from a detector's or a labeller's 2D keypoints.

fit = fit_keypoints("openpose_frames/", fps=25)
fit.save("take.glb", "take.mp4")
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.wording import list_frames
from lightning_fit.fitting.inputs import (
    BodySpec,
    Changes,
    DeviceSpec,
    PersonSpec,
    as_body,
    check_options,
    configured,
    load_method,
)
from lightning_fit.fitting.keypoints.estimate import trunk_in_picture
from lightning_fit.fitting.keypoints.monocular import (
    MIN_POINTS,
    SEQUENCE_SHARE,
    FitInView,
    MonocularConfig,
    PersonInView,
    fit_in_view,
    fit_photographs,
    usual_camera,
)
from lightning_fit.fitting.keypoints.sides import unswap
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.formats.cameras import read_camera
from lightning_fit.formats.keypoints.detections import Detections, extent
from lightning_fit.formats.keypoints.read import read_keypoints
from lightning_fit.formats.keypoints.tracking import Track, choose_person, every_person
from lightning_fit.formats.pictures import open_picture
from lightning_fit.geometry.cameras import Camera, project
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.synth.view import View

_DEFAULT_FPS = 30.0
# Points that the 22 body joints do not place: expressions and fingers. OpenPose's neck only repeats the shoulders.
_DETAILS = re.compile(r"neck|face_\d+|\w+_(thumb|index|middle|ring|pinky)([23]|_tip)")
_INNER = re.compile(r"(left|right)_(shoulder|elbow|hip|knee)")
_ADVICE = "Check the layout (--layout), and that the points follow one person."


class KeypointRows(NamedTuple):
    """What is fitted: one person's frames, or unrelated people."""

    pixels: Float[np.ndarray, "rows points 2"]
    confidence: Float[np.ndarray, "rows points"]
    frame: Int[np.ndarray, " rows"]
    person: int | None

    @staticmethod
    def of(track: Track) -> "KeypointRows":
        return KeypointRows(track.points, track.confidence, track.start + np.arange(len(track.points)), track.person)

    def in_view(self, detections: Detections) -> PersonInView:
        return PersonInView(detections.names, self.pixels, self.confidence, int(self.frame[0]))


@records_warnings
@torch.no_grad()
def fit_keypoints(
    source: str | Path,
    *,
    model: str | Path | KeypointFitter = "keypoints",
    body: BodySpec = None,
    layout: str | None = None,
    person: PersonSpec = None,
    fps: float | None = None,
    image_size: tuple[int, int] | None = None,
    independent: bool | None = None,
    min_confidence: float = 0.2,
    smoothing: float = 1.0,
    camera: str | Path | Camera | None = None,
    height: float | None = None,
    device: DeviceSpec = None,
    config: Changes = None,
) -> FitResult:
    """Fit a keypoint file, or a folder with one file a frame.

    A video gives one person's smooth motion with one shape. COCO annotations and other unrelated photographs give a
    row, with its own shape, for every person. `motion.extras["keypoints"]` holds the body's own points, projected.

    Args:
        source: The detections.
        model: The network that gives the first estimate: a shipped name, a run folder or a checkpoint.
        body: The body to fit, in place of the model's.
        layout: The order of the points, where the file does not settle it.
        person: Whom to follow in a video, or `"all"` for everyone in one world. By default, the most prominent.
        fps: Frames a second. By default 30 is assumed, with a warning.
        image_size: Width and height in pixels.
        independent: Whether the images are unrelated photographs. By default their names decide.
        min_confidence: Points below this count as missing.
        smoothing: Multiplies the penalties on speed and acceleration.
        camera: A calibration, of which the lens is used. By default the focal length is estimated.
        height: The person's height in metres. Of several people, the most prominent one's.
        device: Where to compute.
        config: Changes to the weights, such as `{"contact.weight": 0}`.
    """
    check_options(fps=fps, smoothing=smoothing, min_confidence=min_confidence, height=height)
    share = SEQUENCE_SHARE if model == "keypoints" else 0.0
    settings = configured(MonocularConfig(smoothing=smoothing, sequence_share=share), config)
    detections = read_keypoints(source, layout, "whole", image_size=image_size, independent=independent)
    moving = not detections.independent and len(detections.frame_names) > 1
    if fps is None and moving:
        warn(f"{source} does not state its frame rate, so {_DEFAULT_FPS:g} a second is assumed. Set it with --fps.")
    fps = fps or _DEFAULT_FPS
    everyone = _choose(detections, person, fps, min_confidence)
    if moving and settings.smoothing:
        everyone = [_with_sides_restored(rows, detections, fps) for rows in everyone]
    people = [rows.in_view(detections) for rows in everyone]
    if moving:
        _check_orientation(people[0], source)

    fitter = load_method(model, KeypointFitter, "keypoints", device=device)
    body = fitter.body if body is None else as_body(body, fitter.device)
    require_whole_body(body)
    size = image_size or detections.image_size or (_picture(detections, 0)[1] if moving else None)
    lens = _lens(camera, size, Path(source), fitter.device)
    if detections.independent:
        fits = [fit_photographs(people[0], fitter, body, settings, camera=lens, height=height, fps=fps)]
    else:
        seen_by = lens or usual_camera(people, fitter, size)
        fits = fit_in_view(people, seen_by, fps, fitter, body, settings, calibrated=bool(lens), height=height)

    name = fitter.config.name if isinstance(model, KeypointFitter) else str(model)
    results = [
        _result(fit, rows, detections, body, name, image_size, height if rows is everyone[0] else None)
        for fit, rows in zip(fits, everyone, strict=True)
    ]
    held_out = _held_out_error(fits[0], people[0], fitter, body, settings)
    results[0] = replace(results[0], diagnostics=replace(results[0].diagnostics, held_out_error=held_out))
    return FitResult.together(results) if person == "all" and not detections.independent else results[0]


def _choose(detections: Detections, person: PersonSpec, fps: float, min_confidence: float) -> list[KeypointRows]:
    """Those to be fitted, with the most prominent first."""
    everyone = []
    if person == "all" and not detections.independent:
        everyone = [_confident(KeypointRows.of(track), min_confidence) for track in every_person(detections, fps)]
        everyone = [rows for rows in everyone if rows.in_view(detections).known.any()]
    everyone = everyone or [choose_rows(detections, None if person == "all" else person, min_confidence, details=True)]
    for rows in everyone:
        enough_points(rows, detections, min_confidence)
    return everyone


def choose_rows(
    detections: Detections, person: int | None, min_confidence: float, *, details: bool = False
) -> KeypointRows:
    """One person's frames, or everyone in unrelated images. Fingers and the face count only with `details`."""
    if detections.independent:
        if person is not None:
            remedy = "Leave it out" if detections.annotated else "Leave it out, or pass --video"
            raise InputError(f"{detections.path} holds unrelated images, so --person follows nobody. {remedy}.")
        if not detections.annotated:
            warn(f"{detections.path}: every person in every image is fitted alone. For a video, pass --video.")
        rows = KeypointRows(detections.points, detections.confidence, detections.frame, None)
    else:
        rows = KeypointRows.of(choose_person(detections, person))
    wanted = details | ~_details(detections.names)
    return _confident(rows._replace(confidence=rows.confidence * wanted), min_confidence)


def _confident(rows: KeypointRows, min_confidence: float) -> KeypointRows:
    return rows._replace(confidence=rows.confidence * (rows.confidence >= min_confidence))


def enough_points(rows: KeypointRows, detections: Detections, min_confidence: float) -> Bool[np.ndarray, " rows"]:
    known = rows.in_view(detections).known
    if not known.any():
        raise InputError(
            f"{detections.path}: the person never has {MIN_POINTS} distinct body points with a confidence of "
            f"{min_confidence:g} or more. Check the detections, or lower --min-confidence."
        )
    if not known.all():
        outcome = "Those bodies are mostly guesses" if detections.independent else "The motion there is interpolated"
        where = _name(~known, rows, detections)
        warn(f"{detections.path}: fewer than {MIN_POINTS} body points are seen in {where}. {outcome}.")
    return known


def _with_sides_restored(rows: KeypointRows, detections: Detections, fps: float) -> KeypointRows:
    pixels, confidence, swapped = unswap(rows.pixels, rows.confidence, detections.names, fps)
    if swapped.any():
        where = _name(swapped, rows, detections)
        warn(f"{detections.path}: left and right were swapped in {where}, and are put back.")
    return rows._replace(pixels=pixels, confidence=confidence)


def _check_orientation(person: PersonInView, source: str | Path) -> None:
    """A trunk that never points up the picture is seldom the person's doing."""
    trunk = trunk_in_picture(torch.from_numpy(person.pixels), torch.from_numpy(person.confidence), person.names).numpy()
    across, down = trunk[np.isfinite(trunk[:, 0])].T
    if not len(down):
        return
    if np.mean(down > np.abs(across)) > 0.9:
        warn(f"{source}: the person is upside down throughout. If y counts up from the bottom, make it count down.")
    elif np.mean(np.abs(across) > 2 * np.abs(down)) > 0.9:
        warn(f"{source}: the person lies sideways throughout. If not so, x and y are exchanged or the video is turned.")


def _lens(
    camera: str | Path | Camera | None, size: tuple[int, int] | None, source: Path, device: torch.device
) -> Camera | None:
    """A calibration's camera, at the origin. Its file does not say which way is up in its world, or in what unit."""
    if camera is None:
        return None
    found = camera if isinstance(camera, Camera) else read_camera(camera, size, source)
    if found.fisheye.ndim:
        raise InputError("The camera has a batch axis. Give one camera, such as cameras[0].")
    return replace(found, rotation=torch.eye(3), translation=torch.zeros(3)).to(device)


def _held_out_error(
    fit: FitInView, person: PersonInView, fitter: KeypointFitter, body: BodyModel, config: MonocularConfig
) -> float | None:
    """Fit a few frames again, each without one of its inner joints, and measure the median distance to those."""
    inner = [place for place, name in enumerate(person.names) if _INNER.fullmatch(name)]
    rows = np.flatnonzero((person.confidence[:, inner] > 0).all(axis=1) & person.known)
    if not (inner and len(rows)):
        return None
    rows, each = rows[np.linspace(0, len(rows) - 1, len(inner)).astype(int)], np.arange(len(inner))
    confidence = person.confidence[rows]
    confidence[each, inner] = 0
    camera = fit.camera[rows] if fit.camera.fisheye.ndim else fit.camera
    shown = PersonInView(person.names, person.pixels[rows], confidence * ~_details(person.names))
    misses = fit_photographs(shown, fitter, body, config, camera=camera).keypoints - shown.pixels
    return float(np.median(np.linalg.norm(misses[each, inner], axis=-1) * fit.metres_per_pixel[rows]))


def _details(names: Sequence[str]) -> Bool[np.ndarray, " points"]:
    return np.array([bool(_DETAILS.fullmatch(name)) for name in names])


def _result(
    fit: FitInView,
    rows: KeypointRows,
    detections: Detections,
    body: BodyModel,
    model: str,
    image_size: tuple[int, int] | None,
    height: float | None,
) -> FitResult:
    """OpenPose's lists of hands and face are fitted, but only the layout's own points are stored."""
    stored = slice(len(LAYOUTS.get(detections.layout, detections.names)))
    extras = {
        "keypoints": fit.keypoints[:, stored],
        "keypoint_names": np.array(detections.names[stored]),
        "frame_names": np.array(detections.frame_names)[rows.frame],
    }
    if detections.annotated:
        extras["annotation_id"] = detections.identity
    known, seen = rows.in_view(detections).known, (rows.confidence > 0) & fit.used
    protocol = {"format": detections.format, "layout": detections.layout}
    protocol["person"] = "all" if rows.person is None else str(rows.person)
    if not detections.independent:
        protocol["focal_px"] = f"{float(fit.camera.focal.mean()):.0f}"
    return FitResult(
        replace(fit.motion, extras=extras),
        body,
        model=model,
        metrics=reprojection_metrics(fit.keypoints[known], rows.pixels[known], seen[known]),
        protocol=protocol,
        observations=_observations(rows, detections, fit.camera.to("cpu"), image_size),
        diagnostics=Diagnostics(
            errors=fit.errors(rows.pixels, seen),
            tolerance=0.08,
            advice=_ADVICE,
            continuous=not detections.independent,
            height=height,
        ),
        person=rows.person,
        first_frame=0 if detections.independent else int(rows.frame[0]),
    )


def reprojection_metrics(
    fitted: Float[np.ndarray, "rows points 2"],
    pixels: Float[np.ndarray, "rows points 2"],
    seen: Bool[np.ndarray, "rows points"],
) -> dict[str, float]:
    """Medians, over the rows, of each one's mean distance: in pixels, and as a share of the box around its points."""
    errors = np.where(seen, np.linalg.norm(fitted - pixels, axis=-1), 0).sum(axis=1) / seen.sum(axis=1)
    share = errors / extent(pixels, seen)
    return {"reprojection_px": float(np.median(errors)), "reprojection_percent": 100 * float(np.median(share))}


def _observations(
    rows: KeypointRows, detections: Detections, camera: Camera, image_size: tuple[int, int] | None
) -> Observations:
    """What previews draw: the points and each row's camera without distortion, and any photograph beside the file."""
    pixels = project(camera.unproject(torch.from_numpy(rows.pixels).float()), camera.focal, camera.centre).numpy()
    still, views, backgrounds = None if camera.fisheye.ndim else View.of(camera), [], []
    for row, frame in enumerate(rows.frame):
        view, (picture, size) = still or View.of(camera[row]), _picture(detections, frame)
        views.append(replace(view, size=size or image_size or view.size))
        backgrounds.append(picture if size else None)
    return Observations(np.where(rows.confidence[..., None] > 0, pixels, np.nan), views, backgrounds)


def _picture(detections: Detections, frame: int) -> tuple[Path, tuple[int, int] | None]:
    """Where a frame's photograph would lie, and its size if it does."""
    path = detections.path.parent / PureWindowsPath(detections.frame_names[frame]).name
    if not path.is_file():
        return path, None
    try:
        with open_picture(path) as picture:
            return path, picture.size
    except InputError:
        return path, None


def _name(chosen: Bool[np.ndarray, " rows"], rows: KeypointRows, detections: Detections) -> str:
    if detections.annotated:
        return list_frames(detections.identity[chosen], noun="annotation")
    return list_frames(rows.frame[chosen], detections.frame_names)
