"""Motion as numbers that do not depend on where a person is, which way they face, or how tall they are.

A frame is the pelvis's tilt, the other joints' rotation vectors, the rate of turn, the velocity over the floor in the
person's own heading, and the pelvis's height. Each is weighted by roughly how far it moves the body's surface.
"""

import numpy as np
import torch
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.geometry.rotations import heading

_REACH = {"pelvis": 1.5, "hip": 1.5, "knee": 1.0, "shoulder": 1.0, "elbow": 0.6, "wrist": 0.3, "foot": 0.15}
_JOINT_WEIGHTS = [_REACH.get(name.split("_")[-1], 0.8 if "spine" in name else 0.5) for name in BODY_JOINTS]
_WEIGHTS = np.array([*np.repeat(_JOINT_WEIGHTS, 3), 8.0, 20.0, 3.0, 20.0])


def encode(
    poses: Float[np.ndarray, "frames 22 3"], pelvis: Float[np.ndarray, "frames 3"]
) -> Float[np.ndarray, "frames features"]:
    """`pelvis` is its position, in units of its height when standing."""
    root = Rotation.from_rotvec(np.array(poses[:, 0]))
    facing = np.unwrap(heading(torch.from_numpy(root.as_matrix())).numpy())
    unturn = _about_y(-facing)
    path = unturn.apply(np.gradient(pelvis, axis=0))
    path[:, 1] = pelvis[:, 1]
    columns = [(unturn * root).as_rotvec(), poses[:, 1:].reshape(len(poses), -1), np.gradient(facing), path]
    return (np.column_stack(columns) * _WEIGHTS).astype(np.float32)


def decode(
    features: Float[np.ndarray, "frames features"], facing: float = 0.0
) -> tuple[Float[np.ndarray, "frames 22 3"], Float[np.ndarray, "frames 3"]]:
    """Poses and the pelvis's path, starting over the origin with the given heading."""
    values = features / _WEIGHTS
    poses, path = values[:, :-4].reshape(len(values), -1, 3), values[:, -3:]
    turn = _about_y(facing + cumulative_trapezoid(values[:, -4], initial=0))
    poses[:, 0] = (turn * Rotation.from_rotvec(poses[:, 0])).as_rotvec()
    pelvis = cumulative_trapezoid(turn.apply(path), axis=0, initial=0)
    pelvis[:, 1] = path[:, 1]
    return poses.astype(np.float32), pelvis.astype(np.float32)


def _about_y(angles: Float[np.ndarray, " frames"]) -> Rotation:
    return Rotation.from_rotvec(np.outer(angles, [0, 1, 0]))
