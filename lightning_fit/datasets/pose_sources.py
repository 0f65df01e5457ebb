"""Where generated meshes get their poses: a motion data set, and poses that go beyond what it recorded."""

from typing import Any, Literal, cast

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.pose_augment import PoseAugmentConfig, augment_poses
from lightning_fit.common.errors import InputError
from lightning_fit.common.hashed_random import Draws
from lightning_fit.datasets.motion.base import MotionData
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec

MotionName = Literal["sampled", "cmu", "amass", "corpus"]
Poses = Float[np.ndarray, "poses joints 3"]

_ARMS = [joint for joint, name in enumerate(BODY_JOINTS) if name.endswith(("collar", "shoulder", "elbow", "wrist"))]
_LEGS = [[BODY_JOINTS.index(f"{side}_{part}") for part in ("hip", "knee", "ankle")] for side in ("left", "right")]
_VARIATIONS = PoseAugmentConfig(arms=0.3, legs=0.6, leaning=0.05)
_STANDING_LEG = 0.25
"""For each leg, the share of varied poses in which it stays as recorded. The other then kicks, steps up or lunges."""


def motion_source(
    name: str, root: str | None, body: BodyModel, batch_size: int, manifest: str | None = None
) -> MotionData:
    """A motion data set whose one training batch supplies all the poses. Its fingers are not meant to be used."""
    from lightning_fit.experiment.registry import DATA_SETS

    kind = DATA_SETS[name]
    keys: dict[str, Any] = {"random_hands": False}
    if name == "corpus":  # retargeting one is slow, so this shares the cache that `data=corpus` has by default
        keys, body = {"manifest": manifest if root else None}, load_body() if body.data.family == "open" else body
    return cast(MotionData, kind(kind.Config(name, root, batch_size=batch_size, **keys), body))


def mix_arms(poses: Poses, share: float, rng: np.random.Generator) -> Poses:
    """Give the first poses the arms of random others, in place, and return those."""
    mixed = poses[: round(share * len(poses))]
    mixed[:, _ARMS] = poses[rng.permutation(len(poses))[: len(mixed)]][:, _ARMS]
    return mixed


def vary_poses(poses: Poses, share: float, rng: np.random.Generator) -> None:
    """Make the last poses sit, kneel, kick, reach and lean, in place."""
    if not 0 <= share <= 1:
        raise InputError(f"data.varied is {share}; it must lie between 0 and 1.")
    if not len(varied := poses[len(poses) - round(share * len(poses)) :]):
        return
    recorded, draws = varied.copy(), Draws(torch.from_numpy(rng.integers(2**31, size=len(varied))))
    varied[:] = to_rotvec(augment_poses(from_rotvec(torch.from_numpy(recorded)), draws, _VARIATIONS)).numpy()
    standing = rng.random(len(varied)) // _STANDING_LEG
    for side, joints in enumerate(_LEGS):
        kept = np.ix_(standing == side, joints)
        varied[kept] = recorded[kept]
