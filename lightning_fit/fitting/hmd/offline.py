"""The fit of a recording with its future in view.

At about 30 frames a second, the sequence network tells the pose and the foot contacts. Its pose is blended with the
fitter's, and refined as one problem with the floor, the planted feet and the joints' limits. The frames in between are
interpolated, and a last Gauss-Newton step puts the head, wrists and fingers of each on what the devices reported.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.ndimage import find_objects, gaussian_filter1d, label
from torch import Tensor

from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.fitting.hmd.legs import HOVERING, SWING_HEIGHT, Feet, Seat
from lightning_fit.fitting.hmd.network import BODY, Wearer
from lightning_fit.fitting.inputs import check_range
from lightning_fit.fitting.sequence_networks import RATE
from lightning_fit.formats.headset import HeadsetRecording
from lightning_fit.formats.headset_poses import HeadsetFrame
from lightning_fit.geometry.rotations import from_6d, from_rotvec, to_6d, to_rotvec
from lightning_fit.methods.fitter.hmd.filter import damping_of, onto_sensors
from lightning_fit.methods.fitter.hmd.history import History
from lightning_fit.methods.fitter.hmd.sequence import HeadsetSequenceNetwork
from lightning_fit.methods.fitter.hmd.signals import Signals
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.problem.config import FitConfig, PriorConfig, SmoothnessConfig
from lightning_fit.problem.contact import Contacts, Floor, FootContact, Ground
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.observations.headset import HeadsetPoses
from lightning_fit.problem.priors import NearEstimate
from lightning_fit.problem.sequence import sweep
from lightning_fit.problem.state import BodyState

CHUNK = 512
"""Frames that pass through the network at once, which bounds the memory."""
_LEGS = [joint for joint, name in enumerate(BODY_JOINTS) if name.endswith(("hip", "knee", "ankle", "foot"))]
_REFINED = [*(BODY_JOINTS[joint] for joint in _LEGS), "pelvis", "spine1", "spine3"]
_LAST_STEPS = 2
_LAST_DAMPING = {"pelvis": 100.0, "translation": 10.0, "spine": 1e-2, "collar": 4e-3, "": 4e-4}
"""The legs hang from the pelvis, so the last step leaves that alone."""
_FALLING = -7.0
"""A head that accelerates downwards faster than this, in metres a second squared, has no foot under it."""
_LIKELY = 0.4
"""A heel or a toe is planted if the network gives it more than this chance."""
_FLAT_FOOT, _LONGEST_DRIFT, _STEP_HEIGHT = 0.03, 0.22, 0.04
_SLACK = 2.0
"""Contacts that come from an estimate are held less firmly than measured ones."""


@dataclass(frozen=True)
class HeadsetConfig(FitConfig):
    """The keys of `fit hmd --config`. The network stands in for the pose prior."""

    prior: PriorConfig = field(default_factory=lambda: PriorConfig(pose=0.0, intersection=0.0))
    motion: SmoothnessConfig = field(
        default_factory=lambda: SmoothnessConfig(joint_acceleration=40.0, limb_acceleration=0.0)
    )
    iterations: int = 2
    leg_sigma: float = 0.07
    """Radians by which the legs may differ from the network's. The trunk may differ by half of that."""
    offsets: bool = True
    """Estimate the offsets of the headset and of controllers."""
    sequence: str = "hmd-sequence"
    """The network that sees the future and tells the contacts: the shipped one, a run folder or a checkpoint."""
    sequence_share: float = 0.75
    """Its share of the pose, beside the fitter's. With another `--model`, the default is 0."""

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range("leg_sigma", self.leg_sigma, 0.001)
        check_range("sequence_share", self.sequence_share, most=1.0)


