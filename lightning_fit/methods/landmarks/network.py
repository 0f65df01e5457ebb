"""A crop in; a position and an uncertainty for every landmark out. These are plain `nn.Module`s.

Positions and deviations are in crop coordinates, which run from -0.5 to 0.5 down the crop.
"""

import math
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from timm.models.vision_transformer import Block
from torch import Tensor, nn

from lightning_fit.bodies.landmark_sets import LandmarkSet
from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.landmarks.backbone import Backbone
from lightning_fit.methods.landmarks.config import LandmarkNetworkConfig
from lightning_fit.methods.landmarks.controls import choose_controls
from lightning_fit.methods.landmarks.guides import PointPrior

_FIRST_SIGMA = 0.15
_FREQUENCIES = 4
_CHANNELS_PER_HEAD = 32


class LandmarkEstimate(NamedTuple):
    """Each landmark as a round Gaussian."""

    points: Float[Tensor, "batch points 2"]
    log_sigmas: Float[Tensor, "batch points"]
    presence: Float[Tensor, " batch"]
    """The logit of the crop showing the part at all."""
    heatmaps: Float[Tensor, "batch controls rows columns"] | None = None
    """Log-probabilities, from the picture alone."""


class LandmarkNetwork(nn.Module):
    """`sparse` are the landmarks that matter most: the heatmap head looks for them directly."""

    def __init__(self, config: LandmarkNetworkConfig, landmarks: LandmarkSet, sparse: LandmarkSet) -> None:
        super().__init__()
        self.size, self.landmarks, self.sparse = (config.size[0], config.size[1]), landmarks, sparse
        linear = config.head == "linear"
        self.backbone = Backbone(config.backbone, (32,) if linear else (8, 16), config.frozen_stride)
        channels, points = self.backbone.channels, len(landmarks)
        self.head = LinearHead(channels[0], points) if linear else HeatmapHead(channels, points, config)

    def initialise(self, body: BodyModel, pretrained: bool) -> None:
        """What training starts from, and a checkpoint already holds."""
        if pretrained:
            self.backbone.load_pretrained()
        if isinstance(head := self.head, HeatmapHead):
            # Half are left free, for a face's 70 would all lie on its front.
            first = self.landmarks.index(self.sparse)
            first = first if len(first) <= 0.7 * len(head.chosen) or len(first) == len(self.landmarks) else first[:0]
            controls = choose_controls(body, self.landmarks, len(head.chosen), first)
            head.chosen.copy_(controls.chosen)
            head.blend.copy_(controls.blend)

    def hidden_matrices(self) -> dict[str, Tensor]:
        """The trained weights of every linear and convolutional layer but those that give outputs."""
        hidden = ((name, layer) for name, layer in self.named_modules() if name not in ("head.output", "head.heatmaps"))
        weights = {name: layer.weight for name, layer in hidden if isinstance(layer, nn.Linear | nn.Conv2d)}
        return {name: weight for name, weight in weights.items() if weight.requires_grad}

    def forward(
        self, images: Float[Tensor, "batch 3 height width"], prior: PointPrior | None = None
    ) -> LandmarkEstimate:
        """Images are sRGB, from 0 to 1. Only the heatmap head takes a prior on its control points."""
        return self.head(*self.backbone(images)) if prior is None else self.head(*self.backbone(images), prior)


class LinearHead(nn.Module):
    """The paper's direct regression."""

    def __init__(self, channels: int, points: int) -> None:
        super().__init__()
        self.output = _zeroed(nn.Linear(channels, 3 * points + 1))

    def forward(self, features: Float[Tensor, "batch channels rows columns"]) -> LandmarkEstimate:
        with full_precision(features):
            output = self.output(features.float().mean(dim=(2, 3)))
        points, log_sigmas = (0.1 * output[:, 1:]).unflatten(1, (-1, 3)).split([2, 1], dim=-1)
        return LandmarkEstimate(points, log_sigmas[..., 0] + math.log(_FIRST_SIGMA), output[:, 0])


