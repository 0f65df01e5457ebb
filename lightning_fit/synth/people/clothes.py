"""Tops, bottoms and shoes, each drawn at random within its kind."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_fit.synth.people.chart import (
    ANKLE,
    ARMPIT,
    CROTCH,
    ELBOW,
    KNEE,
    SHOULDER,
    SOLE,
    WAIST,
    WRIST,
    Field,
    SkinSites,
    Vectors,
)
from lightning_fit.synth.people.drape import Figure, widen
from lightning_fit.synth.people.fabrics import DENIM, FOOTWEAR, PATTERNS, SOBER, Creases, Fabric, Image, Print, dye
from lightning_fit.synth.people.items import Finish, Ids, Item, Layer, over
from lightning_fit.synth.people.paint import Colours, Noise, blend, fill, pick, ramp, rgb

Range = tuple[float, float]


class _TopCut(NamedTuple):
    sleeves: dict[Range, float]
    hem: Range
    looseness: Range
    thickness: Range
    scoop: Range
    """How far the neckline dips in front."""
    printed: float


_NONE, _SHORT, _ROLLED, _LONG = (0.115, 0.165), (0.25, ELBOW - 0.02), (ELBOW, 0.58), (WRIST - 0.03, WRIST + 0.01)
TOPS = {
    "t-shirt": _TopCut({_SHORT: 8, _ROLLED: 1, _LONG: 2}, (-0.3, -0.18), (0.2, 1), (0.003, 0.012), (0, 0.06), 0.55),
    "vest": _TopCut({_NONE: 1}, (-0.28, -0.16), (0, 0.8), (0.002, 0.007), (0.03, 0.11), 0.3),
    "crop": _TopCut({_NONE: 2, _SHORT: 1}, (-0.09, 0.0), (0, 0.5), (0.002, 0.005), (0.02, 0.1), 0.2),
    "shirt": _TopCut({_SHORT: 3, _ROLLED: 2, _LONG: 5}, (-0.31, -0.2), (0.5, 1), (0.005, 0.012), (0, 0.07), 0.1),
    "sweater": _TopCut({_ROLLED: 1, _LONG: 6}, (-0.29, -0.19), (0.5, 1), (0.008, 0.018), (-0.02, 0.03), 0.2),
    "hoodie": _TopCut({_LONG: 1}, (-0.31, -0.22), (0.8, 1), (0.012, 0.022), (-0.01, 0.01), 0.5),
    "jacket": _TopCut({_LONG: 9, _NONE: 1}, (-0.36, -0.2), (0.8, 1), (0.012, 0.022), (0, 0.16), 0.15),
    "padded": _TopCut({_LONG: 1}, (-0.42, -0.24), (1, 1), (0.022, 0.036), (-0.02, 0), 0.2),
}
BOTTOMS: dict[str, tuple[Range, Range]] = {
    "jeans": ((ANKLE - 0.01, ANKLE + 0.05), (0.1, 0.9)),
    "trousers": ((ANKLE - 0.015, ANKLE + 0.04), (0.5, 1)),
    "joggers": ((ANKLE, ANKLE + 0.2), (0.4, 1)),
    "leggings": ((ANKLE, KNEE + 0.15), (0, 0.05)),
    "shorts": ((KNEE - 0.06, CROTCH - 0.06), (0.2, 1)),
}
"""The height of the hem, and the looseness."""
SHOES: dict[str, Range] = {
    "trainers": (ANKLE - 0.005, ANKLE + 0.03),
    "leather": (ANKLE - 0.015, ANKLE + 0.005),
    "boots": (ANKLE + 0.06, ANKLE + 0.28),
    "sandals": (ANKLE - 0.01, ANKLE + 0.01),
}
"""The height of the opening."""


class _Garment(Item):
    """Cloth that follows the smoothed body, and hangs and creases more the looser it is."""

    edge = 0.025

    def __init__(self, rng: np.random.Generator, kind: str, fabric: Fabric, looseness: float) -> None:
        self.kind, self.fabric, self.looseness = kind, fabric, looseness
        self.creases, self.creased = Creases(rng), (0.25 + 0.75 * looseness) * rng.uniform(0.4, 1)
        self.roughness = rng.uniform(0.4, 0.6) if rng.random() < 0.12 else rng.uniform(0.75, 0.95)

    def _lift(self, sites: SkinSites) -> Field:
        return np.maximum(self.thickness + 0.004 * self.creased * self.creases(sites), 0.001)

    def _finish(self, colours: Colours, sites: SkinSites, inset: Field) -> Finish:
        """Creases and hems are finer than the mesh, so their shadows are painted."""
        folds = self.creased * self.creases(sites)
        colours *= (0.97 + 0.085 * folds) * (0.78 + 0.22 * ramp(inset, 0, 0.007))
        return Finish(colours + 0.008 * folds, self.roughness)


class Top(_Garment):
    layer = Layer.TOP

    def __init__(self, rng: np.random.Generator, kind: str, tiles: Sequence[Image] = ()) -> None:
        cut, outer = TOPS[kind], kind in ("jacket", "padded")
        pattern = pick(rng, PATTERNS | {"plain": 250 if outer else 58, "check": 30 if kind == "shirt" else 4})
        colour = dye(rng, SOBER) if outer else dye(rng)
        super().__init__(rng, kind, Fabric(rng, colour, pattern, tiles), rng.uniform(*cut.looseness))
        self.sleeve, self.hem = rng.uniform(*pick(rng, cut.sleeves)), rng.uniform(*cut.hem)
        self.thickness, self.scoop = rng.uniform(*cut.thickness), rng.uniform(*cut.scoop)
        self.neck_shape = 1 if kind in ("shirt", "jacket") or rng.random() < 0.25 else 2
        self.collar = rng.uniform(0.012, 0.028) if kind in ("shirt", "jacket", "padded", "hoodie") else 0.0
        self.opening = rng.uniform(0.015, 0.075) if outer and rng.random() < 0.55 else -1.0
        self.panel = pick(rng, {"none": 14, "sleeves": 1.5, "yoke": 1, "sides": 1, "band": 1, "trim": 1.5})
        odds = {True: cut.printed, False: cut.printed / 2}
        self.prints = [Print(rng, colour, front) for front, chance in odds.items() if rng.random() < chance]

    def inset(self, sites: SkinSites) -> Field:
        side, y, z = sites.folded
        dip = np.maximum(1 - (side / (0.06 + 0.2 * abs(self.scoop))) ** self.neck_shape, 0) * ramp(z, 0, 0.04)
        neckline = 0.298 + self.collar - 0.45 * z + 0.8 * np.maximum(side - 0.062, 0) - self.scoop * dip
        cuff = self.sleeve + (self.sleeve < SHOULDER) * 0.12 * ramp(y, ARMPIT + 0.05, ARMPIT - 0.08)
        inset = np.minimum(np.minimum(neckline - y, y - self.hem), cuff - side)
        return np.minimum(inset, np.maximum(side - self.opening, 0.02 - z)) if self.opening > 0 else inset

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        sites, normals = figure.sites[ids], figure.normals[ids]
        side, y, z = sites.folded
        spokes = np.column_stack([0 * y, y - 0.23, z + 0.024])
        radius = 0.03 + self.looseness * (0.03 - 0.05 * (side - 0.25))
        sleeve = widen(spokes, radius) * (ramp(side, SHOULDER + 0.02, 0.3) * (y > ARMPIT))[:, None]
        lift = self._lift(sites) * (1 - 0.5 * ramp(side, ELBOW, WRIST))
        if self.kind == "hoodie":
            lift += 0.04 * ramp(np.hypot(side, y - 0.27), 0.13, 0.04) * ramp(z, 0, -0.05)
        moves = figure.smoothing[ids] + self.looseness * figure.hang[ids] + sleeve + normals * lift[:, None]
        return over(moves, under, normals)

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        side, y, z = sites.folded
        colours, front = self.fabric(sites), z > 0.02
        match self.panel:
            case "sleeves":
                blend(colours, self.fabric.second, (side > 0.3 - 0.7 * y) & (y > ARMPIT - 0.02))
            case "yoke":
                blend(colours, self.fabric.second, y > 0.15)
            case "sides":
                blend(colours, self.fabric.second, (np.abs(z + 0.015) < 0.016) & (side > 0.07))
            case "band":
                blend(colours, self.fabric.second, np.abs(y - 0.06) < 0.05)
            case "trim":
                blend(colours, self.fabric.second, inset < 0.018)
        for stamp in self.prints:
            stamp.stamp(colours, sites)
        if self.kind in ("shirt", "jacket", "padded"):
            colours *= 1 - 0.25 * (front & (np.abs(side - 0.01) < 0.003))
            colours *= 1 - 0.3 * ((y > 0.1) & (side < 0.13) & (np.abs(inset - 0.035) < 0.004))
            blend(colours, self.fabric.third, 0.7 * (front & (np.hypot(side, y % 0.085 - 0.04) < 0.006)))
        if self.kind == "padded":
            colours *= 0.75 + 0.25 * ramp(np.abs(np.where(side > 0.21, side, y) % 0.08 - 0.04), 0, 0.015)
        if self.kind == "hoodie":
            pocket = np.maximum(side - 0.09, np.abs(y + 0.14) - 0.06)
            colours *= 1 - 0.25 * (np.abs(np.where(front, pocket, np.hypot(side, y - 0.27) - 0.12)) < 0.005)
        return self._finish(colours, sites, inset)


class Bottom(_Garment):
    layer = Layer.BOTTOM

    def __init__(self, rng: np.random.Generator, kind: str, tiles: Sequence[Image] = ()) -> None:
        hem, looseness = BOTTOMS[kind]
        self.denim = kind == "jeans" or (kind == "shorts" and rng.random() < 0.2)
        colour = dye(rng, DENIM, 0) if self.denim else dye(rng, SOBER, 0.06 if kind == "trousers" else 0.22)
        pattern = "denim" if self.denim else pick(rng, PATTERNS | {"plain": 220})
        super().__init__(rng, kind, Fabric(rng, colour, pattern, tiles), rng.uniform(*looseness))
        self.hem, self.waist = rng.uniform(*hem), WAIST + rng.uniform(-0.035, 0.04)
        self.thickness, self.flare = 0.002 + 0.007 * self.looseness, rng.uniform(0.045, 0.075)
        self.stripe = kind in ("joggers", "leggings", "shorts") and not self.denim and rng.random() < 0.3

    def inset(self, sites: SkinSites) -> Field:
        _, y, z = sites.folded
        return np.minimum(self.waist - 0.1 * z - y, y - self.hem)

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        sites, normals = figure.sites[ids], figure.normals[ids]
        x, y, z = sites.position
        down = ((CROTCH - y) / (CROTCH - ANKLE)).clip(0, 1)
        spokes = np.column_stack([x - np.sign(x) * 0.102, 0 * y, z - 0.03 + 0.06 * down])
        leg = widen(spokes, 0.088 + (self.flare - 0.088) * down) * ramp(y, CROTCH, CROTCH - 0.12)[:, None]
        moves = figure.smoothing[ids] + self.looseness * leg + normals * self._lift(sites)[:, None]
        # The legs' insides may come close, but not cross.
        inward = -np.sign(x) * moves[:, 0]
        moves[:, 0] += np.sign(x) * np.maximum(inward - 0.7 * np.abs(x), 0)
        return over(moves, under, normals) if self.kind != "leggings" else moves

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        side, y, z = sites.folded
        colours = self.fabric(sites)
        seam = np.where(side > 0.1, np.abs(z - 0.02 - 0.06 * (y - CROTCH)), 1)
        if self.denim:
            colours += 0.06 * ramp(np.abs(side - 0.1), 0.06, 0) * ramp(np.abs(y + 0.52), 0.35, 0.05)
        if self.stripe:
            blend(colours, self.fabric.second, seam < 0.014)
        if self.kind != "leggings":
            back_pocket = np.maximum(np.abs(side - 0.08) - 0.045, np.abs(y + 0.27) - 0.05)
            pocket = np.where(z < 0, back_pocket, np.hypot(side - 0.16, y - self.waist + 0.03) - 0.075)
            stitches = np.minimum(np.minimum(np.abs(pocket), seam), np.abs(self.waist - 0.1 * z - y - 0.035))
            colours *= 1 - 0.2 * (stitches < 0.003)
        return self._finish(colours, sites, inset)


class Shoes(Item):
    layer = Layer.SHOES

    def __init__(self, rng: np.random.Generator, kind: str) -> None:
        self.kind, self.top = kind, rng.uniform(*SHOES[kind])
        sporty = kind == "trainers"
        self.colour = dye(rng, FOOTWEAR, 0.25) if sporty else dye(rng, {**FOOTWEAR, (232, 232, 230): 0.5}, 0.04)
        self.sole_colour = rgb(228, 226, 220) if sporty and rng.random() < 0.7 else self.colour * 0.6
        self.accent, self.panels = dye(rng) if sporty else self.colour * 0.85, Noise(rng, 0.11)
        self.thickness = 0.002 if kind == "sandals" else rng.uniform(0.005, 0.011)
        self.roughness = rng.uniform(0.6, 0.9) if sporty else rng.uniform(0.3, 0.6)

    def inset(self, sites: SkinSites) -> Field:
        _, y, z = sites.folded
        if self.kind == "sandals":
            return np.minimum(self.top - y, np.maximum(SOLE + 0.007 - y, 0.014 - np.abs(np.abs(z - 0.055) - 0.035)))
        return self.top + 0.15 * z.clip(0, 0.05) - y

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        if self.kind == "sandals":
            return super().displace(figure, ids, under)
        sites = figure.sites[ids]
        x, y, z = sites.position
        fitted = figure.smoothing[ids] + figure.last[ids]
        depth = (z + fitted[:, 2]).clip(-0.03, 0.11)
        middle = np.column_stack([np.sign(x) * (0.098 + 0.12 * depth), np.maximum(y - 0.02, SOLE + 0.015), depth])
        spokes = sites.position.T + fitted - middle
        return fitted + spokes * (self.thickness / np.linalg.norm(spokes, axis=1, keepdims=True).clip(0.01))

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        side, y, z = sites.folded
        colours = fill(self.colour, sites)
        blend(colours, self.accent, ramp(self.panels(SkinSites(np.stack(sites.folded))), 0.7, 0.9) * (z < 0.09))
        laces = (np.abs(side - 0.1) < 0.016) & (np.abs(z - 0.055) < 0.04) & (z % 0.016 < 0.007) & (sites.upward > 0.2)
        blend(colours, self.sole_colour, laces | (y < SOLE + 0.016 - 0.013 * ramp(z, 0.07, 0.13)))
        return Finish(colours, self.roughness)
