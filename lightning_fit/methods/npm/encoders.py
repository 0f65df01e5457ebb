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
            layers += [_convolution(before, width, 2, _Conv3d if index else _SparseConv3d), nn.ReLU(inplace=True)]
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


class _SparseConv3d(_Conv3d):
    """For stride 2 on occupancies, of which under 1% are set. On a CPU only those voxels are visited."""

    def forward(self, input: Grids) -> Grids:
        if not input.is_cpu:
            return super().forward(input)
        side = (input.shape[-1] + 1) // 2
        occupied = input.movedim(1, -1).nonzero()
        # Along an axis, output o reads the inputs 2o - 1 to 2o + 1, so a voxel reaches up to two outputs.
        outputs = occupied[:, None, 1:4] // 2 + torch.cartesian_prod(*[torch.arange(2, device=input.device)] * 3)
        taps = occupied[:, None, 1:4] - 2 * outputs + 1
        voxel, corner = ((taps >= 0) & (outputs < side)).all(-1).nonzero().unbind(1)
        (x, y, z), (i, j, k) = outputs[voxel, corner].unbind(1), taps[voxel, corner].unbind(1)
        kernel = self.weight.flatten(1).T.contiguous().index_select(0, ((occupied[voxel, 4] * 3 + i) * 3 + j) * 3 + k)
        sums = kernel.new_zeros(len(input) * side**3, self.out_channels)
        sums.index_add_(0, ((occupied[voxel, 0] * side + x) * side + y) * side + z, kernel)
        return sums.view(len(input), side, side, side, -1).movedim(-1, 1)


def _convolution(before: int, after: int, stride: int = 1, kind: type[_Conv3d] = _Conv3d) -> nn.Module:
    return nn.Sequential(kind(before, after, 3, stride, padding=1, bias=False), nn.BatchNorm3d(after))
