"""Cloth: its colours, woven patterns, prints and creases."""

import colorsys
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from lightning_fit.synth.people.chart import ARMPIT, CROTCH, SHOULDER, Field, SkinSites
from lightning_fit.synth.people.paint import Colour, Colours, Noise, blend, fill, pick, pick_colour, ramp, read_map

Image = Float[np.ndarray, "channels height width"]
Palette = Mapping[tuple[int, int, int], float]

# fmt: off
EVERYDAY: Palette = {
    (26, 26, 29): 20, (58, 59, 63): 8, (120, 121, 125): 7, (180, 181, 184): 5, (236, 235, 232): 16, (32, 41, 72): 9,
    (150, 180, 215): 4, (45, 85, 165): 4, (175, 32, 38): 5, (100, 30, 42): 2, (78, 86, 56): 3, (36, 96, 66): 2,
    (196, 178, 146): 4, (96, 68, 48): 3, (228, 165, 180): 2,
}
SOBER: Palette = {
    (24, 24, 27): 34, (54, 55, 60): 14, (112, 113, 118): 9, (30, 37, 62): 14, (186, 166, 130): 9, (76, 80, 56): 5,
    (88, 66, 48): 4, (230, 229, 224): 8,
}
DENIM: Palette = {(34, 44, 70): 4, (56, 78, 116): 4, (96, 124, 160): 3, (150, 172, 198): 1, (40, 41, 46): 2}
FOOTWEAR: Palette = {(22, 22, 24): 8, (232, 232, 230): 6, (110, 112, 118): 3, (82, 52, 34): 3, (160, 120, 80): 1}
# fmt: on
PATTERNS = {"plain": 58, "heather": 10, "hoops": 7, "stripes": 4, "check": 8, "dots": 3, "blotches": 7, "gradient": 3}
_OWN_FABRIC = 0.5


def dye(rng: np.random.Generator, palette: Palette = EVERYDAY, bright: float = 0.2) -> Colour:
    """A colour of the palette or, with probability `bright`, any hue."""
    if rng.random() < bright:
        return np.array(colorsys.hsv_to_rgb(rng.random(), rng.uniform(0.3, 0.95), rng.uniform(0.4, 0.93)), np.float32)
    return pick_colour(rng, palette)


class Fabric:
    """A pattern in two or three colours, or one of the user's `tiles`, cut into tubes for trunk, arms and legs."""

    def __init__(
        self, rng: np.random.Generator, colour: Colour, pattern: str = "plain", tiles: Sequence[Image] = ()
    ) -> None:
        self.colour, self.second, self.third, self.pattern = colour, dye(rng), dye(rng, bright=0.5), pattern
        self.repeat, self.duty = 0.02 * 6 ** rng.random(), rng.uniform(0.15, 0.55)
        self.tile = tiles[int(rng.integers(len(tiles)))] if tiles and rng.random() < _OWN_FABRIC else None
        self._grain, self._blotches = Noise(rng, 0.009), Noise(rng, 1.6 * self.repeat)
        self._wear = Noise(rng, (0.15, 0.35, 0.15))

    def __call__(self, sites: SkinSites) -> Colours:
        if self.tile is not None:
            return read_map(self.tile, _unroll(sites) / (0.1 + 3 * self.repeat))
        colours = fill(self.colour, sites)
        match self.pattern:
            case "hoops" | "stripes":
                blend(colours, self.second, self._bands(_unroll(sites)[int(self.pattern == "hoops")]))
            case "check":
                for coordinate in _unroll(sites):
                    blend(colours, self.second, 0.55 * self._bands(coordinate))
                    blend(colours, self.third, 0.4 * self._bands(coordinate + self.repeat / 2, 0.1))
            case "dots":
                blend(colours, self.second, ramp(np.hypot(*_unroll(sites) / self.repeat % 1 - 0.5), 0.28, 0.2))
            case "blotches":
                field = self._blotches(sites)
                blend(colours, self.second, ramp(field, 0.4, 0.6))
                blend(colours, self.third, ramp(field, -0.8, -1.0))
            case "gradient":
                blend(colours, self.second, ramp(self._wear(sites), -1, 1.5))
            case "heather":
                colours *= 1 + 0.07 * self._grain(sites)
            case "denim":
                colours += 0.03 * self._wear(sites) + 0.014 * self._grain(sites)
        return colours

    def _bands(self, coordinate: Field, duty: float | None = None) -> Field:
        half = (duty or self.duty) / 2
        return ramp(np.abs(coordinate / self.repeat % 1 - 0.5), half + 0.05, half - 0.05)


