"""Changes to whole batches of motion that leave it motion a person could make."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.proportions import Betas, Poses, Proportions

__all__ = ["Poses", "Proportions", "blend_poses", "random_betas", "recline", "seat"]

_SEAT_HEIGHT, _THIGH = 0.53, 0.4
"""Metres, for an average body: the height of the pelvis when the thighs are level, and their length."""


def blend_poses(first: Poses, second: Poses, weight: Float[np.ndarray, "clips frames"]) -> Poses:
    """Between neighbouring frames. A rotation vector that flips at half a turn is first flipped back."""
    step = np.subtract(second, first, order="C")
    flipped = np.flatnonzero(np.square(step).reshape(-1, 3) @ np.ones(3, step.dtype) > np.pi**2)
    vectors = second.reshape(-1, 3)[flipped]
    step.reshape(-1, 3)[flipped] -= 2 * np.pi * vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-6)
    step *= weight[..., None, None]
    return np.add(first, step, out=step)


def random_betas(rng: np.random.Generator, clips: int, size: int, std: float = 1.0) -> Betas:
    """Shapes whose first 16 coefficients are Gaussian, without the tails beyond 2.5 standard deviations."""
    betas = np.zeros((clips, size), dtype=np.float32)
    betas[:, :16] = std * rng.standard_normal((clips, min(size, 16))).clip(-2.5, 2.5)
    return betas


class _Reposing:
    """A copy of some clips' poses, whose joints are given random turns."""

    def __init__(self, poses: Poses, rng: np.random.Generator) -> None:
        self.poses, self.rng = poses.copy(), rng

    def uniform(self, low: float, high: float, share: float = 1.0) -> Float[np.ndarray, "clips 1"]:
        """Zero for all but that share of the clips."""
        shape = (len(self.poses), 1)
        return self.rng.uniform(low, high, shape) * (self.rng.random(shape) < share)

    def turn(self, joint: str, axes: str, *angles: np.ndarray | float, keep: bool = False) -> None:
        """About the parent's axes in that order, after the joint's own turn if that is kept."""
        own = self.poses[:, :, BODY_JOINTS.index(joint)]
        rotation = Rotation.from_euler(
            axes, np.stack(np.broadcast_arrays(own[..., 0], *angles)[1:], -1).reshape(-1, len(axes))
        )
        rotation = rotation * Rotation.from_rotvec(own.reshape(-1, 3)) if keep else rotation
        own[:] = rotation.as_rotvec().reshape(own.shape)


def seat(poses: Poses, rng: np.random.Generator) -> tuple[Poses, Float[np.ndarray, "clips 1"]]:
    """The same people on chairs, with their own motion from the waist up, and their pelvises' heights."""
    changed = _Reposing(poses, rng)
    uniform, turn = changed.uniform, changed.turn
    lean, thigh = uniform(-0.35, 0.15), uniform(1.2, 1.55)
    turn("pelvis", "xy", lean, uniform(-np.pi, np.pi))
    turn("spine1", "x", uniform(0, 0.3), keep=True)
    for side, sign in (("left", 1), ("right", -1)):
        shank = uniform(-0.4, 0.3)
        turn(f"{side}_hip", "zx", sign * uniform(0, 0.3), -thigh - lean)
        turn(f"{side}_knee", "x", thigh + shank)
        turn(f"{side}_ankle", "x", -shank)
    return changed.poses, _SEAT_HEIGHT + _THIGH * np.cos(thigh)


def recline(
    poses: Poses, seconds: Float[np.ndarray, "clips frames"], rng: np.random.Generator
) -> tuple[Poses, Float[np.ndarray, "clips 1"]]:
    """The same people on the ground, from sitting up to lying on their back or side, and their pelvises' heights.

    Recorded motion has little of this. The arms and the head keep their own motion, and a few people are on a bed.
    """
    changed, quarter = _Reposing(poses, rng), np.pi / 2
    uniform, turn = changed.uniform, changed.turn
    back = (uniform(0.2, 2.2) + uniform(-1.2, 1.2, 0.6) * (seconds - seconds[:, -1:])).clip(0.15, quarter)
    upright, roll = 1 - back / quarter, uniform(-quarter, quarter, 0.3) * (back.min(axis=1, keepdims=True) > 1.5)
    turn("pelvis", "yxy", roll, -back, uniform(-np.pi, np.pi))
    turn("spine1", "x", uniform(0.1, 0.7) * np.sqrt(upright), keep=True)
    bent = uniform(0, 1, 0.6)
    for side, sign in (("left", 1), ("right", -1)):
        lift = (bent + uniform(-0.3, 0.3, 0.5)).clip(0, 1)
        turn(f"{side}_hip", "yzx", sign * uniform(0, 0.5), sign * uniform(-0.05, 0.25), -quarter * upright - lift)
        turn(f"{side}_knee", "x", 0.05 + 2 * lift)
        turn(f"{side}_ankle", "x", uniform(0, 0.6))
        turn(f"{side}_shoulder", "x", uniform(0, 0.4, 0.5) * np.sin(2 * back), keep=True)
    return changed.poses, uniform(0.11, 0.15) + 0.05 * np.abs(np.sin(roll)) + uniform(0.3, 0.55, 0.1)
