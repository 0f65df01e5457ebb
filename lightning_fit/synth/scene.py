"""One description of a picture, which both renderers take, and the passes that both return.

Pixel centres are at whole numbers. Colours are linear RGB until `develop` turns them into a picture. Every label
describes the point seen through a pixel's centre and is zero off the subject; only `rgb` and `alpha` are antialiased.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.synth.view import View

if TYPE_CHECKING:
    from lightning_fit.synth.people.person import Person

PASSES = ("rgb", "alpha", "mask", "parts", "depth", "normals", "albedo", "uv", "flow", "landmarks")


class Landmarks(NamedTuple):
    """Points of the unclothed body. One is visible if nothing lies more than `slack` in front of its probe."""

    points: Float[np.ndarray, "landmarks 3"]
    probes: Float[np.ndarray, "landmarks 3"]
    """The same points, moved out onto the clothes."""
    slack: Float[np.ndarray, " landmarks"]
    """Metres: little for a point of the surface, and a limb's thickness for a joint."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Subject:
    """A posed, clothed person in the world, shaded smoothly with area-weighted vertex normals."""

    vertices: Float[np.ndarray, "vertices 3"]
    faces: Int[np.ndarray, "faces 3"]
    person: "Person"
    """The materials: `surface` gives them at ray hits, and `textures` over the UV map."""
    uvs: Float[np.ndarray, "faces 3 2"]
    """Of each triangle's corners, with v upwards."""
    parts: UInt8[np.ndarray, " faces"]
    """1 + the index in `bodies.parts.PART_NAMES`."""
    landmarks: Landmarks | None = None
    next_vertices: Float[np.ndarray, "vertices 3"] | None = None
    """Where the vertices are one frame later. Without them, flow is zero."""

    @cached_property
    def caster(self) -> RayCaster:
        """The mesh, indexed once for all the cameras that see it."""
        return RayCaster(self.vertices, self.faces)


@dataclass(frozen=True, eq=False)
class Environment:
    """Light from far away, as an equirectangular map.

    The top row is up (+Y). The column at the fraction u of the width looks along (sin a, 0, cos a) with
    a = 2 pi (0.5 - u) + turn: before the turn, the middle of the map is +Z and -X is to its right.
    """

    radiance: Float[np.ndarray, "height width 3"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Scene:
    """A subject over a background picture, seen by a camera that stands still."""

    subject: Subject
    """The mesh, its materials and its landmarks."""
    view: View
    """The camera."""
    environment: Environment
    """The light."""
    turn: float = 0.0
    """Of the environment about +Y, in radians."""
    exposure: tuple[float, float, float] = (1.0, 1.0, 1.0)
    """The camera's gain on the subject's red, green and blue radiance."""
    background: UInt8[np.ndarray, "height width 3"] | None = None
    """An sRGB picture of the view's size. Without one, the background is mid grey."""
    floor: bool = True
    """Whether the plane y = 0 catches the subject's shadow, which darkens the background. It hides nothing."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Passes:
    """What a renderer returns. A pass that was not asked for is None.

    In a generated folder's `labels`, `normals`, `albedo` and `alpha` are float16, and the other floats are float32.
    """

    rgb: UInt8[np.ndarray, "height width 3"] | None = None
    """The picture, in sRGB."""
    alpha: Float[np.ndarray, "height width"] | None = None
    """The share of each pixel that the subject covers."""
    mask: Bool[np.ndarray, "height width"] | None = None
    """Where the person is, with clothes and hair."""
    parts: UInt8[np.ndarray, "height width"] | None = None
    """0 for the background, and otherwise the number of the body part."""
    depth: Float[np.ndarray, "height width"] | None = None
    """Metres along the camera's z."""
    normals: Float[np.ndarray, "height width 3"] | None = None
    """Unit vectors in the camera's axes (x right, y down, z forward), so z is negative on a surface that faces it."""
    albedo: Float[np.ndarray, "height width 3"] | None = None
    """In linear RGB."""
    uv: Float[np.ndarray, "height width 2"] | None = None
    """On the body's UV map, with v upwards."""
    flow: Float[np.ndarray, "height width 2"] | None = None
    """Pixels to the right and down, to the next frame of the motion. Stills and last frames have it too."""
    landmarks_2d: Float[np.ndarray, "landmarks 2"] | None = None
    """In pixels, whose centres are at whole numbers."""
    landmarks_3d: Float[np.ndarray, "landmarks 3"] | None = None
    """In metres, in the cameras' world."""
    visible: Bool[np.ndarray, " landmarks"] | None = None
    """Inside the picture and not behind another part. The pass `landmarks` is these three.

    A point's own clothing does not hide it, nor does a joint's own flesh.
    """


class Renderer(Protocol):
    """Turns scenes into passes. Whatever it holds, such as another process, is released by `close`."""

    def render(self, scene: Scene, passes: Collection[str] = PASSES) -> Passes: ...

    def close(self) -> None: ...
