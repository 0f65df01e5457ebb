"""Faults of tracking in a headset recording: a recentred world, a headset that leaps, and hands that go stale."""

import warnings

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.headset_poses import DEVICE_NAMES, HeadsetFrame

Times = Float[np.ndarray, " rows"]

_LEAST_JUMP, _LEAST_TURN = 0.1, 0.3
_ACCELERATION, _TURN_ACCELERATION = 80.0, 250.0
"""In metres and radians: a step is a jump if it differs from those on both sides by more than a head can."""
_LONGEST_STEP = 0.25
_LONGEST_GLITCH = 0.5
_STALE_SECONDS, _STALE_TRAVEL = 0.3, 0.2
"""A hand is stale if its pose is exactly the same for this long, while the head moves this far."""
_LONGEST_REACH = 1.4


def repaired(times: Times, cuts: Int[np.ndarray, " cuts"], frames: HeadsetFrame, source: object) -> HeadsetFrame:
    """A copy without those faults, with a warning that names the frames of each. A jump at one of `cuts` is kept."""
    frames = HeadsetFrame(*(field.copy() for field in frames))
    _mend_jumps(times + _LONGEST_STEP * np.searchsorted(cuts, np.arange(len(times)), side="right"), frames, source)
    for hand in (1, 2):
        distance = np.linalg.norm(frames.positions[:, hand] - frames.positions[:, 0], axis=-1)
        stale = _stale(times, frames, hand)
        faults = {"is frozen while the head moves": stale, "is out of reach": (distance > _LONGEST_REACH) & ~stale}
        for fault, rows in faults.items():
            _drop(frames, hand, rows, f"{source}: {DEVICE_NAMES[hand]} {fault}")
    return frames


def _drop(frames: HeadsetFrame, device: int, rows: Bool[np.ndarray, " rows"], fault: str) -> None:
    if rows.any():
        frames.tracked[rows, device] = False
        frames.positions[rows, device] = frames.orientations[rows, device] = np.nan
        if device:
            frames.fingertips[rows, device - 1] = np.nan
        message = f"{fault} in {list_frames(np.flatnonzero(rows))}, and was left out there."
        warnings.warn(message, InputWarning, stacklevel=4)


def _stale(times: Times, frames: HeadsetFrame, hand: int) -> Bool[np.ndarray, " rows"]:
    pose = np.hstack([frames.positions[:, hand], frames.orientations[:, hand].reshape(-1, 9)])
    same = np.r_[False, (pose[1:] == pose[:-1]).all(axis=1), False]
    stale = np.zeros(len(times), bool)
    for first, last in np.flatnonzero(np.diff(same)).reshape(-1, 2):
        if times[last] - times[first] >= _STALE_SECONDS:
            head = frames.positions[first : last + 1, 0]
            travel = np.linalg.norm(np.fmax.reduce(head) - np.fmin.reduce(head))
            stale[first + 1 : last + 1] = travel > _STALE_TRAVEL
    return stale


def _mend_jumps(times: Times, frames: HeadsetFrame, source: object) -> None:
    """Recentring, teleporting and snap turning move all devices at once, about the vertical. That is undone."""
    rows = np.flatnonzero(frames.tracked[:, 0])
    if len(rows) < 4:
        return
    head, place, seconds = frames.orientations[rows, 0], frames.positions[rows, 0].astype(float), np.diff(times[rows])
    turn = head[1:] @ head[:-1].mT
    yaw = np.arctan2(turn[:, 0, 2] - turn[:, 2, 0], turn[:, 0, 0] + turn[:, 2, 2])
    steps = np.column_stack([np.diff(place, axis=0), yaw])
    rates = np.pad(steps / seconds[:, None], ((2, 2), (0, 0)), mode="reflect")
    expected = np.median([rates[shift : shift + len(steps)] for shift in range(5)], axis=0) * seconds[:, None]
    leaps = np.linalg.norm((steps - expected)[:, :3], axis=1) > _LEAST_JUMP + _ACCELERATION * seconds**2
    leaps |= np.abs((steps - expected)[:, 3]) > _LEAST_TURN + _TURN_ACCELERATION * seconds**2 / 2
    leaps = np.flatnonzero(leaps & (seconds < _LONGEST_STEP))

    glitches, jumps = np.zeros(len(times), bool), []
    for step, following in zip(leaps, np.roll(leaps, -1), strict=True):
        if glitches[rows[step]]:
            continue
        soon = following > step and times[rows[following]] - times[rows[step]] < _LONGEST_GLITCH
        leap = (steps - expected)[step]
        if soon and np.linalg.norm(leap + (steps - expected)[following]) < np.linalg.norm(leap) / 2:
            glitches[rows[step + 1 : following + 1]] = True
        elif _hands_follow(frames, rows[step], rows[step + 1]):
            jumps.append(step)
    _drop(frames, 0, glitches, f"{source}: the head leaps away and back")
    if not jumps:
        return

    rotation, shift = np.eye(3), np.zeros(3)
    for step, end in zip(jumps, [*(rows[later + 1] for later in jumps[1:]), len(times)], strict=True):
        before = rates[step + 1 if step else 3] * seconds[step]  # the step before, which is in the earlier world
        back = Rotation.from_rotvec([0, expected[step, 3] - yaw[step], 0]).as_matrix()
        shift = shift + rotation @ (place[step] + before[:3] - back @ place[step + 1])
        rotation, part = rotation @ back, slice(rows[step + 1], end)
        frames.positions[part] = frames.positions[part] @ rotation.T + shift
        frames.fingertips[part] = frames.fingertips[part] @ rotation.T + shift
        frames.orientations[part] = rotation @ frames.orientations[part]
    size = np.abs((steps - expected)[jumps])
    distance = np.linalg.norm(size[:, :3], axis=1).max()
    message = (
        f"{source}: the headset jumps by {'up to ' * (len(jumps) > 1)}{distance:.2f} m "
        f"and {np.degrees(size[:, 3].max()):.0f} degrees at {list_frames(rows[np.add(jumps, 1)])}, as when it is "
        "recentred. What follows was moved back, to continue from what came before."
    )
    warnings.warn(message, InputWarning, stacklevel=4)


def _hands_follow(frames: HeadsetFrame, before: int, after: int) -> bool:
    """Whether the hands, if any are seen, move far less in the head's frame than in the world."""
    pair = [before, after]
    world = frames.positions[pair, 1:]
    local = (world - frames.positions[pair, :1]) @ frames.orientations[pair, 0]
    relative, absolute = (np.nansum(np.linalg.norm(both[1] - both[0], axis=-1)) for both in (local, world))
    return bool(relative <= 0.7 * absolute)
