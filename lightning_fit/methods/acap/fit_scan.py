"""Fits to scans and depth frames by point-to-plane ICP from a few landmarks.

With the embedding as the generator this is the paper's scan fitting. With a sparse basis and free
vertices it is the connectivity conversion of Eq. 14, solved by turns in the codes and the vertices.
Lengths here are shares of the template's size, so one schedule serves a body and a head.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.methods.acap.fit_points import place_on_landmarks
from lightning_fit.methods.acap.optimise import (
    Codes,
    MeshDecoder,
    Meshes,
    MeshPlacement,
    Rows,
    Tangents,
    Term,
    optimise,
)
from lightning_fit.methods.acap.terms import Curvature, Energies, Regressor, gram
from lightning_fit.solvers.icp import TANGENTIAL, Matches, Scan, match, relax

_LANDMARK_NOISE = 0.01
_REACHES = (0.08, 0.06, 0.045, 0.035, 0.025, 0.02, 0.015, 0.015)
_STIFFNESSES = (2e-3, 5e-4, 1e-4, 4e-5)
_SURFACE_WEIGHT = 1e4  # on the mean squared distance in units of the reach
_SAMPLES = 3000
_ITERATIONS = 10


class ScanFit(NamedTuple):
    placement: MeshPlacement
    vertices: Meshes
    """The generator's meshes, plus the offsets of free vertices."""


@dataclass(frozen=True)
class SurfaceTerm:
    """E_icp: the squared point-to-plane distances of fixed matches."""

    corners: Int[Tensor, "frames matches 3"]
    barycentric: Float[Tensor, "frames matches 3"]
    points: Float[Tensor, "frames matches 3"]
    normals: Float[Tensor, "frames matches 3"]
    weights: Float[Tensor, "frames matches"]

    @classmethod
    def of(cls, matches: Sequence[Matches], weight: float, like: Tensor) -> "SurfaceTerm":
        corners, *values = (torch.tensor(np.stack(each), device=like.device) for each in zip(*matches, strict=True))
        barycentric, points, normals, weights = (each.to(like) for each in values)
        return cls(corners, barycentric, points, normals, weight * weights)

    def __call__(self, vertices: Meshes, codes: Codes, rows: Rows) -> Energies:
        corners = vertices.gather(1, self.corners[rows].flatten(1)[..., None].expand(-1, -1, 3)).unflatten(1, (-1, 3))
        gaps = (corners * self.barycentric[rows, ..., None]).sum(dim=2) - self.points[rows]
        squared = (gaps * self.normals[rows]).sum(dim=-1).square() + TANGENTIAL * gaps.square().sum(dim=-1)
        return (self.weights[rows] * squared).sum(dim=-1)

    def curvature(self, tangents: Tangents) -> Curvature:
        shares = (self.weights[..., None] * self.barycentric).flatten() / (3 * len(self.weights))
        return gram(tangents, tangents.new_zeros(tangents.shape[1]).index_add(0, self.corners.flatten(), shares))


@torch.no_grad()
def fit_scans(
    model: MeshDecoder,
    prior: Term,
    scans: Sequence[Scan],
    regressor: Regressor,
    landmarks: Float[Tensor, "frames points 3"],
    *,
    free_vertices: bool = False,
    shared_shape: bool = False,
    smoothness: float = 0.0,
) -> ScanFit:
    """Landmarks place the mesh, and the surface outweighs them more and more as the reach of its matches shrinks."""
    template = model.template
    placement, anchors = place_on_landmarks(model, prior, regressor, landmarks, _LANDMARK_NOISE * template.size)
    vertices = placement.vertices(model).cpu().numpy()
    offsets = np.zeros_like(vertices)

    def matches_within(reach: float) -> list[Matches]:
        return [
            match(each, template, scan, reach, _SAMPLES) for each, scan in zip(vertices + offsets, scans, strict=True)
        ]

    stages = [(reach, None) for reach in _REACHES] + [(_REACHES[-1], each) for each in _STIFFNESSES * free_vertices]
    for share, stiffness in stages:
        reach = share * template.size
        # Free vertices ride along while the codes move, which is the same as shifting their targets.
        matches = [
            each._replace(points=each.points - each.sampler(len(offset)) @ offset)
            for each, offset in zip(matches_within(reach), offsets, strict=True)
        ]
        terms = SurfaceTerm.of(matches, _SURFACE_WEIGHT / reach**2, landmarks), anchors, prior
        placement = optimise(model, terms, placement, _ITERATIONS, shared_shape=shared_shape, smoothness=smoothness)
        vertices = placement.vertices(model).cpu().numpy()
        if stiffness is not None:
            for frame, each in enumerate(matches_within(2 * reach)):
                offsets[frame] = relax(vertices[frame], template, each, stiffness)
    return ScanFit(placement, torch.tensor(vertices + offsets).to(landmarks))
