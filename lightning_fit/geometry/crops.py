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
    def around(
        cls, points: Points, margin: float = 1.0, angle: float = 0.0, mirrored: bool = False, aspect: float = 1.0
    ) -> Self:
        """The least window at this angle that holds the finite points, made `margin` times as large.

        They lie within its middle columns, which are `aspect` times as wide as it is high.
        """
        axes = _rotation(angle)
        along = np.ascontiguousarray(axes.T @ points.reshape(-1, 2).T)
        low, high = np.fmin.reduce(along, axis=1), np.fmax.reduce(along, axis=1)
        x, y = axes @ (low + high) / 2
        return cls(float(x), float(y), max(margin * float(((high - low) / (aspect, 1)).max()), 1.0), angle, mirrored)

    def to_image(self, points: Points) -> Points:
        return (points @ self._axes.T + (self.x, self.y)).astype(np.float32)

    def to_crop(self, points: Points) -> Points:
        return ((points - (self.x, self.y)) @ (self._axes / self.side**2)).astype(np.float32)

    def cut(
        self, image: UInt8[np.ndarray, "height width *channels"], size: int | tuple[int, int], extend: bool = False
    ) -> UInt8[np.ndarray, "rows columns *channels"]:
        """The window's middle columns at this width and height, or all of them at one side.

        Outside the image it is black, unless `extend` repeats the edge. A window much larger than `size` is averaged
        down first, so that detail does not alias.
        """
        size = (size, size) if isinstance(size, int) else size
        linear = self._axes / size[1]
        shift = (self.x, self.y) - linear @ (np.array(size) - 1) / 2
        if (step := int(self.side / size[1] + 0.25)) > 1:
            corners = (self.x, self.y) + (np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * size / 2) @ linear.T
            limits = np.array(image.shape[1::-1])
            low = np.clip(corners.min(axis=0) - step, 0, np.maximum(limits - step, 0)).astype(int)
            high = np.clip(corners.max(axis=0) + 2 * step, low + 1, limits).astype(int)
            cells = np.maximum((high - low) // step, 1)
            high = np.minimum(low + cells * step, limits)
            image = cv2.resize(image[low[1] : high[1], low[0] : high[0]], tuple(cells), interpolation=cv2.INTER_AREA)
            linear, shift = linear / step, (shift - low + 0.5) / step - 0.5
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        border = cv2.BORDER_REPLICATE if extend else cv2.BORDER_CONSTANT
        return cv2.warpAffine(image, np.column_stack([linear, shift]), size, flags=flags, borderMode=border)

    @property
    def _axes(self) -> Float[np.ndarray, "2 2"]:
        """The window's edges in the image, as columns."""
        return _rotation(self.angle) * (-self.side if self.mirrored else self.side, self.side)


def _rotation(angle: float) -> Float[np.ndarray, "2 2"]:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, -sin], [sin, cos]])
