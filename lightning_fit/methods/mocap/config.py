"""The keys under ``method`` for `mocap`."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from lightning_fit.common.errors import InputError
from lightning_fit.methods.base import MethodConfig


@dataclass
class NetworkConfig:
    side: int = 64
    """Of the image and the heatmaps."""
    channels: list[int] = field(default_factory=lambda: [16, 24, 48, 64])
    """One convolution block each, which halves the resolution."""
    features: int = 64
    """What the convolutions hand on."""
    coordinates: bool = True
    """Whether the positions of the heatmaps' peaks also go straight to the fully connected layers."""
    width: int = 512
    blocks: int = 3
    """Residual pairs of fully connected layers."""
    dropout: float = 0.3
    """On the convolutions' features."""
    betas: int = 16

    def __post_init__(self) -> None:
        if not self.channels or min(self.side, self.features, self.width, self.betas, *self.channels) < 1:
            raise InputError("method.network needs at least one block of channels, and sizes of 1 or more.")
        if self.blocks < 0 or not 0 <= self.dropout < 1:
            raise InputError("method.network.blocks must be 0 or more, and its dropout from 0 to below 1.")


@dataclass
class SupervisionConfig:
    """Weights of pretraining's terms. The paper has the first four, as mean squares."""

    pose: float = 1.0
    shape: float = 0.05
    rotation: float = 1.0
    translation: float = 0.1
    """Also weighs the focal length."""
    up: float = 0.2
    points: float = 10.0
    """The mean distance, in metres, of the joints and some vertices about the pelvis."""
    projection: float = 5.0
    """That of the same points in the window."""

    def __post_init__(self) -> None:
        _not_negative(self, "method.supervision")


@dataclass
class DescentConfig:
    """Adam on the three self-supervised losses. A weight of 0 leaves a loss out."""

    steps: int = 150
    lr: float = 4e-4
    keypoints: float = 1.0
    silhouette: float = 1.0
    motion: float = 0.5
    clothing: float = 0.025
    """How far, in metres, the mask may reach beyond the nearest vertex at no cost."""
    vertices: int = 800
    """How many, spread evenly over the body, the silhouette and the motion are read from."""
    refresh: int = 40
    """Steps between ray casts."""

    def __post_init__(self) -> None:
        _not_negative(self, "method.adapt")
        if self.vertices < 16 or self.refresh < 1 or not self.keypoints + self.silhouette + self.motion:
            raise InputError("method.adapt needs 16 or more vertices, a refresh of 1 or more, and at least one loss.")


@dataclass
class AdaptConfig(DescentConfig):
    motion: float = 2.0
    layers: Literal["connected", "all"] = "connected"
    """Which weights change. With the fully connected layers alone, the convolutions run once a frame."""


@dataclass
class MocapConfig(MethodConfig):
    network: NetworkConfig = field(default_factory=NetworkConfig)
    supervision: SupervisionConfig = field(default_factory=SupervisionConfig)
    adapt: AdaptConfig = field(default_factory=AdaptConfig)


def _not_negative(config: Any, section: str) -> None:
    for key, value in asdict(config).items():
        if not isinstance(value, str) and not 0 <= value < math.inf:
            raise InputError(f"{section}.{key} is {value}; it must be finite and not negative.")
