"""The checks. Each limit lies beyond what recorded motion reaches, dance and martial arts included.

- `error` warns when the fit is further from its input than good input of that kind gives. It refuses when it is over 2
  m away.
- `held_out_error` warns when markers or cameras that were hidden from a trial fit are missed by as much.
- `input_used` warns when under 60% of the observations were used.
- `size` warns when the body is under 1.3 m or over 2.15 m tall, or over 8 cm from `--height`. It refuses when it is
  under 0.3 m or over 4 m.
- `shape` warns when a shape coefficient is over 5 standard deviations.
- `joint_limits` warns when a hip, knee, shoulder, elbow or the head is 25 degrees past its limit, or another joint 50.
- `upright` warns when a straight body is upside down, lies flat while it travels, or leans by over 17 degrees
  throughout a walk or 8 s.
- `backwards` warns when nine tenths of the travel, and over a metre, is backwards. Conversions are exempt.
- `floor` warns when the body is 6 cm under the floor, or never within 20 cm of it.
- `jumps` warns when in a thirtieth of a second, the pelvis leaves its course by 0.2 m or a limb by 0.5 m.
- `speed` warns when the body travels at over 12.5 m/s, or its limbs average 4 m/s throughout. It refuses when it
  travels at 100 m/s.
- `numbers` refuses when the result holds NaN or infinity.

A fault other than a jump must last a quarter of a second.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int

from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.stature import standing_height
from lightning_fit.common.wording import frame_runs, list_frames
from lightning_fit.fitting.quality.report import Diagnostics, Finding, Quality
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.metrics import feet

_LEAST_USED = 0.6
_NONSENSE_ERROR = 2.0  # metres
_STATURES, _POSSIBLE_STATURES = (1.3, 2.15), (0.3, 4.0)
_STATED_STATURE = 0.08
_LARGEST_BETA = 5.0
_PAST_LIMITS = 25.0  # degrees
_LEAN, _LYING, _INVERTED = 17.0, 60.0, 120.0
_SUNK, _FLOATING = -0.06, 0.2
_PELVIS_JUMP, _LIMB_JUMP = 0.2, 0.5  # metres from the position extrapolated from earlier frames, at 30 Hz
_SPRINT, _BUSIEST, _NONSENSE_SPEED = 12.5, 4.0, 100.0  # metres a second
_LASTING = 0.25  # seconds
_FLESH = 0.03
_CHUNK = 2048

_NOISY = [
    place
    for place, name in enumerate(BODY_JOINTS[1:])
    if not name.endswith(("hip", "knee", "shoulder", "elbow", "head"))
]
"""These may go twice as far: capture is noisy at the ends, and rigs share out the trunk's bend differently."""
_ANKLES, _HEAD = [BODY_JOINTS.index("left_ankle"), BODY_JOINTS.index("right_ankle")], BODY_JOINTS.index("head")

Measures = dict[str, float]


def judge(
    motion: Motion | MeshSequence,
    body: BodyModel | None,
    known: Diagnostics,
    present: Bool[np.ndarray, " frames"] | None = None,
    first_frame: int = 0,
) -> Quality:
    """Check a result.

    Args:
        motion: The result. Of bare meshes, only the agreement with the input is checked.
        body: The body that plays it.
        known: What the fit knows of its input and its world.
        present: The frames in which the person is there. By default, all.
        first_frame: The number by which findings call the first frame.
    """
    measures: Measures = {}
    if isinstance(motion, Motion) and (motion.betas.ndim == 2 or "annotation_id" in motion.extras):
        known = replace(known, continuous=False)
    findings = list(_agreement(known, motion.fps, first_frame, measures))
    if isinstance(motion, Motion) and body is not None and len(motion):
        if not all(np.isfinite(values).all() for values in (motion.poses, motion.translation, motion.betas)):
            findings.append(
                Finding("numbers", "the result holds NaN or infinity. Check the input for them.", fatal=True)
            )
        elif known.whole_body and body.joint_names[: len(BODY_JOINTS)] == BODY_JOINTS:
            track = _Track.of(motion, body, present)
            track = track._replace(frames=first_frame + track.frames)
            findings += [*_shape(motion, body, known, measures), *_joint_limits(track, known, measures)]
            if known.continuous:
                findings += _continuity(track, known, measures)
                if known.space != "free":
                    findings += [*_upright(track, measures), *(() if known.facing_known else _heading(track))]
                if known.space == "floor":
                    findings += _floor(track, measures)
    return Quality(measures, tuple(findings))


