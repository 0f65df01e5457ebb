"""What the solvers move: a tensor, or a NamedTuple of tensors and dicts of them, with one row per sample."""

from collections.abc import Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.geometry.rotations import from_rotvec, to_rotvec

State = TypeVar("State", bound=Tensor | tuple[Any, ...])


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
        fields = [
            {key: choose(mask, a[key], b[key]) for key in a} if isinstance(a, dict) else choose(mask, a, b)
            for a, b in zip(chosen, otherwise, strict=True)
        ]
        result = type(chosen)(*fields)
    return result  # type: ignore[no-any-return]


def retract_rotations(
    rotations: Float[Tensor, "*batch joints 3 3"], step: Float[Tensor, "*batch columns"]
) -> Float[Tensor, "*batch joints 3 3"]:
    """Turn each rotation about its own axes, ``R exp(step)``, by three columns of the step."""
    return rotations @ from_rotvec(step.unflatten(-1, (-1, 3)))


class Articulation(NamedTuple):
    """A state of rotations and a vector. A step has three columns for each rotation, then the vector's."""

    rotations: Float[Tensor, "batch joints 3 3"]
    vector: Float[Tensor, "batch extras"]

    @staticmethod
    def join(parts: Iterable["Articulation"]) -> "Articulation":
        """The rows of all parts, in order."""
        return Articulation(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def freedoms(self) -> int:
        """The number of columns in a step."""
        return 3 * self.rotations.shape[1] + self.vector.shape[1]

    def take(self, rows: slice | Int[Tensor, " rows"]) -> "Articulation":
        """Some of the rows."""
        return Articulation(self.rotations[rows], self.vector[rows])

    def retract(self, step: Float[Tensor, "batch freedoms"]) -> "Articulation":
        """The state after a step: each rotation is turned by its rotation vector, and the rest is added."""
        turns, shift = step.tensor_split([3 * self.rotations.shape[1]], dim=-1)
        return Articulation(retract_rotations(self.rotations, turns), self.vector + shift)

    def step_to(self, other: "Articulation") -> Float[Tensor, "batch freedoms"]:
        """The inverse of `retract`."""
        turns = to_rotvec(self.rotations.mT @ other.rotations)
        return torch.cat([turns.flatten(1), other.vector - self.vector], dim=-1)

    def differences(self) -> Float[Tensor, "intervals freedoms"]:
        """The step from each row to the next."""
        return self.take(slice(None, -1)).step_to(self.take(slice(1, None)))

    def interpolate(self, anchors: Int[Tensor, " batch"], times: Int[Tensor, " times"]) -> "Articulation":
        """With each row at the time of its anchor, move evenly from one to the next, and hold the first and last."""
        times = times.clamp(anchors[0], anchors[-1])
        before = torch.searchsorted(anchors, times, right=True) - 1
        after = (before + 1).clamp_max(len(anchors) - 1)
        share = (times - anchors[before]) / (anchors[after] - anchors[before]).clamp_min(1)
        start = self.take(before)
        return start.retract(start.step_to(self.take(after)) * share[:, None])
