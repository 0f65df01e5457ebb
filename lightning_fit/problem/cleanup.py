"""Contacts and a floor for motion that came from elsewhere."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.settings import Changes, configured
from lightning_fit.problem.config import ContactConfig, FitConfig, PriorConfig, SmoothnessConfig
from lightning_fit.problem.contact import feet, find_contacts, foot_points
from lightning_fit.problem.observations.points import Points3D
from lightning_fit.problem.placement import stand
from lightning_fit.problem.priors import NearEstimate, is_whole
from lightning_fit.problem.sequence import fit_sequence
from lightning_fit.problem.sites import bone_sites
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import Posed
from lightning_fit.solvers.smoothing import ACCELERATION, Coupled

_UNBOUNDED = 1e6
CLEANING = FitConfig(
    prior=PriorConfig(pose=0, joint_limits=0, intersection=0),
    motion=SmoothnessConfig(_UNBOUNDED, _UNBOUNDED, _UNBOUNDED, _UNBOUNDED, _UNBOUNDED, limb_acceleration=0),
    contact=ContactConfig(search=1.5),
    outlier=_UNBOUNDED,
    betas=0,
    estimate_noise=False,
)
"""The motion itself is the only prior, and is not smoothed."""

_JOINT_SIGMA, _ANGLE_SIGMA, _TOE_SIGMA = 0.04, 0.1, 0.5
_CORRECTION_ACCELERATION = 3.0
"""Metres a second squared."""


def motion_contacts(motion: Motion, body: BodyModel) -> Bool[np.ndarray, "frames 4"]:
    """Which heels and toes are planted in a motion with Y up: its own `contacts`, or else those that it shows."""
    if motion.contacts is not None:
        return motion.contacts
    points = foot_points(body, BodyState.of_motion(body, motion))
    heights = stand(motion, body).points(points)[..., 1] - feet(body).clearance.numpy(force=True)
    return find_contacts(points, heights, np.array([0.0, 1, 0]), motion.fps, ContactConfig()).planted


def clean(motion: Motion, body: BodyModel, config: FitConfig | Changes = None) -> Motion:
    """The nearest motion whose planted feet stay still, and which stands on the floor and never passes through it.

    Args:
        motion: One person's, with Y up.
        body: The body that it moves.
        config: Changes to the weights of `CLEANING`.
    """
    if not is_whole(body) or motion.betas.ndim > 1:
        raise InputError("Only the motion of one whole body can be cleaned: it needs feet, and one shape.")
    start, sites = BodyState.of_motion(body, motion), bone_sites(body, BODY_JOINTS)
    runs = torch.arange(start.frames).split(2048)
    joints = torch.cat([sites.positions(start.take(run).pose(body)) for run in runs])
    sigmas = torch.tensor([_TOE_SIGMA if name.endswith("foot") else _ANGLE_SIGMA for name in BODY_JOINTS])
    terms = Points3D(joints, sites.patches[0].points, _JOINT_SIGMA), NearEstimate(start, sigmas), _Gradual(joints)
    fit = fit_sequence(
        body, terms, fps=motion.fps, start=start, config=configured(CLEANING, config), contacts=motion.contacts
    )
    poses = fit.motion.poses[:, : motion.poses.shape[1]]
    return replace(motion, poses=poses, translation=fit.motion.translation, contacts=fit.contacts)


@dataclass(frozen=True, eq=False)
class _Gradual:
    """The correction is smooth, so that a foot does not snap into place and the motion keeps its detail."""

    joints: Float[Tensor, "frames joints 3"]

    def __call__(self, posed: Posed) -> Iterator[Coupled]:
        sites = bone_sites(posed.body, BODY_JOINTS)
        moves = posed.points(sites) - self.joints[posed.frames]
        weights = (posed.fps**2 / _CORRECTION_ACCELERATION) ** 2 * posed.linked(len(ACCELERATION))
        yield Coupled(moves, lambda: posed.jacobian(sites), ACCELERATION, weights)
