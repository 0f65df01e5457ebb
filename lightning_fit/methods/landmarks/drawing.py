"""Landmarks on their image, coloured as in the paper: green where sure, red where not."""

import cv2
import numpy as np
from jaxtyping import Float, UInt8

from lightning_fit.formats.keypoints.detections import extent

_SURE, _UNSURE = 0.01, 0.06
"""Deviations, as shares of the person's size."""
_SUBPIXEL_BITS = 4


def draw_landmarks(
    image: UInt8[np.ndarray, "height width 3"],
    points: Float[np.ndarray, "points 2"],
    sigmas: Float[np.ndarray, " points"],
) -> UInt8[np.ndarray, "height width 3"]:
    """A copy of the image with a dot on each point. Points and deviations are in pixels."""
    canvas, finite = np.array(image, order="C"), np.isfinite(points).all(axis=-1) & np.isfinite(sigmas)
    size, unit = max(float(extent(points, finite)), 1.0), 2**_SUBPIXEL_BITS
    doubts = np.interp(np.log(sigmas[finite] / size), np.log([_SURE, _UNSURE]), [0, 2])
    centres, radius = (unit * points[finite]).clip(-1e8, 1e8).astype(int), int(unit * max(size / 350, 0.6))
    for point in np.argsort(-doubts):
        colour = (255 * min(doubts[point], 1), 255 * min(2 - doubts[point], 1), 0)
        cv2.circle(canvas, centres[point].tolist(), radius, colour, cv2.FILLED, cv2.LINE_AA, _SUBPIXEL_BITS)
    return canvas
