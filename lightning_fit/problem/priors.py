"""What is believed of any body before it is observed.

Each term is a sum of squares in standard deviations, which is twice a negative log-likelihood. Frames repeat each
other's errors, so the priors on what they share count once in every frame.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints, random_hands
from lightning_fit.bodies.joint_limits import beyond_limits
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.priors import PRIOR_JOINTS, GmmPrior, load_gmm, log_jacobian
from lightning_fit.bodies.stature import height_line
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.problem.sites import bone_sites, per_body
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import Posed
from lightning_fit.solvers.linear import matvec
from lightning_fit.solvers.robust import Cauchy
from lightning_fit.solvers.smoothing import ACCELERATION, Coupled
from lightning_fit.solvers.terms import Assembled, Block, Residuals, Ridge, Term

_BLEND_SHAPE_SIGMA, _BEYOND_RANGE_SIGMA = 0.2, 0.02
_SMALL_JOINT_SIGMA = 0.15  # radians, for the eyes and the jaw
_LIMIT_SIGMA = 0.03  # radians
_HEIGHT_SIGMA = 0.002  # metres
_HAND_SAMPLES, _HAND_COMPONENTS = 3000, 6
_COMPONENT_SCALE = 5.0
"""Principal components of expression vary this many times as much as blend shapes do."""


def is_whole(body: BodyModel) -> bool:
    """Whether it has a trunk and four limbs, as opposed to a head or a hand alone."""
    return body.joint_names[: len(BODY_JOINTS)] == BODY_JOINTS


@per_body
def pose_mixture(body: BodyModel, blur: float, source: str = "cmu") -> GmmPrior:
    return load_gmm(source, blur).to(body.joint_template)


def typical_poses(body: BodyModel, blur: float) -> Float[Tensor, "components 22 3 3"]:
    """The centres of the mixture of poses, with the root at rest."""
    means = pose_mixture(body, blur).means
    return from_rotvec(torch.nn.functional.pad(means, (3, 0)).unflatten(-1, (-1, 3)))


def pose_prior(posed: Posed) -> Iterator[Term]:
    """Gaussian mixtures on the body's joints and on each hand's, and a ridge on the eyes and the jaw."""
    body, weights = posed.body, posed.config.prior
    mixtures = []
    if is_whole(body):
        mixtures.append((pose_mixture(body, weights.pose_blur, weights.poses), PRIOR_JOINTS, weights.pose))
    if (fingers := finger_joints(body)) and fingers.start in posed.free.joints:
        middle = (fingers.start + fingers.stop) // 2
        hands = slice(fingers.start, middle), slice(middle, fingers.stop)
        mixtures += [(_hand_mixture(body, side, weights.hand_blur), hands[side], weights.hands) for side in range(2)]
    others = set(posed.free.joints) - {0}
    for mixture, joints, weight in mixtures:
        others -= set(members := range(joints.start, joints.stop))
        if weight:
            values, jacobian = mixture.least_squares(posed.state.rotations[:, joints])
            # Across a gap the motion should be carried on, not pulled to the average pose.
            yield _on_joints(posed, members, values, jacobian, weight * posed.observed)
    for joint in sorted(others):
        turn = to_rotvec(posed.state.rotations[:, joint])
        yield Ridge(turn, _SMALL_JOINT_SIGMA**-2, posed.free.turns([joint])[0])


def joint_limits(posed: Posed) -> Iterator[Term]:
    if not (posed.config.prior.joint_limits and is_whole(posed.body)):
        return
    poses = to_rotvec(posed.state.rotations[:, PRIOR_JOINTS])
    beyond = beyond_limits(poses) / _LIMIT_SIGMA

    def jacobian() -> Float[Tensor, "frames 63 63"]:
        blocks = log_jacobian(poses) * (beyond != 0)[..., None] / _LIMIT_SIGMA
        return block_diagonal(blocks).flatten(1, 2)

    members = range(PRIOR_JOINTS.start, PRIOR_JOINTS.stop)
    yield _on_joints(posed, members, beyond.flatten(1), jacobian, posed.config.prior.joint_limits)


def shape_prior(posed: Posed) -> Iterator[Term]:
    """Unit Gaussians on the betas and on the face's identity."""
    for name, weight in (("betas", posed.config.prior.shape), ("face_identity", posed.config.prior.face)):
        if columns := posed.free.columns(name):
            yield Ridge(posed.state.fields[name][:, : len(columns)], weight, columns.start)


def expression_prior(posed: Posed) -> Iterator[Term]:
    """A neutral face is likeliest, and blend shapes stay between 0 and 1."""
    if not (columns := posed.free.columns("expression")):
        return
    values, weight = posed.state.expression[:, : len(columns)], posed.config.prior.expression
    yield Ridge(values, weight / (_BLEND_SHAPE_SIGMA * expression_scale(posed.body)) ** 2, columns.start)
    if posed.body.data.expression_names:
        beyond = values - values.clamp(0, 1)
        yield Ridge(beyond, (beyond != 0) / _BEYOND_RANGE_SIGMA**2, columns.start)


