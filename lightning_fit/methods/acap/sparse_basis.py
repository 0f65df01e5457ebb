"""The deformation prior of Eq. 14: a sparse basis of ACAP features, each component tied to one part.

It follows Neumann et al., "Sparse Localized Deformation Components" (2013), with the paper's
change: a component's support is a body part, not a region found around a chosen vertex.
"""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.geometry.mesh_template import Template
from lightning_fit.methods.acap.optimise import Codes, Meshes

_FADE = 0.06  # of the template's size: the distance outside a part at which its components end
_SPARSITY = 0.5
_SWEEPS = 3


@dataclass(frozen=True, eq=False)
class SparseBasis:
    """A mesh generator f(w) = C w. Over the examples, each weight has a root mean square of one."""

    template: Template
    components: Float[Tensor, "size vertices 9"]
    size: int
    shape_size: int = 0

    def decode(self, codes: Codes) -> Meshes:
        return self.template.space.decode(torch.tensordot(codes, self.components, dims=1))


@torch.no_grad()
def learn_sparse_basis(template: Template, examples: Meshes, per_part: int = 9) -> SparseBasis:
    """Start from each part's principal directions, then alternate between weights and group-sparse components."""
    features = torch.cat([template.features(block)[0] for block in examples.split(8)])
    outside = torch.tensor(np.minimum(template.distances / (_FADE * template.size), 1).T).to(features)
    areas = torch.tensor(template.areas).to(features)
    metric = (areas / areas.mean()).sqrt()[:, None]  # or densely meshed fingers and lips would claim the weights

    starts, owners = [], []
    for part in np.unique(template.parts):
        local = (features * metric)[:, outside[part] == 0].flatten(1)
        energies, directions = torch.linalg.eigh(local @ local.T)
        useful = directions[:, -per_part:][:, energies[-per_part:] > 1e-6 * energies[-1]]
        starts.append(useful * len(features) ** 0.5)
        owners += [int(part)] * useful.shape[1]
    weights, outside = torch.cat(starts, dim=1), outside[owners, :, None]
    shares = (1 - outside) / (1 - outside).sum(dim=0).clamp_min(1e-6) * per_part
    components = torch.tensordot(weights.T, features, dims=1) / len(features) * shares.clamp_max(1)

    for _ in range(_SWEEPS):
        residual = features - torch.tensordot(weights, components, dims=1)
        for weight, component, away in zip(weights.T, components, outside, strict=True):
            near = (away[:, 0] < 1).nonzero()[:, 0]
            target = residual[:, near] + weight[:, None, None] * component[near]
            weight.copy_(torch.tensordot(target, component[near] * metric[near] ** 2, dims=2))
            weight /= weight.square().mean().sqrt().clamp_min(1e-12)
            free = torch.tensordot(weight, target, dims=1) / len(features)
            lengths = free.norm(dim=1, keepdim=True).clamp_min(1e-12)
            component[near] = free * (1 - _SPARSITY * lengths.max() * away[near] / lengths).clamp_min(0)
            residual[:, near] = target - weight[:, None, None] * component[near]
    return SparseBasis(template, components, len(components))
