"""Square windows on an image, which may be turned and mirrored.

Pixel centres are at whole numbers. Crop coordinates run from -0.5 to 0.5 across the window, at any resolution.
"""

import math
from dataclasses import dataclass
from typing import Self

import cv2
import numpy as np
from jaxtyping import Float, UInt8

Points = Float[np.ndarray, "*points 2"]


@dataclass(frozen=True)
class Crop:
    """A window by its centre and side, in pixels of the image."""

    x: float
    y: float
    side: float
    angle: float = 0.0
    """From the image's x axis to the window's, clockwise on the screen."""
    mirrored: bool = False

    @classmethod
    def around(cls, points: Points, margin: float = 1.0, angle: float = 0.0, mirrored: bool = False) -> Self:
        """The least window at this angle that holds the finite points, made `margin` times as large."""
        axes = _rotation(angle)
        along = np.ascontiguousarray(axes.T @ points.reshape(-1, 2).T)
        low, high = np.fmin.reduce(along, axis=1), np.fmax.reduce(along, axis=1)
        x, y = axes @ (low + high) / 2
        return cls(float(x), float(y), max(margin * float((high - low).max()), 1.0), angle, mirrored)

    def to_image(self, points: Points) -> Points:
        return (points @ self._axes.T + (self.x, self.y)).astype(np.float32)

    def to_crop(self, points: Points) -> Points:
        return ((points - (self.x, self.y)) @ (self._axes / self.side**2)).astype(np.float32)

    def cut(
        self, image: UInt8[np.ndarray, "height width *channels"], size: int, border: int = cv2.BORDER_REPLICATE
    ) -> UInt8[np.ndarray, "size size *channels"]:
        """The window's pixels. One much larger than `size` is averaged down first, so that detail does not alias."""
        linear = self._axes / size
        shift = (self.x, self.y) - linear.sum(axis=1) * (size - 1) / 2
        if (step := int(self.side / size + 0.25)) > 1:
            corners = self.to_image(np.array([[-0.5, -0.5], [-0.5, 0.5], [0.5, -0.5], [0.5, 0.5]]))
            limits = np.array(image.shape[1::-1])
            low = np.clip(corners.min(axis=0) - step, 0, np.maximum(limits - step, 0)).astype(int)
            high = np.clip(corners.max(axis=0) + 2 * step, low + 1, limits).astype(int)
            cells = np.maximum((high - low) // step, 1)
            high = np.minimum(low + cells * step, limits)
            image = cv2.resize(image[low[1] : high[1], low[0] : high[0]], tuple(cells), interpolation=cv2.INTER_AREA)
            linear, shift = linear / step, (shift - low + 0.5) / step - 0.5
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(image, np.column_stack([linear, shift]), (size, size), flags=flags, borderMode=border)

    @property
    def _axes(self) -> Float[np.ndarray, "2 2"]:
        """The window's edges in the image, as columns."""
        return _rotation(self.angle) * (-self.side if self.mirrored else self.side, self.side)


def _rotation(angle: float) -> Float[np.ndarray, "2 2"]:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])
