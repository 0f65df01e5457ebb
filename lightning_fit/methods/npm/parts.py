"""Finding the parts that move rigidly, from nothing but flows.

Canonical space is cut into a few hundred small patches. All begin in one part. The part that gains most by it is split
in two, patches go over to whichever part's rigid motions suit them best, and so on until there are enough. Each patch
keeps only the second moments of its points in each pose, so a round costs one small matrix product.
"""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import one_hot, pad

from lightning_fit.methods.npm.layers import Points

Moments = Float[Tensor, "poses groups 7 7"]
"""Sums of the outer products of (canonical point, 1, posed point)."""
Labels = Int[Tensor, " patches"]

_PATCHES = 512
_ROUNDS = 5


class Rigid(NamedTuple):
    """The motion ``x -> rotation @ x + translation``."""

    rotation: Float[Tensor, "*batch 3 3"]
    translation: Float[Tensor, "*batch 3"]

    def apply(self, points: Float[Tensor, "*batch points 3"]) -> Float[Tensor, "*batch points 3"]:
        return points @ self.rotation.mT + self.translation[..., None, :]

    def undo(self, points: Float[Tensor, "*batch points 3"]) -> Float[Tensor, "*batch points 3"]:
        return (points - self.translation[..., None, :]) @ self.rotation


def moments(canonical: Points, posed: Points, weights: Float[Tensor, "poses points groups"]) -> Moments:
    joined = torch.cat([pad(canonical, (0, 1), value=1.0), posed], dim=-1)
    return (weights.mT @ (joined[..., :, None] * joined[..., None, :]).flatten(-2)).unflatten(-1, (7, 7))


def rigid_motions(sums: Moments) -> Rigid:
    """Procrustes for each group. One that has no points in some pose follows the whole shape there."""
    sums = sums + 1e-7 * sums.sum(1, keepdim=True)
    means = sums / sums[..., 3:4, 3:4]
    before, after = means[..., :3, 3], means[..., 4:, 3]
    rotation = roma.special_procrustes(means[..., 4:, :3] - after[..., :, None] * before[..., None, :])
    return Rigid(rotation, after - (rotation * before[..., None, :]).sum(-1))


def find_parts(
    canonical: Points, posed: Points, aligned: Points, count: int
) -> tuple[Float[Tensor, "patches 3"], Labels]:
    """Patch centres among the ``aligned`` points, and each one's part. Part 0 turns least against the others."""
    sites = _spread_out(aligned.flatten(0, 1)[: 16 * _PATCHES], max(_PATCHES, count))
    nearest = (one_hot(torch.cdist(points, sites).argmin(-1), len(sites)).to(sites)[None] for points in aligned)
    sums = torch.cat([moments(x[None], y[None], w) for x, y, w in zip(canonical, posed, nearest, strict=True)])
    labels = torch.zeros(len(sites), dtype=torch.long, device=sites.device)
    for parts in range(1, count):
        labels = _regroup(sums, _split_best(sums, sites, labels, parts), parts + 1)
    rotations = _motions(sums, labels, count).rotation
    agreement = torch.einsum("pkij,pij->k", rotations, rotations.sum(1))
    return sites, agreement.argsort(descending=True).argsort()[labels]


def _motions(sums: Moments, labels: Labels, parts: int) -> Rigid:
    return rigid_motions(torch.einsum("pcij,ck->pkij", sums, one_hot(labels, parts).to(sums)))


def _errors(sums: Moments, labels: Labels, parts: int) -> Float[Tensor, "patches parts"]:
    """The squared error of every patch under every part's motions."""
    motions = _motions(sums, labels, parts)
    minus_one = -torch.eye(3, device=sums.device).expand_as(motions.rotation)
    residual = torch.cat([motions.rotation, motions.translation[..., None], minus_one], dim=-1)
    return torch.einsum("pcij,pkij->ck", sums, residual.mT @ residual)


def _regroup(sums: Moments, labels: Labels, parts: int) -> Labels:
    """Move patches to the part that explains them best, for as long as no part is left empty."""
    for _ in range(_ROUNDS):
        chosen = _errors(sums, labels, parts).argmin(1)
        if len(chosen.unique()) < parts or torch.equal(chosen, labels):
            break
        labels = chosen
    return labels


def _split_best(sums: Moments, sites: Tensor, labels: Labels, parts: int) -> Labels:
    """Cut every part across its longest axis, let each cut settle, and keep the one that removes the most error."""
    beyond = torch.zeros_like(labels)
    for part in range(parts):
        members = (labels == part).nonzero()[:, 0]
        centred = sites[members] - sites[members].mean(0)
        along = centred @ torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
        beyond[members[along.argsort()[(len(members) + 1) // 2 :]]] = 1
    halves = torch.stack([labels, labels + parts], dim=1)
    for _ in range(_ROUNDS):
        after, beyond = _errors(sums, labels + parts * beyond, 2 * parts).gather(1, halves).min(1)
    before = _errors(sums, labels, parts).gather(1, labels[:, None])[:, 0]
    best = ((before - after) @ one_hot(labels, parts).to(after)).argmax()
    return torch.where((labels == best) & (beyond == 1), parts, labels)


def _spread_out(points: Float[Tensor, "points 3"], count: int) -> Float[Tensor, "count 3"]:
    """The centres of k-means, started from the first points, which are in random order."""
    sites = points[torch.linspace(0, len(points) - 1, min(count, len(points)), device=points.device).long()]
    for _ in range(_ROUNDS):
        nearest = torch.cdist(points, sites).argmin(-1)
        sites = sites.scatter_reduce(0, nearest[:, None].expand(-1, 3), points, "mean", include_self=False)
    return sites
