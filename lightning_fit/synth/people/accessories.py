"""Smaller things that people wear."""

import numpy as np

from lightning_fit.synth.people.chart import ANKLE, EYES, WRIST, Field, SkinSites, Vectors
from lightning_fit.synth.people.drape import Figure
from lightning_fit.synth.people.fabrics import FOOTWEAR, SOBER, dye
from lightning_fit.synth.people.items import Finish, Ids, Item
from lightning_fit.synth.people.paint import Colour, blend, fill, pick, pick_colour, ramp, rgb

_METALS = {(215, 215, 220): 3, (230, 185, 100): 2}
_RING_FINGER = (0.796, -0.058)


class _Plain(Item):
    """An item of one material."""

    def __init__(self, colour: Colour, roughness: float = 0.85, metallic: float = 0.0) -> None:
        self.colour, self.roughness, self.metallic = colour, roughness, metallic

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        return Finish(fill(self.colour, sites) * (0.8 + 0.2 * ramp(inset, 0, 0.004)), self.roughness, self.metallic)


class Socks(_Plain):
    thickness = 0.001

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(dye(rng, FOOTWEAR))
        self.top = ANKLE + 0.02 + 0.32 * rng.random() ** 3

    def inset(self, sites: SkinSites) -> Field:
        return self.top - sites.position[1]


class Gloves(_Plain):
    thickness = 0.0012

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(dye(rng, SOBER), rng.uniform(0.4, 0.9))
        self.cuff, self.end = WRIST - rng.uniform(0, 0.05), pick(rng, {1.0: 4, 0.8: 1})

    def inset(self, sites: SkinSites) -> Field:
        side = sites.folded[0]
        return np.minimum(side - self.cuff, self.end - side)


class Bracelet(_Plain):
    edge = 0.004

    def __init__(self, rng: np.random.Generator) -> None:
        metal = rng.random() < 0.45
        super().__init__(pick_colour(rng, _METALS) if metal else dye(rng, FOOTWEAR), 0.35, float(metal))
        self.place, self.half = pick(rng, {1: 2, -1: 1}) * (WRIST - rng.uniform(0.015, 0.03)), rng.uniform(0.004, 0.011)

    def inset(self, sites: SkinSites) -> Field:
        return self.half - np.abs(sites.position[0] - self.place)


class Watch(Bracelet):
    thickness = 0.005

    def inset(self, sites: SkinSites) -> Field:
        return np.maximum(super().inset(sites), self._dial(sites))

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        strap, dial = super().paint(sites, inset), self._dial(sites) > 0.003
        blend(strap.colours, rgb(25, 27, 32), dial)
        return Finish(strap.colours, np.where(dial, 0.15, self.roughness), self.metallic * ~dial)

    def _dial(self, sites: SkinSites) -> Field:
        x, _, z = sites.position
        return np.where(sites.upward > 0, 0.017 - np.hypot(x - self.place, z + 0.028), -1)


class Ring(_Plain):
    thickness, edge = 0.001, 0.002

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(pick_colour(rng, _METALS), 0.25, 1.0)
        self.hand = pick(rng, {1: 2, -1: 1})

    def inset(self, sites: SkinSites) -> Field:
        x, _, z = sites.position
        return np.minimum(0.003 - np.abs(self.hand * x - _RING_FINGER[0]), 0.011 - np.abs(z - _RING_FINGER[1]))


class Belt(_Plain):
    def __init__(self, rng: np.random.Generator, waist: float) -> None:
        super().__init__(pick_colour(rng, {(24, 22, 22): 1, (84, 52, 32): 1}), 0.45)
        self.height = waist - 0.02

    def inset(self, sites: SkinSites) -> Field:
        _, y, z = sites.position
        return 0.016 - np.abs(y + 0.1 * z - self.height)

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        side, _, z = sites.folded
        colours, buckle = fill(self.colour, sites), (side < 0.022) & (z > 0)
        blend(colours, rgb(200, 200, 200), buckle)
        return Finish(colours, self.roughness, buckle.astype(np.float32))


class Backpack(_Plain):
    edge = 0.05

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(dye(rng, SOBER, 0.3))
        self.depth = rng.uniform(0.06, 0.13)

    def inset(self, sites: SkinSites) -> Field:
        side, y, _ = sites.folded
        straps = np.minimum(0.02 - np.abs(side - 0.11 - 0.05 * ramp(y, 0.14, 0.0)), np.minimum(y + 0.02, 0.33 - y))
        return np.maximum(straps, self._bag(sites))

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        moves = super().displace(figure, ids, under)
        moves[:, 2] -= self.depth * ramp(self._bag(figure.sites[ids]), 0.005, 0.05)
        return moves

    def _bag(self, sites: SkinSites) -> Field:
        side, y, z = sites.folded
        return np.where(z < 0, np.minimum(0.135 - side, 0.19 - np.abs(y - 0.06)), -1)


class Hat(_Plain):
    """A woollen hat, or a cap whose peak is the forehead drawn forward."""

    edge = 0.008

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(dye(rng))
        self.peak = rng.uniform(0.05, 0.075) if rng.random() < 0.6 else 0.0
        self.brim, self.thickness = rng.uniform(0.468, 0.478), rng.uniform(0.006, 0.014)

    def inset(self, sites: SkinSites) -> Field:
        _, y, z = sites.position
        return y - self.brim - 0.17 * z

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        sites = figure.sites[ids]
        moves = figure.normals[ids] * (self.thickness + 0.006)
        moves[:, 2] += self.peak * ramp(self.inset(sites), 0.026, 0.01) * ramp(sites.position[2], 0.05, 0.115)
        return moves


class Glasses(_Plain):
    """Frames, and the lenses of sunglasses, laid on the face."""

    thickness, edge = 0.001, 0.002

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(dye(rng, {(22, 20, 20): 5, (80, 48, 30): 2, (170, 170, 175): 1}, 0.08), 0.25)
        self.dark, self.rim = rng.random() < 0.35, rng.uniform(0.001, 0.0026)
        self.height, self.squareness = rng.uniform(0.014, 0.02), rng.uniform(2, 4)

    def inset(self, sites: SkinSites) -> Field:
        inset = np.full(len(sites), -1, np.float32)
        ids = np.flatnonzero((np.abs(sites.position[1] - EYES) < 0.03) & (sites.position[2] > 0.03))
        side, y, z = sites[ids].folded
        across, up = np.abs(side - 0.032) / 0.024, np.abs(y - EYES + 0.003) / self.height
        lens = ((across**self.squareness + up**self.squareness) ** (1 / self.squareness) - 1) * 0.02
        frame = np.where(z > 0.08, self.rim - (lens if self.dark else np.abs(lens)), -1)
        inset[ids] = np.maximum(frame, np.where(lens > 0, self.rim - np.abs(y - EYES - 0.006), -1))
        return inset

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        return under  # Eyelids must stay on their eyeballs.


class FaceMask(_Plain):
    edge = 0.01

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(dye(rng, {(160, 200, 225): 2, (235, 235, 235): 1, (26, 26, 29): 1}, 0.1))

    def inset(self, sites: SkinSites) -> Field:
        side, y, z = sites.folded
        return np.minimum(np.minimum(0.44 - 0.25 * side - y, y - 0.338), z - 0.068)

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        side, y, z = figure.sites[ids].folded
        moves = super().displace(figure, ids, under)
        dome = 0.148 - 16 * side**2 - 5 * (y - 0.41) ** 2
        moves[:, 2] += 0.85 * np.maximum(dome - z, 0) * ramp(z, 0.085, 0.11)
        return moves
