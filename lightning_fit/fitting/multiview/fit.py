"""Bodies from several calibrated cameras, or from one.

fit = fit_multiview("trial/", "calibration.toml")
fit.save("take.glb", "overlay.mp4")
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.landmark_sets import DENSE, LandmarkSet
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.wording import list_frames
from lightning_fit.exporting.clip import Footage, Observations
from lightning_fit.fitting.detectors.base import Detector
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
from lightning_fit.fitting.multiview.capture import RigRecording, load_captures
from lightning_fit.fitting.multiview.world import POSTURE_POINTS, find_up
from lightning_fit.fitting.result import Diagnostics, FitResult, records_warnings
from lightning_fit.formats.cameras import Rig, read_cameras
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import OPENCV_FLIP, Y_TO_Z_UP, axis_vector, metres_per_unit
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.problem import BodyState, FitConfig, Keypoints2D, SequenceFit
from lightning_fit.problem.calibration import Guess, calibration_frames, rest_state
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.observations.base import SoughtPerson
from lightning_fit.problem.placement import Placement, stand
from lightning_fit.problem.priors import KnownHeight
from lightning_fit.problem.sequence import FloorSpec, first_poses, refine
from lightning_fit.problem.sites import bone_sites, coarse_places, named_sites

MULTIVIEW_CONFIG = FitConfig(betas=32, calibration_frames=16, iterations=2)

_INDEPENDENT_POINTS = 150
"""A network's neighbouring landmarks err together. However many it gives, they count as this many."""
_ON_FLOOR, _NEAR_FLOOR = 0.035, 0.15
"""Metres from the origin's plane. Feet within the first stand on it, and within the second the origin is kept."""
_TOLERANCE = 0.08
"""Metres at the person. A real detector and a real calibration leave about half of this."""
_ADVICE = "Check the calibration, the cameras' synchronisation and --layout, or try --refine-cameras."


@records_warnings
@torch.no_grad()
def fit_multiview(
    source: str | Path,
    cameras: str | Path | Rig,
    *,
    model: str | Path | Detector | None = None,
    body: BodySpec = None,
    layout: str | None = None,
    person: PersonSpec = None,
    fps: float | None = None,
    unit: str | float | None = None,
    up: str | None = None,
    refine_cameras: bool = False,
    min_confidence: float = 0.3,
    smoothing: float = 1.0,
    height: float | None = None,
    config: FitConfig | Changes = None,
    device: DeviceSpec = None,
) -> FitResult:
    """Fit one person, or everyone, in a folder with each camera's keypoints or video.

    Args:
        source: The folder. Each camera's file or subfolder is named after it.
        cameras: The calibration.
        model: The detector for the videos. Naming one ignores any keypoint files.
        body: The body to fit. By default the open one.
        layout: The order of the keypoints, where the files do not settle it.
        person: Whom to follow, counted from the most prominent, or "all".
        fps: Frames a second. By default the videos', or else 30.
        unit: Of the calibration: a name such as "mm", or metres. By default it is judged from the person's size.
        up: The calibration's upward axis, such as "z". Its origin then stays where it is.
        refine_cameras: Also solve for each camera's rotation and position.
        min_confidence: Points below this are missing.
        smoothing: Multiplies the penalties on speed and acceleration. At zero, frames are fitted alone.
        height: The standing height in metres of the most prominent person, or of the chosen one.
        config: Changes to `MULTIVIEW_CONFIG`, such as `{"contact.weight": 0}`.
        device: Where to fit. By default, where the body is.

    Returns:
        The fit. Its `motion.extras`, which an `.npz` stores too, are these:

            - `keypoints` (frames, views, points, 2) and `keypoint_names`: the body's points in each camera's pixels.
            - `camera_names` and `clock_offsets` (views,): the seconds by which each camera was late.
            - `frame_numbers` (frames, views): each camera's own frame number, or -1.
            - `camera_from_joints` (views, 3, 4): from the file's `joints` to each camera, in metres, as corrected.
            - `calibration_from_joints` (3, 4): from the file's `joints` to the calibration's world and unit.
    """
    check_options(fps=fps, smoothing=smoothing, min_confidence=min_confidence, height=height)
    rig = cameras if isinstance(cameras, Rig) else read_cameras(cameras)
    upward = axis_vector(up or "y") if up is not None or rig.native else None
    settings, body = configured(replace(MULTIVIEW_CONFIG, smoothing=smoothing), config), as_body(body, device)
    require_whole_body(body)
    captures = load_captures(
        source,
        rig,
        detector=model,
        layout=layout,
        person=person,
        fps=fps,
        unit=None if unit is None else metres_per_unit(unit),
        height=height,
        min_confidence=min_confidence,
        may_move=refine_cameras,
        clocks=settings.clocks,
        device=device,
    )
    if refine_cameras and len(captures[0].views) < 2:
        raise InputError(f"{source} has one view, which cannot correct its own camera. Leave out --refine-cameras.")
    settings = replace(settings, clocks=False)  # the captures' offsets come from a far wider search

    # The most prominent person settles the world and the cameras for everyone.
    start = _first_poses(body, captures[0], settings, Path(source), refine_cameras, height)
    fit, world = _in_new_world(*start, captures[0].rig, upward, Path(source))
    fits, rig = [fit], replace(captures[0].rig, cameras=Camera.stack([view.camera for view in _views(fit.problem)]))
    for capture in captures[1:]:
        problem, state = _first_poses(body, replace(capture, rig=rig), settings, Path(source))
        floor = _floor(problem, state, world.up, world.floor)
        fits.append(refine(problem, state, up=world.up, floor=floor))
    if world.placement.translation[1]:  # the floor was found, and the first person may have stood on something
        lowest = min(-float(fit.placement.translation[1]) for fit in fits)
        world = world._replace(placement=Placement.upright(world.up, lowest))

    protocol = {
        "views": str(len(rig.names)),
        "layout": ", ".join(dict.fromkeys(view.layout for view in captures[0].views)),
        "min_confidence": f"{min_confidence:g}",
        "cameras": "refined" if refine_cameras else "as calibrated",
        "person": str(person or 0),
    }
    if late := [f"{name} {offset:+.1f}" for name, offset in zip(rig.names, captures[0].offsets, strict=True) if offset]:
        protocol["clock_offset_frames"] = ", ".join(late)
    results = [
        _result(fit, capture, world, protocol, Path(source), height if capture is captures[0] else None)
        for fit, capture in zip(fits, captures, strict=True)
    ]
    if person != "all":
        return results[0]
    pairs = zip(results, captures, strict=True)
    return FitResult.together([replace(one, person=c.person, first_frame=c.first_frame) for one, c in pairs])


