"""Pose decoders: where a canonical point of a shape goes under a pose code.

Decoding has two steps. `bind` does all that depends on the shape and the points alone, once; `forward` then gives any
number of poses. A code holds no rigid motion of the whole: each training pose and each fitted frame has its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_6d, to_6d
from lightning_fit.methods.npm.config import PoseConfig
from lightning_fit.methods.npm.layers import Codes, ConditionedMlp, Points, interpolate, lattice
from lightning_fit.methods.npm.parts import Rigid, find_parts, moments, rigid_motions

Rotations = Float[Tensor, "*batch parts 3 3"]

_CHUNK = 128  # poses read at once
_DISCOVERY_POSES = 384
_BLEND = 0.008  # the distance over which a part's first weights fall by a factor e
VARIANCE_FLOOR = 0.02**2
"""Of an entry of a rotation matrix, over the training poses."""


class Bound(NamedTuple):
    """Canonical points of shapes, ready to be posed."""

    shape_code: Codes
    features: Float[Tensor, "batch points features"]


class Flows(NamedTuple):
    """Training poses, with what the frozen shape space knows of them."""

    shape_code: Codes
    anchors: Points
    canonical: Points
    posed: Points


FlowSource = Callable[[Int[Tensor, " batch"]], Flows]


class PoseDecoder(nn.Module):
    size: int

    def initialise(self, flows: FlowSource, codes: Codes, reach: Float[Tensor, "3"]) -> Rigid:
        """Adapt to the training poses, perhaps setting their ``codes``, and return each one's rigid motion."""
        return self.embed(flows, codes)

    def embed(self, flows: FlowSource, codes: Codes) -> Rigid:
        """The same, with the decoder left as it is."""
        batches = map(flows, torch.arange(len(codes)).split(_CHUNK))
        sums = [moments(b.canonical, b.posed, torch.ones_like(b.posed[..., :1])) for b in batches]
        return Rigid(*(values[:, 0] for values in rigid_motions(torch.cat(sums))))

    def bind(self, shape_code: Codes, points: Points, anchors: Points) -> Bound:
        raise NotImplementedError

    def forward(self, bound: Bound, code: Codes) -> Points:
        """The posed points. A single bound shape takes any number of codes."""
        raise NotImplementedError


class MlpPose(PoseDecoder):
    """The paper's decoder, which predicts a flow vector."""

    def __init__(self, config: PoseConfig, shape_size: int) -> None:
        super().__init__()
        self.size = config.size
        self.mlp = ConditionedMlp(config.mlp, shape_size + config.size, 3)

    def bind(self, shape_code: Codes, points: Points, anchors: Points) -> Bound:
        return Bound(shape_code, self.mlp.embed(points))

    def forward(self, bound: Bound, code: Codes) -> Points:
        codes = torch.cat([bound.shape_code.expand(len(code), -1), code], dim=-1)
        return bound.features[..., :3] + self.mlp(codes, bound.features)