class _Track(NamedTuple):
    """A motion at about 30 frames a second or fewer."""

    frames: Int[np.ndarray, " samples"]
    stride: int
    fps: float
    """Of the samples."""
    poses: Float[np.ndarray, "samples 21 3"]
    joints: Float[np.ndarray, "samples 22 3"]
    facing: Float[np.ndarray, "samples 3"]
    soles: Float[np.ndarray, "samples 2 points 3"]
    standing_length: float
    """From the ankles to the head, at rest."""

    @classmethod
    @torch.no_grad()
    def of(cls, motion: Motion, body: BodyModel, present: Bool[np.ndarray, " frames"] | None) -> "_Track":
        stride, soles, parts = max(round(motion.fps / feet.RATE), 1), feet.SolePoints(body), []
        for start in range(0, len(motion), _CHUNK * stride):
            posed = body.play(motion, slice(start, start + _CHUNK * stride, stride))
            turns = to_rotvec(posed.rotations[:, 1 : len(BODY_JOINTS)])
            arrays = (turns, posed.joints[:, : len(BODY_JOINTS)], posed.orientations[:, 0, :, 2], soles(posed))
            parts.append([values.numpy(force=True) for values in arrays])
        frames, rest = np.arange(0, len(motion), stride), posed.rest_joints[0].numpy(force=True)
        kept = present[frames] if present is not None and present[frames].any() else slice(None)
        poses, joints, facing, sole_points = (np.concatenate(part)[kept] for part in zip(*parts, strict=True))
        length = float(np.linalg.norm(rest[_HEAD] - rest[_ANKLES].mean(axis=0)))
        return cls(frames[kept], stride, motion.fps / stride, poses, joints, facing, sole_points, length)

    def linked(self, span: int) -> Bool[np.ndarray, " spans"]:
        """For each run of `span` samples, whether the person is there throughout."""
        count = max(len(self.frames) - span + 1, 0)
        return self.frames[span - 1 :] - self.frames[:count] == (span - 1) * self.stride

    def velocities(self) -> Float[np.ndarray, "steps 22 3"]:
        return np.diff(self.joints, axis=0) * self.fps * self.linked(2)[:, None, None]

    def lowest(self) -> Float[np.ndarray, " samples"]:
        """The height of the soles, or of the skin under a joint of someone who kneels, sits or lies."""
        others = np.delete(self.joints[..., 1], feet.FOOT_JOINTS, axis=1) - _FLESH
        return np.minimum(self.soles[..., 1].min(axis=(1, 2)), others.min(axis=1))

    def finding(self, check: str, marked: Bool[np.ndarray, " samples"], text: str) -> Finding:
        """`text` has `{frames}` where they are to be named."""
        frames = (self.frames[marked][:, None] + np.arange(self.stride)).ravel()
        return _finding(check, frames[frames <= self.frames[-1]], text)


def _finding(check: str, frames: Int[np.ndarray, " some"], text: str) -> Finding:
    return Finding(check, text.replace("{frames}", list_frames(frames)).strip(), tuple(frame_runs(frames)))


def _lasting(marked: Bool[np.ndarray, " samples"], fps: float, continuous: bool = True) -> Bool[np.ndarray, " samples"]:
    """The marks that are no passing glitch."""
    least, kept = min(math.ceil(_LASTING * fps), math.ceil(len(marked) / 2)) if continuous else 1, marked.copy()
    for first, last in frame_runs(np.flatnonzero(marked)):
        kept[first : last + 1] = last + 1 - first >= least
    return kept