def _first_poses(
    body: BodyModel,
    capture: RigRecording,
    config: FitConfig,
    source: Path,
    refine_cameras: bool = False,
    height: float | None = None,
) -> tuple[Problem, BodyState]:
    redundancy, fps = math.sqrt(len(capture.names) / _INDEPENDENT_POINTS), capture.clock.fps
    views = [
        Keypoints2D(
            capture.pixels(view),
            capture.names,
            capture.rig.cameras[view],
            capture.sigmas(view),
            refine=("pose",) if refine_cameras else (),
            name=name,
            clock_offset=float(capture.offsets[view] - capture.offsets[view].round()) / fps,
        )
        for view, name in enumerate(capture.rig.names)
    ]
    if redundancy > 1:
        views = [replace(view, noise=redundancy, noise_limits=(redundancy, view.noise_limits[1])) for view in views]
    try:
        problem = Problem.of(body, [*views, *([KnownHeight(height)] if height else [])], fps, config)
    except InputError as error:
        raise InputError(f"{source}: {error} Lower --min-confidence.") from None
    if len(unseen := np.setdiff1d(np.arange(len(problem)), problem.observed) + capture.first_frame):
        warn(f"{source}: no camera sees the person in {list_frames(unseen)}. The motion there is interpolated.")
    guesses: list[Guess] = []
    # Triangulation starts a fit well. Without it, a network knows better which way a limb points.
    alone = ((capture.rows >= 0).sum(axis=1) == 1).mean() > 0.1
    if alone and len(set(NAMES) & set(capture.names)) >= Keypoints2D.enough:
        fitter = load_method("keypoints", KeypointFitter, "keypoints", device=body.joint_template.device)
        guesses.append(partial(_learned_guess, fitter, views))
    return first_poses(problem, guesses=guesses)


def _learned_guess(fitter: KeypointFitter, views: Sequence[Keypoints2D], subject: SoughtPerson) -> BodyState:
    """The learned fitter on each frame's clearest view, turned to face the person as its weak perspective assumes."""
    names, like = LandmarkSet(tuple(views[0].names)), subject.state.translation
    known = [name for name in NAMES if name in names]
    seen = torch.stack([view.sample(subject.frames, subject.fps)[:, names.index(known)] for view in views], 1).to(like)
    cameras, precision = Camera.stack([view.camera for view in views]).to(like.device), (1 / seen[..., 2]).nan_to_num()
    rows, clearest = torch.arange(len(seen)), (cameras.focal[:, :1] * precision).sum(-1).argmax(dim=1)
    camera, precision = cameras[clearest], precision[rows, clearest]
    rays = camera.rays(seen[rows, clearest, :, :2].nan_to_num())
    ahead = (rays * (precision > 0)[..., None]).sum(1) + 1e-3 * camera.rotation[:, 2]
    facing = Camera.looking_at(torch.zeros_like(ahead), ahead, camera.size, camera.focal, up=-camera.rotation[:, 1])
    confidence = precision / precision.amax(dim=1, keepdim=True).clamp_min(1e-9)
    rotations = fitter.fit(fitter.observe(facing.project(rays), confidence, known)).rotations[-1]
    root = facing.rotation.mT * rays.new_tensor(OPENCV_FLIP) @ rotations[:, 0]
    return Keypoints2D.place(views, subject, subject.posed_as(torch.cat([root[:, None], rotations[:, 1:]], dim=1)))


