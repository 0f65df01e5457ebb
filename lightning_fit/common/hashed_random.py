"""Reproducible random numbers for whole batches of tensors."""

import math

import torch
from jaxtyping import Float, Int
from torch import Tensor

_BLOCK = 128


class Draws:
    """Random numbers that depend on each sample's key alone, whatever the batch, the seed or the device."""

    def __init__(self, keys: Int[Tensor, " batch"]) -> None:
        self.keys, self.used = _mix(keys + 1)[:, None], 0
        self._ahead = torch.zeros(len(keys), 0, device=keys.device)
        """The next numbers of each sample. Hashing takes thirty operations however many there are."""

    def uniform(self, *shape: int) -> Float[Tensor, "batch ..."]:
        count = math.prod(shape)
        if count > self._ahead.shape[1]:
            counters = torch.arange(self.used, self.used + max(count, _BLOCK), device=self.keys.device)
            bits = _mix(self.keys ^ _mix(counters + 0x9E3779B9)) >> 9
            self._ahead = (bits + 0.5) / 2**23
        drawn, self._ahead, self.used = self._ahead[:, :count], self._ahead[:, count:], self.used + count
        return drawn.reshape(len(self.keys), *shape)

    def between(self, low: float, high: float, *shape: int) -> Float[Tensor, "batch ..."]:
        return low + (high - low) * self.uniform(*shape)

    def normal(self, *shape: int) -> Float[Tensor, "batch ..."]:
        return math.sqrt(2) * (2 * self.uniform(*shape) - 1).erfinv()


def _mix(values: Int[Tensor, "*batch"]) -> Int[Tensor, "*batch"]:
    """A 32-bit hash by xor-shifts and multiplications."""
    for _ in range(2):
        values = ((values ^ (values >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    return values ^ (values >> 16)
