"""The energies that fits of a mesh generator are made of."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.parts import PART_NAMES
from lightning_fit.geometry.cameras import project
from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.acap.embedding import Embedding
from lightning_fit.methods.acap.optimise import Codes, Meshes, Rows, Tangents
from lightning_fit.solvers.robust import RobustLoss

Energies = Float[Tensor, " frames"]
Curvature = Float[Tensor, "parameters parameters"]
Regressor = Float[Tensor, "points vertices"]

_HINGES = [
    (PART_NAMES.index(f"{side}_{upper}"), PART_NAMES.index(f"{side}_{lower}"), forward)
    for upper, lower, forward in (("upper_arm", "forearm", 1.0), ("thigh", "shin", -1.0))
    for side in ("left", "right")
]


def gram(moves: Float[Tensor, "parameters points 3"], weights: Float[Tensor, " points"]) -> Curvature:
    """The curvature of a weighted sum of squared distances."""
    return (moves * weights[:, None]).flatten(1) @ moves.flatten(1).T


@dataclass(frozen=True)
class CodePrior:
    """The squared distance of the codes from a mean, after whitening."""

    mean: Float[Tensor, " codes"]
    whitening: Float[Tensor, "codes codes"]

    @classmethod
    def unit(cls, model: Embedding) -> "CodePrior":
        """The paper's squared norm."""
        mean = model.statistics.mean
        return cls(torch.zeros_like(mean), torch.ones_like(mean).diag())

    @classmethod
    def learned(cls, model: Embedding, shape: float = 1.0, pose: float = 1.0) -> "CodePrior":
        """The distribution of the training codes, which is the better guide where data are sparse."""
        mean = model.statistics.mean
        weights = mean.new_tensor([shape] * model.shape_size + [pose] * (model.size - model.shape_size))
        return cls(mean, weights.sqrt()[:, None] * model.statistics.factor().inverse())

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Energies:
        return ((codes - self.mean) @ self.whitening.T).square().sum(dim=1)

    def curvature(self, tangents: Tangents) -> Curvature:
        return torch.block_diag(self.whitening.T @ self.whitening, tangents.new_zeros(6, 6))


@dataclass(frozen=True)
class SparsePrior:
    """The L1 norm of the codes, rounded off near zero, plus their squares: L1 alone lets a few run wild."""

    weight: float
    rounding: float = 0.1

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Energies:
        return self.weight * ((codes.square() + self.rounding**2).sqrt() + codes.square() / 2).sum(dim=1)

    def curvature(self, tangents: Tangents) -> Curvature:
        return tangents.new_tensor([2 * self.weight] * (len(tangents) - 6) + [0] * 6).diag()


@dataclass(frozen=True)
class PointTerm:
    """Distances from vertices, or from linear combinations of them, to known places."""

    targets: Float[Tensor, "frames points 3"]
    weights: Float[Tensor, "frames points"]
    regressor: Regressor | None = None
    loss: RobustLoss | None = None

    def points(self, vertices: Meshes) -> Float[Tensor, "frames points 3"]:
        return vertices if self.regressor is None else self.regressor @ vertices

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Energies:
        squared = (self.points(vertices) - self.targets[rows]).square().sum(dim=-1)
        return (self.weights[rows] * (squared if self.loss is None else self.loss(squared))).sum(dim=-1)

    def curvature(self, tangents: Tangents) -> Curvature:
        return gram(self.points(tangents), self.weights.mean(dim=0))


@dataclass(frozen=True)
class ReprojectionTerm:
    """The first term of Eq. 16: robust distances in the image, for meshes in the camera's frame."""

    pixels: Float[Tensor, "frames points 2"]
    weights: Float[Tensor, "frames points"]
    regressor: Regressor
    focal: Float[Tensor, " 2"]
    centre: Float[Tensor, " 2"]
    loss: RobustLoss
    pixels_per_metre: float

    def project(self, vertices: Meshes) -> Float[Tensor, "frames points 2"]:
        return project(self.regressor @ vertices, self.focal, self.centre)

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Energies:
        squared = (self.project(vertices) - self.pixels[rows]).square().sum(dim=-1)
        return (self.weights[rows] * self.loss(squared)).sum(dim=-1)

    def curvature(self, tangents: Tangents) -> Curvature:
        moves = (self.regressor @ tangents) * tangents.new_tensor([1, 1, 0.3])  # depth is seen only weakly
        return gram(moves, self.weights.mean(dim=0) * self.pixels_per_metre**2)


class BendingPrior:
    """E_g of Eq. 16: grows exponentially as an elbow or a knee bends the wrong way."""

    def __init__(self, model: Embedding, weight: float) -> None:
        self.model, self.weight = model, weight
        vertices, parts = model.template.vertices, model.template.parts
        self.upper, self.lower, forwards = (list(column) for column in zip(*_HINGES, strict=True))
        centres = [
            np.stack([vertices[parts == part].mean(axis=0) for part in side]) for side in (self.upper, self.lower)
        ]
        self.axes = unit(np.cross(centres[1] - centres[0], np.outer(forwards, [0, 0, 1])))

    def flexion(self, codes: Codes) -> Float[Tensor, "frames 4"]:
        """Radians from the template's elbows and knees, read from the coarse feature; zero for a model without one."""
        coarse = self.model.coarse(codes)
        if coarse is None:
            return codes.new_zeros(len(codes), len(_HINGES))
        turn = from_rotvec(coarse[:, self.upper, :3]).mT @ from_rotvec(coarse[:, self.lower, :3])
        sines = torch.stack([turn[..., j, i] - turn[..., i, j] for i, j in ((1, 2), (2, 0), (0, 1))], dim=-1)
        return torch.atan2((sines * codes.new_tensor(self.axes)).sum(-1), turn.diagonal(dim1=-2, dim2=-1).sum(-1) - 1)

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Energies:
        return self.weight * ((-self.flexion(codes)).exp() - 1).clamp_min(0).square().sum(dim=1)

    def curvature(self, tangents: Tangents) -> Curvature:
        return tangents.new_zeros(len(tangents), len(tangents))