def expression_scale(body: BodyModel) -> float:
    """How much the body's expression coefficients vary, against blend shapes."""
    return 1.0 if body.data.expression_names else _COMPONENT_SCALE


def limb_smoothness(posed: Posed) -> Iterator[Coupled]:
    """Joints accelerate little in the world, but for impacts. Smooth angles alone still let a long limb's end shake."""
    usual = posed.config.motion.limb_acceleration
    if not (posed.stage.sequential and usual and is_whole(posed.body)):
        return
    sigma, sites = usual / posed.fps**2, bone_sites(posed.body, BODY_JOINTS)
    weights = posed.config.smoothing / sigma**2 * posed.linked(len(ACCELERATION))
    joints = posed.skeleton.joints[:, : len(BODY_JOINTS)]
    yield Coupled(joints, lambda: posed.jacobian(sites), ACCELERATION, weights, Cauchy(2 * sigma))


@dataclass(frozen=True)
class KnownHeight:
    """The person's standing height in metres."""

    height: float

    def __call__(self, posed: Posed) -> Iterator[Term]:
        if columns := posed.free.columns("betas"):
            mean, slope = _height_line(posed.body)
            error = (mean + posed.state.betas @ slope - self.height)[:, None, None] / _HEIGHT_SIGMA
            rates = (slope[: len(columns)] / _HEIGHT_SIGMA).expand(len(error), 1, 1, -1)
            yield Residuals(error, lambda: rates, start=columns.start)


@dataclass(frozen=True, eq=False)
class NearEstimate:
    """Stay near another estimate of the whole recording, such as a network's.

    Args:
        estimate: A row for each frame.
        joints: Standard deviations in radians: one, or one for each of the leading joints and perhaps each of its axes.
            The joints after those are not held.
        translation: The standard deviation in metres.
        expression: That of a blend shape.
        weights: How far each frame's estimate is trusted.
    """

    estimate: BodyState
    joints: Float[Tensor, "leading_joints #3"] | float = 0.1
    translation: float = torch.inf
    expression: float = torch.inf
    weights: Float[Tensor, " frames"] | None = None

    def __call__(self, posed: Posed) -> Iterator[Term]:
        rows, like = posed.frames.to(self.estimate.translation.device), posed.state.translation
        joints = like.new_zeros(posed.body.num_joints, 3)
        if isinstance(self.joints, Tensor):
            joints[: len(self.joints)] = self.joints.to(like).view(len(self.joints), -1) ** -2
        else:
            joints += self.joints**-2
        mimic = self.expression * expression_scale(posed.body)
        weights = posed.free.spread(self.translation**-2, joints, mimic**-2)
        if self.weights is not None:
            weights = weights * self.weights[rows, None]
        yield Ridge(posed.free.step_between(self.estimate.take(rows), posed.state), weights)


def block_diagonal(blocks: Float[Tensor, "frames groups rows 3"]) -> Float[Tensor, "frames groups rows columns"]:
    """The Jacobian of residuals that each depend on their own group's three columns."""
    return (blocks[..., None, :] * torch.eye(blocks.shape[1]).to(blocks)[:, None, :, None]).flatten(-2)


def _on_joints(
    posed: Posed,
    joints: Sequence[int],
    values: Float[Tensor, "frames rows"],
    jacobian: Callable[[], Float[Tensor, "frames rows turns"]],
    weights: Float[Tensor, " frames"] | float,
) -> Assembled:
    """Residuals of some joints' rotations, of which the stage may hold a few."""
    weight = torch.as_tensor(weights).to(values).expand(len(values))

    def blocks() -> Iterator[Block]:
        if not (columns := posed.free.turns(joints)) or not values.any():
            return
        rates = jacobian()
        if len(columns) < rates.shape[-1]:
            rates = rates[
                ..., [3 * n + axis for n, j in enumerate(joints) if j in posed.free.joints for axis in range(3)]
            ]
        weighted = weight[:, None, None] * rates.mT
        yield Block(posed.indices(columns), weighted @ rates, matvec(weighted, values))

    return Assembled(weight * values.square().sum(-1), blocks)


_height_line = per_body(height_line)


@per_body
def _hand_mixture(body: BodyModel, side: int, blur: float) -> GmmPrior:
    weights, means, covariances = map(torch.tensor, _hand_clusters(side))
    return GmmPrior(weights, means, covariances, blur).to(body.joint_template)


@cache
def _hand_clusters(side: int) -> tuple[Float[np.ndarray, "components ..."], ...]:
    """Weights, means and covariances. Wood et al. fit them to MANO's registrations, which may not be redistributed."""
    from scipy.cluster.vq import kmeans2  # few fits have fingers

    hands = random_hands(np.random.default_rng(0), np.zeros((_HAND_SAMPLES, 1)))
    poses = hands.reshape(_HAND_SAMPLES, 2, -1)[:, side].astype(np.float64)
    means, labels = kmeans2(poses, poses[:_HAND_COMPONENTS], minit="matrix")
    covariances = [np.cov(poses[labels == label].T) for label in range(_HAND_COMPONENTS)]
    return np.bincount(labels) / _HAND_SAMPLES, means, np.stack(covariances)
