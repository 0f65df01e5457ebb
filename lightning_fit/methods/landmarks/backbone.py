"""Feature maps from any convolutional model in timm, with its first stages frozen if wanted."""

import difflib
from contextlib import suppress
from typing import Any, Self

import timm
import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.common.errors import InputError


class Backbone(nn.Module):
    """The maps at the given strides. Later stages are dropped, and constructing one downloads nothing."""

    mean: Float[Tensor, "3 1 1"]
    deviation: Float[Tensor, "3 1 1"]

    def __init__(self, name: str, strides: tuple[int, ...], frozen_stride: int) -> None:
        super().__init__()
        self.name, self.stages = name, [stride.bit_length() - 2 for stride in strides]
        self.features = self._create(pretrained=False).to(memory_format=torch.channels_last)
        info = self.features.feature_info
        if tuple(info.reduction()) != strides:
            raise InputError(f"The backbone {name} lacks a stage at some stride. Use a ResNet or MobileNet.")
        self.channels: list[int] = info.channels()
        ends = [stage["module"].replace(".", "_") for stage in info.info if stage["reduction"] <= frozen_stride]
        layers = list(self.features)
        self.frozen = layers[: max((layers.index(end) + 1 for end in ends if end in layers), default=0)]
        for layer in self.frozen:
            self.features[layer].requires_grad_(False)
        published = self.features.pretrained_cfg
        self.register_buffer("mean", torch.tensor(published["mean"]).view(3, 1, 1), persistent=False)
        self.register_buffer("deviation", torch.tensor(published["std"]).view(3, 1, 1), persistent=False)

    def load_pretrained(self) -> None:
        try:
            self.features.load_state_dict(self._create(pretrained=True).state_dict())
        except Exception as error:  # the hub's client raises its own kinds, and those of two HTTP libraries
            raise InputError(
                f"The pretrained weights of {self.name} cannot be loaded ({type(error).__name__}). Check the "
                "connection to huggingface.co, or start from random weights with method.pretrained=false."
            ) from error

    def train(self, mode: bool = True) -> Self:
        """Frozen stages keep the statistics of the photographs that they learned from."""
        super().train(mode)
        for layer in self.frozen:
            self.features[layer].eval()
        return self

    def forward(
        self, images: Float[Tensor, "batch 3 height width"]
    ) -> list[Float[Tensor, "batch channels rows columns"]]:
        return self.features(((images - self.mean) / self.deviation).contiguous(memory_format=torch.channels_last))

    def _create(self, pretrained: bool) -> Any:
        if not timm.is_model(self.name):
            nearest = ", ".join(difflib.get_close_matches(self.name, timm.list_models(), cutoff=0))
            raise InputError(f"timm has no model called {self.name!r}. The nearest names are {nearest}.")
        for nested in (False, True):  # MobileNet's stages lie inside one container, and ResNet's do not
            options = {"feature_cls": "list", "flatten_sequential": nested, "out_indices": self.stages}
            with suppress(AssertionError, IndexError, RuntimeError):
                return timm.create_model(self.name, pretrained, features_only=True, feature_cfg=options)
        raise InputError(f"timm cannot give the feature maps of {self.name}. Use a ResNet or MobileNet.")
