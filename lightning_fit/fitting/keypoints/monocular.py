"""People in one camera's view, on one floor. `fit keypoints` and `fit video` both end here.

A network settles what one view leaves open in each frame. The shared problem then adds what single frames cannot
know: one shape, continuity, and planted feet, whose strides give the travel in depth, the floor's tilt and the lens.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.bodies.floor import support_points
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.stature import betas_for_height, standing_height
from lightning_fit.fitting.inputs import check_range
from lightning_fit.fitting.keypoints.estimate import (
    PoseEstimate,
    agrees_with_neighbours,
    balanced_vertical,
    blended,
    estimate_poses,
    sequence_orientations,
)
from lightning_fit.fitting.sequence_networks import load_sequence_network
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.geometry.cameras import Camera
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.sequence import KeypointSequenceNetwork
from lightning_fit.methods.fitter.keypoints.task import NAMES
from lightning_fit.methods.fitter.keypoints.weak_perspective import Unknowns
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.problem.config import ContactConfig, FitConfig, PriorConfig, SmoothnessConfig
from lightning_fit.problem.contact import foot_points
from lightning_fit.problem.observations.keypoints import Keypoints2D
from lightning_fit.problem.placement import Placement
from lightning_fit.problem.priors import KnownHeight, NearEstimate
from lightning_fit.problem.sequence import fit_frames, fit_sequence
from lightning_fit.problem.sites import named_sites
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import BodyTerm

MIN_POINTS = Keypoints2D.enough
SEQUENCE_SHARE = 0.5

# Radians about X, Y and Z by which a joint may leave the network's answer. Knees and elbows keep to their hinges.
_JOINT_SIGMAS = {
    **dict.fromkeys(("pelvis", "spine1", "spine2", "spine3", "neck", "collar"), (0.05, 0.05, 0.05)),
    **dict.fromkeys(("hip", "shoulder", "head", "ankle", "wrist"), (0.12, 0.12, 0.12)),
    **{"knee": (0.12, 0.02, 0.02), "elbow": (0.02, 0.15, 0.02), "foot": (0.1, 0.02, 0.02)},
}
_GAP_WEIGHT = 0.05
_SLOWEST_SEQUENCE = 8.0
"""Frames a second, under which the motion between two frames is too uncertain for the sequence network."""
_FINGER = re.compile(r"\w+_(thumb|index|middle|ring|pinky)([23]|_tip)")
_LEAST_DETAIL = 120.0
"""Pixels in a metre, under which a detector's fingers and face are guesses."""
_LEGS = [
    BODY_JOINTS.index(f"{side}_{joint}") for side in ("left", "right") for joint in ("hip", "knee", "ankle", "foot")
]
_DISTANCE, _FAR = 4.0, 20.0
"""Metres to a person of the usual size in a video, and to one in a photograph, where nothing tells of the lens."""
_LEAST_CAMERA_HEIGHT, _FLOOR_ERROR, _TILT_ERROR = 0.4, 0.04, 0.06
"""Metres, metres and radians. Differences between people's floors that these errors explain are left alone."""
_MOST_RESIZING = 0.7
"""The logarithm of a factor. Whoever would need more stands on something."""
_TALL, _TALLEST = 1.9, 2.1
_FOCAL = 0.85
"""Of a usual lens, in lengths of the picture's longer side."""


@dataclass(frozen=True)
class MonocularConfig(FitConfig):
    prior: PriorConfig = field(default_factory=lambda: PriorConfig(pose=0.3, shape=4.0))
    motion: SmoothnessConfig = field(
        default_factory=lambda: SmoothnessConfig(joint_acceleration=30.0, root_acceleration=6.0)
    )
    contact: ContactConfig = field(default_factory=lambda: ContactConfig(speed=0.4, reach=0.1))
    betas: int = 10
    level: bool = True
    point_sigma: float = 0.012
    """Of a point with full confidence, in metres at the body."""
    network: float = 0.15
    """The weight of staying near the network's poses."""
    estimate_focal: bool = True
    """Solve for the focal length, where no camera is given."""
    sequence: str = "keypoints-sequence"
    """The network that reads the keypoints over time: the shipped one, a run folder or a checkpoint."""
    sequence_share: float = 0.0
    """Its share of the first estimate. `fit keypoints` starts from 0.5, unless another `--model` is given."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("sequence_share", self.sequence_share, most=1.0)


@dataclass(frozen=True, eq=False)
class PersonInView:
    """One person's points in consecutive frames."""

    names: Sequence[str]
    pixels: Float[np.ndarray, "frames points 2"]
    confidence: Float[np.ndarray, "frames points"]
    """Zero where a point was not seen."""
    first_frame: int = 0
    estimate: PoseEstimate | None = None
    """In place of the keypoint network's."""
    terms: Sequence[BodyTerm] = ()
    """More of them, in the camera's world."""

    @property
    def known(self) -> Bool[np.ndarray, " frames"]:
        """The frames that show enough of the body."""
        seen = (self.confidence > 0) & np.isin(self.names, NAMES)
        return (seen.sum(axis=1) >= MIN_POINTS) & (extent(self.pixels, seen) > 0)


