"""Small procedural textures for floors, walls and furniture. Each is a function of its number."""

from functools import cache

import cv2
import numpy as np
from jaxtyping import Float, UInt8

SIDE = 128
_COUNT = 600

Texture = UInt8[np.ndarray, "side side 3"]


def random_colours(rng: np.random.Generator, count: int) -> Float[np.ndarray, "count 3"]:
    """sRGB in 0..255, distributed like the things around us: mostly dull and a little warm, and now and then vivid."""
    level = rng.beta(1.3, 1.2, (count, 1))
    vivid = np.where(rng.random((count, 1)) < 0.2, 0.45, 0.06)
    warmth = rng.normal(0.05, 0.12, (count, 1)) * np.array([1.0, 0.0, -1.3])
    return np.clip(255 * level * np.exp(warmth + vivid * rng.normal(size=(count, 3))), 0, 255)


def random_pattern(rng: np.random.Generator, contrast: float = 1.0) -> Texture:
    """One of the patterns, faded to `contrast` towards a colour of its own."""
    pattern = _pattern(int(rng.integers(_COUNT)))
    mix = contrast * np.diag(np.exp(rng.normal(0, 0.06, 3)))
    return cv2.transform(pattern, np.column_stack([mix, (1 - contrast) * random_colours(rng, 1)[0]]))


@cache
def _pattern(number: int) -> Texture:
    rng = np.random.default_rng(number)
    draw = (_leaves, _leaves, _tiles, _tiles, _mottle)[number % 5]
    grain = np.exp(_noise(rng, rng.uniform(0.0, 1.0)) * rng.uniform(0.02, 0.18))
    return np.clip(draw(rng) * grain[..., None], 0, 255).astype(np.uint8)


def _noise(rng: np.random.Generator, slope: float) -> Float[np.ndarray, "side side"]:
    """Tileable noise of unit variance. At `slope` 1 its spectrum is that of photographs."""
    frequency = np.hypot(np.fft.fftfreq(SIDE)[:, None] * 2 ** rng.normal(0, 1), np.fft.rfftfreq(SIDE))
    frequency[0, 0] = np.inf
    spectrum = np.fft.rfft2(rng.normal(size=(SIDE, SIDE))) / frequency ** max(slope, 1e-3)
    noise = np.fft.irfft2(spectrum)
    return noise / noise.std()


def _leaves(rng: np.random.Generator) -> np.ndarray:
    """The dead-leaves model of natural images: overlapping shapes whose sizes follow a power law."""
    count, boxes = 260, rng.choice([0.0, 0.7, 1.0])
    palette = random_colours(rng, int(rng.integers(2, 24)))
    colours = palette[rng.integers(len(palette), size=count)] * rng.uniform(0.6, 1.2, (count, 1))
    radii = np.sort(np.minimum(rng.uniform(2, 5) / rng.random(count) ** 0.7, SIDE / 2))[::-1]
    halves = (radii[:, None] * np.exp(rng.normal(0, 0.5, (count, 2))) + 1).astype(int)
    canvas = np.full((SIDE, SIDE, 3), palette[0], np.uint8)
    for centre, half, colour in zip(rng.integers(0, SIDE, (count, 2)), halves, colours.tolist(), strict=True):
        if rng.random() < boxes:
            cv2.rectangle(canvas, (centre - half).tolist(), (centre + half).tolist(), colour, -1)
        else:
            cv2.ellipse(canvas, centre.tolist(), half.tolist(), rng.uniform(0, 180), 0, 360, colour, -1, cv2.LINE_AA)
    return cv2.GaussianBlur(canvas, (3, 3), 0.6)


def _tiles(rng: np.random.Generator) -> np.ndarray:
    """Tiles, bricks, planks, slats or panes, according to their proportions."""
    rows, columns = 2 ** rng.integers(0, 5, 2)
    row, down = np.divmod(np.arange(SIDE)[:, None], SIDE // rows)
    column, across = np.divmod((np.arange(SIDE) + row * rng.choice([0, SIDE // columns // 2])) % SIDE, SIDE // columns)
    face, joint = random_colours(rng, 2)
    canvas = face * np.exp(rng.normal(0, rng.uniform(0.01, 0.25), (rows, columns, 1)))[row, column]
    width = rng.integers(1, 3)
    canvas[(down < width) | (across < width)] = (joint + face) / 2
    return cv2.GaussianBlur(canvas, (3, 3), 0.7)


def _mottle(rng: np.random.Generator) -> np.ndarray:
    """Stone, carpet, grass or foliage."""
    first, second = random_colours(rng, 2)
    if rng.random() < 0.4:
        first = np.array([0.7, 1.0, 0.4]) * rng.uniform(70, 170)
        second = first * rng.uniform(0.2, 0.7)
    blend = 0.5 + 0.5 * np.tanh(_noise(rng, rng.uniform(0.6, 1.5)) * rng.uniform(0.3, 2))
    return first + blend[..., None] * (second - first)
