"""What hair, garments and accessories have in common: each covers part of the body, displaces it and paints it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from lightning_fit.synth.people.chart import Field, SkinSites, Vectors
from lightning_fit.synth.people.drape import Figure
from lightning_fit.synth.people.paint import Colours, ramp

Ids = Int[np.ndarray, " sites"]


class Layer(IntEnum):
    SKIN = 0
    HAIR = 1
    TOP = 2
    BOTTOM = 3
    SHOES = 4
    ACCESSORY = 5


class Finish(NamedTuple):
    colours: Colours
    roughness: Field | float
    metallic: Field | float = 0.0


class Item(ABC):
    """A displacement layer with its own material."""

    layer = Layer.ACCESSORY
    thickness = 0.003
    edge = 0.015
    """How far inside its outline it reaches its full height."""

    @abstractmethod
    def inset(self, sites: SkinSites) -> Field:
        """About how far inside the outline each site lies, in metres. Negative outside."""

    @abstractmethod
    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        """The material at covered sites."""

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        """Where the covered vertices go from the bare body, given where the layers `under` it put them."""
        return under + self.thickness * figure.normals[ids]


def dress(figure: Figure, items: Sequence[Item]) -> Vectors:
    """The displacement of every vertex under `items`, innermost first."""
    moves = np.zeros_like(figure.normals)
    for item in items:
        inset = item.inset(figure.sites)
        ids = np.flatnonzero(inset > 0)
        under = moves[ids]
        moves[ids] = under + (item.displace(figure, ids, under) - under) * ramp(inset[ids], 0, item.edge)[:, None]
    return moves


def over(moves: Vectors, under: Vectors, normals: Vectors) -> Vectors:
    """`moves`, pushed out wherever they would sink into a layer below. They may flatten the bare body."""
    sunk = np.maximum(np.einsum("ij,ij->i", under - moves, normals) + 0.002, 0)
    return moves + normals * (sunk * under.any(axis=1))[:, None]
