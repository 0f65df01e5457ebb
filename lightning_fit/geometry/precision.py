"""Geometry stays in float32 under mixed precision: bfloat16 resolves a metre only to 4 mm."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor


def full_precision(like: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off on the device of `like`."""
    device = like.device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        return torch.autocast(device, enabled=False)
    return nullcontext()


def has_bfloat16(device: torch.device) -> bool:
    """Whether the hardware multiplies in bfloat16. A CPU that does not is up to fifty times slower in it."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
