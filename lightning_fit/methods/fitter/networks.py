"""The layers of the learned fitter. They see numbers only, and know nothing of bodies."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor, nn

Rows = Float[Tensor, "batch width"]


def asinh(values: Tensor) -> Tensor:
    """On a CPU, torch's own takes eight times as long for each number, so it serves only for a few."""
    if values.numel() < 4096 or not values.is_cpu:
        return values.asinh()
    return (values.abs() + (values * values + 1).sqrt()).log().copysign(values)


def output_layer(inputs: int, outputs: int) -> nn.Linear:
    """A layer that starts near zero (Glorot, gain 0.01), so that an untrained fitter takes small steps."""
    layer = nn.Linear(inputs, outputs)
    nn.init.xavier_uniform_(layer.weight, gain=0.01)
    nn.init.zeros_(layer.bias)
    return layer


def mlp(inputs: int, widths: Sequence[int], blocks: int = 0, dropout: float = 0.0) -> nn.Sequential:
    """Linear layers, each with batch normalisation and a ReLU, then some residual blocks."""
    layers = ((nn.Linear(a, b, bias=False), nn.BatchNorm1d(b), nn.ReLU()) for a, b in pairwise([inputs, *widths]))
    deeper = (ResidualCell(widths[-1], widths[-1], dropout) for _ in range(blocks))
    return nn.Sequential(*(part for layer in layers for part in layer), *deeper)


class NormalisedGRUCell(nn.Module):
    """Eq. 12: a GRU in which each of the six products is layer-normalised on its own."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.from_input = nn.Sequential(nn.Linear(inputs, 3 * width, bias=False), nn.GroupNorm(3, 3 * width))
        self.to_gates = nn.Sequential(nn.Linear(width, 2 * width, bias=False), nn.GroupNorm(2, 2 * width))
        self.to_candidate = nn.Sequential(nn.Linear(width, width, bias=False), nn.LayerNorm(width))

    def forward(self, inputs: Rows, hidden: Rows) -> Rows:
        width = hidden.shape[-1]
        gates, candidate = self.from_input(inputs).split([2 * width, width], dim=-1)
        update, reset = (gates + self.to_gates(hidden)).sigmoid().chunk(2, dim=-1)
        candidate = (candidate + self.to_candidate(reset * hidden)).tanh()
        return torch.lerp(hidden.to(candidate), candidate, update.to(candidate))


class ResidualCell(nn.Module):
    """A residual block. It takes a hidden state, and ignores it, to stand in for the GRU as in Table 4."""

    def __init__(self, inputs: int, width: int, dropout: float = 0.0) -> None:
        super().__init__()
        activation = nn.Sequential(nn.SiLU(), nn.Dropout(dropout))
        self.skip = nn.Identity() if inputs == width else nn.Linear(inputs, width, bias=False)
        self.block = nn.Sequential(
            nn.LayerNorm(inputs), nn.Linear(inputs, 2 * width), activation, nn.Linear(2 * width, width)
        )

    def forward(self, inputs: Rows, hidden: Rows | None = None) -> Rows:
        return self.skip(inputs) + self.block(inputs)


class StepNetwork(nn.Module):
    """An input layer, a stack of cells and an output layer. The cells' hidden states travel side by side."""

    def __init__(self, inputs: int, widths: Sequence[int], outputs: int, recurrent: bool, dropout: float) -> None:
        super().__init__()
        cell = NormalisedGRUCell if recurrent else ResidualCell
        self.widths = list(widths)
        self.embed = nn.Sequential(nn.Linear(inputs, widths[0]), nn.SiLU())
        self.cells = nn.ModuleList(cell(a, b) for a, b in pairwise([widths[0], *widths]))
        self.dropout = nn.Dropout(dropout)
        self.output = output_layer(widths[-1], outputs)

    def forward(self, inputs: Rows, hidden: Rows) -> tuple[Rows, Rows]:
        signal, states = self.embed(inputs), []
        for cell, state in zip(self.cells, hidden.split(self.widths, dim=-1), strict=True):
            states.append(cell(signal, state))
            signal = self.dropout(states[-1])
        return self.output(signal).float(), torch.cat(states, dim=-1)
