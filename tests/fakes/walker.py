"""A generated walk along +Z, with the lower sole on the floor."""

from dataclasses import replace

import numpy as np

from lightning_fit.bodies.floor import support_points
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.motion import Motion


def stroll(body, frames=45, fps=30.0):
    time = np.arange(frames) / fps
    poses = np.zeros((frames, body.num_joints, 3), np.float32)
    for side, sign in (("left", 1), ("right", -1)):
        phase = 2 * np.pi * time + (sign < 0) * np.pi
        hip, knee, shoulder, elbow = (BODY_JOINTS.index(f"{side}_{j}") for j in ("hip", "knee", "shoulder", "elbow"))
        poses[:, hip, 0] = -0.1 - 0.35 * np.sin(phase)
        poses[:, knee, 0] = 0.15 + 0.7 * np.cos(phase).clip(0) ** 2
        poses[:, shoulder, 0], poses[:, shoulder, 2] = 0.3 * np.sin(phase), -1.2 * sign
        poses[:, elbow, 1] = -0.4 * sign
    path = np.outer(time, [0, 0, 1.1]).astype(np.float32)
    walk = Motion(poses=poses, translation=path, betas=np.zeros(body.num_betas, np.float32), fps=fps, body=body.name)
    lowest = support_points(body, walk)[..., 1].min(axis=1)
    return replace(walk, translation=(path - np.outer(lowest, [0, 1, 0])).astype(np.float32))
