"""Finding the conventions of a headset recording, and the usual mistakes in it, by trying them.

Nothing in a file says which axes it has or what its hand poses are, but the wrong reading makes an impossible person.
Each reading of a few dozen frames is scored against a stick figure: a level head that faces its travel, hands within
reach and on their own sides, and wrists that bend and twist no further than wrists do.
"""

import itertools
import warnings
from collections.abc import Collection, Sequence
from functools import cache
from typing import Literal, NamedTuple, get_args

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.headset_poses import Axes, Hands, HeadsetFrame, from_devices, is_tracked
from lightning_fit.geometry.conventions import UNIT_NAMES, UNITS, y_up_from

Poses = Float[np.ndarray, "rows 3 7"]
Tips = Float[np.ndarray, "rows 2 5 3"]

_FRAMES = 32
_CLEAR = 1.0
"""The lead in cost by which another reading is named against the one that the user gave."""
_AXES_COSTS = {"openxr": 0.0, "unity": 0.3, "unreal": 1.2, "ros": 1.2, "z-up": 1.2}
_HANDS_COSTS = {"wrist": 0.0, "grip": 0.1, "aim": 0.8}
"""What a reading must make up for, so that the commonest convention stands where the data does not decide."""
_MISTAKES = {
    "exchanged": (1.0, "the left and right hands are exchanged (or the X axis is mirrored), and were put back"),
    "w-first": (1.0, "the quaternions are in the order w, x, y, z, not x, y, z, w, and were read so"),
    "from-head": (1.5, "the hands' positions are relative to the head's, and were moved into the world"),
    "in-head": (1.5, "the hands' poses are relative to the head's, and were moved into the world"),
    "mirrored": (2.0, "the Z axis is mirrored in the positions but not in the rotations, and was put back"),
    **{up: (2.5, f"the world's up axis is {up}, and it was turned upright") for up in ("z", "-z", "x", "-x", "-y")},
}
"""The cost of assuming each, and what the user is told."""
_RELATIVE = ("from-head", "in-head")
_MOST_MISTAKES = 2
_AXES_NAMES = {
    "unreal": "Unreal's axes (left-handed, Z up, X ahead)",
    "ros": "ROS's axes (Z up, X ahead)",
    "z-up": "Z up and Y ahead",
}

# The stick figure, in metres. It has a left arm only: the right hand is mirrored onto it.
EYES_FROM_NECK, _SHOULDER_FROM_NECK, _ARM = np.array([0, 0.11, 0.11]), np.array([0.17, -0.1, -0.02]), 0.56
_ELBOW_DIRECTION = np.array([0.4, -0.6, -0.6])
_TORSO_TURNS, _ELBOW_TURNS = np.radians([0, -45, 45]), np.radians([0, -40, 40])
_TURN_COSTS = np.array([0, 0.8, 0.8])
_OBLIQUE_GRIP = np.radians(60)
"""How far a controller's handle may lean towards the fingers, from square to them."""


class HeadsetReading(NamedTuple):
    """One way to take a file's numbers."""

    axes: Axes
    hands: Hands
    mistakes: tuple[str, ...] = ()

    def frames(self, poses: Poses, fingertips: Tips) -> HeadsetFrame:
        poses = np.where(is_tracked(poses)[..., None], poses, np.nan)
        for mistake in _MISTAKES:
            if mistake in self.mistakes:
                poses, fingertips = _corrected(poses, fingertips, mistake)
        return from_devices(poses, fingertips, self.axes, self.hands)


