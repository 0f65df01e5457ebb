"""A simulated camera and keypoint detector: one stated way for evaluation, and many ways for training."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from lightning_fit.bodies.layouts import LAYOUTS, SIDES
from lightning_fit.bodies.mirror import opposite_joints
from lightning_fit.common.hashed_random import Draws
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.methods.fitter.keypoints.task import NAMES

PIXELS_PER_METRE = 200.0
CONFIDENCE_METRES = 0.05
"""A point whose noise has deviation s is given the confidence exp(-s / this)."""

_LAYOUTS = ("coco17", "body25", "body25b")
_LIMBS = (("shoulder",), ("elbow", "wrist"), ("hip",), ("knee",), ("ankle", "big_toe", "small_toe", "heel"))
_FACE, _SHOULDERS, _HIPS = slice(5), slice(5, 7), slice(11, 13)
_USUAL_NOISE = 0.02


@dataclass
class ViewConfig:
    """What an evaluation shows the fitter. The defaults are the standard protocol.

    Training obeys what is changed here: it adds these faults to its own, and keeps to a layout other than body25.
    """

    layout: Literal["coco17", "body25", "body25b"] = "body25"
    noise_mm: float = 0.0
    """The deviation of the Gaussian noise on each image coordinate, measured at the body."""
    missing: float = 0.0
    """The chance that a point is missing."""
    swaps: float = 0.0
    """The chance that a pair of shoulders, forearms, hips, knees or feet has its sides swapped."""

    @property
    def faults(self) -> str:
        """As a protocol states them."""
        return f"noise {self.noise_mm:g} mm, missing {self.missing:g}, swaps {self.swaps:g}"


@dataclass
class CorruptionConfig:
    """What training shows it. Shares are of the samples that are not left clean."""

    clean: float = 0.25
    noise_mm: float = 35.0
    """Each sample has its own level of noise, up to this. Its points vary about that level."""
    missing: float = 0.35
    """Likewise, the highest chance that a point is missing."""
    swaps: float = 0.015
    outliers: float = 0.01
    relabelled: float = 0.8
    """The share whose face, hips and legs follow another convention than the body's own keypoints."""
    truncated: float = 0.15
    """The share that the image's edge cuts off."""
    perspective: float = 0.6
    """The share seen by a pinhole camera, from 2 m or farther."""


class Viewpoint(NamedTuple):
    view_from_world: Float[Tensor, "batch 3 3"]
    tilt: Float[Tensor, "batch 2"]


def viewpoint(draws: Draws, varied: bool) -> Viewpoint:
    """From any side. Evaluation looks from 10 degrees below to 30 above; training also rolls, and goes farther."""
    if varied:
        pitch = 0.15 + 0.22 * draws.normal()
        roll = 0.1 * draws.normal() * draws.uniform()
    else:
        pitch = draws.between(math.radians(-10), math.radians(30))
        roll = torch.zeros_like(pitch)
    tilt = torch.stack([pitch, roll], dim=-1)
    return Viewpoint(view_from_level(tilt) @ about_y(draws.between(0, 2 * math.pi)), tilt)


def view_from_level(tilt: Float[Tensor, "*batch 2"]) -> Float[Tensor, "*batch 3 3"]:
    """The rotation for a camera's pitch (positive looks down) and roll."""
    pitch, roll = tilt.unbind(-1)
    return from_rotvec(torch.stack([pitch, torch.zeros_like(pitch), roll], dim=-1))


class Detected(NamedTuple):
    pixels: Float[Tensor, "batch points 2"]
    confidence: Float[Tensor, "batch points"]


def to_pixels(points: Float[Tensor, "*batch coordinates"]) -> Float[Tensor, "*batch 2"]:
    """The simulated image of points in the view frame."""
    return PIXELS_PER_METRE * torch.stack([points[..., 0], -points[..., 1]], dim=-1)


