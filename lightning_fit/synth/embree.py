"""The fast renderer: direct light from the environment, with soft shadows, ray cast on the CPU.

Rays go through the centres and the corners of the pixels, which antialiases edges and patterns alike. The environment
is reduced to 36 lamps, and every hit is lit by all of them, without noise. Shadows are then a ratio, of light that
arrives to light that would: each pixel tests four of the lamps, and its eight neighbours test the rest.
"""

from collections.abc import Collection
from functools import cache
from typing import Any, NamedTuple

import cv2
import numpy as np
from jaxtyping import Float, Int

from lightning_fit.geometry.mesh import area_normals, incidence
from lightning_fit.geometry.raycast import Hits
from lightning_fit.synth.lighting import LAMPS, LUMINANCE, Lamps, lamps
from lightning_fit.synth.people.person import Surface
from lightning_fit.synth.postprocess import develop, locate_landmarks
from lightning_fit.synth.scene import PASSES, Passes, Scene, Subject
from lightning_fit.synth.view import View

_TILE = 3
_LIFT = 0.004
"""Metres above the surface at which shadow rays start, which keeps the facets of the mesh out of the shadows."""
_BOUNCE = 0.15
"""The share of blocked light that reaches a shadow all the same."""
_LAMP_WIDTH = 0.04
"""The variance of a lamp's highlight on a mirror: a lamp stands for a patch of sky."""
_GLARE = 1.5
"""Exposed values are capped here, where they are already white, or one bright ray would whiten its whole pixel."""
_FLOOR_CELLS = 64
_FLOOR_REACH = 8.0
_CORNERS = np.full((2, 2), 1 / 8, np.float32)


class _Samples(NamedTuple):
    """The rays that meet the subject: first those through pixel centres, then those through their top left corners."""

    hits: Hits
    rays: Float[np.ndarray, "hits 3"]
    pixel: Int[np.ndarray, " hits"]
    """Numbered row by row in a grid that has one more row and column than the picture."""
    centres: int


