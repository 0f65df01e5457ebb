"""The networks and code tables of a Neural Parametric Model, usable without Lightning."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import about_y, from_6d, from_rotvec, to_6d
from lightning_fit.methods.npm.codes import CodeTable
from lightning_fit.methods.npm.config import NpmConfig
from lightning_fit.methods.npm.encoders import VoxelEncoder, voxelise
from lightning_fit.methods.npm.layers import Codes, Points
from lightning_fit.methods.npm.parts import Rigid
from lightning_fit.methods.npm.pose import Bound, MlpPose, PartPose, PoseDecoder
from lightning_fit.methods.npm.shape import GridShape, MlpShape, ShapeDecoder

_SHIFT = 0.1  # what one unit of the pose encoder's translation output is worth


class Encoding(NamedTuple):
    """What the encoders make of some views. Each has several hypotheses of its pose."""

    shape_code: Codes
    pose_code: Float[Tensor, "batch hypotheses size"]
    placement: Rigid


class NeuralParametricModel(nn.Module):
    placements: Tensor
    """The rigid motion of each training pose, as a rotation vector and a translation."""

    def __init__(self, config: NpmConfig) -> None:
        super().__init__()
        self.config = config
        size, encoders = config.shape.size, config.encoders
        self.shape: ShapeDecoder = (GridShape if config.shape.decoder == "grid" else MlpShape)(config.shape)
        self.pose: PoseDecoder = (PartPose if config.pose.decoder == "parts" else MlpPose)(config.pose, size)
        self.shape_codes, self.pose_codes = CodeTable(size), CodeTable(self.pose.size)
        self.register_buffer("placements", torch.zeros(1, 6))
        self.frozen = False
        """Whether training leaves the decoders as they are: see `freeze`."""
        self.shape_encoder = VoxelEncoder(encoders, encoders.shape_channels, 2 * size, size)
        outputs = encoders.hypotheses * (self.pose.size + 9)
        self.pose_encoder = VoxelEncoder(encoders, encoders.pose_channels, encoders.hidden, outputs)

    def freeze(self, frozen: bool = True) -> None:
        """Let training change only the code tables and the encoders, so that every code keeps its meaning."""
        self.frozen = frozen
        self.shape.requires_grad_(not frozen)
        self.pose.requires_grad_(not frozen)

    def resize(self, identities: int, poses: int) -> None:
        """New random codes for a training set. With frozen decoders, the shapes start as those of the last one."""
        before = self.shape_codes.weight.detach()
        self.shape_codes.resize(identities, self.config.shape.code_deviation)
        if self.frozen:
            self.shape_codes.weight.detach().copy_(before[torch.arange(identities) % len(before)])
        self.pose_codes.resize(poses, self.config.pose.code_deviation)
        self.placements = self.placements.new_zeros(poses, 6)

    def placement(self, pose: Int[Tensor, " batch"]) -> Rigid:
        rotvec, translation = self.placements[pose].chunk(2, dim=-1)
        return Rigid(from_rotvec(rotvec), translation)

    def bind(self, shape_code: Codes, points: Points) -> Bound:
        """Canonical points, ready for ``self.pose(bound, pose_code)``."""
        return self.pose.bind(shape_code, points, self.shape.anchors(shape_code, points))

    def encode(self, points: Points) -> Encoding:
        """Codes for the points that a camera on the +Z side sees, at any distance."""
        voxels, centre = voxelise(points, self.config.encoders)
        count = self.config.encoders.hypotheses
        shape = self.shape_encoder(voxels).float()
        pose, turn, shift = self.pose_encoder(voxels).float().unflatten(1, (count, -1)).tensor_split([-9, -3], dim=-1)
        with full_precision(points):
            facing = about_y(torch.arange(count, device=points.device) * (2 * torch.pi / count))
            return Encoding(
                self.shape_codes.mean + self.shape_codes.deviation * shape,
                self.pose_codes.mean + self.pose_codes.deviation * pose,
                Rigid(from_6d(to_6d(facing) + turn), centre[:, None] + _SHIFT * shift),
            )

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        rows = len(state_dict.get(f"{prefix}placements", self.placements))
        if rows != len(self.placements):
            self.placements = self.placements.new_zeros(rows, 6)
        super()._load_from_state_dict(state_dict, prefix, *args)