class HeatmapHead(nn.Module):
    """Finds control points as the means of heatmaps, corrects them as a whole, and blends them into the landmarks.

    The correction lets a point lie outside the crop, and places a hidden one by those that are seen.
    """

    chosen: Int[Tensor, " controls"]
    blend: Float[Tensor, "points controls"]

    def __init__(self, channels: list[int], points: int, config: LandmarkNetworkConfig) -> None:
        super().__init__()
        controls, width, fine = min(config.controls, points), config.width, 2 * config.width // 3
        self.aspect = config.size[0] / config.size[1]
        self.embed = nn.Linear(channels[1], width)
        self.place = nn.Linear(4 * _FREQUENCIES, width)
        self.context = nn.Sequential(*(_attention(width) for _ in range(config.layers)), nn.LayerNorm(width))
        self.coarse = nn.Linear(width, fine)
        self.fine = nn.Sequential(nn.Conv2d(channels[0], fine, 1, bias=False), nn.BatchNorm2d(fine))
        self.mix = nn.Sequential(nn.ReLU(), nn.Conv2d(fine, fine, 3, padding=1, bias=False), nn.BatchNorm2d(fine))
        self.heatmaps = nn.Linear(fine, controls, bias=False)
        self.readout = nn.Parameter(torch.zeros(controls, 3, fine))
        self.whole = nn.Sequential(nn.Linear(3 * controls + width, 2 * width), nn.GELU())
        self.output = _zeroed(nn.Linear(2 * width, 3 * controls + 1))
        self.sigma_bias = nn.Parameter(torch.zeros(points))
        self.register_buffer("chosen", torch.arange(controls))
        self.register_buffer("blend", torch.eye(controls)[torch.arange(points) % controls])
        self.to(memory_format=torch.channels_last)

    def forward(
        self,
        fine: Float[Tensor, "batch channels rows columns"],
        coarse: Float[Tensor, "batch more half half"],
        prior: PointPrior | None = None,
    ) -> LandmarkEstimate:
        angles = self._cells(coarse)[..., None] * (math.pi * 2 ** torch.arange(_FREQUENCIES, device=coarse.device))
        places = self.place(torch.cat([angles.sin(), angles.cos()], dim=-1).flatten(1))
        tokens = self.context(self.embed(coarse.flatten(2).mT) + places)
        context = self.coarse(tokens).unflatten(1, coarse.shape[2:]).permute(0, 3, 1, 2)
        merged = self.fine(fine) + nn.functional.interpolate(context, fine.shape[2:])
        features = (merged + self.mix(merged)).relu().flatten(2).mT
        heatmaps = self.heatmaps(features).mT.float().log_softmax(dim=-1)
        with full_precision(features):
            cells = self._cells(fine)
            posterior = heatmaps if prior is None else (heatmaps + prior.log_density(cells)).log_softmax(dim=-1)
            weights = posterior.clamp(min=-30).exp()  # denormal numbers are slow
        under = weights @ features

        with full_precision(features):
            means = weights @ cells
            variance = (weights @ cells.square().sum(dim=1) - means.square().sum(dim=-1)).detach()
            log_spread = 0.5 * (variance.clamp(min=0) + 1e-4).log()
            centred = means - means.mean(dim=1, keepdim=True)
            summary = torch.cat([4 * centred.flatten(1), log_spread / 2 + 1, tokens.float().mean(dim=1)], dim=1)
            output = self.output(self.whole(summary))
            changes = output[:, 1:].unflatten(1, (-1, 3)) + torch.einsum("bkf,kcf->bkc", under.float(), self.readout)
            controls = means + 0.03 * changes[..., :2]
            log_sigmas = log_spread - 1 + 0.2 * changes[..., 2]
            shares = nn.functional.normalize(self.blend.square(), p=1, dim=1)
            points = (controls.mT.contiguous() @ self.blend.T).mT
            log_sigmas = log_sigmas @ shares.T + self.sigma_bias
        return LandmarkEstimate(points, log_sigmas, output[:, 0], heatmaps.unflatten(-1, fine.shape[2:]))

    def _cells(self, features: Float[Tensor, "batch channels rows columns"]) -> Float[Tensor, "cells 2"]:
        rows, columns = (cell_centres(count, features) for count in features.shape[2:])
        return torch.cartesian_prod(rows, self.aspect * columns).flip(1)


def cell_centres(count: int, like: Tensor) -> Float[Tensor, " count"]:
    """From -0.5 to 0.5, along one axis of a map."""
    return (torch.arange(count, device=like.device) + 0.5) / count - 0.5


def _attention(width: int) -> nn.Module:
    block: Any = Block(width, num_heads=width // _CHANNELS_PER_HEAD, mlp_ratio=2.0)
    block.attn.fused_attn = False  # for so few tokens, plain products train several times faster on a CPU
    return block


def _zeroed(layer: nn.Linear) -> nn.Linear:
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
