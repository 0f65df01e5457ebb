"""What a headset recording says about its wearer and their devices: height, reach, floor, posture and offsets."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.stature import betas_for_height, height_line, standing_height
from lightning_fit.common.errors import InputWarning
from lightning_fit.fitting.hmd.legs import SEATED_HEIGHTS
from lightning_fit.fitting.hmd.network import HeadsetNetwork, Wearer
from lightning_fit.formats.headset import HeadsetRecording
from lightning_fit.formats.headset_conventions import EYES_FROM_NECK
from lightning_fit.formats.headset_poses import HeadsetFrame
from lightning_fit.geometry.rotations import rotate, to_rotvec
from lightning_fit.methods.fitter.hmd.signals import TRACKED_JOINTS, Headset, Signals

_EYES, _EYES_SIGMA = 1.62, 0.11
"""The heights of adults' eyes, in metres."""
_LOWEST_STANDING, _HIGHEST_STANDING = 1.38, 2.1
_NO_FLOOR = 0.6
"""An upright headset that stays below this height was measured from where it started, not from the floor."""
_FLOOR_ERROR = 0.06
_SEATED_SHARE, _SEATED_RANGE = 0.76, 0.7
"""Of a sitter's headset: its height as a share of the standing one, and the metres within which it stays."""
_HANG_SHARES = (0.42, 0.52)
"""From the eyes down to the wrist of a hanging arm, as a share of the eyes' height."""
_BEND_ALLOWED, _TWIST_ALLOWED = np.radians(10), np.radians(25)
"""Of a wrist's mean turn, this much is left to the wearer."""
_SUSPECT_BEND, _SURE_BEND, _SUSPECT_STRETCH = np.radians(15), np.radians(40), 0.03
_MOST_DEGREES = 70
"""By which a real controller differs from its convention."""
_LEAST_SECONDS, _FRAMES = 9.0, 48
_SAMPLES = 2000
_SPINE, _COLLAR, _SHOULDER, _ELBOW = map(BODY_JOINTS.index, ("spine3", "left_collar", "left_shoulder", "left_elbow"))


class WearerCalibration(NamedTuple):
    recording: HeadsetRecording
    """Over a floor at y = 0, with the controllers' offsets taken off."""
    wearer: Wearer
    seated: bool
    """Throughout."""
    report: dict[str, str]


