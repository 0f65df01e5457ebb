"""Changes to whole batches of motion that leave it motion a person could make."""

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.proportions import Betas, Poses, Proportions

__all__ = ["Poses", "Proportions", "blend_poses", "random_betas"]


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