class Print:
    """A logo, a picture or lines of lettering, on the chest or the back."""

    def __init__(self, rng: np.random.Generator, ground: Colour, front: bool) -> None:
        badge = front and rng.random() < 0.3
        self.front, self.round = front, rng.random() < 0.25
        self.centre = (pick(rng, {0.075: 3, -0.075: 1}), 0.16) if badge else (0.0, rng.uniform(0.03, 0.14))
        self.half = (0.025, 0.02) if badge else (rng.uniform(0.06, 0.115), rng.uniform(0.025, 0.11))
        ink = dye(rng, bright=0.7) if rng.random() < 0.4 else np.full(3, 0.1 if ground.mean() > 0.5 else 0.9)
        lettering = rng.random() < 0.6
        shape = (4 * rng.integers(1, 4), rng.integers(8, 24)) if lettering else tuple(rng.integers(3, 8, 2))
        opacity = rng.random(shape) < 0.7
        if lettering:
            opacity[3::4], opacity[:, 3::4] = False, False
        inks = ink[:, None, None] + (0 if lettering else 0.25) * rng.standard_normal((3, *shape))
        self.image = np.concatenate([inks.clip(0.05, 0.95), opacity[None]], dtype=np.float32)

    def stamp(self, colours: Colours, sites: SkinSites) -> None:
        """Print onto `colours`, in place."""
        x, y, z = sites.position
        place = np.stack([(x - self.centre[0]) / self.half[0], (y - self.centre[1]) / self.half[1]])
        reach = np.hypot(*place) if self.round else np.abs(place).max(axis=0)
        ids = np.flatnonzero((reach < 1) & ((z > 0.02) == self.front))
        ink = read_map(self.image, place[:, ids] / 2 + 0.5)
        colours[:, ids] += (ink[:3] - colours[:, ids]) * ramp(ink[3], 0.4, 0.6)


class Creases:
    """Folds that run round the arms and legs and down the trunk, in patches. About unit size; valleys are negative."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._down, self._round = Noise(rng, (0.07, 0.25, 0.12)), Noise(rng, (0.16, 0.06, 0.16))
        self._patches = Noise(rng, 0.3)

    def __call__(self, sites: SkinSites) -> Field:
        side, y, _ = sites.folded
        bunched = np.maximum(ramp(y, 0.0, -0.3), 0.3) * (side < 0.25)
        folds = self._down(sites) * (1 - 0.7 * bunched) + self._round(sites) * bunched
        return (np.sqrt(np.abs(folds) + 0.02) - 0.8) * (0.8 + 2 * ramp(self._patches(sites), -1, 1))


def _unroll(sites: SkinSites) -> Float[np.ndarray, "2 sites"]:
    """Metres round the trunk or limb, and along it."""
    side, y, z = sites.folded
    arm, leg = (side > SHOULDER + 0.015) & (y > ARMPIT - 0.03), y < CROTCH + 0.04
    across = np.where(arm, y - 0.235, np.where(leg, side - 0.1, sites.position[0]))
    radius = np.where(arm, 0.05, np.where(leg, 0.07, 0.14)).astype(np.float32)
    return np.stack([radius * np.arctan2(across, z + 0.02 * arm), np.where(arm, side, y)])
