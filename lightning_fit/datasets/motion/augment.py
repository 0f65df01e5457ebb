"""Changes to whole batches of motion that leave it motion a person could make."""

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.proportions import Betas, Poses, Proportions

__all__ = ["Poses", "Proportions", "blend_poses", "random_betas", "recline"]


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


def recline(
    poses: Poses, seconds: Float[np.ndarray, "clips frames"], rng: np.random.Generator
) -> tuple[Poses, Float[np.ndarray, "clips 1"]]:
    """The same people on the ground, from sitting up to lying on their back or side, and their pelvises' heights.

    Recorded motion has little of this. The arms and the head keep their own motion, and a few people are on a bed.
    """
    clips, poses, quarter = len(poses), poses.copy(), np.pi / 2

    def uniform(low: float, high: float, share: float = 1.0) -> Float[np.ndarray, "clips 1"]:
        """Zero for all but that share of the clips."""
        return rng.uniform(low, high, (clips, 1)) * (rng.random((clips, 1)) < share)

    def turn(joint: str, axes: str, *angles: np.ndarray | float, keep: bool = False) -> None:
        """About the parent's axes in that order, after the joint's own turn if that is kept."""
        own = poses[:, :, BODY_JOINTS.index(joint)]
        rotation = Rotation.from_euler(
            axes, np.stack(np.broadcast_arrays(seconds, *angles)[1:], -1).reshape(-1, len(axes))
        )
        rotation = rotation * Rotation.from_rotvec(own.reshape(-1, 3)) if keep else rotation
        own[:] = rotation.as_rotvec().reshape(own.shape)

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
    return poses, uniform(0.11, 0.15) + 0.05 * np.abs(np.sin(roll)) + uniform(0.3, 0.55, 0.1)
