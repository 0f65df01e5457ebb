"""What the solvers move: a tensor, or a NamedTuple of tensors, with one row per sample."""

from typing import Any, Generic, NamedTuple, TypeVar

import roma
import torch
from jaxtyping import Bool, Float
from torch import Tensor

State = TypeVar("State", bound=Tensor | tuple[Tensor, ...])


class Solution(NamedTuple, Generic[State]):
    """Where a solver stopped."""

    state: State
    energy: Float[Tensor, " batch"]
    converged: Bool[Tensor, " batch"]
    iterations: int


def choose(mask: Bool[Tensor, " #batch"], chosen: State, otherwise: State) -> State:
    """Take each sample from one state or the other."""
    result: Any
    if isinstance(chosen, Tensor):
        assert isinstance(otherwise, Tensor)
        result = torch.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, otherwise)
    else:
        result = type(chosen)(*(choose(mask, a, b) for a, b in zip(chosen, otherwise, strict=True)))
    return result  # type: ignore[no-any-return]


def retract_rotations(
    rotations: Float[Tensor, "*batch joints 3 3"], step: Float[Tensor, "*batch columns"]
) -> Float[Tensor, "*batch joints 3 3"]:
    """Turn each rotation about its own axes, ``R exp(step)``, by three columns of the step."""
    turns: Tensor = roma.rotvec_to_rotmat(step.unflatten(-1, (-1, 3)))
    return rotations @ turns