def find_unit(poses: Poses, source: object, *, stated: bool) -> float:
    """Metres in the unit of the positions, which needs hands to tell. A `stated` unit is only checked."""
    tracked = is_tracked(poses)
    head = poses[tracked[:, 0], 0, :3]
    rows, sides = np.nonzero(tracked[:, :1] & tracked[:, 1:])
    hands = poses[rows, sides + 1, :3]
    if not len(rows):
        if (height := abs(np.median(head[:, 1]))) > 20:
            raise InputError(
                f"{source}: the headset is about {height:,.0f} m from the floor. "
                f"Give the unit of its positions, as in --unit {'cm' if height < 300 else 'mm'}."
            )
        return 1.0
    # The hands may be relative to the head, and are then near the origin.
    reach = min(np.median(np.linalg.norm(hands - origin, axis=-1)) for origin in (poses[rows, 0, :3], 0))
    distance = np.median(np.linalg.norm(hands - poses[rows, 0, :3], axis=-1))
    if 0.03 < distance < 2.5 or (0.15 < reach < 1.1 and distance < 20):
        return 1.0
    heights = np.abs(np.median(head, axis=0))[1:]
    for unit in () if stated else ("cm", "mm", "in"):
        scaled, floorless = UNITS[unit] * heights, UNITS[unit] * heights[0] < 0.4
        if 0.2 < UNITS[unit] * reach < 1.1 and (floorless or (np.abs(scaled - 1.55) < 0.65).any()):
            message = f"{source}: the positions were read as {UNIT_NAMES[unit]}. Give --unit {unit} to say so."
            warnings.warn(message, InputWarning, stacklevel=3)
            return UNITS[unit]
    raise InputError(
        f"{source}: the hands are {distance:,.3g} m from the head. Give positions in metres and all in one space, "
        "or their unit with --unit."
    )


