"""Light: procedural skies and rooms, and any environment map reduced to a few dozen distant lamps."""

from functools import cache, lru_cache
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int

from lightning_fit.geometry.mesh import unit
from lightning_fit.synth.scene import Environment

LUMINANCE = np.array([0.2126, 0.7152, 0.0722], np.float32)
LAMPS = 36

_ROWS = 64
_BY_POWER = 0.6
"""How far lamps follow the light. The rest are spread evenly, so that the dim side of a sunny sky keeps some."""


class Lamps(NamedTuple):
    """Distant lamps that together give an environment's light. Neighbours in the list are neighbours in the sky."""

    directions: Float[np.ndarray, "lamps 3"]
    power: Float[np.ndarray, "lamps 3"]
    """Radiance times solid angle."""

    def diffuse(self, normals: Float[np.ndarray, "points 3"]) -> Float[np.ndarray, "points 3"]:
        """The radiance of white, matt surfaces that nothing shades."""
        return np.maximum(normals @ self.directions.T, 0) @ (self.power / np.float32(np.pi))


def lamps(environment: Environment, turn: float = 0.0) -> Lamps:
    directions, power = _lamps(environment)
    cos, sin = np.cos(turn), np.sin(turn)
    return Lamps(directions @ np.array([[cos, 0, -sin], [0, 1, 0], [sin, 0, cos]], np.float32), power)


@cache
def map_directions(rows: int = _ROWS) -> Float[np.ndarray, "rows columns 3"]:
    """Where each texel of an environment map looks."""
    polar, around = np.meshgrid(*((np.arange(n) + 0.5) * np.pi / rows for n in (rows, 2 * rows)), indexing="ij")
    ring = np.sin(polar)
    return np.stack([ring * np.sin(around), np.cos(polar), -ring * np.cos(around)], axis=-1).astype(np.float32)


def procedural_sky(rng: np.random.Generator) -> Environment:
    """Anything from a low sun in a clear sky to full overcast, above sunlit ground."""
    height = map_directions()[..., 1:2]
    overcast, elevation = rng.beta(0.6, 0.6), rng.uniform(0.1, 1.3)
    zenith = (1 - overcast) * np.array([0.25, 0.45, 1.0]) + overcast * np.array([1.0, 1.03, 1.1])
    sky = zenith + (np.array([0.9, 0.92, 1.0]) - zenith) * (1 - np.abs(height)) ** 3
    clouds = cv2.resize(rng.random((8, 12), np.float32), (2 * _ROWS, _ROWS), interpolation=cv2.INTER_CUBIC)
    sky = sky + np.clip(2 * clouds - 1.3 + overcast, 0, 1)[..., None] * (1.2 - sky)
    sun = _tint(rng, warmth=0.5 * np.exp(-2 * elevation)) * (1 - overcast) ** 2 * rng.uniform(3, 12)
    sky += _glow(rng, elevation, rng.uniform(0.03, 0.06) + 0.2 * overcast)[..., None] * sun
    ground = _tint(rng, 0.15, 0.15) * rng.uniform(0.1, 0.35) * (0.8 + sun * np.sin(elevation) / np.pi)
    return Environment(np.where(height > 0, sky, ground).astype(np.float32))


def procedural_room(rng: np.random.Generator) -> Environment:
    """Light that walls scatter, with lamps overhead and perhaps windows."""
    walls = _tint(rng, 0.08, 0.08) * rng.uniform(0.15, 0.6)
    floor = walls * _tint(rng, 0.1, 0.12) * rng.uniform(0.3, 1.0)
    glows, colours = [], []
    lamp, count = _tint(rng, rng.uniform(-0.05, 0.3)), int(rng.integers(1, 6))
    for _ in range(count):
        glows.append(_glow(rng, rng.uniform(0.4, 1.5), rng.uniform(0.05, 0.25)))
        colours.append(lamp * rng.uniform(1, 5) / count)
    for _ in range(rng.integers(0, 3)):
        glows.append(_glow(rng, rng.uniform(0.0, 0.5), rng.uniform(0.15, 0.4)))
        colours.append(_tint(rng, -0.1) * rng.uniform(0.5, 4))
    scattered = np.where(map_directions()[..., 1:2] > -0.3, walls, floor)
    return Environment((scattered + np.stack(glows, axis=-1) @ np.array(colours)).astype(np.float32))