class _World(NamedTuple):
    """The calibration's world, as the result has it."""

    up: Float[np.ndarray, " 3"]
    floor: float
    """The height along `up` at which the first person stands."""
    placement: Placement


def _in_new_world(
    problem: Problem, state: BodyState, rig: Rig, up: Float[np.ndarray, " 3"] | None, source: Path
) -> tuple[SequenceFit, _World]:
    """Finish a fit, and find the vertical and the floor on the way. A stated `up` keeps the origin where it is."""
    stated, own_axis = up is not None, True
    if up is None:
        points = named_sites(problem.body, POSTURE_POINTS).positions(_sample(problem, state))
        up, own_axis = find_up(points.numpy(force=True), rig)
    fit = refine(problem, state, up=up, floor=_floor(problem, state, up, 0.0 if own_axis else None))
    up, floor = fit.placement.rotation[1], -float(fit.placement.translation[1])
    if stated and abs(floor) > _NEAR_FLOOR and len(rig.names) > 1 and not rig.native:
        warn(
            f"{source}: the feet are {abs(floor):.2f} m {'above' if floor > 0 else 'below'} the calibration's origin. "
            "If that lies on the floor, the points may come from images of another size than was calibrated, or a "
            "camera has moved. If it does not, leave out --up, and the floor is found."
        )
    keep = stated or (own_axis and abs(floor) < _NEAR_FLOOR)
    return fit, _World(up, floor, Placement.upright(up) if keep else fit.placement)


def _floor(problem: Problem, state: BodyState, up: Float[np.ndarray, " 3"], likely: float | None) -> FloorSpec:
    """The `likely` height if the feet bear it out, since it is then more exact than they are."""
    body = problem.body
    found: FloorSpec = "find"
    level = -float(stand(state.motion(body, problem.fps), body, up=up).translation[1])
    if not any(name.endswith("heel") or name in DENSE for name in _views(problem)[0].names):
        # Feet that nothing observes may dangle through the floor, so the ankles say how low it can be.
        ankles, rest = (
            bone_sites(body, ("left_ankle", "right_ankle")),
            rest_state(problem).updated(betas=state.betas[:1]).pose(body),
        )
        standing = float(ankles.positions(rest)[..., 1].min() - rest.vertices()[..., 1].min())
        heights = ankles.positions(_sample(problem, state)).numpy(force=True) @ up
        found = level = max(level, float(np.percentile(heights.min(axis=1), 10)) - standing)
    return likely if likely is not None and abs(level - likely) < _ON_FLOOR else found


def _sample(problem: Problem, state: BodyState) -> PosedBody:
    return state.take(problem.observed[:: math.ceil(len(problem.observed) / 200)]).pose(problem.body)