def find_reading(
    times: Float[np.ndarray, " rows"],
    poses: Poses,
    fingertips: Tips,
    source: object,
    axes: Axes | Literal["auto"] = "auto",
    hands: Hands | Literal["auto"] = "auto",
    likely_hands: Collection[str] = (),
) -> HeadsetReading:
    """The reading that makes the likeliest person, with a warning for each mistake that it corrects.

    Args:
        times: Rising, in seconds.
        poses: The head's and the hands', in metres, as the file has them.
        fingertips: Likewise, or NaN.
        source: The file, for messages.
        axes: If given it is kept, and a clearly better choice is named in a warning.
        hands: Likewise.
        likely_hands: The kinds of hand pose that the file's headings or format suggest.
    """
    tracked = is_tracked(poses)
    known = np.flatnonzero(tracked[:, 0])
    usable = known[tracked[known, 1:].any(axis=1)] if tracked[known, 1:].any() else known
    rows = usable[np.unique(np.linspace(0, len(usable) - 1, _FRAMES).round().astype(int))]
    later = known[np.searchsorted(times[known], times[rows] + 0.2).clip(max=len(known) - 1)]
    seconds = np.maximum(times[later] - times[rows], 0.1)[:, None]
    pairs = np.stack([rows, later])
    if np.isfinite(fingertips).any():
        likely_hands = likely_hands or ("wrist",)

    near_origin = (np.linalg.norm(poses[rows, 1:, :3], axis=-1)[tracked[rows, 1:]] < 1.2).sum() > len(rows) / 2
    possible = [mistake for mistake in _MISTAKES if near_origin or mistake not in _RELATIVE]

    @cache
    def head_cost(axes: Axes, mistakes: tuple[str, ...]) -> float:
        frames = HeadsetReading(axes, "wrist", mistakes).frames(poses[pairs], fingertips[pairs])
        velocity = np.diff(frames.positions[:, :, 0], axis=0)[0] / seconds
        now = HeadsetFrame(*(field[0] for field in frames))
        return _head_cost(now, velocity, _lying(now) & (not mistakes))

    @cache
    def arms_cost(reading: HeadsetReading) -> float:
        frames = reading.frames(poses[rows], fingertips[rows])
        tilts = (0, _OBLIQUE_GRIP) if reading.hands == "grip" else (0,)
        return min(_arms_cost(frames, tilt, _lying(frames) & (not reading.mistakes)) for tilt in tilts)

    def cost(reading: HeadsetReading, to_beat: float = np.inf) -> float:
        """Infinite as soon as the sum reaches `to_beat` without the arms."""
        total = _AXES_COSTS[reading.axes] + sum(_MISTAKES[mistake][0] for mistake in reading.mistakes)
        if reading.hands != hands:
            total += 2.0 * (reading.hands not in likely_hands) if likely_hands else _HANDS_COSTS[reading.hands]
        total += head_cost(reading.axes, reading.mistakes) if total < to_beat else 0
        return total + arms_cost(reading) if total < to_beat else np.inf

    def best(all_axes: Sequence[Axes], all_hands: Sequence[Hands]) -> HeadsetReading:
        winner = HeadsetReading(all_axes[0], all_hands[0])
        for count in range(_MOST_MISTAKES + 1):
            found = winner.mistakes
            assumed = [(*found, mistake) for mistake in possible if mistake not in found] if count else [()]
            for rival in itertools.starmap(HeadsetReading, itertools.product(all_axes, all_hands, assumed)):
                # The arms always add some cost, so most readings can be ruled out before their arms are scored.
                to_beat = cost(winner) - (min(1.5, 0.2 * arms_cost(winner)) if count else 0)
                if cost(rival, to_beat) < cost(winner):
                    winner = rival
            if len(winner.mistakes) < count:
                break
        return winner

    free = best(get_args(Axes), get_args(Hands))
    chosen = best(get_args(Axes) if axes == "auto" else [axes], get_args(Hands) if hands == "auto" else [hands])
    if cost(free) < cost(chosen) - _CLEAR or (len(free.mistakes) < len(chosen.mistakes) and cost(free) < cost(chosen)):
        kept = free.axes if axes == "auto" else axes, free.hands if hands == "auto" else hands
        chosen = HeadsetReading(*kept, free.mistakes)
        message = (
            f"{source}: read with --axes {chosen.axes} and --hands {chosen.hands}, the poses are hard for a person to "
            f"hold. They look like --axes {free.axes} and --hands {free.hands}; leave both out to have them chosen."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    if axes == "auto" and chosen.axes in _AXES_NAMES:
        message = f"{source} was read with {_AXES_NAMES[chosen.axes]}. Give --axes {chosen.axes} to say so."
        warnings.warn(message, InputWarning, stacklevel=3)
    for mistake in chosen.mistakes:
        warnings.warn(f"{source}: {_MISTAKES[mistake][1]}. Check the logger.", InputWarning, stacklevel=3)
    return chosen


def _corrected(poses: Poses, fingertips: Tips, mistake: str) -> tuple[Poses, Tips]:
    if mistake == "exchanged":
        return poses[..., [0, 2, 1], :], fingertips[..., ::-1, :, :]
    positions, quaternions = poses[..., :3].copy(), poses[..., 3:].copy()
    if mistake == "w-first":
        quaternions = np.roll(quaternions, -1, axis=-1)
    elif mistake == "mirrored":
        positions, fingertips = positions * [1, 1, -1], fingertips * [1, 1, -1]
    elif mistake in _RELATIVE:
        if mistake == "in-head":
            head = quaternions[..., :1, :]
            positions[..., 1:, :], fingertips = (
                _turned(head, positions[..., 1:, :]),
                _turned(head[..., None, :], fingertips),
            )
            quaternions[..., 1:, :] = _composed(head, quaternions[..., 1:, :])
        positions[..., 1:, :] += positions[..., :1, :]
        fingertips = fingertips + positions[..., :1, None, :]
    else:
        turn = Rotation.from_matrix(y_up_from(mistake)).as_quat()
        positions, fingertips = _turned(turn, positions), _turned(turn, fingertips)
        quaternions = _composed(turn, quaternions)
    return np.concatenate([positions, quaternions], axis=-1), fingertips


def _composed(first: Float[np.ndarray, "*#n 4"], second: Float[np.ndarray, "*#n 4"]) -> Float[np.ndarray, "*n 4"]:
    """The product of quaternions. SciPy's refuses the NaN of a lost device."""
    (u, a), (v, b) = np.split(first, [3], axis=-1), np.split(second, [3], axis=-1)
    return np.concatenate([a * v + b * u + np.cross(u, v), a * b - np.vecdot(u, v)[..., None]], axis=-1)


def _turned(quaternion: Float[np.ndarray, "*#n 4"], points: Float[np.ndarray, "*#n 3"]) -> Float[np.ndarray, "*n 3"]:
    axis, w = np.split(quaternion / np.linalg.norm(quaternion, axis=-1, keepdims=True), [3], axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        return points + 2 * np.cross(axis, np.cross(axis, points) + w * points)


def _robust(deviations: np.ndarray) -> np.ndarray:
    """Half the square of a few standard deviations, and growing slowly beyond: a Student's t."""
    return 2 * np.log1p(np.square(deviations) / 4)


def _beyond(values: np.ndarray, least: float, most: float) -> np.ndarray:
    return values - np.clip(values, least, most)


def _head_cost(
    frames: HeadsetFrame, velocity: Float[np.ndarray, "frames 3"], lying: Bool[np.ndarray, " frames"]
) -> float:
    heights, (left, up, ahead) = frames.positions[:, 0, 1], np.moveaxis(frames.orientations[:, 0], -1, 0)
    pitch, roll = np.arctan2(ahead[:, 1], up[:, 1]), np.arcsin(left[:, 1].clip(-1, 1))
    level = _robust((pitch + 0.15) / 0.5) + _robust(roll / 0.3)
    level = np.where(lying, np.minimum(level, 1.5), level)
    backwards = _robust(np.vecdot(velocity[:, ::2], ahead[:, ::2]).clip(-1, 0) / 0.6)
    climbing = _robust(velocity[:, 1].mean() / 0.4)
    # A world's origin is on the floor or at the head, and a wearer's height changes little.
    usual = np.median(heights)
    floor = min(_robust(_beyond(usual, 0.9, 2.0) / 0.2), 0.7 + _robust(_beyond(usual, -0.3, 0.9) / 0.2), 1.2)
    return float((level + backwards + _robust(_beyond(heights - usual, -1.2, 1.2) / 0.3)).mean() + climbing + floor)


def _lying(frames: HeadsetFrame) -> Bool[np.ndarray, " frames"]:
    """The stick figure stands, so it says little of these frames. That excuse is not given to a supposed mistake."""
    lowest = np.fmin.reduce(frames.positions[..., 1], axis=1)
    return (lowest > -0.1) & (frames.positions[:, 0, 1] < 0.7) & (frames.orientations[:, 0, 1, 1] < 0.8)


def _arms_cost(frames: HeadsetFrame, tilt: float, lying: Bool[np.ndarray, " frames"]) -> float:
    """The mean over frames of both arms' costs, at the best of a few turns of the torso and of each elbow."""
    seen = frames.tracked[:, 1:] & frames.tracked[:, :1]
    if not seen.any():
        return 0.0
    head, mirror = frames.orientations[:, 0], np.array([[1, 1, 1], [-1, 1, 1]])
    heading = np.arctan2(head[:, 0, 2] - head[:, 2, 0], head[:, 0, 0] + head[:, 2, 2])
    facing = np.where(lying[:, None, None], head, _about(1, heading))
    torso = (facing[:, None] @ _about(1, _TORSO_TURNS))[:, :, None]  # frames, turns, sides
    from_neck = frames.positions[:, 1:] - frames.positions[:, :1] + (head @ EYES_FROM_NECK)[:, None]
    arm = np.vecmat(from_neck[:, None], torso) * mirror - _SHOULDER_FROM_NECK
    hand = mirror[:, :, None] * (torso.mT @ frames.orientations[:, None, 1:]) * mirror[:, None] @ _about(1, -tilt)

    length = np.linalg.norm(arm, axis=-1, keepdims=True) + 1e-6
    along = arm / length
    out = _ELBOW_DIRECTION - along * (along @ _ELBOW_DIRECTION)[..., None]
    out /= np.linalg.norm(out, axis=-1, keepdims=True) + 1e-6
    turns = _ELBOW_TURNS[:, None, None, None, None]
    out = np.cos(turns) * out + np.sin(turns) * np.cross(along, out)
    extension = np.minimum(length / _ARM, 0.97)
    forearm, hinge = extension * along - np.sqrt(1 - extension**2) * out, np.cross(along, out)
    wrist = np.stack([forearm, hinge, np.cross(forearm, hinge)], axis=-2) @ hand
    bend = np.arccos(wrist[..., 0, 0].clip(-1, 1))
    pronation = np.arctan2(wrist[..., 2, 1] - wrist[..., 1, 2], wrist[..., 1, 1] + wrist[..., 2, 2])
    joint = _robust(bend / 0.45) + _robust((pronation - 0.4) / 0.65) + _TURN_COSTS[:, None, None, None]

    place = _robust(_beyond(length[..., 0], 0, 0.7) / 0.07) + _robust(_beyond(arm[..., 0], -0.08, 1) / 0.1)
    place += _robust(_beyond(arm[..., 2], -0.05, 1) / 0.15)
    both = np.where(seen[:, None], joint.min(axis=0) + place, 0).sum(axis=-1) + _TURN_COSTS
    return float((both.min(axis=1) * np.where(lying, 0.2, 1)).mean())


def _about(axis: int, angles: np.ndarray | float) -> Float[np.ndarray, "*angles 3 3"]:
    vectors = np.multiply.outer(np.nan_to_num(angles), np.eye(3)[axis])
    return Rotation.from_rotvec(vectors).as_matrix()
