"""Reproducible random numbers for whole batches of tensors."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor


class Draws:
    """Random numbers that depend on each sample's key alone, whatever the batch, the seed or the device."""

    def __init__(self, keys: Int[Tensor, " batch"]) -> None:
        self.keys, self.used = _mix(keys + 1)[:, None], 0

    def uniform(self, *shape: int) -> Float[Tensor, "batch ..."]:
        counters = torch.arange(self.used, self.used + math.prod(shape), device=self.keys.device)
        self.used += len(counters)
        bits = _mix(self.keys ^ _mix(counters + 0x9E3779B9)) >> 9
        return ((bits + 0.5) / 2**23).reshape(len(self.keys), *shape)

    def between(self, low: float, high: float, *shape: int) -> Float[Tensor, "batch ..."]:
        return low + (high - low) * self.uniform(*shape)

    def normal(self, *shape: int) -> Float[Tensor, "batch ..."]:
        return math.sqrt(2) * (2 * self.uniform(*shape) - 1).erfinv()


def _mix(values: Int[Tensor, "*batch"]) -> Int[Tensor, "*batch"]:
    """A 32-bit hash by xor-shifts and multiplications."""
    for _ in range(2):
        values = ((values ^ (values >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    return values ^ (values >> 16)
