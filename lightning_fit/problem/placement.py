"""From the observations' world to ours, in which Y is up and the floor is at y = 0."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.floor import floor_level, support_points
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.geometry.cameras import Camera


class Placement(NamedTuple):
    """A point of the observations' world is at `rotation @ point + translation` in ours."""

    rotation: Float[np.ndarray, "3 3"]
    translation: Float[np.ndarray, " 3"]

    @staticmethod
    def upright(up: ArrayLike, floor: float = 0.0) -> "Placement":
        """The least turn that takes `up` to +Y, and the shift that takes the height `floor` along it to zero."""
        x, y, z = np.asarray(up, float) / np.linalg.norm(np.asarray(up, float))
        axis = np.array([-z, 0, x]) if np.hypot(x, z) > 1e-9 else np.array([1.0, 0, 0])
        turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * np.arctan2(np.hypot(x, z), y))
        return Placement(turn.as_matrix().astype(np.float32), np.array([0, -floor, 0], np.float32))

    def points(self, points: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3"]:
        return points @ self.rotation.T + self.translation

    def camera(self, camera: Camera) -> Camera:
        return camera.in_world(*(torch.from_numpy(part).to(camera.focal) for part in self))

    def motion(self, motion: Motion, body: BodyModel) -> Motion:
        """The root turns about the pelvis, which is why the body is needed."""
        pelvis = body.rest_joints(torch.tensor(motion.betas).to(body.joint_template))[..., 0, :].numpy(force=True)
        poses = motion.poses.copy()
        poses[:, 0] = (Rotation.from_matrix(self.rotation) * Rotation.from_rotvec(poses[:, 0])).as_rotvec()
        return replace(motion, poses=poses, translation=self.points(motion.translation + pelvis) - pelvis)


def stand(
    motion: Motion, body: BodyModel, *, up: ArrayLike = (0, 1, 0), floor: float | Literal["find"] = "find"
) -> Placement:
    """What stands a motion in our world.

    Args:
        motion: In any world, in metres.
        body: The body that it moves.
        up: That world's vertical.
        floor: The floor's height along `up`. By default it is where the body mostly rests, or else rests lowest.
    """
    if floor == "find":
        upright = Placement.upright(up).motion(replace(motion, expression=None), body)
        floor = floor_level(support_points(body, upright), motion.fps)
    return Placement.upright(up, float(floor))
