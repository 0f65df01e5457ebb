"""The training losses of Eq. 13 to 18, for any task whose answer is a posed body."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.model import BodyModel, PosedBody


@dataclass
class LossConfig:
    """Weights of mean absolute errors. The defaults are the paper's."""

    mesh: float = 1000.0
    edge: float = 1000.0
    transform: float = 100.0
    rotation: float = 1.0
    translation: float = 100.0
    edges: int | None = 96
    """The mesh terms read this many edges and their ends, spread evenly over the surface. Unset, they read all."""


class BodyLosses(nn.Module):
    """Compares every iterate with the truth, and sums over the iterates (Eq. 13)."""

    ends: Int[Tensor, "2 edges"]

    def __init__(self, body: BodyModel, config: LossConfig, region: Int[np.ndarray, " members"] | None = None) -> None:
        super().__init__()
        self.config = config
        edges = spread_edges(body.data, config.edges, region)
        vertices, ends = np.unique(edges, return_inverse=True)
        self.surface = body.select(vertices)
        self.register_buffer("ends", torch.tensor(ends.reshape(-1, 2).T.copy()), persistent=False)

    def forward(self, iterates: PosedBody, truth: PosedBody) -> dict[str, Float[Tensor, ""]]:
        """`iterates` has one more leading axis than `truth`."""
        weights, count = self.config, len(iterates.joints)
        surface = iterates.points(self.surface) - truth.points(self.surface)
        joints = iterates.joints - truth.joints
        starts, ends = surface.index_select(-2, self.ends.flatten()).chunk(2, dim=-2)

        def term(weight: float, errors: Tensor) -> Float[Tensor, ""]:
            return errors.abs().sum() * (weight * count / errors.numel())

        # Eq. 17 is over 3 x 4 matrices: nine entries of rotation, three of position.
        turns = term(0.75 * weights.transform, iterates.orientations - truth.orientations)
        return {
            "mesh": term(weights.mesh, surface),
            "edge": term(weights.edge, starts - ends),
            "transform": turns + term(0.25 * weights.transform, joints),
            "rotation": term(weights.rotation, iterates.rotations - truth.rotations),
            "translation": term(weights.translation, joints[..., 0, :]),
        }


def spread_edges(
    body: BodyData, count: int | None, region: Int[np.ndarray, " members"] | None = None
) -> Int[np.ndarray, "edges 2"]:
    """Edges far from each other on the template, by farthest-point sampling; all of them if `count` is unset."""
    edges = np.unique(np.sort(body.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)), axis=0)
    if region is not None:
        edges = edges[np.isin(edges, region).all(axis=1)]
    if count is None or count >= len(edges):
        return edges
    middles = body.template[edges].mean(axis=1).T.copy()
    chosen, nearest = [0], np.full(len(edges), np.inf, dtype=middles.dtype)
    while len(chosen) < count:
        nearest = np.minimum(nearest, np.square(middles - middles[:, chosen[-1], None]).sum(axis=0))
        chosen.append(int(nearest.argmax()))
    return edges[chosen]
