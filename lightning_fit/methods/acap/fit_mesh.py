"""Eq. 15: the codes and rigid motion that best reproduce meshes of the model's own connectivity."""

import roma
import torch

from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.acap.embedding import Embedding
from lightning_fit.methods.acap.optimise import Codes, MeshDecoder, Meshes, MeshPlacement, decode, optimise
from lightning_fit.methods.acap.terms import CodePrior, PointTerm


@torch.no_grad()
def fit_mesh(
    model: Embedding, vertices: Meshes, *, shared_shape: bool = False, weight: float | None = None
) -> MeshPlacement:
    """Starts from the encoder's codes, which the paper avoids because its features were slow to extract."""
    config = model.config.fit
    start = place_like(model, model.encode(vertices), vertices)
    weights = vertices.new_tensor(weight or config.weight).expand(vertices.shape[:2])
    terms = PointTerm(vertices, weights), CodePrior.unit(model)
    return optimise(model, terms, start, config.iterations, shared_shape=shared_shape)


def place_like(model: MeshDecoder, codes: Codes, vertices: Meshes) -> MeshPlacement:
    """The meshes of `codes`, moved rigidly onto `vertices`."""
    with full_precision(vertices):
        return MeshPlacement(codes, *roma.rigid_points_registration(decode(model, codes), vertices))
