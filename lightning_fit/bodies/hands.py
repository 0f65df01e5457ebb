"""Plausible finger poses, for motion that was captured without fingers.

Fingers do not move freely. Each curls as a whole, mostly with its neighbours; they spread only while they are open;
and the thumb closes with them. A few such synergies, squashed into the joints' ranges, give open hands, fists,
pointing and pinching, and nothing that a hand cannot do. Poses are relative to SMPL+H's flat hand, in its joint order.
"""

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from lightning_fit.bodies.joints import HAND_JOINTS
from lightning_fit.bodies.model import BodyModel

_SYNERGIES = 10
_WAVES = 2
_WAVE_HERTZ = (0.05, 0.6)

# Rows: grip, index against little finger, index alone, middle alone, ring and little, knuckles against tips,
# spread, thumb across the palm, thumb curl, little finger alone.
# fmt: off
_LOADINGS = np.array([
    # knuckle: index middle pinky ring | the two outer joints     | spread, thumb across, thumb curl
    [1.1,  1.2,  1.2,  1.2,    1.1,  1.2,  1.2,  1.2,    0.0,  0.7,  0.7],
    [-0.5, -0.1, 0.5,  0.3,   -0.6, -0.1,  0.5,  0.3,    0.0,  0.0,  0.0],
    [0.6,  0.1,  0.0,  0.0,    0.7,  0.1,  0.0,  0.0,    0.0,  0.2,  0.0],
    [0.0,  0.3,  0.0,  0.1,    0.0,  0.4,  0.0,  0.1,    0.0,  0.0,  0.0],
    [0.0,  0.1,  0.3,  0.3,    0.0,  0.1,  0.3,  0.4,    0.0,  0.0,  0.0],
    [0.5,  0.5,  0.5,  0.5,   -0.5, -0.5, -0.5, -0.5,    0.0,  0.0,  0.0],
    [0.0,  0.0,  0.0,  0.0,    0.0,  0.0,  0.0,  0.0,    1.3, -0.3,  0.0],
    [0.0,  0.0,  0.0,  0.0,    0.0,  0.0,  0.0,  0.0,    0.0,  1.0,  0.2],
    [0.0,  0.0,  0.0,  0.0,    0.0,  0.0,  0.0,  0.0,    0.0,  0.0,  1.0],
    [0.0,  0.0,  0.3,  0.0,    0.0,  0.0,  0.3,  0.0,    0.0,  0.0,  0.0],
], dtype=np.float32)
_RELAXED = np.array([-0.6, -0.4, -0.3, -0.3, -1.0, -0.7, -0.6, -0.6, -0.5, -0.6, -0.7], dtype=np.float32)
# fmt: on


def _joint_ranges() -> tuple[Float[np.ndarray, " 45"], Float[np.ndarray, "controls 45"]]:
    """The left hand's pose with every control at 0, and what each adds on its way to 1. Its fingers lie along +X."""
    start, ranges = np.zeros((15, 3)), np.zeros((len(_RELAXED), 15, 3))
    # Each finger's angle about Y in the flat hand, and what closing up and spreading add to it.
    for finger, (splay, closed, spread) in enumerate(((-2, 5, -14), (8, -5, -2), (33, -27, 28), (13, -9, 13))):
        hinge, knuckle_hinge = (-np.array([np.sin(a), 0, np.cos(a)]) for a in np.radians([splay, splay + closed / 2]))
        start[3 * finger] = (0, closed, 0) - 8 * knuckle_hinge
        ranges[finger, 3 * finger], ranges[8, 3 * finger, 1] = 90 * knuckle_hinge, spread
        ranges[4 + finger, 3 * finger + 1], ranges[4 + finger, 3 * finger + 2] = 100 * hinge, 60 * hinge
    start[12], ranges[9, 12] = (-5, -10, 0), (45, 20, -10)
    ranges[10, 13], ranges[10, 14] = (15, 35, -15), (20, 50, -20)
    return np.radians(start).ravel().astype(np.float32), np.radians(ranges).reshape(-1, 45).astype(np.float32)


_START, _RANGES = _joint_ranges()
_LEFT_THEN_RIGHT = np.tile(np.array([[1, 1, 1], [1, -1, -1]], dtype=np.float32), 15)
_BOTH_STARTS, _BOTH_RANGES = (_START * _LEFT_THEN_RIGHT).ravel(), block_diag(*(_RANGES * _LEFT_THEN_RIGHT[:, None]))


def _poses(synergies: Float[np.ndarray, "*batch 2 synergies"]) -> Float[np.ndarray, "*batch 30 3"]:
    controls = 1 / (1 + np.exp(-_RELAXED - synergies.reshape(-1, _SYNERGIES) @ _LOADINGS))
    controls[:, 8] *= 1 - controls[:, 1]
    hands = controls.reshape(-1, 2 * len(_RANGES)) @ _BOTH_RANGES
    hands += _BOTH_STARTS
    return hands.reshape(*synergies.shape[:-2], 30, 3)


def relaxed_pose(body: BodyModel) -> Float[np.ndarray, "joints 3"]:
    """The rest pose, with relaxed fingers where the body has any."""
    pose = np.zeros((body.num_joints, 3), np.float32)
    if fingers := finger_joints(body):
        pose[fingers] = relaxed_hands()
    return pose


def relaxed_hands() -> Float[np.ndarray, "30 3"]:
    """Both hands at ease."""
    return _poses(np.zeros((2, _SYNERGIES), dtype=np.float32))


def random_hands(
    rng: np.random.Generator, seconds: Float[np.ndarray, "clips frames"]
) -> Float[np.ndarray, "clips frames 30 3"]:
    """Both hands of each clip at the given times, drifting smoothly and independently from gesture to gesture."""
    clips, frames = seconds.shape
    speed, phase = rng.random((2, _WAVES, clips, 1, 2 * _SYNERGIES), dtype=np.float32)
    hertz = _WAVE_HERTZ[0] * (_WAVE_HERTZ[1] / _WAVE_HERTZ[0]) ** speed
    waves = hertz * seconds[..., None].astype(np.float32)
    waves += phase
    waves *= np.float32(2 * np.pi)
    return _poses(np.sin(waves, out=waves).sum(axis=0).reshape(clips, frames, 2, _SYNERGIES) * (2 / _WAVES) ** 0.5)


def finger_joints(body: BodyModel) -> slice | None:
    """Where a body's finger joints are, if it has any."""
    if HAND_JOINTS[0] not in body.joint_names:
        return None
    first = body.joint_names.index(HAND_JOINTS[0])
    return slice(first, first + len(HAND_JOINTS))