class EmbreeRenderer:
    """Keeps the last subject's normals, so that further views of it cost only their rays."""

    def __init__(self) -> None:
        self._subject: Subject | None = None

    def render(self, scene: Scene, passes: Collection[str] = PASSES) -> Passes:
        self._index(scene.subject)
        found: dict[str, Any] = locate_landmarks(scene) if "landmarks" in passes else {}
        if set(passes) <= {"landmarks"}:
            return Passes(**found)
        view, samples = scene.view, self._cast(scene.view, corners="rgb" in passes or "alpha" in passes)
        hits = samples.hits
        normals = cache(lambda: self._normals(samples))
        surface = cache(lambda: scene.subject.person.surface(hits.face, hits.barycentric))
        alpha = cache(lambda: _resolve(view, samples, np.ones(len(hits.ray), np.float32)))
        if "alpha" in passes:
            found["alpha"] = alpha()
        if "rgb" in passes:
            light = lamps(scene.environment, scene.turn)
            radiance = _shade(surface(), normals(), samples.rays, light)
            radiance *= self._shadows(view, samples, normals(), light)
            np.minimum(radiance, _GLARE / np.array(scene.exposure, np.float32), out=radiance)
            lit = self._floor_light(scene, light) if scene.floor else None
            found["rgb"] = develop(scene, _resolve(view, samples, radiance), alpha(), lit)

        labels = {
            "mask": lambda: np.ones(samples.centres, bool),
            "parts": lambda: scene.subject.parts[hits.face],
            "depth": lambda: hits.distance,
            "normals": lambda: normals() @ view.camera_from_world[:3, :3].T.astype(np.float32),
            "albedo": lambda: surface().albedo,
            "uv": lambda: np.einsum("hk,hkc->hc", hits.barycentric, scene.subject.uvs[hits.face]),
            "flow": lambda: self._flow(scene, Hits(*(field[: samples.centres] for field in hits))),
        }
        for name in labels.keys() & set(passes):
            values = labels[name]()[: samples.centres]
            found[name] = _scatter(view, samples.pixel[: samples.centres], values)[:-1, :-1].copy()
        return Passes(**found)

    def close(self) -> None:
        self._subject = None

    def _index(self, subject: Subject) -> None:
        if subject is self._subject:
            return
        if self._subject is None or subject.faces is not self._subject.faces:
            self._incidence = incidence(subject.faces, len(subject.vertices)).astype(np.float32)
        self._subject, self._vertices = subject, subject.vertices.astype(np.float32, copy=False)
        self._caster = subject.caster
        self._vertex_normals = _unit(self._incidence @ area_normals(self._vertices, subject.faces))

    def _cast(self, view: View, corners: bool) -> _Samples:
        """Only inside the box that the subject projects to."""
        projection = (view.intrinsics @ view.camera_from_world[:3]).astype(np.float32)
        seen = projection[:, :3] @ self._vertices.T + projection[:, 3:]
        pixels = seen[:2] / seen[2] if seen[2].min() > 0 else np.array([(0, 0), view.size]).T
        lower, upper = pixels.min(axis=1), pixels.max(axis=1)
        left, top = np.clip(lower, 0, view.size).astype(int)
        right, bottom = np.clip(upper + 2, 0, np.add(view.size, 1)).astype(int)
        shifts = np.array([0, -0.5] if corners else [0])[:, None, None]
        planes = view.ray_planes(np.arange(left, right) + shifts, np.arange(top, bottom)[:, None] + shifts)
        rays = np.stack(list(planes), axis=-1).reshape(-1, 3)
        hits = self._caster.cast(view.position, rays)
        count = (right - left) * (bottom - top)
        row, column = np.divmod(hits.ray % max(count, 1), max(right - left, 1))
        pixel = (row + top) * (view.size[0] + 1) + column + left
        return _Samples(hits, np.take(rays, hits.ray, axis=0), pixel, int(np.searchsorted(hits.ray, count)))

    def _normals(self, samples: _Samples) -> Float[np.ndarray, "hits 3"]:
        normals = _unit(self._caster.interpolate(self._vertex_normals, samples.hits))
        # Smooth normals tip a little past the horizon on a silhouette; only those well past it are back faces.
        normals[_dot(normals, _unit(samples.rays)) > 0.3] *= -1
        return normals

    def _shadows(
        self, view: View, samples: _Samples, normals: Float[np.ndarray, "hits 3"], light: Lamps
    ) -> Float[np.ndarray, "hits 1"]:
        count, (width, height) = samples.centres, view.size
        points = view.position.astype(np.float32) + samples.rays[:count] * samples.hits.distance[:count, None]
        origins = points + np.float32(_LIFT) * normals[:count]
        arriving = self._arriving(origins, normals[:count], samples.pixel[:count], (height + 1, width + 1), light)
        return np.take(arriving, samples.pixel)[:, None]

    def _floor_light(self, scene: Scene, light: Lamps) -> Float[np.ndarray, "height width"] | None:
        """Found on a coarser grid than the picture's, since these shadows are soft."""
        size, eye = scene.view.size, scene.view.position.astype(np.float32)
        width, height = (max(round(side * min(_FLOOR_CELLS / max(size), 1)), 1) for side in size)
        coarse = scene.view.cropped((0, 0, *size), (width, height))
        rays = coarse.ray_planes(np.arange(width), np.arange(height)[:, None]).reshape(3, -1)
        cell = np.flatnonzero(rays[1] < -1e-3)
        rays = np.take(rays, cell, axis=1)
        points = (eye[:, None] - rays * (eye[1] / rays[1])).T
        away = points - self._vertices[0]
        near = _dot(away, away) < _FLOOR_REACH**2
        if eye[1] <= 0 or not near.any():
            return None
        up = np.broadcast_to(np.array([0, 1, 0], np.float32), (int(near.sum()), 3))
        return cv2.resize(self._arriving(points[near], up, cell[near], (height, width), light), size)

    def _arriving(
        self,
        points: Float[np.ndarray, "points 3"],
        normals: Float[np.ndarray, "points 3"],
        cell: Int[np.ndarray, " points"],
        shape: tuple[int, int],
        light: Lamps,
    ) -> Float[np.ndarray, "rows columns"]:
        """The share of the light that reaches points which lie in the given cells of a grid."""
        row, column = np.divmod(cell, shape[1])
        turns = (row % _TILE * _TILE + column % _TILE)[:, None] + np.arange(0, LAMPS, _TILE**2)
        offered = np.take_along_axis(normals @ (light.directions.T * (light.power @ LUMINANCE)), turns, axis=1)
        facing = np.flatnonzero(offered > 0)
        point, offered = facing // turns.shape[1], np.take(offered, facing)
        towards = np.take(light.directions, np.take(turns, facing), axis=0)
        blocked = self._caster.occluded(np.take(points, point, axis=0), towards)
        lost, total = (
            _pooled(np.bincount(cell[point], weights, shape[0] * shape[1]).reshape(shape))
            for weights in (offered * blocked, offered)
        )
        return 1 - np.float32(1 - _BOUNCE) * lost / np.maximum(total, np.float32(1e-20))

    def _flow(self, scene: Scene, hits: Hits) -> Float[np.ndarray, "hits 2"]:
        if scene.subject.next_vertices is None:
            return np.zeros((len(hits.ray), 2), np.float32)
        now, then = (
            scene.view.project(self._caster.interpolate(vertices, hits))[:, :2]
            for vertices in (self._vertices, scene.subject.next_vertices)
        )
        return np.nan_to_num(then - now).astype(np.float32)


