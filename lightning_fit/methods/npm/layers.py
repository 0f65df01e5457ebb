"""What the decoders are made of: an MLP conditioned on a code, and grids over a box."""

from typing import cast

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from lightning_fit.methods.npm.config import MlpConfig

Points = Float[Tensor, "batch points 3"]
Codes = Float[Tensor, "batch size"]
Grids = Float[Tensor, "batch channels x y z"]


class ConditionedMlp(nn.Module):
    """An MLP on a code joined to a point's Fourier features.

    The code's share of the two layers that see it is computed once for each code, as a bias for all its points.
    """

    def __init__(self, config: MlpConfig, code_size: int, outputs: int) -> None:
        super().__init__()
        self.frequencies = config.frequencies
        self.inputs = 3 + 6 * config.frequencies
        self.code_size = code_size
        self.skip = config.layers // 2
        widths = [
            (config.width if index else 0) + (self.inputs + code_size if index in (0, self.skip) else 0)
            for index in range(config.layers)
        ]
        self.layers = nn.ModuleList(weight_norm(nn.Linear(width, config.width)) for width in widths)
        self.last = nn.Linear(config.width, outputs)

    def embed(self, points: Points) -> Float[Tensor, "batch points features"]:
        octaves = torch.pi * 2 ** torch.arange(self.frequencies, device=points.device)
        angles = (points[..., None] * octaves).flatten(-2)
        return torch.cat([points, angles.sin(), angles.cos()], dim=-1)

    def forward(self, code: Codes, embedded: Float[Tensor, "#batch points features"]) -> Tensor:
        hidden = embedded
        for index, layer in enumerate(self.layers):
            if index not in (0, self.skip):
                hidden = layer(hidden).relu()
                continue
            weight, bias = cast(tuple[Tensor, Tensor], (layer.weight, layer.bias))
            of_code, of_point, of_hidden = weight.tensor_split([self.code_size, self.code_size + self.inputs], dim=1)
            total = (code @ of_code.T + bias)[:, None] + embedded @ of_point.T
            hidden = (total + hidden @ of_hidden.T if index else total).relu()
        return self.last(hidden).float()


class Box(nn.Module):
    """The part of canonical space that holds the training shapes."""

    centre: Tensor
    reach: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(3))
        self.register_buffer("reach", torch.full((3,), 0.5))

    def enclose(self, points: Float[Tensor, "points 3"], margin: float) -> None:
        low, high = points.aminmax(dim=0)
        self.centre.copy_((low + high) / 2)
        self.reach.copy_((high - low) / 2 + margin)

    def relative(self, points: Float[Tensor, "*batch 3"]) -> Float[Tensor, "*batch 3"]:
        """Coordinates that run from -1 to 1 across the box."""
        return (points - self.centre) / self.reach

    def lattice(self, cells: tuple[int, ...]) -> Float[Tensor, "x y z 3"]:
        """Evenly spaced points from corner to corner."""
        return self.centre + self.reach * lattice(cells, self.centre.device)


def lattice(cells: tuple[int, ...], device: torch.device) -> Float[Tensor, "x y z 3"]:
    """Where the values of a grid stand, in relative coordinates."""
    axes = [torch.linspace(-1, 1, count, device=device) for count in cells]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), dim=-1)


def interpolate(grids: Grids, relative: Points) -> Float[Tensor, "batch points channels"]:
    """Trilinear lookup. A single grid serves the whole batch, and its border values go on outside it."""
    where = relative.flip(-1).reshape(len(grids), 1, 1, -1, 3)
    values = nn.functional.grid_sample(grids, where, padding_mode="border", align_corners=True)
    return values.flatten(2).mT.reshape(*relative.shape[:2], -1)


def roughness(grids: Grids) -> Float[Tensor, ""]:
    """The mean squared second difference along the three axes."""
    return torch.stack([grids.diff(n=2, dim=axis).square().mean() for axis in (2, 3, 4)]).sum()
