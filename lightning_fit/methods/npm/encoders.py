"""The 3D-convolutional encoders that give the fit its start (section 3.4.1), and the voxels that they read."""

from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.npm.config import EncoderConfig
from lightning_fit.methods.npm.layers import Grids, Points


def voxelise(points: Points, config: EncoderConfig) -> tuple[Grids, Float[Tensor, "batch 3"]]:
    """The occupancy of a unit cube around the points' mean, and that mean. Patches of voxels become channels."""
    centre = points.mean(1)
    side, patch = config.resolution // config.patch, config.patch
    voxel = ((points - centre[:, None] + 0.5) * config.resolution).long().clamp(0, config.resolution - 1)
    (x, y, z), (i, j, k) = (voxel // patch).unbind(-1), (voxel % patch).unbind(-1)
    index = ((x * side + y) * side + z) * patch**3 + (i * patch + j) * patch + k
    occupied = points.new_zeros(len(points), config.resolution**3).scatter_(1, index, 1.0)
    return occupied.view(-1, side, side, side, patch**3).permute(0, 4, 1, 2, 3), centre


class VoxelEncoder(nn.Sequential):
    """Convolutions of stride 2, a residual block after all but the first and last, a plain one, two linear layers."""

    def __init__(self, config: EncoderConfig, channels: Sequence[int], hidden: int, outputs: int) -> None:
        layers: list[nn.Module] = []
        side, before = config.resolution // config.patch, config.patch**3
        for index, width in enumerate(channels):
            layers += [_convolution(before, width, stride=2), nn.ReLU(inplace=True)]
            if 0 < index < len(channels) - 1:
                layers.append(_Residual(width))
            side, before = (side + 1) // 2, width
        layers += [_convolution(before, before), nn.ReLU(inplace=True), nn.Flatten()]
        last = nn.Linear(hidden, outputs)
        with torch.no_grad():
            last.weight.mul_(0.1)
            last.bias.mul_(0.1)
        super().__init__(*layers, nn.Linear(before * side**3, hidden), nn.LeakyReLU(), last)


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.block = nn.Sequential(_convolution(width, width), nn.ReLU(inplace=True), _convolution(width, width))

    def forward(self, grids: Grids) -> Grids:
        return (grids + self.block(grids)).relu()


class _Conv3d(nn.Conv3d):
    def forward(self, input: Grids) -> Grids:
        """In bfloat16 on a CPU, torch 2.14 can return garbage as the gradient of a kernel wider than its input."""
        if input.shape[-1] >= self.kernel_size[-1]:
            return super().forward(input)
        with full_precision(input):
            return super().forward(input.float())


def _convolution(before: int, after: int, stride: int = 1) -> nn.Module:
    return nn.Sequential(_Conv3d(before, after, 3, stride, padding=1, bias=False), nn.BatchNorm3d(after))
