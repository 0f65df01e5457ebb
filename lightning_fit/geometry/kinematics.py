"""Forward kinematics of a tree, in a few large operations instead of a loop over joints."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import rotate

Orientations = Float[Tensor, "*batch joints 3 3"]
Positions = Float[Tensor, "*batch joints 3"]


class KinematicTree(nn.Module):
    """Joints with `parents` (-1 for the root), each parent before its children.

    `ancestors[i, j]` is 1 where joint j is i or lies above it: summing along chains is a product with it, and
    summing over subtrees a product with its transpose.
    """

    ancestors: Float[Tensor, "joints joints"]
    jumps: Int[Tensor, "rounds joints_and_world"]

    def __init__(self, parents: Sequence[int]) -> None:
        super().__init__()
        world = len(parents)
        ancestors = torch.eye(world)
        for joint, parent in enumerate(parents):
            if parent >= joint:
                raise ValueError(f"Joint {joint} comes before its parent, {parent}.")
            if parent >= 0:
                ancestors[joint] += ancestors[parent]
        # Round k holds each joint's 2^k-th ancestor. The world is one more joint, and its own parent.
        jumps = [torch.tensor([parent if parent >= 0 else world for parent in parents] + [world])]
        while (further := jumps[-1][jumps[-1]]).ne(world).any():
            jumps.append(further)
        self.register_buffer("ancestors", ancestors, persistent=False)
        self.register_buffer("jumps", torch.stack(jumps), persistent=False)

    def bones(self, rest: Float[Tensor, "*batch joints n"]) -> Float[Tensor, "*batch joints n"]:
        """Each joint's offset from its parent; the root's is from the origin."""
        return rest - nn.functional.pad(rest, (0, 0, 0, 1)).index_select(-2, self.jumps[0, :-1])

    def of_parents(self, orientations: Orientations) -> Orientations:
        """The orientation of each joint's parent; the root's parent is the world."""
        return _with_world(orientations).index_select(-3, self.jumps[0, :-1])

    def forward(self, rotations: Orientations, bones: Positions) -> tuple[Orientations, Positions]:
        """World orientations and positions from parent-relative rotations, which must be orthonormal."""
        with full_precision(rotations):
            return _Kinematics.apply(rotations, bones.expand(rotations.shape[:-1]), self)


def _with_world(orientations: Orientations) -> Float[Tensor, "*batch joints_and_world 3 3"]:
    identity = torch.eye(3, dtype=orientations.dtype, device=orientations.device)
    return torch.cat([orientations, identity.expand(*orientations.shape[:-3], 1, 3, 3)], dim=-3)


class _Kinematics(torch.autograd.Function):
    """Pointer doubling forward. Backward, a joint's gradient is the load on its subtree, taken about the joint."""

    @staticmethod
    def forward(ctx: Any, rotations: Orientations, bones: Positions, tree: KinematicTree) -> tuple[Tensor, Tensor]:
        chained = _with_world(rotations)
        for jump in tree.jumps:
            chained = chained.index_select(-3, jump) @ chained
        orientations = chained[..., :-1, :, :].contiguous()
        positions = tree.ancestors @ rotate(chained.index_select(-3, tree.jumps[0, :-1]), bones)
        ctx.tree = tree
        ctx.save_for_backward(orientations, positions)
        return orientations, positions

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        orientations, positions = ctx.saved_tensors
        d_orientations, d_positions = grads
        with full_precision(positions):
            subtree = ctx.tree.ancestors.T
            force = subtree @ d_positions
            moment = d_orientations @ orientations.mT + d_positions[..., None] @ positions[..., None, :]
            moment = (subtree @ moment.flatten(-2)).unflatten(-1, (3, 3)) - force[..., None] @ positions[..., None, :]
            to_parent = ctx.tree.of_parents(orientations).mT
            return to_parent @ moment @ orientations, rotate(to_parent, force), None
