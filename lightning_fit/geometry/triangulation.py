"""Points from their images in several cameras."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.precision import full_precision

_MIN_SPREAD = 7e-5
"""The mean squared sine of the angle between a point's rays and their middle: two rays a degree apart."""


class Triangulation(NamedTuple):
    points: Float[Tensor, "*batch points 3"]
    valid: Bool[Tensor, "*batch points"]
    """False, with the point at zero, unless two cameras see it from different directions and in front of them."""


def triangulate(
    cameras: Camera,
    pixels: Float[Tensor, "*batch views points 2"],
    weights: Float[Tensor, "*batch views points"],
    rounds: int = 6,
) -> Triangulation:
    """The points that best explain the angles at which they are seen. A weight of zero marks an unseen point.

    Each of the `rounds` weighs down the views that disagree with the others, so one wrong view in three or more
    does little harm. The world may be in any unit.
    """
    seen = weights > 0
    directions = cameras.rays(pixels.where(seen[..., None], cameras.centre[..., None, :]))
    middle = cameras.position.mean(-2, keepdim=True)
    origins = (cameras.position - middle)[..., None, :]
    points, spread = nearest_to_rays(origins, directions, weights, -2)
    for _ in range(rounds):
        offsets = points[..., None, :, :] - origins
        squared_range = offsets.square().sum(-1).clamp_min(1e-12)
        squared_sine = torch.linalg.cross(offsets, directions).square().sum(-1) / squared_range
        usual = squared_sine.where(seen, torch.nan).nanmedian(-2, keepdim=True).values.nan_to_num() + 1e-6
        trust = weights / squared_range / (1 + squared_sine / usual)
        points, _ = nearest_to_rays(origins, directions, trust, -2)
    ahead = ((points[..., None, :, :] - origins) * directions).sum(-1) > 0
    valid = (spread > _MIN_SPREAD) & ((ahead & seen).sum(-2) >= 2)
    return Triangulation((points + middle).where(valid[..., None], 0), valid)


def nearest_to_rays(
    origins: Float[Tensor, "*#rays 3"], directions: Float[Tensor, "*rays 3"], weights: Float[Tensor, "*rays"], axis: int
) -> tuple[Float[Tensor, "*rest 3"], Float[Tensor, " *rest"]]:
    """The point with the least weighted squared distance from unit rays, and how far those are from parallel.

    `axis`, a negative one of `weights`, runs over the rays of each point.
    """
    share = (weights / weights.sum(axis, keepdim=True).clamp_min(1e-30))[..., None]
    across = origins - directions * (origins * directions).sum(-1, keepdim=True)
    aligned = ((share * directions)[..., None] * directions[..., None, :]).sum(axis - 2)
    system = torch.eye(3).to(aligned) * (1 + 2e-7) - aligned
    with full_precision(system):
        points = torch.linalg.solve_ex(system, (share * across).sum(axis - 1)[..., None]).result[..., 0]
        return points.nan_to_num(0, 0, 0), torch.linalg.det(system) * (weights.sum(axis) > 0)
