"""How feet meet the floor, as plain functions of one clip. `metrics.temporal` has them as torchmetrics classes."""

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel, PosedBody

RATE = 30.0
"""Speeds are measured at this frame rate, so that a fast camera's noise does not count for more."""
FOOT_JOINTS = [BODY_JOINTS.index(name) for name in ("left_ankle", "right_ankle", "left_foot", "right_foot")]

_PLANTED_SPEED = 0.1
_ON_FLOOR = 0.03

Soles = Float[Tensor, "frames 2 points 3"]
Joints = Float[Tensor, "frames joints 3"]


class SolePoints(nn.Module):
    """Gives points spread over the left sole and the right of a posed body."""

    def __init__(self, body: BodyModel) -> None:
        super().__init__()
        ids = sole_vertices(body)
        left = body.data.template[ids, 0] > 0
        count = max(left.sum(), (~left).sum())
        self.points = body.select(np.concatenate([np.resize(ids[side], count) for side in (left, ~left)]))

    def forward(self, posed: PosedBody) -> Float[Tensor, "*batch 2 points 3"]:
        return posed.points(self.points).unflatten(-2, (2, -1))


def at_standard_rate(track: Float[Tensor, "frames *item"], fps: float) -> Float[Tensor, "steps *item"]:
    """A track at `RATE`, by linear interpolation."""
    places = torch.arange(int((len(track) - 1) * RATE / fps + 1e-3) + 1, device=track.device) * (fps / RATE)
    before = places.long().clamp(max=len(track) - 1)
    share = (places - before).to(track.dtype).reshape(-1, *[1] * (track.ndim - 1))
    return track[before].lerp(track[(before + 1).clamp(max=len(track) - 1)], share)


def skating_speeds(joints: Joints, true: Joints) -> Float[Tensor, " planted"]:
    """The horizontal speed of each ankle and ball, in every step in which the true one is planted. At `RATE`."""
    fitted, true = joints[:, FOOT_JOINTS], true[:, FOOT_JOINTS]
    low = true[1:, :, 1] < true[..., 1].quantile(0.05, dim=0) + _ON_FLOOR
    return _horizontal_speeds(fitted)[low & (_horizontal_speeds(true) < _PLANTED_SPEED)]


def sliding_speeds(soles: Soles) -> Float[Tensor, " standing"]:
    """The horizontal speed of the lower foot's slowest point, in every step in which it is on the floor. At `RATE`.

    A body that hovers is given the floor that it stands on, so that hovering cannot hide sliding.
    """
    height, foot = soles[1:, ..., 1].amin(dim=-1).min(dim=-1)
    if not len(height):
        return height
    slowest = _horizontal_speeds(soles).amin(dim=-1).gather(1, foot[:, None])[:, 0]
    return slowest[~(height >= height.quantile(0.05).clamp(min=0) + _ON_FLOOR)]


def lowest_heights(soles: Soles) -> Float[Tensor, " frames"]:
    """The height of the lowest sole point."""
    return soles[..., 1].amin(dim=(-2, -1))


def _horizontal_speeds(track: Float[Tensor, "frames *points 3"]) -> Float[Tensor, "steps *points"]:
    return track[..., ::2].diff(dim=0).norm(dim=-1) * RATE