class FitInView(NamedTuple):
    motion: Motion
    camera: Camera
    """In the motion's world: one, or one for each frame."""
    keypoints: Float[np.ndarray, "frames points 2"]
    """The body's own points, projected."""
    metres_per_pixel: Float[np.ndarray, " frames"]
    """At the pelvis."""
    used: Bool[np.ndarray, " points"]

    def errors(
        self, pixels: Float[np.ndarray, "frames points 2"], seen: Bool[np.ndarray, "frames points"]
    ) -> Float[np.ndarray, " frames"]:
        """The median distance from the seen points, in metres at the person. NaN in a frame with too few."""
        distances = np.ma.array(np.linalg.norm(self.keypoints - pixels, axis=-1), mask=~seen)
        return np.where(seen.sum(axis=1) >= MIN_POINTS, np.ma.median(distances, axis=1), np.nan) * self.metres_per_pixel


def usual_camera(people: Sequence[PersonInView], fitter: KeypointFitter, size: tuple[int, int] | None = None) -> Camera:
    """A pinhole at the origin. Without the picture's size, it looks at the middle of the points from a few metres."""
    if size is not None:
        return Camera.create(size, _FOCAL * max(size)).to(fitter.device)
    seen = np.concatenate([person.pixels[person.confidence > 0] for person in people])
    rows = np.flatnonzero(people[0].known)
    scale = _pixels_per_metre(people[0], fitter, rows[:: len(rows) // 64 + 1]).median()
    middle = np.percentile(seen, [1, 99], axis=0).mean(axis=0)
    return Camera.create(np.ceil(seen.max(axis=0)).clip(min=1), _DISTANCE * scale, middle).to(fitter.device)


def fit_in_view(
    people: Sequence[PersonInView],
    camera: Camera,
    fps: float,
    fitter: KeypointFitter,
    body: BodyModel,
    config: MonocularConfig,
    *,
    calibrated: bool = False,
    height: float | None = None,
) -> list[FitInView]:
    """Everyone's motion in one world, whose Z runs back towards the camera.

    Args:
        people: The first settles the vertical and the lens, so it should be the one who is seen best.
        camera: At the origin: one, or one that turns, for each frame of the recording.
        fps: Frames a second.
        fitter: The network that gives the first estimate.
        body: The body to fit.
        config: The weights.
        calibrated: Whether the camera's focal length is known.
        height: The first person's, in metres.
    """
    spans = [slice(person.first_frame, person.first_frame + len(person.pixels)) for person in people]
    cameras = [camera[span] if camera.fisheye.ndim else camera for span in spans]
    network = None
    if config.sequence_share and fps >= _SLOWEST_SEQUENCE:
        network = load_sequence_network(config.sequence, KeypointSequenceNetwork, "keypoints-sequence", fitter.device)
    starts = [
        _first_estimate(person, own, fps, fitter, body, network, config.sequence_share)
        for person, own in zip(people, cameras, strict=True)
    ]
    footed = [_sees(person, "ankle") for person in people]
    # Without their feet, people say much less about the vertical.
    votes = [(1 if feet else 0.1) * weights.sum() * up for feet, (_, weights, up) in zip(footed, starts, strict=True)]
    up = normalize(torch.stack(votes).sum(dim=0), dim=0).numpy(force=True)
    heights = _heights_on_one_floor([state for state, _, _ in starts], footed, up, body, height)

    fits, origin, zoom = list[FitInView](), None, 1.0
    for person, own, (start, weights, _), stature in zip(people, cameras, starts, heights, strict=True):
        start, own = _resized(start, own, body, stature, zoom), replace(own, focal=own.focal * zoom)
        leads = footed[0] and not fits and config.level
        seen, used = _observation(person, own, start, body, config)
        if leads and config.estimate_focal and not calibrated:
            seen = replace(seen, refine=("focal",))
        fit = fit_sequence(
            body,
            [seen, _near(start, config, weights), *person.terms],
            fps=fps,
            start=start,
            config=replace(config, level=leads),
            height=stature,
            up=up,
        )
        solved = fit.observations[0]
        assert isinstance(solved, Keypoints2D)
        if origin is None:
            up, zoom = fit.placement.rotation[1], float((solved.camera.focal / own.focal).mean())
            origin = _facing_camera(fit.placement, solved.camera, fit.state.translation[0].numpy(force=True))
        # What still parts a person from the first one's floor is closed by raising or lowering them, with their camera.
        placement = origin._replace(
            translation=np.where([False, True, False], fit.placement.translation, origin.translation)
        )
        motion = replace(placement.motion(fit.state.motion(body, fps), body), contacts=fit.contacts)
        fits.append(_in_view(motion, placement.camera(solved.camera), person.names, body, used))
    return fits


def fit_photographs(
    rows: PersonInView,
    fitter: KeypointFitter,
    body: BodyModel,
    config: MonocularConfig,
    *,
    camera: Camera | None = None,
    height: float | None = None,
    fps: float = 30.0,
) -> FitInView:
    """Rows that are unrelated. Each has its own shape and camera, and stands upright at the origin."""
    if camera is None:
        shown = (rows.confidence > 0)[..., None]
        middle = (rows.pixels * shown).sum(axis=1) / shown.sum(axis=1).clip(min=1)
        focal = _FAR * _pixels_per_metre(rows, fitter, np.arange(len(middle)))[:, None]
        camera = Camera.create(np.ceil(rows.pixels.max(axis=(0, 1))).clip(min=1), focal, middle)
    start, ups = rows.estimate or _estimate(rows, camera, fitter, body)
    seen, used = _observation(rows, camera, start, body, config)
    terms: list[BodyTerm] = [seen, replace(_near(start, config), translation=1.0), *rows.terms]
    state = fit_frames(body, [*terms, *([KnownHeight(height)] if height else [])], start=start, config=config)

    # Each row is turned upright about its pelvis, which goes to the origin.
    turns = [
        _facing_camera(Placement.upright(up), camera[n] if camera.fisheye.ndim else camera, np.zeros(3)).rotation
        for n, up in enumerate(ups.numpy(force=True))
    ]
    turn, rest = state.translation.new_tensor(np.stack(turns)), body.rest_joints(state.betas)[:, 0]
    pelvis = state.translation + rest
    rotations = torch.cat([turn[:, None] @ state.rotations[:, :1], state.rotations[:, 1:]], dim=1)
    motion = state.updated(rotations=rotations, translation=0 * rest).motion(body, fps, one_person=False)
    motion.translation[:, 1] = -support_points(body, motion)[..., 1].min(axis=1)
    rotation = camera.rotation @ turn.mT
    shift = (
        camera.to_camera(pelvis[:, None])[:, 0]
        - (rotation @ (rest + rest.new_tensor(motion.translation))[..., None])[..., 0]
    )
    each = camera if camera.fisheye.ndim else camera.map(lambda values: values.expand(len(shift), *values.shape))
    return _in_view(motion, replace(each, rotation=rotation, translation=shift), rows.names, body, used)


def _estimate(person: PersonInView, camera: Camera, fitter: KeypointFitter, body: BodyModel) -> PoseEstimate:
    pixels, confidence = (camera.focal.new_tensor(values) for values in (person.pixels, person.confidence))
    return estimate_poses(fitter, body, camera, pixels, confidence, person.names)


def _pixels_per_metre(person: PersonInView, fitter: KeypointFitter, rows: np.ndarray) -> Float[Tensor, " rows"]:
    pixels, confidence = (torch.tensor(values[rows]).to(fitter.device) for values in (person.pixels, person.confidence))
    observation = fitter.observe(pixels.float(), confidence.float(), person.names)
    found = Unknowns.of(Parameters(*(part[-1] for part in fitter.fit(observation))))
    return found.log_scale[:, 0].exp() * observation.crop.unit[:, 0, 0]


def _first_estimate(
    person: PersonInView,
    camera: Camera,
    fps: float,
    fitter: KeypointFitter,
    body: BodyModel,
    network: KeypointSequenceNetwork | None,
    share: float,
) -> tuple[BodyState, Float[Tensor, " frames"], Float[Tensor, " 3"]]:
    """With one shape and with the gaps filled; how far to trust each frame of it; and the vertical."""
    state, ups = person.estimate or _estimate(person, camera, fitter, body)
    known = agrees_with_neighbours(state.rotations[:, 0], torch.from_numpy(person.known).to(ups.device), fps)
    anchors, betas = known.nonzero()[:, 0], state.betas[known].mean(0)
    pelvis = state.translation + body.rest_joints(state.betas)[:, 0]
    state = state.updated(translation=pelvis - body.rest_joints(betas)[0], betas=betas[None])
    state = state.take(anchors).interpolate(anchors, torch.arange(state.frames, device=ups.device))
    up = normalize(ups[known].mean(0), dim=0)
    some = anchors[:: len(anchors) // 256 + 1]
    if _sees(person, "ankle"):
        up = balanced_vertical(state.take(some).pose(body), up)
    elif not _sees(person, "knee"):
        # Someone who is seen from the waist up is taken to stand.
        rotations = state.rotations.clone()
        rotations[:, _LEGS] = torch.eye(3).to(rotations)
        state = state.updated(rotations=rotations)
        joints = state.take(some).pose(body).joints
        ankles = [BODY_JOINTS.index(f"{side}_ankle") for side in ("left", "right")]
        up = normalize((joints[:, BODY_JOINTS.index("neck")] - joints[:, ankles].mean(1)).mean(0), dim=0)
    if network is not None and _sees(person, "knee"):
        pixels, confidence = (camera.focal.new_tensor(values) for values in (person.pixels, person.confidence))
        orientations = sequence_orientations(network, camera, pixels, confidence, person.names, fps)
        state = blended(state, body, orientations, share, known)
    return state, torch.where(known, 1.0, _GAP_WEIGHT), up


def _heights_on_one_floor(
    starts: Sequence[BodyState],
    footed: Sequence[bool],
    up: Float[np.ndarray, " 3"],
    body: BodyModel,
    height: float | None,
) -> list[float | None]:
    """Each person's stature, where sharing a floor with others shows it. `height` is the first one's, if known.

    One view cannot tell a small person from a distant one. But someone who is taken for too tall is put too far along
    their rays, and their feet end up lower under the camera than the others'.
    """
    heights: list[float | None] = [height, *[None] * (len(starts) - 1)]
    soles = [foot_points(body, start.take(slice(None, None, start.frames // 256 + 1))) for start in starts]
    drops = np.array([-np.median((points @ up).min(axis=1)) for points in soles])
    standing = np.flatnonzero(np.array(footed) & (drops > _LEAST_CAMERA_HEIGHT))
    if len(standing) < 2:
        return heights
    usual = np.array([standing_height(body, starts[number].betas[0]) for number in standing.tolist()])
    places = np.array([soles[number].mean(axis=(0, 1)) for number in standing])
    anchored = height is not None and standing[0] == 0
    level = drops[0] * heights[0] / usual[0] if heights[0] and anchored else np.median(drops[standing])
    # The further people stand from the others, the more an error in the vertical explains.
    apart = np.linalg.norm(places - (places[0] if anchored else places.mean(axis=0)), axis=1)
    change, slack = np.log(level / drops[standing]), (_FLOOR_ERROR + _TILT_ERROR * apart) / level
    change = np.where(np.abs(change) < _MOST_RESIZING, np.sign(change) * (np.abs(change) - slack).clip(min=0), 0)
    statures = usual * np.exp(change)
    statures *= 1 if anchored else min(_TALL / statures.max(), 1)
    for number, stature, before in zip(standing, statures, usual, strict=True):
        if heights[number] is None and stature != before:
            heights[number] = min(float(stature), _TALLEST)
    return heights


def _resized(state: BodyState, camera: Camera, body: BodyModel, height: float | None, zoom: float) -> BodyState:
    """The same picture, of someone who is `height` tall, through a lens `zoom` times as long as the camera's."""
    betas, scale = state.betas[0], 1.0
    if height is not None:
        usual = standing_height(body, betas)
        betas, scale = betas + betas_for_height(body, height) - betas_for_height(body, usual), height / usual
    pelvis = camera.to_camera((state.translation + body.rest_joints(state.betas[0])[0])[:, None])
    pelvis = camera.to_world(scale * pelvis * pelvis.new_tensor([1, 1, zoom]))[:, 0]
    return state.updated(translation=pelvis - body.rest_joints(betas)[0], betas=betas[None])


def _sees(person: PersonInView, part: str) -> bool:
    """Whether either side of it is in a fifth of the frames."""
    seen = person.confidence[person.known][:, np.isin(person.names, (f"left_{part}", f"right_{part}"))] > 0
    return bool(seen.any(axis=1).mean() > 0.2)


def _observation(
    person: PersonInView, camera: Camera, start: BodyState, body: BodyModel, config: MonocularConfig
) -> tuple[Keypoints2D, Bool[np.ndarray, " points"]]:
    """The points that are worth fitting, and which those are. OpenPose's neck only repeats the shoulders."""
    scale = (camera.focal.mean(-1) / (start.translation - camera.position).norm(dim=-1)).numpy(force=True)
    used = (person.confidence > 0).any(axis=0) & (np.array(person.names) != "neck")
    fingers = np.array([bool(_FINGER.fullmatch(name)) for name in person.names])
    face = np.char.startswith(person.names, "face_")
    if np.median(scale) < _LEAST_DETAIL:
        used &= ~(fingers | face)
    used &= _on_body(person.names, body)
    sigma = config.point_sigma * scale[:, None] / person.confidence[:, used].clip(min=1e-9)
    names = tuple(np.array(person.names)[used].tolist())
    sigma[person.confidence[:, used] <= 0] = np.inf
    return Keypoints2D(person.pixels[:, used], names, camera, sigma, noise_limits=(0.7, 3.0)), used


def _on_body(names: Sequence[str], body: BodyModel) -> Bool[np.ndarray, " points"]:
    return np.array([name in body.data.keypoints or name in body.joint_names for name in names])


def _near(start: BodyState, config: MonocularConfig, weights: Float[Tensor, " frames"] | None = None) -> NearEstimate:
    sigmas = torch.tensor([_JOINT_SIGMAS[name.split("_")[-1]] for name in BODY_JOINTS])
    return NearEstimate(start, sigmas / config.network**0.5, weights=weights)


def _facing_camera(placement: Placement, camera: Camera, origin: Float[np.ndarray, " 3"]) -> Placement:
    """Turned about the vertical so that the picture's right is +X, and shifted along the floor to start at `origin`."""
    x, _, z = placement.rotation @ camera.rotation.reshape(-1, 3, 3)[0, 0].numpy(force=True)
    cos, sin = np.cos(yaw := np.arctan2(z, x)), np.sin(yaw)
    rotation = np.array([[cos, 0, sin], [0, 1, 0], [-sin, 0, cos]], np.float32) @ placement.rotation
    return Placement(rotation, (placement.translation * [0, 1, 0] - rotation @ origin * [1, 0, 1]).astype(np.float32))


def _in_view(
    motion: Motion, camera: Camera, names: Sequence[str], body: BodyModel, used: Bool[np.ndarray, " points"]
) -> FitInView:
    """Points that the body does not have, such as a face's on SMPL, are NaN."""
    there, keypoints, scales = _on_body(names, body), [], []
    sites = named_sites(body, tuple(np.array(names)[there].tolist()))
    for start in range(0, len(motion), 512):
        frames = slice(start, start + 512)
        posed, own = body.play(motion, frames), camera[frames] if camera.fisheye.ndim else camera
        keypoints.append(own.project(sites.positions(posed)))
        scales.append(own.to_camera(posed.joints[:, :1])[:, 0, 2] / own.focal.mean(-1))
    pixels = np.full((len(motion), len(names), 2), np.nan, np.float32)
    pixels[:, there] = torch.cat(keypoints).numpy(force=True)
    return FitInView(motion, camera, pixels, torch.cat(scales).numpy(force=True), used)
