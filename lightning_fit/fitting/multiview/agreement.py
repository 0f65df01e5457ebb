"""How well two cameras agree about a person: the gaps between their rays, and the proportions of what they triangulate.

People need not be matched first, because two cameras are judged by the two detections on which they agree best.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.fitting.multiview.matching import Crowd
from lightning_fit.geometry.cameras import Camera

_PEOPLE = 3
MIN_SHARED = 6
"""The fewest points that both cameras must see."""
POOR = 0.025
"""The disagreement above which a pair of cameras is looked into."""
WORST = 0.1
"""Errors are in sizes of the person. Beyond this, two detections are simply unrelated."""
_LIMB_WEIGHT = 0.1
"""A limb that is 10% off its proportion counts as an error of 1%."""
_MIRRORED = 0.03
"""What it costs that the triangulated person is a mirror image, as when two cameras of a symmetric rig trade files."""
_LIMBS = tuple(
    (f"{side}_{a}", f"{side}_{b}")
    for side in SIDES
    for a, b in (("shoulder", "elbow"), ("elbow", "wrist"), ("hip", "knee"), ("knee", "ankle"), ("shoulder", "hip"))
)


class Rays(NamedTuple):
    """One camera's detections, in the world."""

    origin: Float[np.ndarray, " 3"]
    directions: Float[np.ndarray, "frames people points 3"]
    seen: Bool[np.ndarray, "frames people points"]
    sizes: Float[np.ndarray, "frames people"]
    """The angle that each person spans."""

    @classmethod
    def of(cls, camera: Camera, crowd: Crowd, view: int) -> "Rays":
        seen = crowd.seen[:, :_PEOPLE, view]
        pixels = np.where(seen[..., None], crowd.points[:, :_PEOPLE, view], camera.centre.numpy())
        directions = camera.rays(torch.from_numpy(pixels)).double().numpy()
        middle = masked_mean(directions, seen[..., None], -2)[..., None, :]
        sizes = 2 * (np.linalg.norm(directions - middle, axis=-1) * seen).max(axis=-1)
        return cls(camera.position.double().numpy(), directions, seen, sizes.clip(min=1e-6))

    def people(self, index: tuple[object, ...]) -> "Rays":
        return Rays(self.origin, *(values[index] for values in self[1:]))  # type: ignore[index]


@dataclass(frozen=True, eq=False)
class LimbProportions:
    """What is known about the triangulated points of any person."""

    names: tuple[str, ...]
    rest: Float[np.ndarray, "points 3"]
    """On the average body, in metres."""

    def limbs(self, points: Float[np.ndarray, "*batch points 3"]) -> Float[np.ndarray, "*batch limbs"]:
        """The logarithm of each limb's length over its usual one. NaN where an end is."""
        known = [[self.names.index(name) for name in limb] for limb in _LIMBS if set(limb) <= set(self.names)]
        first, second = np.array(known, int).reshape(-1, 2).T
        lengths, usual = (np.linalg.norm(v[..., first, :] - v[..., second, :], axis=-1) for v in (points, self.rest))
        return np.log(lengths.clip(min=1e-9) / usual)

    def mirrored(self, points: Float[np.ndarray, "*batch points 3"]) -> Bool[np.ndarray, "*batch"]:
        """Whether the nose and the knees point backwards, given which side is the left."""

        def at(name: str) -> Float[np.ndarray, "*batch 3"]:
            return points[..., self.names.index(name), :] if name in self.names else points[..., 0, :] * np.nan

        (left, right), hips = (at(f"{side}_shoulder") for side in SIDES), at("left_hip") + at("right_hip")
        ahead = np.cross(left - right + at("left_hip") - at("right_hip"), left + right - hips)
        bends = (at(f"{side}_knee") - (at(f"{side}_hip") + at(f"{side}_ankle")) / 2 for side in SIDES)
        return np.nansum([(cue * ahead).sum(-1) for cue in (at("nose") - (left + right) / 2, *bends)], axis=0) < 0


def meet(a: Rays, b: Rays, proportions: LimbProportions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For two cameras: the signed distances between their rays, the limbs' errors, and the points. NaN if unseen."""
    baseline, normal = b.origin - a.origin, np.cross(a.directions, b.directions)
    cosine, squared_sine = (a.directions * b.directions).sum(-1), np.square(normal).sum(-1).clip(min=1e-9)
    along_a, along_b = a.directions @ baseline, b.directions @ baseline
    range_a, range_b = (along_a - cosine * along_b) / squared_sine, (cosine * along_a - along_b) / squared_sine
    both, ahead = a.seen & b.seen, (range_a > 0) & (range_b > 0)
    sizes = (range_a * a.sizes[..., None] + range_b * b.sizes[..., None]).clip(min=1e-9)
    gaps = np.where(both, np.where(ahead, normal @ baseline / np.sqrt(squared_sine) / sizes, 1.0), np.nan)
    middle = (a.origin + b.origin + range_a[..., None] * a.directions + range_b[..., None] * b.directions) / 2
    points = np.where((both & ahead)[..., None], middle, np.nan)
    limbs = proportions.limbs(points)
    limbs = limbs - masked_mean(limbs, np.isfinite(limbs), -1)[..., None]
    # Cameras that face each other, or stand together, tell little about depth.
    return gaps, _LIMB_WEIGHT * limbs * np.sqrt(masked_mean(squared_sine, both, -1))[..., None], points


def disagreement(a: Rays, b: Rays, proportions: LimbProportions) -> float:
    """Of two cameras in the median frame, about the person on whom they agree best. NaN if they share nobody."""
    a, b = a.people(np.s_[:, :, None]), b.people(np.s_[:, None])
    gaps, limbs, points = meet(a, b, proportions)
    errors = sum(masked_mean(np.abs(v).clip(max=WORST), np.isfinite(v), -1) for v in (gaps, limbs))
    across = np.abs(masked_mean((a.directions * b.directions).sum(-1), np.isfinite(gaps), -1)) < 0.95
    errors = errors + _MIRRORED * (proportions.mirrored(points) & across)
    best = np.where(np.isfinite(gaps).sum(-1) >= MIN_SHARED, errors, np.inf).min(axis=(1, 2))
    return float(np.median(best[np.isfinite(best)])) if np.isfinite(best).any() else math.nan


def masked_mean(values: np.ndarray, mask: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(np.where(mask, values, 0).sum(axis) / mask.sum(axis).clip(min=1))