def _shade(
    surface: Surface, normals: Float[np.ndarray, "hits 3"], rays: Float[np.ndarray, "hits 3"], light: Lamps
) -> Float[np.ndarray, "hits 3"]:
    """Lambert's diffuse term, and a Gaussian lobe about the mirror direction with Schlick's Fresnel term."""
    albedo, roughness, metallic = (
        np.asarray(values, np.float32) for values in (surface.albedo, surface.roughness, surface.metallic)
    )
    rays = _unit(rays)
    facing = -_dot(normals, rays)
    variance = 2 * np.square(np.square(roughness)) + np.float32(_LAMP_WIDTH)
    lobes = light.directions @ (rays + 2 * facing[:, None] * normals).T
    lobes -= 1
    lobes /= variance
    mirrored = np.exp(lobes, out=lobes).T @ light.power / (np.float32(2 * np.pi) * variance)[:, None]
    grazing = np.square(np.square(1 - np.clip(facing, 0, 1))) * np.square(1 - roughness)
    metal = metallic[:, None] * albedo
    return (albedo - metal) * light.diffuse(normals) + (metal + (0.04 + 0.5 * grazing)[:, None]) * mirrored


def _resolve(
    view: View, samples: _Samples, values: Float[np.ndarray, "hits *channels"]
) -> Float[np.ndarray, "height width *channels"]:
    """Each pixel is half its centre and an eighth of each corner."""
    split = samples.centres
    centres = _scatter(view, samples.pixel[:split], values[:split] / 2)
    corners = _scatter(view, samples.pixel[split:], values[split:])
    return centres[:-1, :-1] + cv2.filter2D(corners, -1, _CORNERS, anchor=(0, 0))[:-1, :-1]


def _scatter(view: View, pixel: Int[np.ndarray, " hits"], values: np.ndarray) -> np.ndarray:
    width, height = view.size
    grid = np.zeros(((height + 1) * (width + 1), *values.shape[1:]), values.dtype)
    grid[pixel] = values
    return grid.reshape(height + 1, width + 1, *values.shape[1:])


def _pooled(grid: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows columns"]:
    """A box as wide as the tile, which gives every lamp the same weight, and then a slight blur."""
    kernel = np.convolve(np.ones(_TILE), [1, 2, 1])
    return cv2.sepFilter2D(grid.astype(np.float32), -1, kernel, kernel, borderType=cv2.BORDER_CONSTANT)


def _dot(a: Float[np.ndarray, "rows 3"], b: Float[np.ndarray, "rows 3"]) -> Float[np.ndarray, " rows"]:
    return np.einsum("rc,rc->r", a, b)


def _unit(vectors: Float[np.ndarray, "rows 3"]) -> Float[np.ndarray, "rows 3"]:
    return vectors / np.sqrt(_dot(vectors, vectors) + np.float32(1e-30))[:, None]
