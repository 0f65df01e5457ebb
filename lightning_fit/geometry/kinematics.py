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
    summing over subtrees a product with its transpose. `carriers` are the joints of further points, such as sensors,
    that `chain` can place as well.
    """

    paths: Float[Tensor, "points points"]
    """`ancestors`, for the joints and then the carried points."""
    attachments: Int[Tensor, " points"]
    """The joint from which each of those hangs. The world is one more joint, and its own parent."""
    jumps: Int[Tensor, "rounds joints_and_world"]
    """Round k holds each joint's 2^k-th ancestor."""
    world: Float[Tensor, "3 3 1 1"]

    def __init__(self, parents: Sequence[int], carriers: Sequence[int] = ()) -> None:
        super().__init__()
        self.num_joints = world = len(parents)
        paths = torch.eye(world + len(carriers))
        for joint, parent in enumerate([*parents, *carriers]):
            if parent >= joint:
                raise ValueError(f"Joint {joint} comes before its parent, {parent}.")
            if parent >= 0:
                paths[joint] += paths[parent]
        above = [parent if parent >= 0 else world for parent in parents]
        jumps = [torch.tensor([*above, world])]
        while (further := jumps[-1][jumps[-1]]).ne(world).any():
            jumps.append(further)
        self.register_buffer("paths", paths, persistent=False)
        self.register_buffer("attachments", torch.tensor([*above, *carriers], dtype=torch.long), persistent=False)
        self.register_buffer("jumps", torch.stack(jumps), persistent=False)
        self.register_buffer("world", torch.eye(3)[..., None, None], persistent=False)

    @property
    def ancestors(self) -> Float[Tensor, "joints joints"]:
        return self.paths[: self.num_joints, : self.num_joints]

    def bones(self, rest: Float[Tensor, "*batch joints n"]) -> Float[Tensor, "*batch joints n"]:
        """Each joint's offset from its parent; the root's is from the origin."""
        return rest - nn.functional.pad(rest, (0, 0, 0, 1)).index_select(-2, self.jumps[0, :-1])

    def of_parents(self, orientations: Orientations) -> Orientations:
        """The orientation of each joint's parent; the root's parent is the world."""
        parents = _with_world(batch_last(orientations), self.world).index_select(2, self.jumps[0, :-1])
        return batch_first(parents, orientations.shape[:-3])

    def relative(self, orientations: Orientations) -> Orientations:
        """The parent-relative rotations that give these world orientations."""
        own = batch_last(orientations)
        parents = _with_world(own, self.world).index_select(2, self.jumps[0, :-1])
        return batch_first(product(parents.transpose(0, 1), own), orientations.shape[:-3])

    def forward(self, rotations: Orientations, bones: Positions) -> tuple[Orientations, Positions]:
        """World orientations and positions from parent-relative rotations, which must be orthonormal."""
        batch, (orientations, positions) = rotations.shape[:-3], self.chain(rotations, bones)
        return batch_first(orientations, batch), batch_first(positions[:, None], batch).squeeze(-1)

    def chain(
        self, rotations: Orientations, offsets: Float[Tensor, "*#batch points 3"]
    ) -> tuple[Float[Tensor, "3 3 joints flat_batch"], Float[Tensor, "3 points flat_batch"]]:
        """The same with the batch axis last. After the bones, `offsets` may go on to the carried points."""
        batch, points = rotations.shape[:-3], offsets.shape[-2]
        rotations = rotations.reshape(batch.numel(), self.num_joints, 3, 3).permute(2, 3, 1, 0)
        offsets = batch_last(offsets.expand(*batch, points, 3)[..., None])
        tables = self.world, self.jumps, self.attachments[:points], self.paths[:points, :points]
        with full_precision(rotations):
            return _Kinematics.apply(rotations, offsets, *tables)


def _with_world(
    orientations: Float[Tensor, "3 3 joints batch"], world: Float[Tensor, "3 3 1 1"]
) -> Float[Tensor, "3 3 joints_and_world batch"]:
    return torch.cat([orientations, world.expand(3, 3, 1, orientations.shape[-1])], dim=2).contiguous()


class _Kinematics(torch.autograd.Function):
    """Pointer doubling forward. Backward, a joint's gradient is the load on its subtree, taken about the joint."""

    @staticmethod
    def forward(
        ctx: Any, rotations: Tensor, offsets: Tensor, world: Tensor, jumps: Tensor, attachments: Tensor, paths: Tensor
    ) -> tuple[Tensor, Tensor]:
        chained = _with_world(rotations, world)
        for jump in jumps.unbind():
            chained = product(chained.index_select(2, jump), chained)
        turned = product(chained.index_select(2, attachments), offsets).squeeze(1)
        # Detached, because callers may not write into a view that a custom function returns.
        orientations, positions = chained[:, :, :-1].detach(), torch.bmm(paths.expand(3, -1, -1), turned)
        ctx.save_for_backward(orientations, positions, world, attachments, paths)
        return orientations, positions

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        orientations, positions, world, attachments, paths = ctx.saved_tensors
        d_orientations, d_positions = (gradient.contiguous() for gradient in grads)
        joints = orientations.shape[2]
        with full_precision(positions):
            force = torch.bmm(paths.T.expand(3, -1, -1), d_positions)
            moment = d_positions[:, None] * positions
            moment[:, :, :joints].add_(product(d_orientations, orientations.transpose(0, 1)))
            moment = torch.bmm(paths.T[:joints].expand(9, -1, -1), moment.flatten(0, 1)).unflatten(0, (3, 3))
        moment = moment.addcmul(force[:, None, :joints], positions[:, :joints], value=-1)
        to_parent = _with_world(orientations, world).index_select(2, attachments).transpose(0, 1)
        d_rotations = product(product(to_parent[:, :, :joints], moment), orientations)
        d_offsets = product(to_parent, force[:, None]) if ctx.needs_input_grad[1] else None
        return d_rotations, d_offsets, None, None, None, None
