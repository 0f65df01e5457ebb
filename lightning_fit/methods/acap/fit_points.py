"""Fits to sparse points: 3D markers, and 2D joints (Eq. 16). Absent points are NaN."""

from dataclasses import replace

import roma
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.geometry.rotations import about_y
from lightning_fit.methods.acap.embedding import Embedding
from lightning_fit.methods.acap.optimise import MeshDecoder, MeshPlacement, Term, optimise
from lightning_fit.methods.acap.terms import BendingPrior, CodePrior, PointTerm, Regressor, ReprojectionTerm
from lightning_fit.solvers.robust import Cauchy, GemanMcClure

SMOOTHNESS = 30.0
"""On the squared change of the pose code between neighbouring frames."""

_MARKER_NOISE = 0.008  # metres; a marker is placed only roughly where the model has it
_PIXELS_PER_METRE = 230.0  # about Human3.6M's, for which the paper chose the weights of Eq. 16
_HEADINGS = 4


@torch.no_grad()
def place_on_landmarks(
    model: MeshDecoder, prior: Term, regressor: Regressor, points: Float[Tensor, "frames points 3"], noise: float
) -> tuple[MeshPlacement, PointTerm]:
    """Each frame by itself, rigidly and then with a weakening prior. Also gives the last data term."""
    present = points.isfinite().all(dim=-1).float()
    term = PointTerm(points.nan_to_num(), present, regressor)
    codes = points.new_zeros(len(points), model.size)
    rest = term.points(model.decode(codes[:1])).expand_as(points)
    placement = MeshPlacement(codes, *roma.rigid_points_registration(rest, term.targets, present + 1e-6))
    for loosening in (6, 2):
        term = replace(term, weights=present / (loosening * noise) ** 2)
        placement = optimise(model, [term, prior], placement, 20)
    return placement, replace(term, weights=present / noise**2, loss=Cauchy(5 * noise))


def fit_markers(
    model: Embedding, regressor: Regressor, points: Float[Tensor, "frames points 3"], smoothing: float = 1.0
) -> MeshPlacement:
    """With any `smoothing` the frames are a sequence, with one shape; at zero they are unrelated."""
    prior = CodePrior.learned(model)
    placement, term = place_on_landmarks(model, prior, regressor, points, _MARKER_NOISE)
    return optimise(model, [term, prior], placement, 30, shared_shape=smoothing > 0, smoothness=SMOOTHNESS * smoothing)


@torch.no_grad()
def fit_joints(
    model: Embedding,
    regressor: Regressor,
    pixels: Float[Tensor, "frames points 2"],
    confidence: Float[Tensor, "frames points"],
    focal: Float[Tensor, " 2"],
    centre: Float[Tensor, " 2"],
    smoothing: float = 0.0,
) -> MeshPlacement:
    """Eq. 16, in the camera's frame. The fit starts facing several ways and keeps the best."""
    confidence, pixels = confidence.clamp(0, 1) * pixels.isfinite().all(dim=-1), pixels.nan_to_num()
    rest = regressor @ model.decode(pixels.new_zeros(1, model.size))[0]
    rays = (pixels - centre) / focal
    (middle, spread), (rest_middle, rest_spread) = _moments(rays, confidence), _moments(rest[None], confidence)
    depth = rest_spread / spread.clamp_min(1e-6)
    zoom = focal.mean() / depth.median() / _PIXELS_PER_METRE
    term = ReprojectionTerm(
        pixels,
        55 * confidence.square() / zoom**2,
        regressor,
        focal,
        centre,
        GemanMcClure(100 * zoom),
        float(zoom) * _PIXELS_PER_METRE,
    )
    priors: list[Term] = [CodePrior.learned(model, shape=5, pose=10), BendingPrior(model, 400)]

    frames = torch.arange(len(pixels), device=pixels.device)
    position = torch.cat([middle, torch.ones_like(middle[:, :1])], dim=1) * depth[:, None]
    candidates, energies = [], []
    for turn in about_y(torch.arange(_HEADINGS).to(pixels) * 2 * torch.pi / _HEADINGS):
        rotation = pixels.new_tensor([[1], [-1], [-1]]) * turn  # the camera's y points down
        placement = MeshPlacement(
            pixels.new_zeros(len(pixels), model.size),
            rotation.expand(len(pixels), 3, 3),
            position - rest_middle @ rotation.T,
        )
        for share in (1e-4, 3e-3):
            terms = [replace(term, weights=share * term.weights), *priors]
            placement = optimise(model, terms, placement, 15)
        candidates.append(placement)
        vertices = placement.vertices(model)
        energies.append(torch.stack([each(vertices, placement.codes, frames) for each in terms]).sum(dim=0))
    best = torch.stack(energies).argmin(dim=0)
    placement = MeshPlacement(*(torch.stack(values)[best, frames] for values in zip(*candidates, strict=True)))
    return optimise(
        model, [term, *priors], placement, 40, shared_shape=smoothing > 0, smoothness=10 * SMOOTHNESS * smoothing
    )


def _moments(
    points: Float[Tensor, "#frames points axes"], weights: Float[Tensor, "frames points"]
) -> tuple[Float[Tensor, "frames axes"], Float[Tensor, " frames"]]:
    """The weighted mean, and the root mean square distance from it."""
    shares = (weights / weights.sum(dim=1, keepdim=True))[..., None]
    mean = (shares * points).sum(dim=1)
    return mean, (shares * (points - mean[:, None]).square()).sum(dim=(1, 2)).sqrt()
