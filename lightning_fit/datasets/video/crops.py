"""All that one camera shows of a person, cut to a window around them in every frame. Nothing here is 3D.

Positions and flow are in the pixels of the whole image, whose centres lie at whole numbers. A window is its centre and
half its side, so `(pixel - centre) / half` runs from -1 to 1 across any picture cut from it, whatever its resolution.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, UInt8
from torch import Tensor

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.formats.keypoints.detections import extent
from lightning_fit.geometry.crops import Crop

KEYPOINTS = LAYOUTS["body25b"]
"""The points of `Evidence.keypoints`. Other layouts fill in those that they share."""
MIN_POINTS = 6
"""With fewer keypoints than this, a frame counts as showing nobody."""

_MARGIN = 1.4
_LEAST_HALF = 4.0

Window = Float[np.ndarray, " 3"]


class Evidence(NamedTuple):
    """Consecutive frames of a video, or unrelated stills, which have no masks and no flow."""

    images: UInt8[Tensor, "pictured 3 side side"]
    """One for each frame of a video. In pretraining, only the first samples are rendered."""
    keypoints: Float[Tensor, "frames keypoints 3"]
    """x, y and confidence. A confidence of 1 means exact, and 0 missing."""
    windows: Float[Tensor, "frames 3"]
    size: Float[Tensor, "frames 2"]
    """The whole image's width and height. The optical axis is taken to go through its middle."""
    masks: UInt8[Tensor, "frames mask_side mask_side"] | None = None
    """How much of each pixel the person covers, up to 255. An empty mask says nothing."""
    flow: Float[Tensor, "frames 2 flow_side flow_side"] | None = None
    """From each frame to the next; NaN where it is unknown."""

    @property
    def seen(self) -> Bool[Tensor, " frames"]:
        return (self.keypoints[..., 2] > 0).sum(dim=-1) >= MIN_POINTS

    @property
    def principal_point(self) -> Float[Tensor, "frames 2"]:
        return (self.size - 1) / 2

    def in_window(self, pixels: Float[Tensor, "frames points 2"]) -> Float[Tensor, "frames points 2"]:
        return (pixels - self.windows[:, None, :2]) / self.windows[:, None, 2:]

    def in_image(self, pixels: Float[Tensor, "frames points 2"]) -> Bool[Tensor, "frames points"]:
        return ((pixels >= 0) & (pixels <= self.size[:, None] - 1)).all(dim=-1)


def by_name(
    points: Float[np.ndarray, "*frames named 3"], names: Sequence[str]
) -> Float[np.ndarray, "*frames points 3"]:
    """Another layout's points in the order of `KEYPOINTS`."""
    arranged = np.zeros((*points.shape[:-2], len(KEYPOINTS), 3), np.float32)
    shared = [name for name in KEYPOINTS if name in names]
    arranged[..., [KEYPOINTS.index(name) for name in shared], :] = points[..., [names.index(n) for n in shared], :]
    return arranged


def windows_around(keypoints: Float[np.ndarray, "frames points 3"]) -> Float[np.ndarray, "frames 3"]:
    """Squares that hold each frame's keypoints, with room for hands and hair."""
    pixels, seen = keypoints[..., :2], keypoints[..., 2] > 0
    half = (_MARGIN / 2 * extent(pixels, seen)).clip(min=_LEAST_HALF)
    counted = (seen | ~seen.any(axis=1, keepdims=True))[..., None]
    low, high = pixels.min(axis=1, where=counted, initial=np.inf), pixels.max(axis=1, where=counted, initial=-np.inf)
    return np.column_stack([(low + high) / 2, half]).astype(np.float32)


def cut(image: np.ndarray, window: Window, side: int) -> np.ndarray:
    """The window's part of an image, whose edge is continued outwards."""
    x, y, half = window.tolist()
    return Crop(x, y, 2 * half).cut(image, side, extend=True)


def channels_first(pictures: Sequence[np.ndarray]) -> Tensor:
    return torch.from_numpy(np.stack(pictures)).permute(0, 3, 1, 2)
