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
    heatmaps: Float[Tensor, "batch controls rows columns"], true: Float[Tensor, "batch controls 2"]
) -> Float[Tensor, ""]:
    """Of log-probabilities from small Gaussians on the points inside the maps, which span -0.5 to 0.5 both ways."""

    def target(axis: int, cells: int) -> Float[Tensor, "batch controls cells"]:
        offsets = (cell_centres(cells, true) - true[..., axis, None].nan_to_num()) * (cells / _TARGET_CELLS)
        return (-offsets.square() / 2).clamp(min=-30).softmax(dim=-1)  # denormal numbers are slow

    across, down = target(0, heatmaps.shape[-1]), target(1, heatmaps.shape[-2])
    entropy = -(across * across.log()).sum(dim=-1) - (down * down.log()).sum(dim=-1)
    cross_entropy = -((heatmaps * across[..., None, :]).sum(dim=-1) * down).sum(dim=-1)
    return weighted_mean(cross_entropy - entropy, (true.abs() < 0.5).all(dim=-1).float())


def weighted_mean(values: Float[Tensor, "*batch"], weights: Float[Tensor, "*batch"]) -> Float[Tensor, ""]:
    """Zero where nothing has weight."""
    return (values * weights).sum() / weights.sum().clamp(min=1e-6)
