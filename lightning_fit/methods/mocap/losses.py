"""The three self-supervised losses. Each compares projected points with `Evidence`, so none can see a 3D label.
`depth_loss` is an addition for users' videos, whose detector may guess each point's depth.

Distances are measured in half windows, which are a little over a metre for someone who stands.
"""

from typing import NamedTuple

import cv2
import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import grid_sample, smooth_l1_loss

from lightning_fit.datasets.video.crops import KEYPOINTS, Evidence

Pixels = Float[Tensor, "frames points 2"]

_KEYPOINT_WEIGHTS = [0.3 if name.endswith(("nose", "eye", "ear", "head_top")) else 1.0 for name in KEYPOINTS]
"""Faces differ in ways that the body's shape does not describe."""
_OUTLINE_POINTS = 96
_SMOOTH = 0.002
"""Below this distance a penalty is a square, so that its gradient is continuous."""
_OUTLIER = 0.05
"""Beyond this distance a penalty's pull fades."""
_DEPTH_NOISE = 0.15  # metres


def penalty(squared: Float[Tensor, " *batch"]) -> Float[Tensor, " *batch"]:
    """About the distance itself, between `_SMOOTH` and `_OUTLIER`."""
    return _OUTLIER * torch.log1p(((squared + _SMOOTH**2).sqrt() - _SMOOTH) / _OUTLIER)


def keypoint_loss(projected: Pixels, evidence: Evidence) -> Float[Tensor, ""]:
    """How far the body's keypoints are from the detected ones, weighted by their confidence."""
    weights = evidence.keypoints[..., 2] * evidence.seen[:, None] * projected.new_tensor(_KEYPOINT_WEIGHTS)
    offsets = (projected - evidence.keypoints[..., :2]) / evidence.windows[:, None, 2:]
    return _mean(penalty(offsets.square().sum(dim=-1)), weights)


def depth_loss(
    depths: Float[Tensor, "frames points"], guessed: Float[Tensor, "frames points"], evidence: Evidence
) -> Float[Tensor, ""]:
    """How far, in metres, the keypoints' depths about their mean are from a detector's. Small errors hardly count."""
    weights = evidence.keypoints[..., 2] * guessed.isfinite() * depths.new_tensor(_KEYPOINT_WEIGHTS)
    gaps = depths - guessed.nan_to_num()
    gaps = gaps - (weights * gaps).sum(dim=1, keepdim=True) / weights.sum(dim=1, keepdim=True).clamp_min(1e-6)
    return _mean(smooth_l1_loss(gaps, torch.zeros_like(gaps), reduction="none", beta=_DEPTH_NOISE), weights)


def motion_loss(projected: Pixels, visible: Bool[Tensor, "frames points"], evidence: Evidence) -> Float[Tensor, ""]:
    """How far each visible vertex's move to the next frame is from the optical flow at its place."""
    assert evidence.flow is not None
    grid = evidence.in_window(projected)[:-1]
    with torch.no_grad():
        known = sample(evidence.flow[:-1], grid).isfinite().all(dim=-1) & (grid.abs() < 1).all(dim=-1)
    flow = sample(evidence.flow[:-1].nan_to_num(), grid)
    offsets = (projected.diff(dim=0) - flow) / evidence.windows[:-1, None, 2:]
    return _mean(penalty(offsets.square().sum(dim=-1)), known & (visible & evidence.in_image(projected))[:-1])


class Silhouettes(NamedTuple):
    """Masks, prepared for Chamfer matching."""

    distances: Float[Tensor, "frames 1 side side"]
    """To the outline: positive outside the mask, and negative inside."""
    outline: Float[Tensor, "frames outline 2"]
    counted: Bool[Tensor, "frames outline"]
    """False on the edge of the window or beyond that of the image, where the person is cut off, and in empty masks."""

    @staticmethod
    def of(evidence: Evidence) -> "Silhouettes":
        assert evidence.masks is not None
        prepared = zip(*map(_prepare, evidence.masks.numpy(force=True) >= 128), strict=True)
        distances, outline, counted = (torch.from_numpy(np.stack(part)).to(evidence.masks.device) for part in prepared)
        pixels = evidence.windows[:, None, :2] + evidence.windows[:, None, 2:] * outline
        return Silhouettes(distances[:, None], outline, counted & evidence.in_image(pixels))


def silhouette_loss(
    projected: Pixels, masks: Silhouettes, evidence: Evidence, slack: Float[Tensor, "frames 1"]
) -> Float[Tensor, ""]:
    """Two-sided Chamfer matching: vertices must lie inside the mask, and the mask's outline near some vertex.

    A mask holds clothes and hair as well as the body, so the second side is free within `slack`.
    """
    points = evidence.in_window(projected)
    outside = sample(masks.distances, points)[..., 0].relu()
    on_mask = masks.counted.any(dim=1, keepdim=True) & evidence.in_image(projected)
    with torch.no_grad():
        squares = points.square().sum(dim=-1)[:, None]
        scores = torch.baddbmm(squares, masks.outline, points.mT, alpha=-2)
        nearest = scores.eq_(scores.amin(dim=-1, keepdim=True))  # several times faster than argmin
    gaps = (nearest @ points / nearest.sum(dim=-1, keepdim=True) - masks.outline).norm(dim=-1)
    return _mean(penalty(outside.square()), on_mask) + _mean(penalty((gaps - slack).relu().square()), masks.counted)


def sample(
    field: Float[Tensor, "frames channels side side"], points: Float[Tensor, "frames points 2"]
) -> Float[Tensor, "frames points channels"]:
    """Bilinear interpolation at points of the window."""
    return grid_sample(field.to(points), points[:, None], padding_mode="border", align_corners=False)[:, :, 0].mT


def _prepare(mask: Bool[np.ndarray, "side side"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One mask's part of `Silhouettes`. The outline runs between the pixels of the person and those of the rest."""
    side = len(mask)
    between_rows, between_columns = np.argwhere(np.diff(mask, axis=0)), np.argwhere(np.diff(mask, axis=1))
    edge = np.concatenate([between_rows + np.array([1, 0.5]), between_columns + np.array([0.5, 1])])[:, ::-1]
    if not len(edge):
        nothing = np.zeros((_OUTLINE_POINTS, 2), np.float32)
        return np.zeros((side, side), np.float32), nothing, np.zeros(_OUTLINE_POINTS, bool)
    inside, outside = (
        cv2.distanceTransform(m.astype(np.uint8), cv2.DIST_L2, cv2.DIST_MASK_PRECISE) for m in (mask, ~mask)
    )
    distances = np.where(mask, 0.5 - inside, outside - 0.5) * (2 / side)
    outline = 2 * edge[np.linspace(0, len(edge) - 1, _OUTLINE_POINTS).astype(int)] / side - 1
    return distances.astype(np.float32), outline.astype(np.float32), np.ones(_OUTLINE_POINTS, bool)


def _mean(values: Float[Tensor, " *batch"], weights: Tensor) -> Float[Tensor, ""]:
    return (values * weights).sum() / weights.sum().clamp_min(1e-6)
