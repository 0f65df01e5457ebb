"""Training terms for landmarks. A label that is not finite is missing, and adds nothing."""

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.methods.landmarks.network import cell_centres

_TARGET_CELLS = 0.7
"""The deviation of a heatmap's target."""


def gaussian_nll(
    squared_errors: Float[Tensor, "*batch points"], log_sigmas: Float[Tensor, "*batch points"]
) -> Float[Tensor, "*batch points"]:
    """The negative log-likelihood of a round 2D Gaussian, less log 2 pi (Wood et al. 2022)."""
    return 2 * log_sigmas + squared_errors * torch.exp(-2 * log_sigmas) / 2


def heatmap_divergence(
    heatmaps: Float[Tensor, "batch controls cells"], true: Float[Tensor, "batch controls 2"]
) -> Float[Tensor, ""]:
    """The divergence of square maps of log-probabilities from small Gaussians on the points inside the crop."""
    side = round(heatmaps.shape[-1] ** 0.5)
    inside = (true.abs() < 0.5).all(dim=-1)
    offsets = (cell_centres(side, true) - true.nan_to_num()[..., None]) * (side / _TARGET_CELLS)
    log_targets = (-offsets.square() / 2).log_softmax(dim=-1).clamp(min=-30)  # denormal numbers are slow
    targets = log_targets.exp()
    across, down = targets.unbind(dim=-2)
    cross = ((heatmaps.unflatten(-1, (side, side)) * across[..., None, :]).sum(dim=-1) * down).sum(dim=-1)
    return weighted_mean((targets * log_targets).sum(dim=(-2, -1)) - cross, inside.float())


def weighted_mean(values: Float[Tensor, "*batch"], weights: Float[Tensor, "*batch"]) -> Float[Tensor, ""]:
    """Zero where nothing has weight."""
    return (values * weights).sum() / weights.sum().clamp(min=1e-6)
