"""The network that reads a video's keypoints as rays of a pinhole, and tells the body's pose and its foot contacts."""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import avg_pool1d, normalize

from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.fitter.keypoints.task import LINKS, NAMES
from lightning_fit.methods.fitter.sequence import (
    Present,
    SequenceEstimate,
    SequenceNetwork,
    SequenceNetworkConfig,
    neighbours,
    rates,
)

BETAS = 10
_FEATURES = 5 * len(NAMES) + 2 * len(LINKS) + 2
_CENTRING, _SCALING = 3, 15
"""Frames to either side over which the person's direction and apparent size are averaged."""


def facing(ahead: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3 3"]:
    """From a camera's axes to those of one that is turned, without rolling, to look along the unit vector `ahead`."""
    x, _, z = ahead.unbind(-1)
    right = normalize(torch.stack([z, torch.zeros_like(x), -x], dim=-1), dim=-1)
    return torch.stack([right, torch.linalg.cross(ahead, right), ahead], dim=-2)


class KeypointSequenceNetwork(nn.Module):
    """Each frame is seen through a camera that is turned towards the person and zoomed in on them.

    The points' velocities are those in the real camera, in which a planted foot is still.
    """

    links: Float[Tensor, "links points"]
    upright: Float[Tensor, "3 3"]

    def __init__(self, config: SequenceNetworkConfig) -> None:
        super().__init__()
        self.network = SequenceNetwork(_FEATURES, 3 + BETAS, config)
        links = torch.zeros(len(LINKS), len(NAMES))
        for row, (first, second, metres) in enumerate(LINKS):
            links[row, NAMES.index(first)], links[row, NAMES.index(second)] = -0.5 / metres, 0.5 / metres
        self.register_buffer("links", links, persistent=False)
        self.register_buffer("upright", torch.diag(torch.tensor([1.0, -1.0, -1.0])), persistent=False)

    def forward(
        self,
        rays: Float[Tensor, "clips frames points 3"],
        confidence: Float[Tensor, "clips frames points"],
        fps: Float[Tensor, " clips"],
        present: Present,
    ) -> SequenceEstimate:
        """From unit rays to the points of `NAMES`, to orientations in the camera's axes.

        The estimate's `others` are the vertical in those axes, and then the betas.
        """
        with full_precision(rays):
            features, turned_from_camera = self._encode(rays, confidence * present[..., None], fps)
        estimate = self.network(features, present)
        with full_precision(rays):
            up, betas = estimate.others.split([3, BETAS], dim=-1)
            up = torch.stack([0.1 * up[..., 0], 1 + 0.1 * up[..., 1], 0.1 * up[..., 2]], dim=-1)
            vectors = torch.cat([estimate.columns.flatten(2), up], dim=2).unflatten(2, (-1, 3))
            vectors = vectors @ (self.upright @ turned_from_camera)
            others = torch.cat([normalize(vectors[:, :, -1], dim=-1), 0.3 * betas], dim=-1)
        return SequenceEstimate(vectors[:, :, :-1].reshape(estimate.columns.shape), estimate.contacts, others)

    def _encode(
        self,
        rays: Float[Tensor, "clips frames points 3"],
        confidence: Float[Tensor, "clips frames points"],
        fps: Float[Tensor, " clips"],
    ) -> tuple[Float[Tensor, "clips frames features"], Float[Tensor, "clips frames 3 3"]]:
        seen = (confidence > 0)[..., None]
        rays, count = rays.where(seen, 0.0), seen.sum(dim=2).to(rays)
        ahead = normalize(_nearby(rays.sum(dim=2), count, _CENTRING) + 1e-6 * self.upright[2].abs(), dim=-1)
        turn = facing(ahead)
        turned = rays @ turn.mT
        points = turned[..., :2] / turned[..., 2:].clamp(min=0.1)
        spread = (_nearby(points.square().sum(dim=(2, 3))[..., None], count, _SCALING) + 1e-8).sqrt()
        points = points / spread[..., None]

        linked = self.links.abs().sign() @ seen.to(rays) == 2
        moving = seen & torch.logical_and(*neighbours(seen))
        velocities = (rates(rays, fps) @ turn.mT)[..., :2] / spread[..., None] * moving
        size = spread.log()
        parts = (points, (self.links @ points) * linked, velocities.asinh(), confidence, size + 2, rates(size, fps))
        return torch.cat([part.flatten(2) for part in parts], dim=-1).clamp(-8, 8), turn


def _nearby(
    sums: Float[Tensor, "clips frames n"], counts: Float[Tensor, "clips frames 1"], reach: int
) -> Float[Tensor, "clips frames n"]:
    """The mean over the frames within `reach`. Where nothing was seen in them, it is the whole clip's."""
    both = torch.cat([sums, counts], dim=-1).mT
    both = torch.nn.functional.pad(both, (reach, reach))
    both = avg_pool1d(both, 2 * reach + 1, stride=1) + 1e-7 * both.sum(dim=-1, keepdim=True)
    return (both[:, :-1] / both[:, -1:].clamp(min=1e-12)).mT
