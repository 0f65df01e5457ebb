"""More poses than were recorded. Photographs show people sitting, lying and playing, and small corpora do not.

Angles follow the rest pose, a T: a positive turn about X swings a leg backwards, and a left arm points along +X.
"""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.hashed_random import Draws
from lightning_fit.geometry.rotations import about_y, from_rotvec, heading

Rotations = Float[Tensor, "batch joints 3 3"]


def _joints(*parts: str) -> list[int]:
    return [BODY_JOINTS.index(part) for part in parts]


_ARMS = [
    _joints(*(f"{side}_{part}" for part in ("collar", "shoulder", "elbow", "wrist"))) for side in ("left", "right")
]
_LEGS = [_joints(*(f"{side}_{part}" for part in ("hip", "knee", "ankle"))) for side in ("left", "right")]
_GROUPS = (*_ARMS, _ARMS[0] + _ARMS[1], _joints("spine1", "spine2", "spine3"), _joints("neck", "head"))

# Deviations in radians about X, Y and Z. Knees and elbows keep to their hinges.
_JITTER = {
    **dict.fromkeys(("pelvis", "spine1", "spine2", "spine3", "neck"), (0.08, 0.08, 0.05)),
    **{"hip": (0.2, 0.15, 0.1), "knee": (0.1, 0.03, 0.0), "ankle": (0.15, 0.1, 0.05), "foot": (0.0, 0.0, 0.0)},
    **{"head": (0.15, 0.25, 0.08), "collar": (0.03, 0.08, 0.08), "shoulder": (0.2, 0.2, 0.2)},
    **{"elbow": (0.1, 0.15, 0.0), "wrist": (0.0, 0.0, 0.0)},
}


@dataclass
class PoseAugmentConfig:
    """Shares of the training samples."""

    mixed: float = 0.25
    """Take an arm, both arms, the spine or the head from another sample, each with this chance."""
    jittered: float = 0.7
    arms: float = 0.1
    """Give an arm a random pose within its range."""
    legs: float = 0.12
    """Sit, squat, kneel, lunge or kick."""
    leaning: float = 0.03
    """Lean the whole body, as far as lying down."""


def jitter_deviations() -> Float[Tensor, "joints 3"]:
    """How far each body joint is jittered about X, Y and Z, in radians."""
    return torch.tensor([_JITTER[name.split("_")[-1]] for name in BODY_JOINTS])


def augment_poses(
    rotations: Rotations, draws: Draws, config: PoseAugmentConfig, deviations: Float[Tensor, "joints 3"] | None = None
) -> Rotations:
    """New poses of the 22 body joints from a batch of recorded ones.

    A training step keeps `jitter_deviations` on its device and passes them, since copying them there makes it wait.
    """
    by_joint = list(rotations.unbind(1))  # indexing by a list would copy it to the device each time

    def of(joints: list[int]) -> Rotations:
        return torch.stack([by_joint[joint] for joint in joints], dim=1)

    def put(joints: list[int], new: Rotations, chosen: Tensor) -> None:
        for joint, rotation in zip(joints, new.where(chosen[:, None, None, None], of(joints)).unbind(1), strict=True):
            by_joint[joint] = rotation

    for shift, group in enumerate(_GROUPS, start=1):
        put(group, of(group).roll(shift, dims=0), draws.uniform() < config.mixed)

    # Both limbs often do the same thing, so half of the time they share their angles.
    arms, legs = _paired(draws, 4), _paired(draws, 5)
    seated = draws.uniform() < config.legs
    lean = torch.where(seated, draws.between(-0.5, 0.6), 0.0)
    facing = about_y(heading(by_joint[0]))
    put([0], (facing @ _turn("x", lean))[:, None], seated)
    both = draws.uniform() < config.arms / 2 + 0.2 * seated
    for side, sign in enumerate((1, -1)):
        put(_ARMS[side][:3], _random_arm(arms[:, side], sign), both | (draws.uniform() < config.arms / 2))
        put(_LEGS[side], _random_leg(legs[:, side], sign), seated)

    deviations = jitter_deviations().to(rotations) if deviations is None else deviations
    strength = (draws.uniform(1, 1) < config.jittered) * draws.uniform(1, 1)
    rotations = torch.stack(by_joint, dim=1) @ from_rotvec(strength * deviations * draws.normal(len(BODY_JOINTS), 3))

    direction, angle = draws.between(0, 2 * math.pi), draws.between(0.2, 1.7)
    fall = from_rotvec(angle[:, None] * torch.stack([direction.cos(), torch.zeros_like(angle), direction.sin()], -1))
    leans = draws.uniform() < config.leaning
    rotations[:, 0] = (fall @ rotations[:, 0]).where(leans[:, None, None], rotations[:, 0])
    return rotations


def _paired(draws: Draws, count: int) -> Float[Tensor, "batch 2 count"]:
    """Uniform numbers for the left and the right limb."""
    own, shared = draws.uniform(2, count), draws.uniform(1, count)
    return own.where(draws.uniform(1, 1) < 0.5, torch.lerp(shared, own, 0.15))


def _random_arm(shares: Float[Tensor, "batch 4"], sign: int) -> Rotations:
    """Collar, shoulder and elbow."""
    raised, forward, twist, bend = shares.unbind(-1)
    lift, swing = -1.4 + 2.7 * raised.pow(1.4), -0.4 + 2.1 * forward
    collar = _turn("z", sign * 0.3 * lift.clamp_min(0))
    # The higher the arm, the farther it turns outwards, so that a bent forearm points up.
    roll = _turn("x", 1.6 * (twist - 0.5) - 0.5 * lift.clamp_min(-0.6))
    shoulder = collar.mT @ _turn("y", -sign * swing * lift.cos().sqrt()) @ _turn("z", sign * lift) @ roll
    return torch.stack([collar, shoulder, _turn("y", -sign * 2.4 * bend)], dim=1)


def _random_leg(shares: Float[Tensor, "batch 5"], sign: int) -> Rotations:
    """Hip, knee and ankle."""
    raised, spread, twist, bend, point = shares.unbind(-1)
    flexion, outward = -0.3 + 2.3 * raised.sqrt(), -0.15 + 0.9 * spread.square()
    hip = _turn("x", -flexion) @ _turn("z", sign * outward) @ _turn("y", sign * (0.6 * (twist - 0.5) + twist * outward))
    return torch.stack([hip, _turn("x", 2.4 * bend.pow(0.8)), _turn("x", point - 0.4)], dim=1)


def _turn(axis: Literal["x", "y", "z"], angle: Float[Tensor, " batch"]) -> Float[Tensor, "batch 3 3"]:
    """A turn about X or Z is one about Y with the axes renamed."""
    shift = "xyz".index(axis) - 1
    return about_y(angle).roll((shift, shift), dims=(-2, -1)) if shift else about_y(angle)
