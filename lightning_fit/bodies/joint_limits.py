"""How far each of the 21 body joints can turn.

The limits are boxes on parent-relative rotation vectors, from the rest pose of the SMPL family: X is to the body's
left, Y up and Z ahead, with the arms held out. They are wide enough for dancers, so a pose beyond them is a fault.
"""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS

# The least and the most degrees about X, Y and Z, for the left side.
_DEGREES = {
    "hip": ((-150, 45), (-65, 65), (-45, 90)),
    "knee": ((-8, 160), (-25, 25), (-35, 25)),
    "ankle": ((-55, 70), (-55, 55), (-45, 45)),
    "foot": ((-75, 75), (-15, 15), (-20, 20)),
    "spine1": ((-35, 80), (-30, 30), (-35, 35)),
    "spine2": ((-35, 40), (-30, 30), (-30, 30)),
    "spine3": ((-40, 35), (-30, 30), (-30, 30)),
    "neck": ((-55, 55), (-65, 65), (-40, 40)),
    "head": ((-55, 45), (-55, 55), (-35, 35)),
    "collar": ((-30, 30), (-45, 30), (-30, 50)),
    "shoulder": ((-140, 90), (-135, 75), (-115, 95)),
    "elbow": ((-100, 100), (-165, 10), (-55, 55)),
    "wrist": ((-115, 115), (-70, 70), (-90, 90)),
}


def _limits(name: str) -> list[tuple[int, int]]:
    about_x, *others = _DEGREES[name.split("_")[-1]]
    return [about_x, *((-most, -least) if name.startswith("right") else (least, most) for least, most in others)]


LOWER, UPPER = (torch.tensor([_limits(name) for name in BODY_JOINTS[1:]]) * math.pi / 180).unbind(-1)
"""In radians, for each joint after the root and each axis."""


def beyond_limits(poses: Float[Tensor, "*batch 21 3"]) -> Float[Tensor, "*batch 21 3"]:
    """The signed radians by which rotation vectors pass their limits, and zero within them."""
    return poses - poses.clamp(LOWER.to(poses), UPPER.to(poses))
