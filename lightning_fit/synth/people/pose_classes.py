"""Coarse classes of poses, some of which may be the T-pose that captures begin with."""

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.special import softmax

from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.rotations import from_rotvec

Poses = Float[np.ndarray, "frames 21 3"]

_CLASSES = 24
_STEPS = 15
_LEAST_DEVIATION = 0.12
_T_TOLERANCE = np.radians(25)
_BONES = (("shoulder", "elbow"), ("elbow", "wrist"), ("hip", "knee"), ("knee", "ankle"))


class PoseClasses:
    """A Gaussian mixture with diagonal covariances over the joint angles, fitted by expectation maximisation.

    One component starts at the rest pose, so that even a few T-poses get a class of their own.
    """

    def __init__(self, body: BodyModel, poses: Poses) -> None:
        angles = poses.reshape(len(poses), -1).astype(np.float32)
        self.means = angles[np.random.default_rng(0).integers(len(angles), size=_CLASSES)]
        self.means[0] = 0
        self.variances = np.full_like(self.means, _LEAST_DEVIATION**2)
        self.shares = np.full(_CLASSES, 1 / _CLASSES, np.float32)
        for _ in range(_STEPS):
            # The floor keeps an empty class defined, and float32 clear of its slow subnormal numbers.
            members = softmax(self._log_joint(angles).astype(float), axis=1).clip(1e-12).astype(np.float32)
            sizes = members.sum(axis=0)[:, None]
            self.shares, self.means = sizes[:, 0] / len(angles), members.T @ angles / sizes
            self.variances = np.maximum(members.T @ angles**2 / sizes - self.means**2, _LEAST_DEVIATION**2)
        self.is_t_pose = _t_poses(body, self.means.reshape(_CLASSES, -1, 3))

    def __call__(self, poses: Poses) -> Int[np.ndarray, " frames"]:
        return self._log_joint(poses.reshape(len(poses), -1)).argmax(axis=1)

    def _log_joint(self, angles: Float[np.ndarray, "frames 63"]) -> Float[np.ndarray, "frames classes"]:
        constants = np.log(self.shares) - (self.means**2 / self.variances + np.log(self.variances)).sum(axis=1) / 2
        return constants + angles @ (self.means / self.variances).T - angles**2 @ (0.5 / self.variances).T


def _t_poses(body: BodyModel, poses: Poses) -> Bool[np.ndarray, " frames"]:
    """Whether every long bone points about where it does at rest."""
    posed = body.pose(from_rotvec(body.joint_template.new_tensor(np.pad(poses, ((0, 0), (1, 0), (0, 0))))))
    ends = [[body.joint_names.index(f"{side}_{end}") for end in bone] for side in ("left", "right") for bone in _BONES]
    joints = torch.cat([body.joint_template[None], posed.joints]).numpy(force=True)
    bones = unit(np.diff(joints[:, ends], axis=2)[:, :, 0])
    return (np.vecdot(bones[1:], bones[0]) > np.cos(_T_TOLERANCE)).all(axis=1)