def _result(
    fit: SequenceFit, capture: RigRecording, world: _World, protocol: dict[str, str], source: Path, height: float | None
) -> FitResult:
    on_floor = abs(fit.placement.translation[1] - world.placement.translation[1]) < _ON_FLOOR
    fit, views, body = replace(fit, placement=world.placement), _views(fit.problem), fit.problem.body
    names = tuple(dict.fromkeys(name for view in capture.views for name in view.reported or view.names))
    projected, observed, metres_per_pixel = _reprojection(fit.problem, fit.state, names)
    pixels = np.linalg.norm(projected - observed, axis=-1)
    errors = np.ma.masked_invalid(pixels * metres_per_pixel[..., None])
    for view, name in enumerate(capture.rig.names):
        if len(views) > 1 and errors[:, view].count() and np.ma.median(errors[:, view]) > _TOLERANCE:
            miss = np.nanmedian(pixels[:, view])
            warn(f"{source}: the body misses the points of camera {name} by {miss:.0f} px. {_ADVICE}")

    cameras = Camera.stack([world.placement.camera(view.camera.to("cpu")) for view in views])
    rotation, shift = world.placement
    extras = {
        "keypoints": projected,
        "keypoint_names": np.array(names),
        "camera_names": np.array(capture.rig.names),
        "frame_numbers": capture.clock.numbers.T,
        "clock_offsets": (capture.offsets / capture.clock.fps).astype(np.float32),
        "camera_from_joints": _from_stored_world(cameras.rotation.numpy(), cameras.translation.numpy()),
        "calibration_from_joints": _from_stored_world(rotation.T / capture.unit, -shift @ rotation / capture.unit),
    }
    footage = [
        Footage(cameras[view], video, capture.clock.video_numbers[view].tolist(), observed[:, view], name)
        for view, (name, video) in enumerate(zip(capture.rig.names, capture.videos, strict=True))
    ]
    metrics = {"reprojection_px": float(np.nanmedian(pixels))}
    if capture.offsets.any():
        metrics["clock_offset_ms"] = 1000 * float(max(capture.offsets, key=abs)) / capture.clock.fps
    diagnostics = Diagnostics(
        used=float((errors < 2 * _TOLERANCE).mean()),
        errors=np.ma.median(errors.reshape(len(errors), -1), axis=1).filled(np.nan),
        held_out_error=_held_out_error(fit) if len(views) > 1 else None,
        tolerance=_TOLERANCE,
        advice=_ADVICE,
        space="floor" if on_floor else "upright",
        height=height,
    )
    observations = Observations(observed[:, 0], footage=footage)
    motion = replace(fit.motion, extras=extras)
    return FitResult(motion, body, "multiview", metrics, protocol, observations, diagnostics=diagnostics)


def _reprojection(
    problem: Problem, state: BodyState, names: tuple[str, ...]
) -> tuple[
    Float[np.ndarray, "frames views points 2"],
    Float[np.ndarray, "frames views points 2"],
    Float[np.ndarray, "frames views"],
]:
    """The body's named points in every view; the observed ones, NaN where unseen; and a pixel's span at the person."""
    views, sites, parts = _views(problem), named_sites(problem.body, names), []
    cameras, columns = Camera.stack([view.camera for view in views]), LandmarkSet(tuple(views[0].names)).index(names)
    for frames in torch.arange(len(problem)).split(256):
        posed = state.take(frames).pose(problem.body)
        points, pelvis = sites.positions(posed).cpu(), posed.joints[:, :1].cpu()
        seen = torch.stack([view.sample(frames, problem.fps)[:, columns, :2] for view in views], dim=1)
        per_pixel = (pelvis - cameras.position).norm(dim=-1) / cameras.focal.mean(-1)
        parts.append((cameras.project(points[:, None]), seen, per_pixel))
    projected, observed, spans = (torch.cat(part).numpy() for part in zip(*parts, strict=True))
    return projected, observed, spans


def _held_out_error(fit: SequenceFit) -> float | None:
    """Fit a few frames again, each without one camera, and give the median distance in metres from what it saw.

    Of two cameras, one would leave depth open. So there only a third of one camera's points is hidden.
    """
    problem, views = fit.problem, _views(fit.problem)
    frames, kept = calibration_frames(problem)[::2], coarse_places(tuple(views[0].names))
    names = tuple(views[0].names[place] for place in kept)
    seen = torch.stack([view.sample(frames, problem.fps)[:, kept] for view in views], dim=1)
    rows, cameras, points = torch.meshgrid(*map(torch.arange, seen.shape[:3]), indexing="ij")
    hidden = (cameras == rows % len(views)) & ((len(views) > 2) | ((points + rows // 2) % 3 == 0))
    shown = seen.where(~hidden[..., None], torch.nan)
    if not (shown[..., 0].isfinite().sum((1, 2)) >= Keypoints2D.enough).all():
        return None
    fewer = [
        Keypoints2D(shown[:, n, :, :2], names, view.camera, shown[:, n, :, 2], noise=view.noise)
        for n, view in enumerate(views)
    ]
    again = Problem.of(problem.body, fewer, problem.fps, problem.config)
    state = again.solve(fit.state.take(frames), rows[:, 0, 0], again.stage(coarse=True), 4).state
    projected, _, spans = _reprojection(again, state, names)
    errors = (np.linalg.norm(projected - seen[..., :2].numpy(), axis=-1) * spans[..., None])[hidden.numpy()]
    return float(np.nanmedian(errors)) if np.isfinite(errors).any() else None


def _views(problem: Problem) -> Sequence[Keypoints2D]:
    return cast(Sequence[Keypoints2D], problem.observations)


def _from_stored_world(
    linear: Float[np.ndarray, "*batch 3 3"], shift: Float[np.ndarray, "*batch 3"]
) -> Float[np.ndarray, "*batch 3 4"]:
    """A map from the Y-up world, as one from the Z-up world of a motion file's `joints`."""
    return np.concatenate([linear @ Y_TO_Z_UP.T, shift[..., None]], axis=-1)
