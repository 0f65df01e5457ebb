"""The 2D keypoint problem: pose, shape and a weak-perspective camera from whichever keypoints were seen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.methods.fitter.keypoints.weak_perspective import (
    CAMERA,
    JOINTS,
    KeypointCrop,
    Projection,
    Unknowns,
    WeakPerspective,
)
from lightning_fit.methods.fitter.losses import BodyLosses, LossConfig
from lightning_fit.methods.fitter.task import Flat, Parameters, Residuals, Task

NAMES = LAYOUTS["body25b"]
"""What the networks read. Other layouts are subsets of these, plus midpoints and details of the hands and face."""

# Pairs of points, with the length in metres that scales their offset. Foreshortening is the main cue to depth.
_SIDED = (
    *(("shoulder", "elbow", 0.3), ("elbow", "wrist", 0.3), ("shoulder", "hip", 0.5), ("shoulder", "ear", 0.2)),
    *(("hip", "knee", 0.4), ("knee", "ankle", 0.4), ("heel", "big_toe", 0.2), ("ankle", "heel", 0.1)),
    *(("big_toe", "small_toe", 0.1), ("eye", "ear", 0.1)),
)
LINKS = (
    *((f"{side}_{a}", f"{side}_{b}", length) for a, b, length in _SIDED for side in ("left", "right")),
    *((f"left_{part}", f"right_{part}", 0.2) for part in ("shoulder", "hip", "ear")),
    *(("nose", f"{side}_{part}", 0.1) for part in ("eye", "ear") for side in ("left", "right")),
    ("upper_neck", "head_top", 0.2),
)


@dataclass
class KeypointLossConfig(LossConfig):
    joints: float = 0.0
    """Distance of the joints and keypoints, after the camera's scale and shift. One view cannot tell a person's size,
    and this term does not ask for it."""
    orientations: float = 0.0
    """Like `transform` without its positions. With the paper's four body terms at zero, no mesh is posed."""
    betas: float = 0.0
    tilt: float = 10.0


def by_name(
    points: Float[Tensor, "batch given n"], confidence: Float[Tensor, "batch given"], names: Sequence[str]
) -> tuple[Float[Tensor, "batch points n"], Float[Tensor, "batch points"]]:
    """From any layout to that of `NAMES`. A point that the layout lacks is zero, as is its confidence."""
    if names is NAMES:
        return points, confidence
    columns = [names.index(name) if name in names else len(names) for name in NAMES]
    return pad(points, (0, 0, 0, 1))[:, columns], pad(confidence, (0, 1))[:, columns]


class KeypointObservation(NamedTuple):
    """The points of `NAMES` in their crop. Missing ones are zero."""

    points: Float[Tensor, "batch points 2"]
    confidence: Float[Tensor, "batch points"]
    crop: KeypointCrop

    @staticmethod
    def of(
        pixels: Float[Tensor, "batch given 2"], confidence: Float[Tensor, "batch given"], names: Sequence[str]
    ) -> "KeypointObservation":
        """From points in any layout, matched by name."""
        pixels, confidence = by_name(pixels, confidence, names)
        crop = KeypointCrop.around(pixels, confidence)
        return KeypointObservation(crop.from_pixels(pixels).where(confidence[..., None] > 0, 0.0), confidence, crop)

    def at(self, rows: slice) -> "KeypointObservation":
        return KeypointObservation(
            self.points[rows], self.confidence[rows], KeypointCrop(*(part[rows] for part in self.crop))
        )