def random_exposure(
    rng: np.random.Generator, light: Lamps, towards_camera: Float[np.ndarray, " 3"]
) -> tuple[float, float, float]:
    """What a camera's automatic exposure and white balance might choose, with their usual errors."""
    average = light.power.sum(axis=0) / (4 * np.pi)
    white = np.maximum(0.65 * light.diffuse(unit(towards_camera)[None])[0] + 0.35 * average, 1e-12)
    level = white @ LUMINANCE
    gain = 2 ** np.clip(rng.normal(-0.2, 0.5), -1.5, 0.9) / level * (level / white) ** rng.uniform(0.5, 1.0)
    red, green, blue = (gain * _tint(rng, 0.0, 0.03)).tolist()
    return red, green, blue


def _tint(rng: np.random.Generator, warmth: float, spread: float = 0.04) -> Float[np.ndarray, " 3"]:
    return np.exp(warmth * np.array([1.0, 0.0, -1.5]) + rng.normal(0, spread, 3))


def _glow(rng: np.random.Generator, elevation: float, radius: float) -> Float[np.ndarray, "rows columns"]:
    """A round source of unit power, at any bearing."""
    bearing = rng.uniform(0, 2 * np.pi)
    centre = np.array([np.sin(bearing), np.tan(elevation), np.cos(bearing)]) * np.cos(elevation)
    falloff = (map_directions().reshape(-1, 3) @ centre.astype(np.float32) - 1) / np.float32(radius**2)
    return np.exp(np.maximum(falloff, -30)).reshape(_ROWS, -1) / np.float32(2 * np.pi * radius**2)


@lru_cache(maxsize=16)
def _lamps(environment: Environment) -> Lamps:
    """Walk the map along a Hilbert curve, and cut the walk into stretches of equal importance."""
    radiance = cv2.resize(environment.radiance, (2 * _ROWS, _ROWS), interpolation=cv2.INTER_AREA)
    order = _hilbert_order()
    directions = np.take(map_directions().reshape(-1, 3), order, axis=0)
    solid_angle = np.sqrt(1 - directions[:, 1] ** 2) * (np.pi / _ROWS) ** 2
    power = np.take(radiance.reshape(-1, 3), order, axis=0).T * solid_angle
    brightness = LUMINANCE @ power + 1e-20 * solid_angle
    importance = _BY_POWER * brightness / brightness.sum() + (1 - _BY_POWER) * solid_angle / solid_angle.sum()
    walked = np.zeros((7, len(order) + 1))
    np.cumsum(np.vstack([importance, power, directions.T * brightness]), axis=1, dtype=float, out=walked[:, 1:])
    cuts = np.linspace(0, walked[0, -1], LAMPS + 1)
    sums = np.diff([np.interp(cuts, walked[0], row) for row in walked[1:]]).T
    return Lamps(unit(sums[:, 3:]).astype(np.float32), sums[:, :3].astype(np.float32))


@cache
def _hilbert_order() -> Int[np.ndarray, " texels"]:
    """The map's two square halves, one after the other, each step to an adjacent texel."""
    x, y, side = np.zeros(1, int), np.zeros(1, int), 1
    while side < _ROWS:
        x, y = np.r_[y, x, x + side, 2 * side - 1 - y], np.r_[x, y + side, y + side, side - 1 - x]
        side *= 2
    return np.r_[y * 2 * _ROWS + x, y * 2 * _ROWS + x + _ROWS]
