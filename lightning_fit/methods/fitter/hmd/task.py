"""Fitting a body of known shape to a headset and two tracked hands (Eq. 4).

Where the wearer stands and which way they face says nothing about their pose. So the fit is made in a frame that
has its origin at the head and turns with it about the vertical, and is moved back to the world afterwards.

Fingertips are compared in their wrist's frame. The Jacobian then falls into one block for the body, 18 x 69, and one
3 x 9 block for each finger.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.keypoints import FINGERTIPS, keypoint_set
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.skeleton import Skeleton
from lightning_fit.geometry.batch_last import cross
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import nearest_about_y, rotate, to_6d
from lightning_fit.methods.fitter.hmd.signals import SITES, TRACKED, Headset, Signals
from lightning_fit.methods.fitter.losses import BodyLosses, LossConfig
from lightning_fit.methods.fitter.task import Flat, Parameters, Residuals, Tangent, Task
from lightning_fit.solvers.linear import three_row_step

RADIAN = 0.2
"""In the data term, an orientation error of one radian weighs as much as this many metres."""
_TYPICAL_MEASUREMENTS = (1.5, 0.88, 0.17, 0.66)


@dataclass
class HmdLossConfig(LossConfig):
    """Two more terms than the paper has, both mean distances."""

    joints: float = 0.0
    """The 22 body joints."""
    sensors: float = 0.0
    """The head and the wrists."""


class HeadFrame(NamedTuple):
    """Where the frame of the fit lies in the world."""

    turn: Float[Tensor, "*batch 3 3"]
    origin: Float[Tensor, "*batch 3"]

    @staticmethod
    def of(signals: Signals) -> "HeadFrame":
        return HeadFrame(nearest_about_y(signals.orientations[..., 0, :, :]), signals.positions[..., 0, :])

    def inverse(self) -> "HeadFrame":
        return HeadFrame(self.turn.mT, -rotate(self.turn.mT, self.origin))

    def move_points(self, points: Float[Tensor, "*batch points 3"]) -> Float[Tensor, "*batch points 3"]:
        return points @ self.turn.mT + self.origin[..., None, :]

    def move_signals(self, signals: Signals) -> Signals:
        orientations = self.turn[..., None, :, :] @ signals.orientations
        return Signals(self.move_points(signals.positions), orientations, signals.visible)

    def move_body(self, parameters: Parameters, pelvis: Float[Tensor, "*batch 3"]) -> Parameters:
        """The same body seen from outside this frame. Its root turns about `pelvis`, the rest position."""
        root, others = parameters.rotations[..., :1, :, :], parameters.rotations[..., 1:, :, :]
        with full_precision(root):
            rotations = torch.cat([self.turn[..., None, :, :] @ root, others], dim=-3)
        return Parameters(rotations, rotate(self.turn, parameters.vector + pelvis) + self.origin - pelvis)


class HmdObservation(NamedTuple):
    """Signals in the head's frame, with the wearer's shape."""

    signals: Signals
    frame: HeadFrame
    offsets: Float[Tensor, "*batch joints_and_sites 3"]
    measurements: Float[Tensor, "*batch 4"]
    tips: Float[Tensor, "*batch 2 5 3"]
    """In their wrist's frame."""
    weights: Float[Tensor, "*batch 16 1"]
    """Of the errors of 3 positions, 3 orientations and 10 fingertips: zero for what is not visible."""
    past: Float[Tensor, "*batch past_features"] | None = None


class HmdJacobian(NamedTuple):
    body: Float[Tensor, "batch 18 69"]
    fingers: Float[Tensor, "3 9 fingers batch"]


