"""The look of previews: three lights that follow the camera, and a tiled floor in soft shadow."""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lightning_fit.geometry.raycast import RayCaster
from lightning_fit.synth.view import View

BACKDROP = np.array([0.965, 0.969, 0.976], np.float32)

_KEY = np.array([-0.42, -0.62, -0.66], np.float32)  # towards the lights, in camera axes
_FILL = np.array([0.80, 0.10, -0.59], np.float32)
_TILE = 0.5  # metres
_SHADOW_TINT = (1.04, 1.0, 0.92)
_SHADOW_CELLS = 48
_SHADOW_RAYS = 20


def shade(
    colours: Float[np.ndarray, "hits 3"],
    normals: Float[np.ndarray, "hits 3"],
    view: View,
    rays: Float[np.ndarray, "hits 3"],
) -> Float[np.ndarray, "hits 3"]:
    """Display colours of a satin surface. Back faces are lit too, so winding does not matter."""
    rotation = view.camera_from_world[:3, :3].astype(np.float32)
    normals = normals / np.sqrt(np.einsum("hc,hc->h", normals, normals) + 1e-12)[:, None]
    facing = -np.einsum("hc,hc->h", normals, rays) / np.sqrt(np.einsum("hc,hc->h", rays, rays))
    # Interpolated normals tip slightly past the horizon on a silhouette; those are not back faces.
    normals[facing < -0.2] *= -1
    key = np.clip((normals @ (_KEY @ rotation) + 0.15) / 1.15, 0, None)
    fill = np.clip(normals @ (_FILL @ rotation), 0, None)
    halfway = (_KEY - [0, 0, 1]) / np.linalg.norm(_KEY - [0, 0, 1])
    gloss = np.clip(normals @ (halfway.astype(np.float32) @ rotation), 0, None) ** 24
    rim = (1 - np.abs(facing)) ** 3
    diffuse = 0.12 + 0.92 * key**1.5 + 0.2 * fill
    linear = colours**2 * diffuse[:, None] + (0.07 * gloss + 0.06 * rim)[:, None]
    return np.sqrt(np.clip(linear, 0, 1))


def draw_floor(
    view: View, height: float, caster: RayCaster, vertices: Float[np.ndarray, "vertices 3"]
) -> Float[np.ndarray, "height width 3"]:
    """The backdrop with a floor that fades away from the subject. Tiles are fixed in the world."""
    lower, upper = vertices.min(axis=0), vertices.max(axis=0)
    centre = (lower + upper)[[0, 2]] / 2
    radius = max(float((upper - lower)[[0, 2]].max() / 2 + 0.7 * (upper - lower)[1]), 1e-3)
    rays, eye = view.rays(view.pixels()), view.position.astype(np.float32)
    darkness = np.zeros(rays.shape[:2], np.float32)
    below = rays[..., 1] < -1e-3
    if eye[1] > height:
        depth = (np.float32(height) - eye[1]) / rays[..., 1][below]
        x, z = (eye[axis] + depth * rays[..., axis][below] for axis in (0, 2))
        u, v = (x - centre[0]) / radius, (z - centre[1]) / radius
        fade = np.exp(-(u**2 + v**2) / 5)
        pixel = depth / np.float32(view.intrinsics[0, 0])
        stretch = 1 + depth / (eye[1] - np.float32(height))
        tiles = _square_wave(x, pixel * stretch / 2) * _square_wave(z, pixel * stretch)
        tone = fade * (0.075 + 0.022 * tiles)
        near = (np.abs(u) < 1) & (np.abs(v) < 1)
        cells = (np.stack([u[near], v[near]]) + 1) * (_SHADOW_CELLS - 1) / 2
        shadow = _shadow_map(view, caster, centre, radius, height)
        tone[near] += 0.5 * ndimage.map_coordinates(shadow, cells, order=1)
        darkness[below] = tone
    return np.stack(
        [level * (1 - tint * darkness) for level, tint in zip(BACKDROP, _SHADOW_TINT, strict=True)], axis=-1
    )


def _square_wave(position: Float[np.ndarray, " hits"], blur: Float[np.ndarray, " hits"]) -> Float[np.ndarray, " hits"]:
    """+1 and -1 on alternate tiles, with edges about `blur` wide so that they do not alias."""
    return np.clip(np.sin(position * (np.pi / _TILE)) * (_TILE / np.pi) / blur, -1, 1)


def _shadow_map(
    view: View, caster: RayCaster, centre: Float[np.ndarray, " 2"], radius: float, height: float
) -> Float[np.ndarray, "cells cells"]:
    """The share of a wide overhead lamp that the subject hides, on a grid over the floor."""
    steps = np.linspace(-1, 1, _SHADOW_CELLS)
    u, v = np.meshgrid(steps, steps, indexing="ij")
    grid = np.stack([centre[0] + radius * u, np.full_like(u, height), centre[1] + radius * v], -1)
    index = np.arange(_SHADOW_RAYS) + 0.5
    spread, turn = 0.42 * np.sqrt(index / _SHADOW_RAYS), index * np.pi * (3 - np.sqrt(5))
    lamp = np.stack([spread * np.cos(turn), np.ones_like(turn), spread * np.sin(turn)], axis=-1)
    lamp += 0.3 * (_KEY @ view.camera_from_world[:3, :3]) * [1, 0, 1]
    hidden = caster.occluded(grid[:, :, None], lamp).mean(axis=-1)
    return ndimage.gaussian_filter(hidden, 0.9) * np.clip(4 * (1 - np.hypot(u, v)), 0, 1)
