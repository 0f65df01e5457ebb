"""A few control points, of which all the other landmarks are fixed blends.

A point on a rigid limb is an affine combination of four others on it, in any pose, and a distant camera keeps that
combination. So a network need only find about a hundred well-chosen points to place more than a thousand.
"""

from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.rotations import from_rotvec

_POSES = 400
_BEND = 0.35
"""The deviation of each joint's turn about each axis."""
_NOISE = 0.006
"""The error that the blends expect in a control point, as a share of the part's size. It keeps their weights small."""


class Controls(NamedTuple):
    chosen: Int[Tensor, " controls"]
    blend: Float[Tensor, "points controls"]
    """Each row sums to one, so the landmarks move with the image."""


def choose_controls(body: BodyModel, landmarks: LandmarkSet, count: int, first: Int[np.ndarray, " given"]) -> Controls:
    """Those in `first`, and then whichever point explains most of what the others so far leave unexplained."""
    coordinates = random_views(body, landmarks)
    covariance = coordinates.T @ coordinates / len(coordinates)
    unexplained, chosen = covariance.clone(), first.tolist()[:count]
    for step in range(count):
        if step == len(chosen):
            gain = torch.linalg.vector_norm(unexplained, dim=1) ** 2 / (unexplained.diagonal() + _NOISE**2)
            gain[chosen] = -1
            chosen.append(int(gain.argmax()))
        row = unexplained[chosen[step]].clone()
        unexplained.addr_(row, row, alpha=-1 / (float(row[chosen[step]]) + _NOISE**2))

    # Ridge regression, with a Lagrange multiplier for the sum of each row.
    system = torch.ones(count + 1, count + 1, dtype=torch.float64)
    system[:-1, :-1] = covariance[chosen][:, chosen] + _NOISE**2 * torch.eye(count)
    system[-1, -1] = 0
    targets = torch.nn.functional.pad(covariance[chosen].double(), (0, 0, 0, 1), value=1.0)
    blend = torch.linalg.solve(system, targets)[:-1].T.float()
    blend[chosen] = torch.eye(count)
    return Controls(torch.tensor(chosen), blend)


def random_views(body: BodyModel, landmarks: LandmarkSet) -> Float[Tensor, "coordinates points"]:
    """Each axis of each random pose is one view's coordinate, centred and in sizes of the part."""
    rng = np.random.default_rng(0)

    def draw(*shape: int) -> Tensor:
        return torch.from_numpy(rng.standard_normal((_POSES, *shape), np.float32)).to(body.joint_template)

    expression = (0.2 * draw(body.num_expression)).clamp(min=0)
    rotations = from_rotvec(_BEND * draw(body.num_joints, 3))
    posed = body.pose(rotations, None, draw(min(body.num_betas, 10)), draw(body.num_face_identity), expression)
    points = posed.points(landmarks.points(body)).cpu()
    size = (points.amax(dim=1) - points.amin(dim=1)).amax(dim=1).mean()
    return ((points - points.mean(dim=1, keepdim=True)) / size).transpose(1, 2).flatten(0, 1)
