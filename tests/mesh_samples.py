"""Small generated meshes for the tests of the body embedding."""

import numpy as np
import torch

from lightning_fit.geometry.rotations import from_rotvec

LENGTH = 2.0
LANDMARKS = ("nose", "mid_hip", *(f"{s}_{j}" for j in ("elbow", "wrist", "knee", "ankle") for s in ("left", "right")))
POSES = {
    "rest": {},
    "stride": {1: (-0.6, 0, 0), 4: (0.5, 0, 0), 2: (0.3, 0, 0), 16: (0, 0, -1.0), 17: (0, 0, 1.0), 18: (0, -0.7, 0)},
    "wave": {3: (0.2, 0, 0), 16: (0, 0, -1.1), 17: (0, 0.3, -0.2), 19: (0, 1.0, 0), 5: (0.3, 0, 0)},
}


def bar(rings=121, around=12, radius=0.02):
    """An open tube along X, whose first ring is at x = 0."""
    x, turn = np.meshgrid(np.linspace(0, LENGTH, rings), np.arange(around) * 2 * np.pi / around, indexing="ij")
    vertices = np.stack([x, radius * np.cos(turn), radius * np.sin(turn)], axis=-1).reshape(-1, 3)
    ids = np.arange(rings * around).reshape(rings, around)
    a, b, c, d = ids[:-1], np.roll(ids, -1, 1)[:-1], np.roll(ids, -1, 1)[1:], ids[1:]
    return vertices, np.concatenate([np.stack(t, axis=-1).reshape(-1, 3) for t in ((a, b, c), (a, c, d))])


def person(body, pose, seed, heading=0.0):
    """The body with a random shape, in one of `POSES`."""
    rotvec = torch.zeros(22, 3)
    for joint, turn in {**POSES[pose], 0: (0, heading, 0)}.items():
        rotvec[joint] = torch.tensor(turn)
    betas = torch.randn(16, generator=torch.Generator().manual_seed(seed))
    return body.pose(from_rotvec(rotvec), torch.tensor([0.3, 1.1, -0.5]), betas)


def millimetres(found, true):
    return 1000 * np.linalg.norm(np.asarray(found) - np.asarray(true), axis=-1).mean()
