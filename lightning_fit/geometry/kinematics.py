"""Forward kinematics of a tree, in a few large operations instead of a loop over joints."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.geometry.batch_last import batch_first, batch_last, product
from lightning_fit.geometry.precision import full_precision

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
        return batch_first(_of_parents(batch_last(orientations), self), orientations.shape[:-3])

    def relative(self, orientations: Orientations) -> Orientations:
        """The parent-relative rotations that give these world orientations."""
        world = batch_last(orientations)
        return batch_first(product(_of_parents(world, self).transpose(0, 1), world), orientations.shape[:-3])

    def forward(self, rotations: Orientations, bones: Positions) -> tuple[Orientations, Positions]:
        """World orientations and positions from parent-relative rotations, which must be orthonormal."""
        with full_precision(rotations):
            return _Kinematics.apply(rotations, bones.expand(rotations.shape[:-1]), self)


def _with_world(orientations: Float[Tensor, "3 3 joints batch"]) -> Float[Tensor, "3 3 joints_and_world batch"]:
    identity = torch.eye(3, dtype=orientations.dtype, device=orientations.device)
    return torch.cat([orientations, identity[..., None, None].expand(3, 3, 1, orientations.shape[-1])], dim=2)


def _of_parents(orientations: Float[Tensor, "3 3 joints batch"], tree: KinematicTree) -> Tensor:
    return _with_world(orientations).index_select(2, tree.jumps[0, :-1])


class _Kinematics(torch.autograd.Function):
    """Pointer doubling forward. Backward, a joint's gradient is the load on its subtree, taken about the joint."""

    @staticmethod
    def forward(ctx: Any, rotations: Orientations, bones: Positions, tree: KinematicTree) -> tuple[Tensor, Tensor]:
        batch, chained = rotations.shape[:-3], _with_world(batch_last(rotations))
        for jump in tree.jumps:
            chained = product(chained.index_select(2, jump), chained)
        turned = product(chained.index_select(2, tree.jumps[0, :-1]), batch_last(bones[..., None]))
        # Detached, because callers may not write into a view that a custom function returns.
        orientations = batch_first(chained[:, :, :-1], batch).detach()
        positions = batch_first(tree.ancestors @ turned, batch)[..., 0].detach()
        ctx.tree = tree
        ctx.save_for_backward(orientations, positions)
        return orientations, positions

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor, Tensor, None]:
        batch, subtree = grads[1].shape[:-2], ctx.tree.ancestors.T
        orientations, d_orientations = batch_last(ctx.saved_tensors[0]), batch_last(grads[0])
        positions, d_positions = batch_last(ctx.saved_tensors[1][..., None, :]), batch_last(grads[1][..., None])
        with full_precision(positions):
            force = subtree @ d_positions
            moment = product(d_orientations, orientations.transpose(0, 1)) + d_positions * positions
            moment = subtree @ moment - force * positions
        to_parent = _of_parents(orientations, ctx.tree).transpose(0, 1)
        d_rotations, d_bones = product(product(to_parent, moment), orientations), product(to_parent, force)
        return batch_first(d_rotations, batch), batch_first(d_bones, batch)[..., 0], None
