"""The errors of a structured-light depth camera like the first Kinect. Lengths are in metres.

The axial and lateral noise are those that Nguyen, Izadi and Lovell measured ("Modeling Kinect Sensor Noise for Improved
3D Reconstruction and Tracking", 2012). The shares of holes and of flying pixels are round numbers of our own.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage

Depth = Float[np.ndarray, "rows columns"]

GRAZING = np.radians(80)
"""A surface that is turned further than this from the camera returns nothing."""

_BASELINE, _PATTERN_FOCAL, _SUBPIXELS = 0.075, 580, 8
_LATERAL_PIXELS = 0.8
_CORRELATION_PIXELS = 1.5
"""Neighbouring pixels share most of their matching window, and so of their error."""
_EDGE, _FLYING = 0.1, 0.25
_PATCH_PIXELS, _PATCH_THRESHOLD = 4, 1.88  # 3% of a normal distribution lies beyond it


def axial_deviation(depth: Float[np.ndarray, " *pixels"]) -> Float[np.ndarray, " *pixels"]:
    """The standard deviation of a measured depth: 6 mm at 2 m, and 26 mm at 4 m."""
    return 0.0012 + 0.0019 * (depth - 0.4) ** 2


def quantised(depth: Float[np.ndarray, " *pixels"]) -> Float[np.ndarray, " *pixels"]:
    """To the nearest eighth of a pixel of disparity: steps of 11 mm at 2 m, and 46 mm at 4 m."""
    steps = _BASELINE * _PATTERN_FOCAL * _SUBPIXELS
    return steps / np.rint(steps / depth).clip(min=1)


def measure_depth(depth: Depth, focal: float, rng: np.random.Generator) -> Depth:
    """What the sensor reports of a scene that fills its view, with NaN where it reports nothing.

    Args:
        depth: The true depth along the optical axis.
        focal: The image's focal length in pixels.
        rng: The source of all the noise.
    """
    depth = depth.astype(np.float32)
    places = np.indices(depth.shape) + _LATERAL_PIXELS * np.stack([_noise(rng, depth.shape) for _ in "yx"])
    seen = np.rint(places).astype(np.intp)
    lost = (_grazing(depth, focal) | _shadowed(depth, focal)).ravel()
    pixels = np.ravel_multi_index(tuple(seen), depth.shape, mode="clip")
    depth, lost = depth.ravel()[pixels], lost[pixels]

    near, far = ndimage.minimum_filter(depth, 3), ndimage.maximum_filter(depth, 3)
    flying = (far - near > _EDGE) & (rng.random(depth.shape, np.float32) < _FLYING)
    depth[flying] = rng.uniform(near[flying], far[flying])

    lost = (lost & ~flying) | (_noise(rng, depth.shape, _PATCH_PIXELS) > _PATCH_THRESHOLD)
    return np.where(lost, np.nan, quantised(depth + axial_deviation(depth) * _noise(rng, depth.shape)))


def _noise(rng: np.random.Generator, shape: tuple[int, ...], width: float = _CORRELATION_PIXELS) -> Depth:
    """Of unit variance, and smooth over `width` pixels."""
    smooth = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), width, mode="wrap", truncate=3)
    return smooth / smooth.std()


def _grazing(depth: Depth, focal: float) -> Bool[np.ndarray, "rows columns"]:
    """This takes in both sides of every jump in depth."""
    return np.hypot(*np.gradient(depth)) * focal > np.tan(GRAZING) * depth


def _shadowed(depth: Depth, focal: float) -> Bool[np.ndarray, "rows columns"]:
    """What a projector to the camera's left cannot light: it sees something else in the same column of its own."""
    column = np.arange(depth.shape[1], dtype=np.float32) + _BASELINE * focal / depth
    return column < np.maximum.accumulate(column, axis=1) - 0.5
