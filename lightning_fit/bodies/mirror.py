"""Reflecting poses in the body's plane of symmetry, x = 0."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from jaxtyping import Float, Int

_REFLECT_ROTATION = np.array([1, -1, -1], dtype=np.float32)


@cache
def opposite_joints(names: tuple[str, ...]) -> Int[np.ndarray, " joints"]:
    """Each joint's counterpart on the other side, or itself."""
    swapped = (name.replace("left", "right") if "left" in name else name.replace("right", "left") for name in names)
    return np.array([names.index(name) for name in swapped])


def mirror_poses(
    poses: Float[np.ndarray, "*batch joints 3"], names: Sequence[str]
) -> Float[np.ndarray, "*batch joints 3"]:
    """Axis-angle poses as seen in a mirror."""
    mirrored = poses.take(opposite_joints(tuple(names)), axis=-2)
    mirrored *= np.tile(_REFLECT_ROTATION, (len(names), 1))  # NumPy is slow to broadcast over rows of three
    return mirrored
