"""Hair as a volume on the scalp, which for longer styles falls over the ears, the neck and the back."""

from typing import NamedTuple

import numpy as np

from lightning_fit.geometry.mesh import unit
from lightning_fit.synth.people.chart import Field, SkinSites, Vectors
from lightning_fit.synth.people.drape import Figure, widen
from lightning_fit.synth.people.items import Finish, Ids, Item, Layer
from lightning_fit.synth.people.paint import Colour, Noise, blend, fill, pick_colour, ramp

_SKULL = np.array([0, 0.47, 0.03], np.float32)
# The height of a natural hairline, by the angle round the head from the forehead to the nape.
_TURNS = (0.0, 0.55, 0.85, 1.05, 1.2, 1.38, 1.46, 1.85, 2.1, 2.5, np.pi)
_HAIRLINE = (0.525, 0.523, 0.503, 0.478, 0.442, 0.44, 0.474, 0.474, 0.42, 0.392, 0.383)

_DARK = {(22, 19, 18): 10, (44, 32, 26): 6, (150, 148, 146): 1.2, (70, 68, 68): 0.8}
_FAIR = {(84, 58, 40): 7, (128, 94, 62): 4, (190, 156, 104): 4, (140, 68, 36): 1.5, (208, 205, 200): 1}
_DYED = {(170, 40, 60): 1, (60, 80, 160): 0.5, (220, 195, 140): 2, (110, 60, 40): 2}


class _Style(NamedTuple):
    thickness: tuple[float, float]
    crown: tuple[float, float] = (0, 0.008)
    """Added on top of the head."""
    ends: tuple[float, float] | None = None
    """The height that it falls to, if it covers the ears."""
    curly: float = 0.15


STYLES = {
    "shaved": _Style((0.001, 0.003), (0, 0)),
    "balding": _Style((0.002, 0.007), (0, 0)),
    "short": _Style((0.004, 0.011), (0.002, 0.016)),
    "mop": _Style((0.012, 0.02), (0, 0.012), curly=0.4),
    "afro": _Style((0.022, 0.05), curly=1),
    "bun": _Style((0.005, 0.01)),
    "ponytail": _Style((0.005, 0.01)),
    "bob": _Style((0.012, 0.022), ends=(0.335, 0.39)),
    "long": _Style((0.011, 0.022), ends=(0.08, 0.27), curly=0.25),
}


def hair_colour(rng: np.random.Generator, skin: Colour) -> Colour:
    """Fair hair is likelier with fair skin, and anyone may have dyed theirs."""
    if rng.random() < 0.05:
        return pick_colour(rng, _DYED)
    return pick_colour(rng, _FAIR if rng.random() < 1.8 * (skin.mean() - 0.42) else _DARK)


class Hair(Item):
    layer = Layer.HAIR

    def __init__(self, rng: np.random.Generator, style: str, colour: Colour, skin: Colour) -> None:
        shape = STYLES[style]
        self.style, self.colour, self.skin = style, colour, skin
        self.thickness, self.crown = rng.uniform(*shape.thickness), rng.uniform(*shape.crown)
        self.ends = None if shape.ends is None else rng.uniform(*shape.ends)
        self.edge = 0.016 if self.ends else 0.012 + 0.6 * self.thickness
        fringe = style in ("mop", "bob", "long", "ponytail") and rng.random() < 0.4
        self.forehead = -rng.uniform(0.02, 0.04) if fringe else rng.uniform(-0.008, 0.012)
        self.sweep = rng.normal(0, 0.12)
        self.knot = np.array([0, rng.uniform(0.46, 0.55), -0.05], np.float32)
        self.curly = rng.random() < shape.curly
        self._strands = Noise(rng, 0.011 if self.curly else (0.006, 0.09, 0.02))
        self._locks = Noise(rng, 0.035 if self.curly else (0.035, 0.16, 0.07))

    def inset(self, sites: SkinSites) -> Field:
        inset = np.full(len(sites), -1, np.float32)
        ids = np.flatnonzero((sites.position[1] > min(self.ends or 1, 0.2) - 0.03) & (sites.folded[0] < 0.14))
        sites = sites[ids]
        side, y, z = sites.folded
        turn = np.arctan2(side, z - _SKULL[2])
        front = (self.forehead + self.sweep * sites.position[0]) * ramp(turn, 1.1, 0.6)
        found = y - np.interp(turn, _TURNS, _HAIRLINE).astype(np.float32) - front
        if self.ends is not None:
            behind = np.minimum(0.074 - 0.085 * ramp(y, 0.395, 0.3) - z, 0.115 - side)
            found = np.maximum(found, np.minimum(behind, y - self.ends - 3 * side**2))
        elif self.style == "ponytail":
            found = np.maximum(found, np.minimum(np.minimum(0.028 - side, y - 0.22), -z))
        elif self.style == "balding":
            found = np.minimum(found, 0.505 - 0.25 * z - y)
        inset[ids] = np.where(sites.eyeball | (sites.hidden > 0), -1, found + 0.0012 * self._strands(sites))
        return inset

    def displace(self, figure: Figure, ids: Ids, under: Vectors) -> Vectors:
        sites = figure.sites[ids]
        side, y, z = sites.folded
        spokes = sites.position.T - _SKULL
        spokes[:, 1] = np.maximum(spokes[:, 1], 0)
        height = (self.thickness + self.crown * ramp(y, 0.49, 0.55)) * (1 + 0.09 * self._locks(sites))
        if self.style == "bun":
            height += 0.05 * ramp(np.linalg.norm(sites.position.T - self.knot, axis=1), 0.055, 0.02)
        moves = under + unit(spokes) * (height * (0.3 + 0.7 * ramp(y, 0.28, 0.42)))[:, None]
        falling = ramp(y, 0.48, 0.44) * ramp(y, 0.2, 0.3)
        if self.ends is not None:
            oval = np.array([1.25, 0, 1], np.float32)
            fall = widen((spokes + figure.smoothing[ids]) * oval, 0.1) / np.maximum(oval, 1)
            moves += fall * falling[:, None] + figure.smoothing[ids] * (y > 0.36)[:, None]
        elif self.style == "ponytail":
            moves[:, 2] -= (z + 0.115).clip(0) * ramp(side, 0.03, 0.008) * ramp(y, 0.52, 0.48) * (z < 0)
        return moves

    def paint(self, sites: SkinSites, inset: Field) -> Finish:
        shine = 0.13 * self._strands(sites) + 0.1 * self._locks(sites)
        colours = fill(self.colour, sites) * (1 + shine) + 0.03 * shine
        scalp = 0.35 if self.style == "shaved" else 0.0
        blend(colours, self.skin, scalp + (0.7 - scalp) * ramp(inset, 0.005, 0))
        return Finish(colours, 0.8 if self.curly or scalp else 0.55)