def fit_offline(
    recording: HeadsetRecording, wearer: Wearer, sequence: HeadsetSequenceNetwork, seated: bool, config: HeadsetConfig
) -> Iterator[tuple[Parameters, Signals, Bool[Tensor, "frames 4"]]]:
    """The bodies of one continuous recording on an even clock, with their signals and contacts, a piece at a time."""
    stride, last = max(round(recording.fps / RATE), 1), len(recording) - 1
    keys = np.arange(0, last + stride, stride)
    fps, frames = recording.fps / stride, recording[keys.clip(max=last)]
    signals, body = wearer.signals_of(frames), wearer.task.body
    orientations, fingers = _fit_frames(frames, wearer, fps)
    clip = signals.at(None)
    whole = sequence(clip, wearer.measurements[None], fingers.new_tensor([fps]), clip.visible[..., 0])
    columns = to_6d(orientations).lerp(to_6d(whole.orientations[0]), config.sequence_share)
    orientations = from_6d(_smoothed(columns, 0.03 * fps * min(config.smoothing, 1)))
    orientations, sitting = _seat(orientations, signals, wearer, fps, seated)
    rotations = torch.cat([wearer.task.trunk.tree.relative(orientations), fingers], dim=1)
    translation = wearer.hang(orientations, signals.positions[:, 0])
    chances = whole.contacts[0].sigmoid().numpy(force=True).reshape(-1, 2, 2)
    rotations, contacts = _plant(rotations, translation, signals, chances, sitting, wearer, fps)
    state = BodyState.of(body, rotations, translation, wearer.betas)
    if config.smoothing and len(keys) > 2:
        state = _refine(state, signals, contacts, wearer, fps, config)

    device, damping = translation.device, damping_of(wearer.task, _LAST_DAMPING)
    anchors, planted = torch.tensor(keys, device=device), torch.tensor(contacts.planted, device=device)
    for times in torch.arange(last + 1, device=device).split(CHUNK):
        between, signals = state.interpolate(anchors, times), wearer.signals_of(recording[times.numpy(force=True)])
        fit, observation = (
            Parameters(between.rotations[:, : wearer.task.joints], between.translation),
            wearer.observe(signals),
        )
        fit = _within_limits(fit)
        for _ in range(_LAST_STEPS):
            fit = onto_sensors(wearer.task, fit, observation, damping)
        yield fit, signals, planted[(times + stride // 2) // stride]


def _within_limits(fit: Parameters) -> Parameters:
    turns, rotations = to_rotvec(fit.rotations[:, 1:BODY]), fit.rotations.clone()
    rotations[:, 1:BODY] = from_rotvec(turns - beyond_limits(turns))
    return fit._replace(rotations=rotations)


def _smoothed(values: Tensor, frames: float) -> Tensor:
    if frames < 0.1:
        return values
    return values.new_tensor(gaussian_filter1d(values.numpy(force=True), frames, axis=0, mode="nearest"))


def _rate(track: np.ndarray, seconds: float, fps: float) -> np.ndarray:
    smooth = gaussian_filter1d(track, seconds * fps, axis=0, mode="nearest")
    return np.gradient(smooth, axis=0) * fps if len(track) > 1 else 0 * track


def _fit_frames(frames: HeadsetFrame, wearer: Wearer, fps: float) -> tuple[Float[Tensor, "frames 22 3 3"], Tensor]:
    """The fitter's orientations of the body joints, and its rotations of the others."""
    history, pieces = History(wearer.network.lags), []
    for rows in torch.arange(len(frames.tracked)).split(CHUNK):
        signals = wearer.signals_of(HeadsetFrame(*(part[rows.numpy()] for part in frames)))
        orientations, fit, _ = wearer.estimate(signals, history.extend(signals, rows.double() / fps).trail)
        pieces.append((orientations, fit.rotations[:, BODY:]))
    orientations, others = map(torch.cat, zip(*pieces, strict=True))
    # The legs are trained to be early, for a causal filter that is not used here.
    earlier = (torch.arange(len(others), device=others.device) - round(wearer.network.lead * fps / 2)).clamp(min=0)
    orientations[:, _LEGS] = orientations[:, _LEGS][earlier]
    return orientations, others


def _seat(
    orientations: Float[Tensor, "frames 22 3 3"], signals: Signals, wearer: Wearer, fps: float, throughout: bool
) -> tuple[Float[Tensor, "frames 22 3 3"], Float[Tensor, " frames"]]:
    seat = Seat(wearer)
    cues = seat.cues(signals.positions[:, 0], signals.orientations[:, 0])
    if throughout:
        cues[:, 0] = 1
    weight = _smoothed(seat.weight(cues, _smoothed(cues, 0.7 * fps)), 0.15 * fps)
    # The chair is where the head is on average while the wearer sits in it.
    share = weight[:, None] + 1e-4
    means = _smoothed(cues * share, 10 * fps) / _smoothed(share, 10 * fps)
    weight = torch.ones_like(weight) if throughout else weight
    return seat.sit(orientations, cues, means, weight), weight


def _plant(
    rotations: Float[Tensor, "frames joints 3 3"],
    translation: Float[Tensor, "frames 3"],
    signals: Signals,
    chances: Float[np.ndarray, "frames 2 2"],
    sitting: Float[Tensor, " frames"],
    wearer: Wearer,
    fps: float,
) -> tuple[Float[Tensor, "frames joints 3 3"], Contacts]:
    """Which heels and toes are planted, and the rotations with those feet on the floor.

    `chances` are the network's, for the heel and the toe of each foot. Unless the wearer is in the air, the likelier
    foot bears them, however unsure the network is.
    """
    feet, orientations = Feet(wearer), wearer.orientations(rotations)
    joints = wearer.joints(orientations) + translation[:, None]
    soles = feet.sole_points(orientations, joints).numpy(force=True)
    head = signals.positions[:, 0, 1].numpy(force=True)

    sits, heights = (sitting[:, None] > 0.5).numpy(force=True), soles[..., 1].min(axis=2)
    lowest = heights.min(axis=1, keepdims=True)
    falling = _rate(_rate(head, 0.02, fps), 0.02, fps)[:, None] < _FALLING
    either = chances.max(axis=2)
    standing = (either > _LIKELY) | ((either == either.max(axis=1, keepdims=True)) & ~falling) | sits
    lifts = _take_steps(standing, soles.mean(axis=2), fps)
    on_floor = standing & ((lowest < HOVERING[1]) | sits)

    drop = np.where(on_floor.any(axis=1, keepdims=True), lowest, 0)
    moves = np.zeros((*heights.shape, 3), np.float32)
    swing = np.maximum(-drop, SWING_HEIGHT - heights)
    moves[..., 1] = gaussian_filter1d(np.where(on_floor, -heights, swing) + lifts, 0.03 * fps, axis=0, mode="nearest")
    moves[..., 1] = np.maximum(moves[..., 1], -heights)
    touching = (soles[..., 1] < heights[..., None] + _FLAT_FOOT) & ((chances > _LIKELY) | sits[..., None])
    touching |= ~touching.any(axis=2, keepdims=True) & (soles[..., 1] == heights[..., None])
    planted, grounded = ((mask[..., None] & touching).reshape(-1, 4) for mask in (standing, on_floor))
    contacts = Contacts(planted, grounded, np.zeros((len(planted), 3), np.float32))
    return feet.moved(rotations, orientations, joints, joints.new_tensor(moves)), contacts


def _take_steps(
    standing: Bool[np.ndarray, "frames 2"], places: Float[np.ndarray, "frames 2 3"], fps: float
) -> Float[np.ndarray, "frames 2"]:
    """Free a standing foot for a short step wherever the network has let it drift far. Gives how high it is lifted."""
    lifts, half = np.zeros(standing.shape, np.float32), max(round(0.15 * fps), 1)
    for side in range(2):
        for (run,) in find_objects(label(standing[:, side])[0]):
            start = run.start
            for frame in range(run.start, run.stop - half):
                if (
                    frame > start + 2 * half
                    and np.linalg.norm((places[frame, side] - places[start, side])[::2]) > _LONGEST_DRIFT
                ):
                    # The other foot bears the body meanwhile.
                    step = slice(frame - 2 * half, frame)
                    if not lifts[step, 1 - side].any():
                        standing[step, side], start = False, frame
                        lifts[step, side] = _STEP_HEIGHT * np.hanning(2 * half + 2)[1:-1]
    return lifts


def _refine(
    state: BodyState, signals: Signals, contacts: Contacts, wearer: Wearer, fps: float, config: HeadsetConfig
) -> BodyState:
    body, like = wearer.task.body, state.translation
    head = HeadsetPoses(signals.positions[:, :1], signals.orientations[:, :1], ("head",), sigma=0.004, angle_sigma=0.2)
    sigmas = like.new_full((BODY,), config.leg_sigma / 2)
    sigmas[_LEGS] = config.leg_sigma
    ground = Ground(like.new_tensor([0, 1, 0]), like.new_zeros(3))
    terms = head, NearEstimate(state, sigmas), Floor(ground), FootContact(contacts, ground, _SLACK)
    problem = Problem.of(body, terms, fps, config, joints=_REFINED)
    return sweep(problem, state, problem.stage(convex=True), config.iterations, "Planting the feet")
