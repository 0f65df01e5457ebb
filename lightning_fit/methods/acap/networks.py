"""The hierarchical VAE of Jiang et al. (Fig. 3, Table 8) and its two ablations, on scaled features.

With `encoder_rank` and `decoder_rank`, the two layers as wide as the feature, which hold nearly all
the paper's weights, are factored through fixed principal components of the training data. With
`linear_path`, the layers learn only what a linear model of shape and pose, fitted beforehand, leaves.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import pad

from lightning_fit.geometry.mesh_template import PARTS, Template
from lightning_fit.geometry.precision import full_precision

Codes = Float[Tensor, "batch codes"]
Fine = Float[Tensor, "batch vertices 9"]
Coarse = Float[Tensor, "batch parts 9"]
Chosen = Int[Tensor, " chosen"] | slice

ALL = slice(None)
_SCALED_RANGE = 0.95
_REMEMBERED_CODES = 5000


@dataclass
class AcapNetworkConfig:
    """Layer sizes. The defaults are the paper's."""

    shape_size: int = 50
    pose_size: int = 72
    encoder_width: int = 400
    decoder_widths: tuple[int, int] = (400, 800)
    encoder_rank: int | None = None
    """Principal components that the encoder sees in place of the whole feature."""
    decoder_rank: int | None = None
    """Principal components that the difference path draws with."""
    linear_path: bool = False
    """Add a fixed linear map between features and codes to the encoder and to both paths of the decoder."""


class Decoded(NamedTuple):
    fine: Fine
    coarse: Coarse | None


class FeatureScaler(nn.Module):
    """Maps the training range of each dimension to [-0.95, 0.95]."""

    def __init__(self, points: int) -> None:
        super().__init__()
        self.centre, self.radius = fixed(torch.zeros(points, 9)), fixed(torch.ones(points, 9))

    def fit(self, limits: Float[Tensor, "2 points 9"]) -> None:
        low, high = limits
        self.centre.copy_((low + high) / 2)
        self.radius.copy_(((high - low) / 2).clamp_min(1e-3) / _SCALED_RANGE)

    def forward(
        self, features: Float[Tensor, "batch points 9"], chosen: Chosen = ALL
    ) -> Float[Tensor, "batch chosen 9"]:
        return (features[:, chosen].float() - self.centre[chosen]).div_(self.radius[chosen])

    def restore(self, scaled: Float[Tensor, "batch points 9"]) -> Float[Tensor, "batch points 9"]:
        return torch.addcmul(self.centre, scaled.float(), self.radius)


class CodeStatistics(nn.Module):
    """A running Gaussian fit to the codes of posed training meshes, with shape and pose independent.

    The KL terms pull these codes towards N(0, I), but they stay narrower and correlated, so bodies
    drawn from N(0, I) itself are caricatures.
    """

    mean: Tensor
    covariance: Tensor

    def __init__(self, size: int, shape_size: int) -> None:
        super().__init__()
        self.shape_size = shape_size
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("covariance", torch.eye(size))

    @torch.no_grad()
    def update(self, codes: Codes) -> None:
        rate, centred = min(len(codes) / _REMEMBERED_CODES, 0.5), codes - self.mean
        with full_precision(codes):
            self.covariance.lerp_(centred.T @ centred / len(codes), rate)
        self.mean.lerp_(codes.mean(dim=0), rate)

    def factor(self) -> Float[Tensor, "codes codes"]:
        """The lower Cholesky factor of the covariance."""
        lower = torch.linalg.cholesky(self.covariance + 1e-4 * torch.eye(len(self.mean)).to(self.mean))
        lower[self.shape_size :, : self.shape_size] = 0
        return lower


class Subspace(nn.Module):
    """The mean and leading principal components of some vectors. Coordinates have unit variance."""

    def __init__(self, rank: int, points: int, channels: int = 9) -> None:
        super().__init__()
        self.mean, self.spread = fixed(torch.zeros(points, channels)), fixed(torch.ones(rank))
        self.basis = fixed(torch.randn(points, channels, rank) / (points * channels) ** 0.5)

    def fit(self, samples: Float[Tensor, "samples points channels"]) -> None:
        """Randomised PCA. Components beyond the rank of the samples are zero."""
        self.mean.copy_(samples.mean(dim=0))
        centred = (samples - self.mean).flatten(1)
        rank = min(len(self.spread), *centred.shape)
        _, values, vectors = torch.svd_lowrank(centred, q=min(rank + 16, *centred.shape), niter=1)
        self.basis.zero_().flatten(0, 1)[:, :rank] = vectors[:, :rank] * (values[:rank] > 1e-5 * values[0])
        self.spread.fill_(1)[:rank] = (values[:rank] / len(samples) ** 0.5).clamp_min(1e-4)

    def coordinates(self, values: Float[Tensor, "batch points channels"]) -> Float[Tensor, "batch rank"]:
        return (values - self.mean).flatten(1) @ self.basis.flatten(0, 1) / self.spread

    def forward(
        self, coordinates: Float[Tensor, "batch rank"], chosen: Chosen = ALL
    ) -> Float[Tensor, "batch chosen channels"]:
        offsets = (coordinates * self.spread) @ self.basis[chosen].flatten(0, 1).T
        return self.mean[chosen] + offsets.unflatten(1, (-1, self.mean.shape[1]))


