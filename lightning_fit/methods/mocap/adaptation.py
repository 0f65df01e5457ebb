"""Gradient descent on the self-supervised losses: over a network's weights, or over the parameters themselves."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.func import functional_call
from torch.nn.functional import normalize

from lightning_fit.datasets.video.base import BodyInCamera
from lightning_fit.datasets.video.crops import Evidence
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.mocap.config import AdaptConfig, DescentConfig
from lightning_fit.methods.mocap.estimate import decode
from lightning_fit.methods.mocap.figure import LossBody, visible_vertices
from lightning_fit.methods.mocap.losses import Silhouettes, depth_loss, keypoint_loss, motion_loss, silhouette_loss
from lightning_fit.methods.mocap.network import MocapNetwork

_LEAST_COSINE = 0.4
"""Flow is not trusted at a limb's edge, where it is partly the background's."""
_WARM_UP = 25
"""Steps. Adam's first ones move every weight at the full rate, which would throw away a good start."""


class DepthHint(NamedTuple):
    """A detector's own guess of depth. It is no part of the paper's method, and its evaluations never have one."""

    depths: Float[Tensor, "frames keypoints"]
    """Metres along the line of sight, from any origin. NaN where there is none."""
    weight: float


class SelfSupervision:
    """The weighted losses of a capture against one clip. Ray casting copies the coarse mesh to the CPU."""

    def __init__(
        self, figure: LossBody, evidence: Evidence, config: DescentConfig, hint: DepthHint | None = None
    ) -> None:
        self.figure, self.evidence, self.config, self.hint = figure, evidence, config, hint
        self.silhouettes = Silhouettes.of(evidence) if config.silhouette and evidence.masks is not None else None
        self.moving = bool(config.motion) and evidence.flow is not None and len(evidence.flow) > 1
        self.visible: Bool[Tensor, "frames vertices"] | None = None

    def __call__(self, capture: BodyInCamera, recast: bool = True) -> dict[str, Float[Tensor, ""]]:
        config, evidence, posed = self.config, self.evidence, self.figure(capture)
        points = posed.points(self.figure.keypoints)
        keypoints = capture.project(points, evidence.principal_point)
        terms = {"keypoints": config.keypoints * keypoint_loss(keypoints, evidence)}
        if self.hint is not None:
            depths = (points * normalize(capture.pelvis.detach(), dim=-1)[:, None]).sum(dim=-1)
            terms["depth"] = self.hint.weight * depth_loss(depths, self.hint.depths, evidence)
        if self.silhouettes is None and not self.moving:
            return terms

        surface = posed.points(self.figure.surface)
        pixels = capture.project(surface, evidence.principal_point)
        if self.silhouettes is not None:
            slack = config.clothing * capture.focal / (capture.pelvis[:, 2] * evidence.windows[:, 2])
            loss = silhouette_loss(pixels, self.silhouettes, evidence, slack.detach()[:, None])
            terms["silhouette"] = config.silhouette * loss
        if self.moving:
            if recast or self.visible is None:
                meshes = (surface + capture.pelvis[:, None]).numpy(force=True)
                visible = np.stack([visible_vertices(mesh, self.figure.faces, _LEAST_COSINE) for mesh in meshes])
                self.visible = torch.from_numpy(visible).to(pixels.device)
            terms["motion"] = config.motion * motion_loss(pixels, self.visible, evidence)
        return terms


def descend(capture: Callable[[], BodyInCamera], unknowns: Iterable[Tensor], losses: SelfSupervision) -> None:
    """Adam on the `unknowns` that `capture` depends on, at a rate that warms up and then decays to nothing."""
    config = losses.config
    optimizer = torch.optim.Adam(unknowns, config.lr, betas=(0.9, 0.99), fused=True)
    with torch.enable_grad():
        for step in range(config.steps):
            factor = min((step + 1) / _WARM_UP, 1) * (1 + math.cos(math.pi * step / config.steps)) / 2
            optimizer.param_groups[0]["lr"] = config.lr * factor
            terms = losses(capture(), recast=step % config.refresh == 0)
            torch.stack(list(terms.values())).sum().backward()
            optimizer.step()
            optimizer.zero_grad()


class Adapted(NamedTuple):
    capture: BodyInCamera
    weights: dict[str, Tensor]
    """Those that were tuned, under the network's names for them."""


def adapt(
    network: MocapNetwork,
    figure: LossBody,
    evidence: Evidence,
    config: AdaptConfig,
    earlier: BodyInCamera | None = None,
    focal: float | None = None,
    hint: DepthHint | None = None,
) -> Adapted:
    """Tune copies of the weights of a network in evaluation mode, so that batch normalisation keeps its statistics.

    Given the capture of an `earlier` part of the same video, its shape and focal length are held, as is a `focal`.
    """
    tuned = network.named_parameters() if config.layers == "all" else network.head.named_parameters("head")
    weights = {name: weight.detach().clone().requires_grad_() for name, weight in tuned}
    with full_precision(evidence.keypoints), torch.no_grad():
        features = None if config.layers == "all" else network.features(evidence)

        def capture() -> BodyInCamera:
            estimate = functional_call(network, weights, (evidence, features), tie_weights=False)
            return decode(estimate, evidence, earlier, focal)

        descend(capture, weights.values(), SelfSupervision(figure, evidence, config, hint))
        return Adapted(capture(), {name: weight.detach() for name, weight in weights.items()})
