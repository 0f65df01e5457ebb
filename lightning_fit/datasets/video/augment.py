"""How real input differs from rendered stills: what detectors do to keypoints, and cameras to colours."""

import numpy as np
from jaxtyping import Bool, Float, UInt8

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.datasets.video.crops import KEYPOINTS, MIN_POINTS
from lightning_fit.formats.keypoints.detections import extent

Keypoints = Float[np.ndarray, "frames keypoints 3"]

_DOUBT = 0.025
"""A point's deviation, as a share of the person's size, is this times one less its confidence."""
_LEAST_CONFIDENCE = 0.1


def _named(*parts: str) -> Bool[np.ndarray, " keypoints"]:
    return np.array([name.endswith(parts) for name in KEYPOINTS])


_LIMBS = _named("shoulder", "elbow", "wrist", "hip", "knee", "ankle")
_LAYOUTS = np.stack([*(np.isin(KEYPOINTS, LAYOUTS[name]) for name in ("body25b", "body25", "coco17")), _LIMBS])
_LAYOUT_SHARES = (0.45, 0.22, 0.25, 0.08)
_HIPS, _SHOULDERS = _named("hip"), _named("shoulder")


def jitter(keypoints: Keypoints, rng: np.random.Generator, deviation: float | Float[np.ndarray, "..."]) -> Keypoints:
    """Gaussian noise, as a share of the person's size, with the confidence that tells of it."""
    pixels, confidence = keypoints[..., :2], keypoints[..., 2]
    spread = deviation * extent(pixels, confidence > 0)[:, None]
    pixels = pixels + spread[..., None] * rng.standard_normal(pixels.shape, np.float32)
    confidence = confidence * np.maximum(1 - deviation / _DOUBT, _LEAST_CONFIDENCE)
    return np.concatenate([pixels, confidence[..., None]], axis=-1, dtype=np.float32)


def detect(keypoints: Keypoints, rng: np.random.Generator, share: float) -> Keypoints:
    """Exact keypoints, of which this `share` is replaced by what a detector might report."""
    count, points = keypoints.shape[:2]
    faulty = rng.random((count, 1)) < share
    noisy = faulty & (rng.random((count, 1)) < 0.85)
    keypoints = keypoints.copy()

    # Detectors disagree with one another on how high and how wide the hips and the shoulders are.
    hips, shoulders = keypoints[:, _HIPS, :2], keypoints[:, _SHOULDERS, :2]
    trunk = (shoulders - hips).mean(axis=1, keepdims=True)
    for pair, chosen, (rise, widen) in ((hips, _HIPS, (0.05, 0.12)), (shoulders, _SHOULDERS, (0.02, 0.06))):
        along, across = noisy[..., None] * rng.standard_normal((2, count, 1, 1))
        keypoints[:, chosen, :2] += rise * along * trunk + widen * across * (pair - pair.mean(axis=1, keepdims=True))

    deviation = noisy * rng.uniform(0, 0.6 * _DOUBT, (count, 1)) * rng.uniform(0.5, 1.5, (count, points))
    deviation[noisy & (rng.random((count, points)) < 0.01)] = 2 * _DOUBT
    keypoints = jitter(keypoints, rng, deviation)

    kept = _LAYOUTS[rng.choice(len(_LAYOUTS), count, p=_LAYOUT_SHARES)]
    kept &= rng.random((count, points)) > 0.3 * rng.random((count, 1)) ** 3
    heights = keypoints[..., 1]
    edge = heights.min(axis=1, keepdims=True) + np.ptp(heights, axis=1, keepdims=True) * rng.uniform(
        0.35, 1, (count, 1)
    )
    kept &= (heights < edge) | (rng.random((count, 1)) > 0.1)
    keypoints[faulty & ~kept & (kept.sum(axis=1, keepdims=True) >= MIN_POINTS)] = 0
    return keypoints


def recolour(image: UInt8[np.ndarray, "side side 3"], rng: np.random.Generator) -> UInt8[np.ndarray, "side side 3"]:
    """Other hues, exposure and contrast, and sensor noise, so that a person cannot be known by their clothes."""
    gain = (rng.lognormal(0, 0.25) * rng.lognormal(0, 0.1, 3)).astype(np.float32)
    noise = rng.uniform(0, 6) * rng.standard_normal((*image.shape[:2], 1), np.float32)
    return (image[..., rng.permutation(3)] * gain + (noise + rng.uniform(-20, 20))).clip(0, 255).astype(np.uint8)