class SimulatedDetector(nn.Module):
    """Turns the points of `NAMES`, in the view frame, into detections."""

    layouts: Bool[Tensor, "layouts points"]
    limbs: Float[Tensor, "limbs points"]
    lower_legs: Float[Tensor, "points 2"]
    """1 where a point is below the left hip, or the right."""
    opposite: Int[Tensor, " points"]

    def __init__(self) -> None:
        super().__init__()
        parts = [name.partition("_")[2] for name in NAMES]
        tables = {
            "layouts": torch.tensor([[name in LAYOUTS[layout] for name in NAMES] for layout in _LAYOUTS]),
            "limbs": torch.tensor([[float(part in limb) for part in parts] for limb in _LIMBS]),
            "lower_legs": torch.tensor(
                [[float(n >= _HIPS.stop and name.startswith(side)) for side in SIDES] for n, name in enumerate(NAMES)]
            ),
            "opposite": torch.tensor(opposite_joints(NAMES)),
        }
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)

    def stated(self, points: Float[Tensor, "batch points 3"], draws: Draws, view: ViewConfig) -> Detected:
        """Weak-perspective detections under an evaluation's settings."""
        image, kept = self._with_faults(points[..., :2], draws, view)
        seen = self.layouts[_LAYOUTS.index(view.layout)] & kept
        return Detected(to_pixels(image), seen * math.exp(-view.noise_mm / 1000 / CONFIDENCE_METRES))

    def _with_faults(
        self, image: Float[Tensor, "batch points 2"], draws: Draws, view: ViewConfig
    ) -> tuple[Float[Tensor, "batch points 2"], Bool[Tensor, "batch points"]]:
        """The points after the view's swaps and noise, and which of them are not missing."""
        image = self._swapped(image, draws.uniform(len(_LIMBS)) < view.swaps)
        image = image + view.noise_mm / 1000 * draws.normal(len(NAMES), 2)
        return image, draws.uniform(len(NAMES)) >= view.missing

    def varied(
        self,
        points: Float[Tensor, "batch points 3"],
        draws: Draws,
        config: CorruptionConfig,
        view: ViewConfig | None = None,
    ) -> Detected:
        """Detections with the faults of real detectors and labels, in amounts that differ between samples."""
        count, spoilt = len(NAMES), draws.uniform(1) >= config.clean

        def chance(share: float, *shape: int) -> Bool[Tensor, "batch ..."]:
            return spoilt & (draws.uniform(*shape) < share)

        level = spoilt * draws.between(0, config.noise_mm / 1000, 1)
        strength = chance(config.relabelled, 1) * (level / _USUAL_NOISE).clamp_max(1)
        points = _relabelled(points, draws, strength, self.lower_legs)
        nearness = chance(config.perspective, 1) * draws.between(0, 0.5, 1)
        image = points[..., :2] / (1 - nearness * points[..., 2])[..., None]
        image = self._swapped(image, chance(config.swaps, len(_LIMBS)))

        # The points of a face are close together, and detectors usually place them best.
        deviation = level * (0.4 * draws.uniform(1) * draws.normal(count)).exp()
        deviation[:, _FACE] *= draws.between(0.2, 1.2, 1)
        stray = chance(config.outliers, count)
        image = image + deviation.where(~stray, 0.2)[..., None] * draws.normal(count, 2)
        # Hips are hidden under clothes, so both tend to be misplaced together.
        image[:, _HIPS] += (level * draws.normal(2) * draws.uniform(1))[:, None]
        reported = deviation * (0.3 * draws.normal(1)).exp() + stray * draws.between(0, 0.08, count)

        seen = self.layouts[(len(_LAYOUTS) * draws.uniform()).long()]
        if view is not None and view.layout != ViewConfig.layout:
            seen = self.layouts[_LAYOUTS.index(view.layout)]
        seen = seen & ~(spoilt & (draws.uniform(count) < draws.between(-0.1, 1, 1) * config.missing))
        seen[:, _FACE] &= ~(chance(0.4, 1) & _faces_away(points[:, _FACE], draws))
        seen &= ~(chance(config.truncated, 1) & _beyond_an_edge(image, draws))
        if view is not None and (view.noise_mm or view.missing or view.swaps):
            image, kept = self._with_faults(image, draws, view)
            seen, reported = seen & kept, (reported.square() + (view.noise_mm / 1000) ** 2).sqrt()
        return Detected(to_pixels(image), seen * (-reported / CONFIDENCE_METRES).exp())

    def _swapped(
        self, image: Float[Tensor, "batch points 2"], limbs: Bool[Tensor, "batch limbs"]
    ) -> Float[Tensor, "batch points 2"]:
        return image[:, self.opposite].where((limbs.to(image) @ self.limbs > 0)[..., None], image)


def _relabelled(
    points: Float[Tensor, "batch points 3"],
    draws: Draws,
    strength: Float[Tensor, "batch 1"],
    legs: Float[Tensor, "points 2"],
) -> Float[Tensor, "batch points 3"]:
    """People label faces wider and legs shorter than anatomy has them. Unprepared, a fitter answers with bent knees."""
    points, face, hips = points.clone(), points[:, _FACE], points[:, _HIPS]

    def share(low: float, high: float) -> Float[Tensor, "batch 1 1"]:
        return strength[..., None] * draws.between(low, high, 1, 1)

    pelvis, shortened = hips.mean(1, keepdim=True), share(-0.03, 0.14)
    points[:, _FACE] += share(-0.05, 0.35) * (face - face[:, 3:].mean(1, keepdim=True))
    below_hips = (legs[:, :, None] * (hips[:, None] - points[:, :, None])).sum(dim=2)
    points.addcmul_(shortened, below_hips)
    torso = pelvis - points[:, _SHOULDERS].mean(1, keepdim=True)
    points[:, _HIPS] += share(-0.08, 0.1) * torso + share(-0.2, 0.25) * (hips - pelvis)
    return points


def _faces_away(face: Float[Tensor, "batch 5 3"], draws: Draws) -> Bool[Tensor, "batch 5"]:
    """Which of the nose, eyes and ears the head itself hides."""
    outward = nn.functional.normalize(face - face[:, 3:].mean(1, keepdim=True), dim=-1)
    return outward[..., 2] < draws.between(-0.6, -0.1, 1)


def _beyond_an_edge(image: Float[Tensor, "batch points 2"], draws: Draws) -> Bool[Tensor, "batch points"]:
    """Mostly the lower edge, which takes up to two thirds of the person. Any other takes less."""
    lower = draws.uniform(1) < 0.8
    angle = (math.pi / 2 * (4 * draws.uniform(1)).floor()).where(~lower, 0.0)
    along = image[..., 0] * angle.sin() - image[..., 1] * angle.cos()
    first, last = along.aminmax(dim=-1, keepdim=True)
    return along > last - (last - first) * draws.between(0.05, 0.7, 1) * (0.4 + 0.6 * lower)
