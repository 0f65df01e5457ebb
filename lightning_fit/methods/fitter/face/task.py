"""Fitting a head to 2D landmarks seen through a calibrated camera (Eq. 5).

Everything is in the camera's frame, with Y up and the camera looking along -Z. Landmarks arrive as rays, so the task
knows nothing of focal lengths.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from lightning_fit.bodies.head import LANDMARKS, Head
from lightning_fit.bodies.jacobians import pose_jacobian, rest_jacobian, shape_jacobian
from lightning_fit.bodies.model import PosedBody
from lightning_fit.datasets.faces import FOCAL, TO_OPENCV
from lightning_fit.geometry.cameras import project, projection_jacobian
from lightning_fit.geometry.rotations import from_6d, rotate, to_6d
from lightning_fit.methods.fitter.losses import BodyLosses, LossConfig
from lightning_fit.methods.fitter.task import Parameters, Residuals, Task
from lightning_fit.problem import BodyState

UNIT = 0.1
"""Metres in one unit of translation, which then moves the landmarks about as far as a radian does."""
TYPICAL_DISTANCE = 0.6
_GAIN = TYPICAL_DISTANCE / (UNIT * len(LANDMARKS) ** 0.5)
"""Scales the residuals so that the data term's curvature in rotation and translation is about 1."""
PIXEL = _GAIN / FOCAL
"""The residual of an error of one pixel in the data set's camera."""


@dataclass
class FaceLossConfig(LossConfig):
    centred: float = 0.0
    """One more term than the paper has: the mesh's error about its own centre, which depth does not swamp."""


class FaceObservation(NamedTuple):
    """The leading landmarks: all 669 for the networks, and any number for a solver."""

    rays: Float[Tensor, "batch points 2"]
    """(pixel - principal point) / focal length."""
    weights: Float[Tensor, "batch points"]


