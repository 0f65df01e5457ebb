"""What neighbouring frames say about one another: swapped sides, flipped bodies, and what fills a gap."""

from collections.abc import Sequence

import numpy as np
import roma
import torch
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.fitter.task import Parameters

_NEARBY_SECONDS = 0.15
_LIMBS = (("shoulder", "elbow", "wrist"), ("hip", "knee", "ankle", "heel", "big_toe", "small_toe", "foot_tip"))
_FLIP_RADIANS = 0.8

Pixels = Float[np.ndarray, "frames points 2"]
Confidence = Float[np.ndarray, "frames points"]


def unswap(
    pixels: Pixels, confidence: Confidence, names: Sequence[str], fps: float
) -> tuple[Pixels, Confidence, Bool[np.ndarray, " frames"]]:
    """Put back arms or legs that change sides for a moment, and say in which frames."""
    reach, seen = _reach(fps), confidence > 0
    pixels, confidence, changed = pixels.copy(), confidence.copy(), np.zeros(len(pixels), bool)
    size = extent(pixels, seen)
    for limb in _LIMBS if reach else ():
        left, right = (
            [names.index(f"{side}_{part}") for part in _on_both_sides(limb, names)] for side in ("left", "right")
        )
        # From left to right, so that the person's own travel drops out.
        across = np.ma.array(pixels[:, right] - pixels[:, left], mask=False)
        across[~(seen[:, left] & seen[:, right])] = np.ma.masked
        padded = np.pad(across.filled(np.nan), ((reach, reach), (0, 0), (0, 0)), constant_values=np.nan)
        usual = np.ma.median(np.ma.masked_invalid(sliding_window_view(padded, 2 * reach + 1, axis=0)), axis=-1)
        kept, swapped = (np.ma.hypot(*(sign * across - usual).T).mean(axis=0).filled(0) for sign in (1, -1))
        wrong = np.flatnonzero((swapped < 0.4 * kept) & (kept > 0.1 * size))[:, None]
        for values in (pixels, confidence):
            values[wrong, left + right] = values[wrong, right + left]
        changed[wrong] = True
    return pixels, confidence, changed


def _on_both_sides(parts: Sequence[str], names: Sequence[str]) -> list[str]:
    return [part for part in parts if f"left_{part}" in names and f"right_{part}" in names]


def agrees_with_neighbours(
    roots: Float[Tensor, "frames 3 3"], known: Bool[Tensor, " frames"], fps: float
) -> Bool[Tensor, " frames"]:
    """Which known frames face about the way that half of those around them do. One view often fits two ways."""
    frames = torch.arange(len(roots), device=roots.device)
    around = frames[:, None] + torch.arange(-_reach(fps), _reach(fps) + 1, device=roots.device)
    present = (around >= 0) & (around < len(roots))
    around = around.clamp(0, len(roots) - 1)
    present &= known[around]
    close = roma.rotmat_geodesic_distance(roots[:, None], roots[around]) < _FLIP_RADIANS
    agreed = known & (2 * (close & present).sum(1) >= present.sum(1))
    return agreed if agreed.any() else known


def bridge(estimates: Parameters, known: Bool[Tensor, " frames"]) -> Parameters:
    """Move evenly from each known frame to the next, and hold the first and the last."""
    frames, anchors = torch.arange(len(known), device=known.device), known.nonzero()[:, 0]
    before = anchors[(torch.searchsorted(anchors, frames, right=True) - 1).clamp_min(0)]
    after = anchors[torch.searchsorted(anchors, frames).clamp_max(len(anchors) - 1)]
    share = ((frames - before) / (after - before).clamp_min(1))[:, None] * (after > before)[:, None]
    rotations, vector = estimates
    turn = to_rotvec(rotations[before].mT @ rotations[after])
    return Parameters(
        rotations[before] @ from_rotvec(share[..., None] * turn), vector[before].lerp(vector[after], share)
    )


def _reach(fps: float) -> int:
    """How many frames on either side show nearly the same pose."""
    return min(int(_NEARBY_SECONDS * fps), 10)