class LinearPath(nn.Module):
    """The least-squares maps from codes to scaled features, and back."""

    metric: Tensor
    readout: Tensor

    def __init__(self, size: int, vertices: int) -> None:
        super().__init__()
        self.fine, self.coarse = Subspace(size, vertices), Subspace(size, PARTS)
        self.register_buffer("metric", torch.ones(vertices, 9))
        self.register_buffer("readout", torch.zeros(1 + size, size))

    def fit(self, codes: Codes, fine: Fine, coarse: Coarse, metric: Float[Tensor, "vertices 9"]) -> None:
        """`metric` weighs the squared difference of two features."""
        for subspace, values in ((self.fine, fine), (self.coarse, coarse)):
            solution = _regress(codes, values.flatten(1)).unflatten(1, (-1, 9))
            subspace.mean.copy_(solution[0])
            subspace.basis.copy_(solution[1:].permute(1, 2, 0))
        self.metric.copy_(metric)
        self.readout.copy_(_regress(self._projections(fine), codes))

    def encode(self, fine: Fine) -> Codes:
        with full_precision(fine):
            return self.readout[0] + self._projections(fine) @ self.readout[1:]

    def _projections(self, fine: Fine) -> Codes:
        return (fine - self.fine.mean).mul_(self.metric).flatten(1) @ self.fine.basis.flatten(0, 1)


class Skinning(nn.Module):
    """Eq. 9: each vertex is a convex blend of its own part and the parts that touch that one."""

    nearby: Tensor

    def __init__(self, template: Template) -> None:
        super().__init__()
        touching = np.eye(PARTS, dtype=bool)
        touching[tuple(template.neighbours.T)] = True
        self.register_buffer("nearby", torch.tensor((touching | touching.T)[template.parts]), persistent=False)
        distances = np.minimum(template.distances / template.size, 0.1)
        self.logits = nn.Parameter(torch.tensor(-40 * distances, dtype=torch.float32))

    def weights(self, chosen: Chosen = ALL) -> Float[Tensor, "chosen parts"]:
        return self.logits[chosen].masked_fill(~self.nearby[chosen], -torch.inf).softmax(dim=-1)

    def forward(self, coarse: Coarse, chosen: Chosen = ALL) -> Fine:
        return torch.einsum("vp,bpc->bvc", self.weights(chosen), coarse)


class Encoder(nn.Module):
    """A shared trunk, then the mean and standard deviation of both codes."""

    def __init__(self, config: AcapNetworkConfig, vertices: int) -> None:
        super().__init__()
        rank, width, size = config.encoder_rank, config.encoder_width, config.shape_size + config.pose_size
        self.subspace = Subspace(rank, vertices) if rank else None
        self.trunk = _mlp(rank or 9 * vertices, width, width)
        self.mean, self.deviation = nn.Linear(width, size), nn.Linear(width, size)
        nn.init.constant_(self.deviation.bias, -3.0)  # codes that start noisy are never taken into use

    def forward(self, features: Fine) -> tuple[Codes, Codes]:
        if self.subspace is None:
            hidden = self.trunk(features.flatten(1))
        else:
            spread = self.subspace.spread
            hidden = self.trunk(self.subspace.coordinates(features) * (spread / spread[0]).sqrt())
        return self.mean(hidden).float(), 2 * self.deviation(hidden).float().sigmoid()


class Path(nn.Module):
    """Eq. 8 before its last activation: one MLP for each code, their sum, and a linear layer."""

    def __init__(self, code_sizes: list[int], widths: tuple[int, int], outputs: int) -> None:
        super().__init__()
        self.code_sizes = code_sizes
        self.branches = nn.ModuleList(_mlp(size, *widths) for size in code_sizes)
        self.output = nn.Linear(widths[-1], outputs)

    def forward(self, codes: Codes, with_neutral: bool = False) -> Float[Tensor, "rows outputs"]:
        """`with_neutral` appends a row for each sample with its pose code at zero."""
        first, *others = (mlp(code) for mlp, code in zip(self.branches, codes.split(self.code_sizes, 1), strict=True))
        hidden = sum(others, first)
        if with_neutral:
            hidden = torch.cat([hidden, first + self.branches[1](codes.new_zeros(1, self.code_sizes[1]))])
        return self.output(hidden)


