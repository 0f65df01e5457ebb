"""Skin, with the body's colour matched to the face's as in section 2.1 of Hewitt et al.'s Procedural Humans.

A face texture is drawn first. A body texture is then drawn from those of a similar tone, and its mean and variance
are moved to the face's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lightning_fit.synth.people.chart import SkinChart, SkinSites
from lightning_fit.synth.people.paint import Colour, Colours, Noise, fill, ramp

Texture = Callable[[SkinSites], Colours]

# From the palest skin to the darkest.
_TONES = np.array(
    [[240, 208, 192], [228, 184, 162], [211, 163, 132], [186, 135, 101], [150, 102, 72], [110, 72, 52], [60, 41, 34]]
)
_BODY_TEXTURES = 25
_SIMILAR = 60.0
"""The redmean distance, on a scale of 0 to 255 a channel, within which a body texture suits a face."""
_PROBES = 256


def redmean(first: Float[np.ndarray, "*#batch 3"], second: Float[np.ndarray, "*#batch 3"]) -> np.ndarray:
    """The perceived distance between sRGB colours that run from 0 to 255."""
    red = (first[..., 0] + second[..., 0]) / 2
    d_red, d_green, d_blue = np.moveaxis(first - second, -1, 0)
    return np.sqrt((2 + red / 256) * d_red**2 + 4 * d_green**2 + (2 + (255 - red) / 256) * d_blue**2)


class Complexion:
    """A procedural texture: a tone from 0 (palest) to 1, with its own undertone, mottling and freckles."""

    def __init__(self, rng: np.random.Generator, tone: float) -> None:
        colour = np.array([np.interp(tone, np.linspace(0, 1, len(_TONES)), channel) for channel in _TONES.T])
        self.colour = (colour / 255 * (1 + rng.normal(0, [0.01, 0.012, 0.03]))).astype(np.float32)
        self._flush, self._pores = Noise(rng, 0.07), Noise(rng, 0.007)
        self._unevenness, self._freckles = rng.uniform(0.01, 0.025), 0.2 * rng.random() ** 3

    def __call__(self, sites: SkinSites) -> Colours:
        pores = self._pores(sites)
        pigment = self._unevenness * self._flush(sites) + 0.008 * pores + self._freckles * ramp(pores, 1.5, 2.3)
        return fill(self.colour, sites) * (1 - np.array([[0.7], [1.1], [1.2]], np.float32) * pigment)


@dataclass(frozen=True, eq=False)
class Swatch:
    """A texture, with the mean and deviation of its bare skin."""

    texture: Texture
    mean: Colour
    deviation: Colour

    @classmethod
    def of(cls, texture: Texture, probes: SkinSites) -> "Swatch":
        colours = texture(probes)
        return cls(texture, colours.mean(axis=1), colours.std(axis=1))


@dataclass(frozen=True, eq=False)
class Skin:
    """A face and a body texture, joined at the neck."""

    face: Swatch
    body: Swatch

    def __call__(self, sites: SkinSites) -> Colours:
        gain = self.face.deviation / np.maximum(self.body.deviation, 1e-3)
        colours = (self.body.texture(sites) - self.body.mean[:, None]) * gain[:, None] + self.face.mean[:, None]
        _, y, z = sites.position
        share = ramp(y + 0.3 * z, 0.33, 0.36)
        head = np.flatnonzero(share)
        colours[:, head] += (self.face.texture(sites[head]) - colours[:, head]) * share[head]
        return colours


class SkinLibrary:
    """Procedural textures over all tones in equal parts. A user's faces are drawn for half of the people."""

    def __init__(self, chart: SkinChart, faces: Sequence[Texture] = (), bodies: Sequence[Texture] = ()) -> None:
        rng = np.random.default_rng(0)
        side, y, z = chart.vertices.folded
        cheeks, forehead = (np.abs(y - 0.415) < 0.02) & (side > 0.03), np.abs(y - 0.495) < 0.012
        face = np.flatnonzero((cheeks | forehead) & (z > 0.07) & (chart.vertices.hidden == 0))
        body = np.flatnonzero((y < 0.28) & (y > -1.05) & (side < 0.65))
        self.face_probes, self.body_probes = (
            chart.vertices[rng.choice(ids if len(ids) else len(y), _PROBES)] for ids in (face, body)
        )
        procedural: list[Texture] = [Complexion(rng, tone) for tone in np.linspace(0, 1, _BODY_TEXTURES)]
        self.faces = [Swatch.of(texture, self.face_probes) for texture in faces]
        self.bodies = [Swatch.of(texture, self.body_probes) for texture in (*procedural, *bodies)]

    def sample(self, rng: np.random.Generator) -> Skin:
        if self.faces and rng.random() < 0.5:
            face = self.faces[rng.integers(len(self.faces))]
        else:
            face = Swatch.of(Complexion(rng, rng.random()), self.face_probes)
        distances = redmean(255 * face.mean, 255 * np.stack([body.mean for body in self.bodies]))
        return Skin(face, self.bodies[rng.choice(np.flatnonzero(distances <= max(_SIMILAR, distances.min())))])