class KeypointTask(Task[KeypointObservation]):
    """The truth for `losses` is a `Parameters` too."""

    links: Int[Tensor, "2 links"]
    lengths: Float[Tensor, "links 1"]

    def __init__(self, body: BodyModel, betas: int, weights: KeypointLossConfig) -> None:
        super().__init__()
        self.body, self.weights = body, weights
        self.camera = WeakPerspective(body, NAMES)
        needs_body = weights.mesh or weights.edge or weights.transform or weights.rotation
        self.body_losses = BodyLosses(body, weights) if needs_body else None
        self.joints, self.extras = JOINTS, CAMERA + betas
        self.num_features, self.num_residuals = 3 * len(NAMES) + 3 * len(LINKS), 2 * len(NAMES)
        links = torch.tensor([[NAMES.index(a), NAMES.index(b)] for a, b, _ in LINKS])
        self.register_buffer("links", links.T.contiguous(), persistent=False)
        self.register_buffer("lengths", torch.tensor([[length] for *_, length in LINKS]), persistent=False)

    def encode(self, observation: KeypointObservation) -> Float[Tensor, "batch features"]:
        points, confidence, _ = observation
        start, end = self.links
        both_seen = (confidence[:, start] * confidence[:, end] > 0)[..., None]
        offsets = ((points[:, end] - points[:, start]) / self.lengths * both_seen).asinh()
        return torch.cat([2 * points.flatten(1), confidence, offsets.flatten(1), offsets.norm(dim=-1)], dim=-1)

    def residuals(self, parameters: Parameters, observation: KeypointObservation) -> Residuals:
        return _weighted(self.camera(parameters).points(), observation)

    def linearise(
        self, parameters: Parameters, observation: KeypointObservation
    ) -> tuple[Residuals, Float[Tensor, "batch residuals freedoms"]]:
        projection = self.camera(parameters)
        jacobian = projection.jacobian(observation.confidence)
        return _weighted(projection.points(), observation), jacobian.flatten(1, 2)

    def gradient(self, parameters: Parameters, observation: KeypointObservation) -> tuple[Residuals, Flat]:
        projection = self.camera(parameters)
        residuals = _weighted(projection.points(), observation)
        pulls = residuals.unflatten(1, (-1, 2)) * observation.confidence[..., None]
        return residuals, parameters.lift(projection.gradient(pulls))

    def pose(self, parameters: Parameters) -> PosedBody:
        """The whole body in the view frame."""
        posed = self.body.pose(parameters.rotations, betas=Unknowns.of(parameters).betas)
        return replace(posed, joints=posed.joints - posed.joints[..., :1, :])

    def losses(self, iterates: Parameters, truth: Parameters) -> dict[str, Float[Tensor, ""]]:
        fitted, actual, weights = self.camera(iterates), self.camera(truth), self.weights
        found, true = fitted.unknowns, actual.unknowns
        distance = (_in_crop(fitted) - _in_crop(actual)).norm(dim=-1) / true.log_scale.exp()
        camera = torch.cat(
            [(found.shift - true.shift) / true.log_scale.exp(), found.log_scale - true.log_scale], dim=-1
        )
        terms = {
            "joints": weights.joints * distance.mean(),
            "orientations": weights.orientations * (fitted.posed.orientations - actual.posed.orientations).abs().mean(),
            "betas": weights.betas * (found.betas - true.betas[..., : found.betas.shape[-1]]).square().mean(),
            "camera": weights.translation * camera.abs().mean(),
            "tilt": weights.tilt * (found.tilt - true.tilt).abs().mean(),
        }
        terms = {name: len(iterates.vector) * term for name, term in terms.items()}
        if self.body_losses is not None:
            terms |= self.body_losses(self.pose(iterates), self.pose(truth))
            del terms["translation"]  # the pelvis is at the origin, and the camera stands in for it
        return terms


def _in_crop(projection: Projection) -> Float[Tensor, "*batch points 3"]:
    """Joints and keypoints in crop units, with their depth about its mean."""
    points = torch.cat([projection.posed.joints, projection.posed.sites], dim=-2)
    depth = projection.unknowns.log_scale.exp() * (points[..., 2] - points[..., 2].mean(-1, keepdim=True))
    return torch.cat([projection.unknowns.project(points), depth[..., None]], dim=-1)


def _weighted(points: Float[Tensor, "batch points 2"], observation: KeypointObservation) -> Residuals:
    return ((points - observation.points) * observation.confidence[..., None]).flatten(1)