def _agreement(known: Diagnostics, fps: float, first_frame: int, measures: Measures) -> Iterator[Finding]:
    """Whether the result explains its input."""
    if known.used is not None:
        measures["input_used"] = known.used
        if known.used < _LEAST_USED:
            text = f"only {known.used:.0%} of the input was used, so the rest of the body is a guess. {known.advice}"
            yield Finding("input_used", text.strip())
    if known.errors is not None and not np.isnan(known.errors).all():
        measures["error_mm"] = 1000 * (usual := float(np.nanmedian(known.errors)))
        if usual > max(_NONSENSE_ERROR, known.tolerance):
            text = f"the fit is {usual:,.1f} m from its input. {known.advice or 'Check the unit and the axes.'}"
            yield Finding("error", text, fatal=True)
        elif (far := _lasting(known.errors > known.tolerance, fps, known.continuous)).any():
            distance = 100 * np.median(known.errors[far])
            text = f"the fit is {distance:.1f} cm from its input in {{frames}}. {known.advice}"
            yield _finding("error", first_frame + np.flatnonzero(far), text)
    if (held_out := known.held_out_error) is not None:
        measures["held_out_error_mm"] = 1000 * held_out
        if held_out > known.tolerance:
            text = f"observations that were hidden from the fit are missed by {100 * held_out:.1f} cm. {known.advice}"
            yield Finding("held_out_error", text.strip())


def _shape(motion: Motion, body: BodyModel, known: Diagnostics, measures: Measures) -> Iterator[Finding]:
    betas = np.median(np.atleast_2d(motion.betas), axis=0)
    padded = body.joint_template.new_tensor(np.pad(betas, (0, body.num_betas - len(betas))))
    measures["height_m"] = height = standing_height(body, padded)
    measures["largest_beta"] = largest = float(np.abs(betas).max(initial=0))
    if known.height is not None:
        if abs(height - known.height) > _STATED_STATURE:
            text = f"the body is {height:.2f} m tall, not {known.height:.2f}. Check the height and the input's scale."
            yield Finding("size", text)
    elif not _STATURES[0] <= height <= _STATURES[1]:
        child = ", unless this is a child" * (height < _STATURES[0])
        text = f"the body is {height:.2f} m tall. The input's unit or the calibration's scale is likely wrong{child}."
        yield Finding("size", text, fatal=not _POSSIBLE_STATURES[0] <= height <= _POSSIBLE_STATURES[1])
    elif largest > _LARGEST_BETA:
        yield Finding(
            "shape",
            f"the body's shape is {largest:.1f} standard deviations from the average. "
            "Points may be mislabelled, or the axes mirrored.",
        )


def _joint_limits(track: _Track, known: Diagnostics, measures: Measures) -> Iterator[Finding]:
    excess = np.degrees(beyond_limits(torch.from_numpy(track.poses)).abs().amax(dim=-1).numpy())
    excess[:, _NOISY] /= 2
    measures["past_joint_limits_deg"] = float(np.percentile(excess.max(axis=1), 95))
    if (past := _lasting(excess.max(axis=1) > _PAST_LIMITS, track.fps, known.continuous)).any():
        counts = (excess[past] > _PAST_LIMITS).sum(axis=0)
        names = [BODY_JOINTS[1 + joint] for joint in np.argsort(-counts, kind="stable")[:3] if counts[joint]]
        cause = (
            "Left and right may be exchanged, the axes mirrored, or rotations in another convention."
            if past.mean() > 0.3
            else "The input may be missing or mislabelled there."
        )
        text = f"joints turn further than a person's can in {{frames}} ({', '.join(names)}). {cause}"
        yield track.finding("joint_limits", past, text)


def _continuity(track: _Track, known: Diagnostics, measures: Measures) -> Iterator[Finding]:
    """Speeds and jumps."""
    if len(track.frames) < 3:
        return
    velocities = track.velocities()
    travel = np.linalg.norm(velocities[:, 0], axis=-1)
    limbs = float(np.median(np.linalg.norm(velocities - velocities[:, :1], axis=-1).mean(axis=1)))
    measures["top_speed_m_s"] = float(np.percentile(travel, 98))
    cause = "The frame rate or the unit is likely wrong."
    if (usual := float(np.median(travel))) > _NONSENSE_SPEED:
        yield Finding("speed", f"the body travels at {usual:,.0f} m/s. {cause}", fatal=True)
    elif (fast := _lasting(travel > _SPRINT, track.fps)).any():
        text = f"the body travels at {np.median(travel[fast]):.0f} m/s in {{frames}}. {cause}"
        yield track.finding("speed", np.append(False, fast), text)
    elif limbs > _BUSIEST:
        yield Finding("speed", f"the limbs move at {limbs:.1f} m/s throughout. {cause} Or the frames are unrelated.")
    else:
        # The threshold grows with the time between frames, as the error of extrapolation does.
        surprise = np.linalg.norm(np.diff(track.joints, 2, axis=0), axis=-1) * track.linked(3)[:, None]
        if known.facing_known:  # Animation files often open with one frame of the rest pose.
            surprise[0] = 0
        scale = max(feet.RATE / track.fps, 1)
        whole, limb = surprise[:, 0] > _PELVIS_JUMP * scale, surprise.max(axis=1) > _LIMB_JUMP * scale
        if whole.any():
            text = (
                f"the whole body jumps by up to {surprise[:, 0].max():.2f} m in {{frames}}. "
                "The recording may be cut or recentred there, or the track may pass to another person."
            )
            yield track.finding("jumps", np.convolve(whole, [1, 1, 0]) > 0, text)
        elif limb.any():
            text = (
                f"the {BODY_JOINTS[surprise.max(axis=0).argmax()]} jumps by up to {surprise.max():.2f} m in "
                "{frames}. The input may be missing there, or left and right exchanged."
            )
            yield track.finding("jumps", np.convolve(limb, [1, 1, 0]) > 0, text)