class PartPose(PoseDecoder):
    """A learned soft partition of canonical space, whose parts the code rotates.

    Point x goes to ``sum_k w_k(x) (R_k x + t_k)``. The translations are not in the code: they are a learned linear
    function of all the rotations, ``t_k = sum_j R_j a_kj(shape)``, which keeps the parts of any shape together without
    a skeleton. The posed point is therefore ``sum_k R_k b_k``, with levers b that depend on the point and the shape
    alone. The code is the rotations relative to part 0, whitened over the training poses.
    """

    mean: Tensor
    basis: Tensor
    whitening: Tensor

    # What one unit of each parameter is worth, so that a single learning rate suits them all.
    _LOGIT, _OFFSET, _OFFSET_BY_SHAPE = 4.0, 0.005, 0.0005

    def __init__(self, config: PoseConfig, shape_size: int) -> None:
        super().__init__()
        self.parts, self.size = config.parts, 6 * (config.parts - 1)
        self.logits = nn.Parameter(torch.zeros(1, self.parts, *config.cells))
        self.offsets = nn.Parameter(torch.zeros(1 + shape_size, self.parts, 3, self.parts))
        self.register_buffer("mean", to_6d(torch.eye(3)).repeat(self.parts - 1))
        self.register_buffer("basis", torch.eye(self.size))
        self.register_buffer("whitening", torch.eye(self.size))

    def weights(self, anchors: Points) -> Float[Tensor, "batch points parts"]:
        return (self._LOGIT * interpolate(self.logits, anchors)).softmax(-1)

    def bind(self, shape_code: Codes, points: Points, anchors: Points) -> Bound:
        with full_precision(points):
            weights = self.weights(anchors)
            offsets = torch.tensordot(self._regressors(shape_code), self.offsets, dims=1)
            offsets = offsets - offsets.mean(-1, keepdim=True)  # so that turning all parts alike turns the whole
            return Bound(shape_code, levers(weights, points) + weights @ offsets.flatten(2))

    def forward(self, bound: Bound, code: Codes) -> Points:
        with full_precision(code):
            return bound.features @ stacked(self.rotations(code))

    def rotations(self, code: Float[Tensor, "*batch size"]) -> Rotations:
        turns = from_6d((self.mean + code @ self.basis).unflatten(-1, (-1, 6)))
        return torch.cat([torch.eye(3, device=code.device).expand_as(turns[..., :1, :, :]), turns], dim=-3)

    def code(self, rotations: Rotations) -> Float[Tensor, "*batch size"]:
        """The inverse of `rotations`, whatever the rotation of the whole."""
        return (_relative_6d(rotations) - self.mean) @ self.whitening

    def initialise(self, flows: FlowSource, codes: Codes, reach: Float[Tensor, "3"]) -> Rigid:
        """Everything in closed form: the parts by clustering, their motions by Procrustes, the rest by regression."""
        few = flows(torch.linspace(0, len(codes) - 1, min(_DISCOVERY_POSES, len(codes))).long())
        sites, labels = find_parts(few.canonical, few.posed, few.anchors * reach, self.parts)
        away = torch.cdist(lattice(self.logits.shape[2:], reach.device).flatten(0, 2) * reach, sites)
        nearest = away.new_ones(len(away), self.parts).scatter_reduce(1, labels.expand_as(away), away, "amin")
        excess = (nearest - nearest.amin(1, keepdim=True)).clamp_max(20 * _BLEND)
        self.logits.copy_((-excess / _BLEND / self._LOGIT).T.reshape_as(self.logits))

        shape_codes, rotations, translations = self._part_motions(flows, len(codes))
        whole = Rigid(rotations[:, 0], translations[:, 0])
        self._whiten(_relative_6d(rotations))
        codes.copy_(self.code(rotations))
        self._regress_offsets(shape_codes, whole.rotation.mT[:, None] @ rotations, whole.undo(translations))
        return whole

    def embed(self, flows: FlowSource, codes: Codes) -> Rigid:
        _, rotations, translations = self._part_motions(flows, len(codes))
        codes.copy_(self.code(rotations))
        return Rigid(rotations[:, 0], translations[:, 0])

    def _part_motions(self, flows: FlowSource, poses: int) -> tuple[Tensor, ...]:
        """Each pose's shape code, and the rotations and translations of its parts."""
        found = []
        for batch in map(flows, torch.arange(poses).split(_CHUNK)):
            sums = moments(batch.canonical, batch.posed, self.weights(batch.anchors) ** 4)
            found.append((batch.shape_code, *rigid_motions(sums)))
        return tuple(map(torch.cat, zip(*found, strict=True)))

    def _regressors(self, shape_code: Codes) -> Float[Tensor, "batch size_and_one"]:
        return nn.functional.pad(self._OFFSET_BY_SHAPE * shape_code, (1, 0), value=self._OFFSET)

    def _whiten(self, features: Float[Tensor, "poses size"]) -> None:
        self.mean.copy_(features.mean(0))
        centred = features - self.mean
        variance, axes = torch.linalg.eigh(centred.T @ centred / len(centred))
        deviation = (variance.clamp_min(0) + VARIANCE_FLOOR).sqrt()
        self.basis.copy_((axes * deviation).T)
        self.whitening.copy_(axes / deviation)

    def _regress_offsets(self, shape_codes: Codes, rotations: Rotations, translations: Points) -> None:
        """Ridge regression, in double precision on the CPU. The dependence on shape is shrunk the most."""
        regressors = self._regressors(shape_codes).cpu().double()
        centred = stacked(rotations - rotations.mean(1, keepdim=True)).mT.cpu().double()
        unknowns = regressors.shape[1] * centred.shape[2]
        gram, right = regressors.new_zeros(unknowns, unknowns), regressors.new_zeros(unknowns, self.parts)
        for rows in torch.arange(len(centred)).split(8 * _CHUNK):
            design = (regressors[rows, None, :, None] * centred[rows, :, None, :]).reshape(-1, unknowns)
            gram += design.T @ design
            right += design.T @ translations[rows].mT.flatten(0, 1).cpu().double()
        ridge = 1e-2 * regressors.square().sum(0) + 1e-12
        ridge[0] *= 1e-3
        solution = torch.linalg.solve(gram + ridge.repeat_interleave(centred.shape[2]).diag(), right)
        self.offsets.copy_(solution.view(-1, 3, self.parts, self.parts).permute(0, 3, 1, 2))


def levers(
    weights: Float[Tensor, "*batch parts"], vectors: Float[Tensor, "*batch 3"]
) -> Float[Tensor, "*batch axes_by_parts"]:
    """What `stacked` rotations multiply to give the weighted sum of the rotated vectors."""
    return (vectors[..., :, None] * weights[..., None, :]).flatten(-2)


def stacked(rotations: Rotations) -> Float[Tensor, "*batch axes_by_parts 3"]:
    """All first columns, then all second and all third ones, as rows."""
    return rotations.movedim(-1, -3).flatten(-3, -2)


def _relative_6d(rotations: Rotations) -> Float[Tensor, "*batch size"]:
    return to_6d(rotations[..., :1, :, :].mT @ rotations[..., 1:, :, :]).flatten(-2)
