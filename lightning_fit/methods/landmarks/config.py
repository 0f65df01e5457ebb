"""The keys under `method` for the landmark networks."""

from dataclasses import dataclass, field
from typing import Literal

from lightning_fit.common.errors import InputError
from lightning_fit.methods.base import MethodConfig


@dataclass
class LandmarkNetworkConfig:
    backbone: str = "resnet18.a1_in1k"
    """The name of a convolutional model in timm."""
    size: tuple[int, int] = (96, 144)
    """The width and height of the input."""
    frozen_stride: int = 4
    """The backbone's stages down to this stride keep their pretrained weights. 0 trains them all."""
    head: Literal["heatmaps", "linear"] = "heatmaps"
    """`linear` is the paper's: one layer on the pooled features of the whole backbone."""
    controls: int = 128
    """The heatmap head finds this many points, and the others are fixed blends of them."""
    width: int = 192
    layers: int = 3
    """The heatmap head's attention layers, which let a limb know which way the body faces."""

    def __post_init__(self) -> None:
        if any(side < 32 or side % 8 for side in self.size):
            raise InputError(f"A network's size is {self.size}; each side must be a multiple of 8, from 32.")
        if self.width < 32 or self.width % 32 or self.controls < 4 or self.layers < 0:
            raise InputError(
                "A network's width must be a multiple of 32, its controls 4 or more, its layers 0 or more."
            )
        if ":" in self.backbone:  # timm would fetch the architecture from a hub or a folder
            raise InputError(f"The backbone {self.backbone!r} names a source. Give only a model's name in timm.")


@dataclass
class LandmarkLossConfig:
    gnll: float = 0.5
    distance: float = 40.0
    """On the plain error. The likelihood alone gives up on hard points, by calling them uncertain."""
    heatmaps: float = 1.0
    presence: float = 1.0
    parts: float = 0.5
    """The weight of the hand's and the face's terms, beside the body's."""


@dataclass
class LandmarkConfig(MethodConfig):
    body: LandmarkNetworkConfig = field(default_factory=LandmarkNetworkConfig)
    hand: LandmarkNetworkConfig | None = None
    face: LandmarkNetworkConfig | None = None
    sparse_body: LandmarkNetworkConfig | None = None
    sparse_hand: LandmarkNetworkConfig | None = None
    """Networks for the sparse sets, which find and refine crops. Without them, the dense networks do that too."""
    pretrained: bool = True
    """Start training from the backbones' published weights. Loading a trained model never downloads anything."""
    augment: bool = True
    mirror: bool = True
    """Predict a body or face as the mean over the crop and its mirror image."""
    muon: bool = False
    """Train the hidden weight matrices by Muon, in place of AdamW."""
    growth: float = 0.0
    """The share of training over which crops grow from two thirds of their size, where a step costs half as much."""
    guided: float = 0.0
    """The share of training bodies that come with simulated keypoints, as when another detector guides the network."""
    loss: LandmarkLossConfig = field(default_factory=LandmarkLossConfig)

    def __post_init__(self) -> None:
        for key in ("growth", "guided"):
            if not 0 <= getattr(self, key) <= 1:
                raise InputError(f"method.{key} is {getattr(self, key)}; it must lie between 0 and 1.")