def _upright(track: _Track, measures: Measures) -> Iterator[Finding]:
    """People do lie down and lean, but not while they stand straight on their feet or walk."""
    axis = track.joints[:, _HEAD] - track.joints[:, _ANKLES].mean(axis=1)
    straight = np.linalg.norm(axis, axis=-1) > 0.9 * track.standing_length
    if straight.mean() < 0.5:
        return
    usual = np.median(axis[straight], axis=0)
    measures["tilt_deg"] = tilt = math.degrees(math.atan2(math.hypot(usual[0], usual[2]), usual[1]))
    speed = float(np.median(np.linalg.norm(track.velocities()[:, 0], axis=-1))) if len(axis) > 1 else 0.0
    lowest = track.lowest()
    if tilt > _INVERTED:
        yield Finding("upright", "the body is upside down. The up axis is likely wrong: set it with --up.")
    elif tilt > _LYING and (speed > 0.7 or np.ptp(lowest) > 0.5):
        yield Finding("upright", "the body lies flat while it travels. The up axis is likely wrong: set it with --up.")
    elif (
        _LEAN < tilt <= _LYING
        and _lean(axis[straight]).min() > _LEAN / 2
        and _cannot_lean(speed, len(axis) / track.fps)
    ):
        yield Finding(
            "upright",
            f"the body leans by {tilt:.0f} degrees throughout. The input's axes may be those of a tilted camera.",
        )


def _cannot_lean(speed: float, seconds: float) -> bool:
    """A sprinter leans, and so for a while does someone who balances or holds on. A walker does not."""
    return speed < 2 and seconds > (1 if speed > 0.4 else 8)


def _lean(axis: Float[np.ndarray, "samples 3"]) -> Float[np.ndarray, " samples"]:
    return np.degrees(np.arctan2(np.linalg.norm(axis[:, ::2], axis=-1), axis[:, 1]))


def _heading(track: _Track) -> Iterator[Finding]:
    velocity = track.velocities()[:, 0, ::2]
    speed, ahead = np.linalg.norm(velocity, axis=-1), np.vecdot(velocity, track.facing[1:, ::2])
    moving = speed > 0.3
    backwards = moving & (ahead < -0.7 * speed)
    if speed[backwards].sum() > max(1.0 * track.fps, 0.9 * speed[moving].sum()):
        text = (
            "the body walks backwards in {frames}. "
            "Unless the person did, the axes are mirrored or left and right exchanged."
        )
        yield track.finding("backwards", np.append(False, backwards), text)


def _floor(track: _Track, measures: Measures) -> Iterator[Finding]:
    soles, lowest = torch.from_numpy(track.soles), track.lowest()
    measures["hover_mm"] = 1000 * float(feet.lowest_heights(soles).median())
    if len(sliding := feet.sliding_speeds(feet.at_standard_rate(soles, track.fps))):
        measures["slide_mm_s"] = 1000 * float(sliding.median())
    cause = "The input's floor may not be at zero, or its up axis or unit may be wrong."
    if (sunk := _lasting(lowest < _SUNK, track.fps)).any():
        text = f"the body is up to {-100 * lowest.min():.0f} cm under the floor in {{frames}}. {cause}"
        yield track.finding("floor", sunk, text)
    elif lowest.min() > _FLOATING and len(lowest) > 2 * _LASTING * track.fps:
        yield Finding("floor", f"the body never comes within {100 * lowest.min():.0f} cm of the floor. {cause}")
