"""What procedural textures are made with. Colours here are sRGB from 0 to 1."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from lightning_fit.synth.people.chart import Field, SkinSites

Colour = Float[np.ndarray, " 3"]
Colours = Float[np.ndarray, "3 sites"]
Choice = TypeVar("Choice")

_WAVES = 12


class Noise:
    """A smooth random field of unit variance: plane waves, an octave either side of `wavelength` along X, Y and Z."""

    def __init__(self, rng: np.random.Generator, wavelength: float | tuple[float, float, float]) -> None:
        directions = rng.standard_normal((_WAVES, 3))
        lengths = np.linalg.norm(directions, axis=1, keepdims=True) * 2 ** rng.uniform(-1, 1, (_WAVES, 1))
        self._waves = (2 * np.pi * directions / lengths / wavelength).astype(np.float32)
        self._phases = 2 * np.pi * rng.random((_WAVES, 1), np.float32)

    def __call__(self, sites: SkinSites) -> Field:
        angles = self._waves @ sites.position
        angles += self._phases
        return np.sin(angles, out=angles).sum(axis=0) * (2 / _WAVES) ** 0.5


def ramp(values: Field, start: float, end: float) -> Field:
    """0 at `start` and 1 at `end`, which may be the smaller, with a smooth step between."""
    share = np.minimum(np.maximum((values - start) / (end - start), 0), 1)
    return share * share * (3 - 2 * share)


def rgb(red: float, green: float, blue: float) -> Colour:
    return np.array([red, green, blue], np.float32) / 255


def fill(colour: Colour, sites: SkinSites) -> Colours:
    return np.repeat(colour[:, None], len(sites), axis=1)


def blend(colours: Colours, colour: Colour, opacity: Field) -> None:
    """Paint over `colours`, in place."""
    colours += (colour[:, None] - colours) * opacity


def pick(rng: np.random.Generator, odds: Mapping[Choice, float]) -> Choice:
    """A key, as often as its value says."""
    totals = np.cumsum(list(odds.values()))
    return list(odds)[np.searchsorted(totals, rng.random() * totals[-1], side="right")]


def pick_colour(rng: np.random.Generator, palette: Mapping[tuple[int, int, int], float]) -> Colour:
    """A palette's colour, a little lighter or darker and a little off its hue."""
    varied = rgb(*pick(rng, palette)) * np.exp(rng.normal(0, 0.12) + rng.normal(0, 0.025, 3))
    return (varied / max(varied.max() / 0.95, 1)).astype(np.float32)


def to_linear(colours: Colours) -> Colours:
    colours = colours.clip(0, 1)
    return np.where(colours < 0.04045, colours / 12.92, ((colours + 0.055) / 1.055) ** 2.4)


def read_map(image: Float[np.ndarray, "channels height width"], uv: Float[np.ndarray, "2 sites"]) -> Colours:
    """Bilinear samples of an image that repeats, with v = 1 at its top."""
    _, height, width = image.shape
    x, y = uv[0] * width - 0.5, (1 - uv[1]) * height - 0.5
    left, top = np.floor(x), np.floor(y)
    pair = np.arange(2)[:, None]
    columns, rows = (left.astype(int) + pair) % width, (top.astype(int) + pair) % height
    corners = image[:, rows[:, None], columns].astype(np.float32)
    edges = corners[:, 0] + (y - top) * (corners[:, 1] - corners[:, 0])
    return edges[:, 0] + (x - left) * (edges[:, 1] - edges[:, 0])
