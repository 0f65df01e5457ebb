"""Another detector's keypoints as a prior on where the control points are.

A small network that has seen only generated people misses real limbs, and confuses left with right. Over random poses,
keypoints and control points are taken as jointly Gaussian. A few keypoints then give each control point a mean and a
variance in closed form, and that Gaussian multiplies its heatmap. The picture decides within it. Nothing is learned.
"""

from typing import NamedTuple, Self

import torch
from jaxtyping import Float, Int
from torch import Tensor

Guide = Float[Tensor, "batch keypoints 3"]
"""x, y and their deviation in crop coordinates, for each sparse landmark. The deviation is infinite where unknown."""

_BODY_IN_CROP = 0.8
"""A person's usual height, in heights of the crop."""
_PLACE_VARIANCE = 0.25
"""Of where the whole person is. It is so wide that the keypoints settle it."""
_UNKNOWN = 10.0
_LEAST_DEVIATION = 0.03
"""A prior much narrower than a heatmap's cell would snap the point to that cell."""
_ERRORS, _WRONG, _MISSING = (0.005, 0.03), 0.03, 0.4
"""Of simulated keypoints: the range of their deviation, the share that is far off, and the most that are missing."""


class PointPrior(NamedTuple):
    """A round Gaussian for each control point."""

    means: Float[Tensor, "batch controls 2"]
    precisions: Float[Tensor, "batch controls"]
    """Zero for a crop that has no guide."""

    def log_density(self, cells: Float[Tensor, "cells 2"]) -> Float[Tensor, "batch controls cells"]:
        """Up to a constant for each control point."""
        return self.precisions[..., None] * (self.means @ cells.T - cells.square().sum(dim=1) / 2)


class GuideModel(NamedTuple):
    """The covariances that link the keypoints to the control points."""

    keypoints: Float[Tensor, "keypoints keypoints"]
    between: Float[Tensor, "keypoints controls"]
    controls: Float[Tensor, " controls"]

    @classmethod
    def of(
        cls, views: Float[Tensor, "coordinates points"], keypoints: Int[Tensor, " given"], controls: Int[Tensor, " k"]
    ) -> Self:
        """From `random_views`, and the places of the two sets among its points."""
        given, wanted = (_BODY_IN_CROP * views[:, rows] / len(views) ** 0.5 for rows in (keypoints, controls))
        return cls(*(_PLACE_VARIANCE + v for v in (given.T @ given, given.T @ wanted, wanted.square().sum(dim=0))))

    def condition(self, guide: Guide) -> PointPrior:
        keypoints, between, controls = (values.to(guide) for values in self)
        known = guide.isfinite().all(dim=-1)
        noise = guide[..., 2].where(known, _UNKNOWN).square()
        gains = torch.linalg.solve(keypoints + noise.diag_embed(), between.expand(len(guide), -1, -1))
        variances = (controls - (gains * between).sum(dim=1)).clamp(min=0) + _LEAST_DEVIATION**2
        return PointPrior(gains.mT @ guide[..., :2].where(known[..., None], 0), known.any(1, keepdim=True) / variances)


def simulate_guide(true: Float[Tensor, "batch keypoints 2"], share: float) -> Guide:
    """What a detector might say of this share of the crops: noisy, with gaps, and now and then wrong."""

    def uniform(*shape: int) -> Tensor:
        return torch.rand(len(true), *shape, device=true.device)

    count, (least, most) = true.shape[1], _ERRORS
    deviations = least * (most / least) ** ((uniform(1) + uniform(count)) / 2)
    errors = (deviations * torch.where(uniform(count) < _WRONG, 5, 1))[..., None] * torch.randn_like(true)
    given = (uniform(1) < share) & (uniform(count) > _MISSING * uniform(1))
    return torch.cat([true + errors, deviations.where(given, torch.inf)[..., None]], dim=-1)
