"""Rays against a triangle mesh, through Embree. NumPy in, NumPy out, on the CPU.

Embree has no wheel for Linux on Arm. There libigl casts the rays, with the same results and more slowly.
"""

from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

try:
    from embreex.mesh_construction import TriangleMesh
    from embreex.rtcore_scene import EmbreeScene
except ImportError:
    EmbreeScene = None

_KEPT_FACES = 100_000
_STRETCH = 2.0**20


class Hits(NamedTuple):
    """Where rays first meet a mesh. Rays that miss have no entry, so shading pays only for hits."""

    ray: Int[np.ndarray, " hits"]
    face: Int[np.ndarray, " hits"]
    barycentric: Float[np.ndarray, "hits 3"]
    distance: Float[np.ndarray, " hits"]
    """In lengths of the ray's direction: this is z-depth for camera rays whose z is 1."""


class RayCaster:
    """One mesh, indexed once for any number of rays. Both sides of a triangle are solid."""

    def __init__(self, vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]) -> None:
        self.faces = np.ascontiguousarray(faces, dtype=np.int32)
        if self.faces.size and not 0 <= self.faces.min() <= self.faces.max() < len(vertices):
            raise ValueError(f"faces refer to vertices outside 0..{len(vertices) - 1}")
        self._scene = _scene(np.ascontiguousarray(vertices, np.float32), self.faces)

    def cast(self, origins: Float[np.ndarray, "*#rays 3"], directions: Float[np.ndarray, "*#rays 3"]) -> Hits:
        """First hits. `Hits.ray` indexes the broadcast rays, flattened."""
        found = self._scene.run(*_flat_rays(origins, directions), output=1)
        ray = np.flatnonzero(found["primID"] >= 0)
        u, v = found["u"][ray], found["v"][ray]
        barycentric = np.stack([1 - u - v, u, v], axis=-1)
        return Hits(ray, found["primID"][ray], barycentric, found["tfar"][ray])

    def occluded(
        self, origins: Float[np.ndarray, "*#rays 3"], directions: Float[np.ndarray, "*#rays 3"]
    ) -> Bool[np.ndarray, " *rays"]:
        """Whether each ray meets anything, which is cheaper than asking where."""
        shape = np.broadcast_shapes(origins.shape, directions.shape)[:-1]
        found = self._scene.run(*_flat_rays(origins, directions), query="OCCLUDED")
        return np.reshape(found >= 0, shape)

    def interpolate(
        self, values: Float[np.ndarray, "vertices channels"], hits: Hits
    ) -> Float[np.ndarray, "hits channels"]:
        """Per-vertex values (positions, normals, colours) at the hits."""
        corners = np.take(values, np.take(self.faces, hits.face, axis=0), axis=0)
        return np.einsum("hk,hkc->hc", hits.barycentric, corners)


class _IglScene:
    """libigl's bounding-box tree, behind the part of `EmbreeScene.run` that is used here."""

    def __init__(self, vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]) -> None:
        import igl

        self._mesh = vertices.astype(np.float64), faces.astype(np.int64)
        self._tree = igl.AABB()
        if len(faces):
            self._tree.init(*self._mesh)

    def run(
        self,
        origins: Float[np.ndarray, "rays 3"],
        directions: Float[np.ndarray, "rays 3"],
        output: int = 0,
        query: str = "INTERSECT",
    ) -> Any:
        face, distance, uv = np.full(len(origins), -1), np.zeros(len(origins)), np.zeros((len(origins), 2))
        if len(origins) and len(self._mesh[1]):
            # libigl takes a ray for parallel to a triangle below a fixed determinant, which a small triangle
            # gives at any angle. Longer directions raise the determinant.
            rays = origins.astype(np.float64), _STRETCH * directions.astype(np.float64)
            face, distance, uv = self._tree.intersect_ray_first(*self._mesh, *rays)
        if query == "OCCLUDED":
            return face
        u, v = uv.astype(np.float32).T
        return {"primID": face.astype(np.int32), "u": u, "v": v, "tfar": (_STRETCH * distance).astype(np.float32)}


def _scene(vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]) -> Any:
    if EmbreeScene is None:
        return _IglScene(vertices, faces)
    if 0 < len(faces) <= _KEPT_FACES:
        # embreex copies `faces[i][j]` one at a time, which from an array takes longer than building the index does.
        with suppress(TypeError, ValueError, IndexError):  # a release that wants a plain array gets one below
            TriangleMesh(scene := EmbreeScene(), vertices, _as_lists(faces.tobytes()))
            return scene
    scene = EmbreeScene()
    if len(faces):
        TriangleMesh(scene, vertices, faces)
    return scene


@lru_cache(maxsize=2)
def _as_lists(faces: bytes) -> np.ndarray:
    return np.fromiter(np.frombuffer(faces, np.int32).reshape(-1, 3).tolist(), object)


def _flat_rays(*arrays: Float[np.ndarray, "*#rays 3"]) -> list[Float[np.ndarray, "flat 3"]]:
    return [np.array(a, np.float32, order="C").reshape(-1, 3) for a in np.broadcast_arrays(*arrays)]