class BodyVae(nn.Module):
    """Eq. 7. Without `hierarchical` it is the paper's Baseline; without `disentangled` too, meshVAE."""

    def __init__(self, config: AcapNetworkConfig, template: Template, hierarchical: bool, disentangled: bool) -> None:
        super().__init__()
        count, rank = len(template.vertices), config.decoder_rank
        sizes = [config.shape_size, config.pose_size] if disentangled else [config.shape_size + config.pose_size]
        self.encoder = Encoder(config, count)
        self.base = Path(sizes, config.decoder_widths, 9 * PARTS) if hierarchical else None
        self.skinning = Skinning(template) if hierarchical else None
        self.difference = Path(sizes, config.decoder_widths, rank or 9 * count)
        self.subspace = Subspace(rank, count) if rank else None
        self.linear = LinearPath(sum(sizes), count) if config.linear_path else None
        if self.linear is not None:  # training starts from the linear model, with next to no noise in its codes
            for layer in (self.encoder.mean, *(path.output for path in (self.base, self.difference) if path)):
                nn.init.zeros_(layer.weight)
                nn.init.zeros_(layer.bias)
            nn.init.constant_(self.encoder.deviation.bias, -5.0)

    @torch.no_grad()
    def fit_subspaces(self, fine: Fine, coarse: Coarse) -> None:
        """Take the fixed components from scaled training features."""
        if self.encoder.subspace is not None:
            self.encoder.subspace.fit(fine)
        if self.linear is not None:
            codes = self.linear.encode(fine)
            fine, coarse = fine - self.linear.fine(codes), coarse - self.linear.coarse(codes)
        if self.subspace is not None:
            self.subspace.fit(fine if self.skinning is None else fine - self.skinning(coarse))

    def encode(self, fine: Fine) -> tuple[Codes, Codes]:
        """The mean and the standard deviation of the codes."""
        mean, deviation = self.encoder(fine)
        return mean if self.linear is None else mean + self.linear.encode(fine), deviation

    def coarse(self, codes: Codes) -> Coarse | None:
        coarse = self._base(codes, False)
        return coarse if coarse is None or self.linear is None else coarse + self.linear.coarse(codes)

    def decode(self, codes: Codes, chosen: Chosen = ALL, with_neutral: bool = False) -> Decoded:
        """The features of the `chosen` vertices."""
        output = self.difference(codes, with_neutral)
        fine = (
            output.unflatten(1, (-1, 9))[:, chosen].tanh() if self.subspace is None else self.subspace(output, chosen)
        )
        coarse = self._base(codes, with_neutral)
        fine = fine if self.skinning is None else fine + self.skinning(coarse, chosen)
        if self.linear is None:
            return Decoded(fine, coarse)
        if with_neutral:
            shape_size, pose_size = self.difference.code_sizes
            codes = torch.cat([codes, pad(codes[:, :shape_size], (0, pose_size))])
        with full_precision(codes):
            fine = fine + self.linear.fine(codes, chosen)
            return Decoded(fine, None if coarse is None else coarse + self.linear.coarse(codes))

    def _base(self, codes: Codes, with_neutral: bool) -> Coarse | None:
        return None if self.base is None else self.base(codes, with_neutral).tanh().unflatten(1, (PARTS, 9))


def fixed(values: Tensor) -> nn.Parameter:
    """A statistic of the data. Unlike a buffer, it is not sent between processes at every step."""
    return nn.Parameter(values, requires_grad=False)


def leading_scores(samples: Float[Tensor, "samples values"], count: int) -> Float[Tensor, "samples count"]:
    """Coordinates along the main axes through the origin, of unit mean square. Beyond the samples' rank they are 0."""
    scores, values, _ = torch.svd_lowrank(samples, q=min(count + 16, *samples.shape), niter=1)
    scores = (scores * (values > 1e-4 * values[0]))[:, :count]
    return pad(scores, (0, count - scores.shape[1])) * len(samples) ** 0.5


def _regress(inputs: Float[Tensor, "samples inputs"], outputs: Float[Tensor, "samples outputs"]) -> Tensor:
    """Least squares, with the intercept in the first row."""
    design = pad(inputs, (1, 0), value=1.0).double()
    return torch.linalg.pinv(design, rtol=1e-7).to(outputs) @ outputs


def _mlp(*sizes: int) -> nn.Sequential:
    return nn.Sequential(*(layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Tanh())))