class HmdTask(Task[HmdObservation]):
    """Parameters: every joint's rotation, and the translation."""

    knuckles: Int[Tensor, "fingers 3"]
    """The joints of each finger, in the order of the fingertips; none for a body without fingers."""
    blocks: Int[Tensor, " joints_and_sites"]
    """The body's joints, the knuckles and the sites, in the order in which the Jacobian's blocks read them."""
    columns: Int[Tensor, " solved"]
    """The freedoms that the columns of the blocks stand for."""
    reach: Float[Tensor, "joints sites"]
    """1 where a joint changes a site's residual. A fingertip's depends on its own finger alone."""
    typical: Float[Tensor, " 4"]

    extras = 3
    num_residuals = 3 * (len(SITES) + len(TRACKED))

    def __init__(self, body: BodyModel, headset: Headset, loss: HmdLossConfig, past_features: int = 0) -> None:
        super().__init__()
        self.num_features = 6 + 18 + 30 + 12 + 5 + past_features
        self.body, self.headset, self.loss = body, headset, loss
        self.joints = headset.skeleton.num_joints
        self.body_losses = BodyLosses(body, loss)
        self.trunk = Skeleton(body, keypoint_set(body, TRACKED), len(BODY_JOINTS))
        names = [tip.replace("_tip", digit) for tip in FINGERTIPS for digit in "123"]
        knuckles = [body.joint_names.index(name) for name in names if name in body.joint_names]
        triples = torch.tensor([*range(len(BODY_JOINTS)), self.joints, *knuckles])
        self.register_buffer("knuckles", torch.tensor(knuckles, dtype=torch.long).view(-1, 3), persistent=False)
        self.register_buffer("columns", (3 * triples[:, None] + torch.arange(3)).flatten(), persistent=False)
        blocks = [*range(len(BODY_JOINTS)), *knuckles, *range(self.joints, self.joints + len(SITES))]
        self.register_buffer("blocks", torch.tensor(blocks), persistent=False)
        self.register_buffer("typical", torch.tensor(_TYPICAL_MEASUREMENTS), persistent=False)
        reach = headset.skeleton.tree.ancestors[headset.skeleton.carriers].T.clone()
        reach[: len(BODY_JOINTS), len(TRACKED) :] = 0
        self.register_buffer("reach", reach, persistent=False)

    def observe(self, signals: Signals, betas: Float[Tensor, "*#batch betas"]) -> HmdObservation:
        with full_precision(betas):
            frame = HeadFrame.of(signals)
            tracked, tips_seen = signals.visible.split([3, 10], dim=-1)
            weights = torch.cat([tracked, RADIAN * tracked, tips_seen], dim=-1)[..., None]
            tips = signals.positions[..., 3:, :].unflatten(-2, (2, 5)) - signals.positions[..., 1:3, None, :]
            tips = tips @ signals.orientations[..., 1:, :, :]
            shape = self.headset.skeleton.shape(betas), self.headset.measurements(betas)
            return HmdObservation(frame.inverse().move_signals(signals), frame, *shape, tips, weights)

    def to_world(self, parameters: Parameters, observation: HmdObservation) -> Parameters:
        return observation.frame.move_body(parameters, observation.offsets[..., 0, :])

    def from_world(self, parameters: Parameters, observation: HmdObservation) -> Parameters:
        return observation.frame.inverse().move_body(parameters, observation.offsets[..., 0, :])

    def start(self) -> Parameters:
        """At rest, under the head."""
        return super().start()._replace(vector=-self.body.joint_template[BODY_JOINTS.index("head")])

    def encode(self, observation: HmdObservation) -> Float[Tensor, "*batch features"]:
        positions, orientations, visible = observation.signals
        seen = visible.to(positions.dtype)[..., None]
        measurements = observation.measurements.expand(*visible.shape[:-1], -1)
        crouch = observation.frame.origin[..., 1:2] - measurements[..., :1]
        features = [
            (3 * positions[..., 1:3, :] * seen[..., 1:3, :]).flatten(-2),
            (to_6d(orientations) * seen[..., :3, :]).flatten(-2),
            (5 * observation.tips.flatten(-3, -2) * seen[..., 3:, :]).flatten(-2),
            seen[..., 1:, 0],
            8 * crouch,
            4 * (measurements - self.typical),
        ]
        return torch.cat(features if observation.past is None else [*features, observation.past], dim=-1)

    def residuals(self, parameters: Parameters, observation: HmdObservation) -> Residuals:
        orientations, positions = self._pose(parameters, observation)
        return self._compare(orientations, positions[:, self.joints :], observation)

    def linearise(self, parameters: Parameters, observation: HmdObservation) -> tuple[Residuals, HmdJacobian]:
        orientations, positions = self._pose(parameters, observation)
        fingers, weights = len(self.knuckles), observation.weights
        sizes, grid = [len(BODY_JOINTS), 3 * fingers], (fingers, 3)
        trunk, axes = orientations.index_select(2, self.blocks[: sum(sizes)]).split(sizes, dim=2)
        joints, pivots, sites = positions.index_select(1, self.blocks).split([*sizes, len(SITES)], dim=1)
        tracked, tips, _ = sites.split([3, fingers, 10 - fingers], dim=1)

        by_body = self.trunk.jacobian(trunk, joints, tracked, oriented=3, weights=weights[:, :6])
        arms = (tips[:, :, None] - pivots.unflatten(1, grid)) * weights[:, 6 : 6 + fingers].permute(1, 2, 0)
        by_fingers = cross(axes.unflatten(2, grid).movedim(3, 1), arms.transpose(1, 2)[:, :, None])
        jacobian = HmdJacobian(by_body.flatten(1, 2), by_fingers.flatten(1, 2))
        return self._compare(trunk, sites, observation), jacobian

    def solve(self, jacobian: HmdJacobian, residuals: Residuals, damping: Tangent) -> Tangent:
        fingers, width = len(self.knuckles), jacobian.body.shape[-1]
        stiff_body, stiff_fingers = damping.index_select(1, self.columns).split([width, 9 * fingers], dim=1)
        of_body, of_fingers, _ = residuals.split([18, 3 * fingers, 30 - 3 * fingers], dim=1)
        of_fingers, stiff_fingers = of_fingers.unflatten(1, (fingers, 3)), stiff_fingers.unflatten(1, (fingers, 9))
        by_fingers = three_row_step(jacobian.fingers, of_fingers.transpose(0, 2), stiff_fingers.transpose(0, 2))
        steps = [super().solve(jacobian.body, of_body, stiff_body), by_fingers.transpose(0, 2).flatten(1)]
        return residuals.new_zeros(damping.shape).index_copy(1, self.columns, torch.cat(steps, dim=1))

    def gradient(self, parameters: Parameters, observation: HmdObservation) -> tuple[Residuals, Flat]:
        """Each residual pulls on its site like a spring, and a joint's gradient is the moment of the pulls on it."""
        orientations, positions = self._pose(parameters, observation)
        joints, sites = positions.split([self.joints, len(SITES)], dim=1)
        residuals = self._compare(orientations, sites, observation)
        pulls = (residuals.view(-1, 16, 3) * observation.weights).transpose(0, 2)
        tracked, torques, tips = pulls.split([3, 3, 10], dim=1)
        forces, reach = torch.cat([tracked, tips], dim=1), self.reach.expand(3, -1, -1)
        moments = cross(sites, forces)
        moments[:, :3].add_(torques)
        moments = reach.bmm(moments) - cross(joints, reach.bmm(forces))
        turns = (orientations * moments[:, None]).sum(dim=0)
        tangent = torch.cat([part.transpose(0, 2) for part in (turns, tracked.sum(dim=1, keepdim=True))], dim=1)
        return residuals, parameters.lift(tangent.flatten(1))

    def _pose(
        self, parameters: Parameters, observation: HmdObservation
    ) -> tuple[Float[Tensor, "3 3 joints batch"], Float[Tensor, "3 joints_and_sites batch"]]:
        orientations, positions = self.headset.skeleton.tree.chain(parameters.rotations, observation.offsets)
        return orientations, positions + parameters.vector.T[:, None]

    def _compare(
        self,
        orientations: Float[Tensor, "3 3 leading_joints batch"],
        sites: Float[Tensor, "3 sites batch"],
        observation: HmdObservation,
    ) -> Residuals:
        observed, (tracked, tips) = observation.signals, sites.split([3, 10], dim=1)
        frames = orientations.index_select(2, self.trunk.carriers)
        # An orientation's residual is the sine of the angle times the axis. With the angular velocity for its
        # Jacobian, J'r is exactly the gradient of the paper's Frobenius norm.
        twist = cross(observed.orientations.permute(2, 3, 1, 0), frames).sum(dim=1) / 2
        targets = (frames[:, :, 1:, None] * observation.tips.transpose(0, 3)).sum(dim=1) + tracked[:, 1:, None]
        errors = tracked - observed.positions[:, :3].transpose(0, 2), twist, tips - targets.flatten(1, 2)
        return (torch.cat([part.transpose(0, 2) for part in errors], dim=1) * observation.weights).flatten(1)

    def losses(self, iterates: Parameters, truth: PosedBody) -> dict[str, Float[Tensor, ""]]:
        """`truth` is in the head's frame, like the iterates."""
        posed, count = self.body.pose(*iterates, truth.coefficients), len(BODY_JOINTS)
        distances = (posed.joints - truth.joints)[..., :count, :].norm(dim=-1).flatten(0, -2).sum(dim=0)
        samples, sensors = truth.joints.shape[:-2].numel(), distances.index_select(0, self.trunk.carriers)
        return self.body_losses(posed, truth) | {
            "joints": distances.sum() * (self.loss.joints / samples / count),
            "sensors": sensors.sum() * (self.loss.sensors / samples / len(TRACKED)),
        }