def calibrate(
    recording: HeadsetRecording,
    network: HeadsetNetwork,
    source: object,
    *,
    height: float | None,
    controllers: bool | None,
    offsets: bool = True,
    reach: bool = True,
) -> WearerCalibration:
    """Estimate what the user did not say.

    Args:
        recording: On an even clock, with the head in every frame.
        network: The fitter, whose body is the wearer's.
        source: The file, for messages.
        height: The wearer's, in metres, if it is known.
        controllers: Whether the hand poses are controllers', which sit in the hand at an offset. None if unknown.
        offsets: Estimate the offsets of the headset and of controllers.
        reach: Estimate the length of the arms.
    """
    body, report = network.body, dict[str, str]()
    known = None if height is None else standing_height(body, betas_for_height(body, height), to_eyes=True)
    hang = _hang(recording)
    eyes, floor, seated = _stature(recording, known, hang, source)
    lift = np.array([0, -floor, 0], np.float32)
    recording = replace(recording, positions=recording.positions + lift, fingertips=recording.fingertips + lift)
    betas = betas_for_height(body, eyes, to_eyes=True)
    wearer = Wearer(network, betas)

    if offsets and controllers is not False and (found := _controller_offset(recording, wearer, bool(controllers))):
        recording, hang = _without_offset(recording, *found), None
        degrees = np.degrees(found[0].magnitude())
        report |= {"hand_turn_deg": f"{degrees:.0f}", "hand_offset_m": f"{found[1]:.2f}"}
        if degrees > _MOST_DEGREES:
            message = (
                f"{source}: the hand poses had to be turned by {degrees:.0f} degrees to straighten the wrists, so "
                "--hands is probably wrong. For controllers that point ahead, give --hands aim."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
    if reach and hang is not None and not seated and _HANG_SHARES[0] < hang / eyes < _HANG_SHARES[1]:
        betas = _with_reach(body, betas, hang, to_eyes=height is None)
    headset = network.task.headset.offset(betas)
    if offsets and (ahead := _headset_offset(recording, float(headset[2]))):
        headset[2] += ahead
        report["headset_offset_m"] = f"{ahead:.2f}"
    found_always = {"height_m": f"{standing_height(body, betas):.2f}", "floor_m": f"{floor:.2f}"}
    report = found_always | {"posture": "seated" if seated else "standing"} | report
    return WearerCalibration(recording, Wearer(network, betas, headset), seated, report)


def _spread(recording: HeadsetRecording, count: int) -> slice:
    return slice(None, None, max(len(recording) // count, 1))


def _neck(frames: HeadsetFrame) -> Float[np.ndarray, "frames 3"]:
    """Unlike the eyes, it stays where it is when the wearer looks about."""
    return frames.positions[:, 0] - frames.orientations[:, 0] @ EYES_FROM_NECK


def _hang(recording: HeadsetRecording) -> float | None:
    """How far below the eyes the wrists are when the arms hang, if they ever do."""
    frames = recording[_spread(recording, _SAMPLES)]
    arms = frames.positions[:, 1:] - _neck(frames)[:, None]
    level = frames.orientations[:, :1, 1, 1] > 0.85
    hanging = level & (np.hypot(arms[..., 0], arms[..., 2]) < 0.4) & (arms[..., 1] < -0.45)
    return float(np.percentile(-arms[hanging, 1], 80) + EYES_FROM_NECK[1] - 0.008) if hanging.sum() > 10 else None


def _stature(
    recording: HeadsetRecording, known: float | None, hang: float | None, source: object
) -> tuple[float, float, bool]:
    """The height of the wearer's eyes when they stand, that of the floor, and whether they sit throughout."""
    fps, neck, sample = recording.fps, _neck(recording[:]), _spread(recording, _SAMPLES)
    smooth = gaussian_filter1d(neck, 0.1 * fps, axis=0, mode="nearest")
    velocity = np.diff(smooth, axis=0, append=smooth[-1:]) * fps
    # People are a little lower when they walk.
    levels = (neck[:, 1] + EYES_FROM_NECK[1] + 0.015 * np.hypot(*velocity[:, ::2].T).clip(max=1.2))[sample]
    upright = recording.orientations[sample, 0, 1, 1] > 0.6
    low, usual, high = np.percentile(levels, [5, 50, 97])
    roams = np.ptp(np.percentile(neck[:, ::2], [2, 98], axis=0), axis=0).max() > _SEATED_RANGE

    # Someone who sits or lies on the floor has their hands above it.
    on_floor = np.percentile(np.nanmin(recording.positions[sample, :, 1], axis=1), 10) > -0.05 and usual > 0.05
    if (high < _NO_FLOOR and not on_floor) or low > (known + _FLOOR_ERROR if known else _HIGHEST_STANDING):
        eyes = known or float(np.clip((hang or 0.465 * _EYES) / 0.465, _EYES - _EYES_SIGMA, _EYES + _EYES_SIGMA))
        candidates = np.arange(usual - 0.3, high + 0.1, 0.005)
        floor = float(candidates[_standing_evidence(levels, candidates).argmax()]) - eyes
        message = (
            f"{source}: the headset stays near y = {usual:.2f} m, so y = 0 is not the floor"
            f"{' of someone of that --height' if known else ''}. Everything was {'lowered' if floor > 0 else 'raised'} "
            f"by {abs(floor):.2f} m, taking the wearer to be standing."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        return eyes, floor, False

    lowest, highest = (share * known for share in SEATED_HEIGHTS) if known else (0.95, _LOWEST_STANDING)
    if lowest < low and high < highest and not roams and upright.mean() > 0.8:
        # Chairs differ, so a sitter's height says only half as much.
        return known or (_EYES + usual / _SEATED_SHARE) / 2, 0.0, True
    if known:
        return known, 0.0, False
    if high < 0.95:
        message = (
            f"{source}: the headset is at most about {high:.2f} m high, which does not tell how tall the wearer is. "
            "An average body was used; give --height."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
        return _EYES, 0.0, False
    candidates = np.arange(0.95, _HIGHEST_STANDING, 0.005)
    belief = np.exp(-0.5 * ((candidates - _EYES) / _EYES_SIGMA) ** 2) + 1e-3  # or a child's
    if hang is not None:  # which may be that of bent arms
        excess = (hang / 0.465 - candidates) / 0.06
        belief *= np.exp(-0.5 * excess**2) + np.where(excess < 0, 0.15, 0.01)
    belief *= np.exp(_standing_evidence(levels, candidates))
    return float(belief @ candidates / belief.sum()), 0.0, False


def _standing_evidence(levels: Float[np.ndarray, " frames"], candidates: Float[np.ndarray, " heights"]) -> np.ndarray:
    """The log-likelihood of each standing height. People mostly stand, often crouch, and seldom jump or climb."""
    above = levels[:, None] - candidates
    standing = 0.5 * np.exp(-0.5 * ((above + 0.012) / 0.015) ** 2) / 0.038
    otherwise = np.where(
        above < 0, 0.47 * np.exp(above.clip(max=0) / 0.15) / 0.15, 0.03 * np.exp(-np.abs(above) / 0.3) / 0.3
    )
    return 2 * np.log(standing + otherwise).mean(axis=0)  # frames repeat each other, and count as two


def _with_reach(body: BodyModel, betas: Float[Tensor, " betas"], hang: float, to_eyes: bool) -> Float[Tensor, " betas"]:
    """The likeliest shape of the same height whose arms hang this far, to within a centimetre or so."""
    shapes = betas + torch.nn.functional.pad(torch.eye(len(betas)).to(betas), (0, 0, 1, 0))
    joints = body.rest_joints(shapes)
    head, shoulder, wrist = (joints[:, BODY_JOINTS.index(name)] for name in ("head", "left_shoulder", "left_wrist"))
    hangs = (head + Headset(body).offset(shapes) - shoulder)[:, 1] + (wrist - shoulder).norm(dim=-1)
    slope, taller = hangs[1:] - hangs[0], height_line(body, to_eyes)[1]
    slope = slope - taller * (slope @ taller) / taller.square().sum()
    return betas + slope * (hang - hangs[0]) / (slope.square().sum() + 0.012**2)


def _headset_offset(recording: HeadsetRecording, expected: float) -> float:
    """How much further ahead of the neck the headset is than the eyes, from how it swings when the head turns."""
    if recording.times[-1] - recording.times[0] < _LEAST_SECONDS:
        return 0.0
    both = np.hstack([recording.positions[:, 0, ::2], recording.orientations[:, 0, ::2, 2]]).astype(float)
    quick, slow = (gaussian_filter1d(both, seconds * recording.fps, axis=0, mode="nearest") for seconds in (0.03, 0.1))
    place, gaze = (part.ravel() for part in np.hsplit(quick - slow, 2))
    if gaze.std() < 1e-3 or (place @ gaze) ** 2 <= 0.6 * (place @ place) * (gaze @ gaze):
        return 0.0  # the wearer's own movement hides the swing
    excess = place @ gaze / (gaze @ gaze) - expected
    return float(np.clip(excess, -0.1, 0.1)) if abs(excess) > 0.04 else 0.0


def _controller_offset(recording: HeadsetRecording, wearer: Wearer, sure: bool) -> tuple[Rotation, float] | None:
    """The turn and the length from the left wrist to its device, beyond the convention's. The right is its mirror.

    Wrists are straight on average, so a bend that the fit always needs belongs to the device, and arms that would
    have to stretch are holding something. Unless the poses are `sure` to be a controller's, both must show.
    """
    long, seen = recording.times[-1] - recording.times[0] >= _LEAST_SECONDS, recording.tracked[:, 1:].any(axis=1)
    if not seen.any() or not (long or sure):
        return None
    rows = np.flatnonzero(seen)[:: max(seen.sum() // _FRAMES, 1)]
    sample, turn = HeadsetRecording(recording.times[rows], *recording[rows]), Rotation.identity()
    (twist, *swing), stretch = _fitted_arms(sample, wearer)
    bent, stretched = np.hypot(*swing) > _SUSPECT_BEND, stretch > _SUSPECT_STRETCH
    if not (np.hypot(*swing) > _SURE_BEND or (long and ((bent or stretched) if sure else (bent and stretched)))):
        return None
    for _ in range(3):  # the elbows take up a part of each correction
        share = max(1 - _BEND_ALLOWED / (np.hypot(*swing) + 1e-9), 0)
        beyond = twist - np.clip(twist, -_TWIST_ALLOWED, _TWIST_ALLOWED)
        turn = Rotation.from_rotvec([beyond, *np.multiply(swing, share)]) * turn
        (twist, *swing), stretch = _fitted_arms(_without_offset(sample, turn, 0.0), wearer)
    return turn, float(np.clip(stretch, 0, 0.12))


def _fitted_arms(recording: HeadsetRecording, wearer: Wearer) -> tuple[Float[np.ndarray, " 3"], float]:
    """The wrists' mean rotation vector, as a left one's, and how far the hands often are beyond the arms' reach."""
    signals, seen = wearer.signals_of(recording[:]), recording.tracked[:, 1:].ravel()
    lags = 1 + len(wearer.network.lags)
    trail = Signals(*(field[:, None, :3].repeat_interleave(lags, dim=1) for field in signals))
    orientations, fit, _ = wearer.estimate(signals, trail)
    wrists = to_rotvec(fit.rotations[:, TRACKED_JOINTS[1:]]).flatten(0, 1).numpy(force=True)
    wrists[1::2, 1:] *= -1

    # The shoulders as they would be if the collars did not help.
    chest, collars, shoulders = (
        orientations[:, _SPINE, None],
        slice(_COLLAR, _COLLAR + 2),
        slice(_SHOULDER, _SHOULDER + 2),
    )
    relaxed = wearer.joints(orientations)[:, collars] + fit.vector[:, None] + rotate(chest, wearer.bones[shoulders])
    arm = wearer.bones[[_ELBOW, TRACKED_JOINTS[1]]].norm(dim=-1).sum()
    stretch = ((signals.positions[:, 1:3] - relaxed).norm(dim=-1) - 1.03 * arm).numpy(force=True).ravel()
    return Rotation.from_rotvec(wrists[seen]).mean().as_rotvec(), float(np.percentile(stretch[seen], 90))


def _without_offset(recording: HeadsetRecording, turn: Rotation, length: float) -> HeadsetRecording:
    positions, orientations = recording.positions.copy(), recording.orientations.copy()
    for hand, sign in ((1, 1), (2, -1)):
        orientations[:, hand] @= Rotation.from_rotvec(turn.as_rotvec() * [1, sign, sign]).as_matrix().T
        positions[:, hand] -= sign * length * orientations[:, hand, :, 0]
    return replace(recording, positions=positions, orientations=orientations)