class FaceTask(Task[FaceObservation]):
    """Parameters: the head's rotations; then translation, identity and expression."""

    to_opencv: Float[Tensor, " 3"]
    units: Float[Tensor, " rigid"]
    """Radians or metres in one unit of each turn and of the translation."""

    num_residuals = 2 * len(LANDMARKS)
    num_features = num_residuals + 8
    resolution = 2 * PIXEL

    def __init__(self, head: Head, loss: FaceLossConfig | None = None, points: int = len(LANDMARKS)) -> None:
        super().__init__()
        self.head, self.loss = head, loss or FaceLossConfig()
        self.joints, self.sizes = len(head.joints), (3, head.num_identity, head.num_expression)
        self.extras = sum(self.sizes)
        self.body_losses = BodyLosses(head.model, self.loss)
        self.landmarks = head.model.select(head.model.data.groups["landmarks"][:points])
        # One point for each bone, which no basis moves: its Jacobian is what moving the joints does to that bone.
        self.bones = head.model.select(range(self.joints))
        self.bones.basis.zero_()
        self.bones.weights.copy_(torch.eye(self.joints))
        new = self.landmarks.template.new_tensor
        self.register_buffer("to_opencv", new(TO_OPENCV), persistent=False)
        self.register_buffer("units", new([1.0] * (3 * self.joints) + [UNIT] * 3), persistent=False)

    def pose(self, parameters: Parameters) -> PosedBody:
        translation, identity, expression = parameters.vector.split(self.sizes, dim=-1)
        return self.head.pose(parameters.rotations, UNIT * translation, identity, expression)

    def state(self, parameters: Parameters) -> BodyState:
        """The same head, as the shared problem names it."""
        translation, identity, expression = parameters.vector.split(self.sizes, dim=-1)
        return BodyState.of(self.head.model, parameters.rotations, UNIT * translation, identity, expression=expression)

    def first_guess(self, observation: FaceObservation) -> Parameters:
        """The mean head, placed in closed form by a scaled orthographic camera that is aimed at the face."""
        return self._place_mean_head(observation)[0]

    def encode(self, observation: FaceObservation) -> Float[Tensor, "batch features"]:
        """How the landmarks depart from the mean head's, and how that head is seen."""
        _, departures, view = self._place_mean_head(observation)
        coverage = observation.weights.mean(dim=-1, keepdim=True)
        return torch.cat([departures.flatten(-2) / 0.003, view, coverage], dim=-1)

    def residuals(self, parameters: Parameters, observation: FaceObservation) -> Residuals:
        return self._compare(self.pose(parameters).points(self.landmarks), observation)

    def linearise(
        self, parameters: Parameters, observation: FaceObservation
    ) -> tuple[Residuals, Float[Tensor, "batch residuals freedoms"]]:
        """Exact. The projection is applied before the bases, so that the large array is written only twice.

        Training differentiates the pose columns, or it would propose turns far beyond where they hold. It takes
        the many shape columns for constants.
        """
        posed, marks, rigid = self.pose(parameters), self.landmarks, 3 * self.joints + 3
        points, flip = posed.points(marks), self.to_opencv
        seen = projection_jacobian(points * flip, flip.new_full((2,), _GAIN)) * flip
        seen = seen * observation.weights[..., None, None]
        with torch.no_grad():
            at_rest = _chain(seen, rest_jacobian(posed, marks)).permute(1, 2, 0, 3).flatten(1, 2)
            jacobian = (at_rest @ pad(marks.basis, (rigid, 0))).view(2 * len(marks), len(points), -1).transpose(0, 1)
            by_bone = (marks.weights[:, None, :, None] * seen[..., None, :]).flatten(-2).flatten(1, 2)
            jacobian.baddbmm_(by_bone, pad(shape_jacobian(posed, self.bones).flatten(1, 2), (rigid, 0)))
        jacobian = jacobian.detach()
        jacobian[..., :rigid] = self.units * _chain(seen, pose_jacobian(posed, marks)).flatten(1, 2)
        return self._compare(points, observation), jacobian

    def losses(self, iterates: Parameters, truth: PosedBody) -> dict[str, Float[Tensor, ""]]:
        posed, surface = self.pose(iterates), self.body_losses.surface
        terms = self.body_losses(posed, truth)
        if self.loss.centred:
            errors = posed.points(surface) - truth.points(surface)
            terms["centred"] = self.loss.centred * (errors - errors.mean(-2, keepdim=True)).abs().sum(0).mean()
        return terms

    def _compare(self, points: Float[Tensor, "batch points 3"], observation: FaceObservation) -> Residuals:
        rays = project(points * self.to_opencv, points.new_ones(2), points.new_zeros(2))
        return (_GAIN * observation.weights[..., None] * (rays - observation.rays)).flatten(-2)

    def _place_mean_head(
        self, observation: FaceObservation
    ) -> tuple[Parameters, Float[Tensor, "batch points 2"], Float[Tensor, "batch 7"]]:
        """The placement; what it leaves unexplained, in metres; and its turn and distance from the aimed camera."""
        weights = normalize(observation.weights, p=1)[..., None]
        rays = pad(observation.rays, (0, 1), value=1.0) * self.to_opencv
        back, identity = -normalize((weights * rays).sum(1)), torch.eye(3, dtype=rays.dtype, device=rays.device)
        right = normalize(torch.linalg.cross(identity[1:2], back))
        camera_from_aimed = torch.stack([right, torch.linalg.cross(back, right), back], dim=-1)
        aimed = rays @ camera_from_aimed
        image = aimed[..., :2] / -aimed[..., 2:]
        image = image - (weights * image).sum(1, keepdim=True)

        centre = (weights * self.landmarks.template).sum(1)
        model = self.landmarks.template - centre[:, None]
        moments = (weights * model).mT
        affine = torch.linalg.solve_ex(moments @ model + 1e-8 * identity, moments @ image).result
        turn = _nearest_rotation(affine.mT + 1e-6 * identity[:2])
        flat = model @ turn.mT[..., :2]
        distance = (weights * flat.square()).sum((1, 2)) / (weights * flat * image).sum((1, 2)).clamp_min(1e-9)
        departures = (image * distance[:, None, None] - flat) * observation.weights[..., None]

        rotations = identity.repeat(len(turn), self.joints, 1, 1)
        rotations[:, 0] = camera_from_aimed @ turn
        translation = -back * distance[:, None] - rotate(rotations[:, 0], centre)
        view = torch.cat([3 * to_6d(turn), 4 * (distance[:, None] / TYPICAL_DISTANCE).log()], dim=-1)
        return Parameters(rotations, pad(translation / UNIT, (0, self.extras - 3))), departures, view


def _nearest_rotation(rows: Float[Tensor, "batch 2 3"]) -> Float[Tensor, "batch 3 3"]:
    """The rotation whose first two rows are nearest to these, in closed form: an SVD would wait for a GPU."""
    first, second = normalize(rows.flatten(1)).chunk(2, dim=1)
    normal = normalize(torch.linalg.cross(first, second))
    first, second = first + torch.linalg.cross(second, normal), second + torch.linalg.cross(normal, first)
    return from_6d(torch.cat([first, second], dim=1)).mT


def _chain(outer: Float[Tensor, "*batch 2 3"], inner: Float[Tensor, "*batch 3 n"]) -> Float[Tensor, "*batch 2 n"]:
    """`outer @ inner`, which is slow on so many tiny matrices."""
    product = outer[..., 0, None] * inner[..., None, 0, :]
    for axis in (1, 2):
        product.addcmul_(outer[..., axis, None], inner[..., None, axis, :])
    return product
