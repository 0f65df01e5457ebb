"""Meshes as solids: points on them, what lies inside, and signed distance. NumPy and libigl, on the CPU.

Inside is decided by the generalised winding number, so a mesh may have holes, overlapping parts and
buried ones, and may be wound either way.
"""

from itertools import product
from typing import NamedTuple

import igl
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from lightning_fit.geometry.mesh import Faces, Vertices, area_normals, closest_points, edge_graph, unit
from lightning_fit.geometry.raycast import RayCaster

Points = Float[np.ndarray, "points 3"]

_SKIN = 5e-4
"""How far off a triangle its outside is probed, as a share of the mesh's size."""
_AROUND = np.array([way for way in product((-1, 0, 1), repeat=3) if any(way)]) + np.array([0.11, 0.17, 0.05])


class SurfaceSamples(NamedTuple):
    """Places on triangles, which follow a mesh however it deforms."""

    corners: Int[np.ndarray, "points 3"]
    barycentric: Float[np.ndarray, "points 3"]

    @classmethod
    def draw(cls, vertices: Vertices, faces: Faces, count: int, rng: np.random.Generator) -> "SurfaceSamples":
        """Uniform by area. They come in the order of the triangles, which keeps later searches in cache."""
        areas = np.linalg.norm(area_normals(vertices, faces), axis=1).astype(np.float64) + 1e-30
        u, v = rng.random((2, count), dtype=np.float32)
        root = np.sqrt(u)
        corners = faces.repeat(rng.multinomial(count, areas / areas.sum()), axis=0)
        return cls(corners, np.stack([1 - root, root * (1 - v), root * v], axis=1))

    def select(self, rows: Int[np.ndarray, " kept"]) -> "SurfaceSamples":
        return SurfaceSamples(self.corners[rows], self.barycentric[rows])

    def points(self, vertices: Vertices) -> Points:
        return np.einsum("pc,pci->pi", self.barycentric, vertices.take(self.corners, axis=0))

    def normals(self, vertices: Vertices) -> Points:
        return unit(area_normals(vertices, self.corners))


def centroid(vertices: Vertices, faces: Faces) -> Float[np.ndarray, " 3"]:
    """The centre of the surface, whatever the density of its vertices."""
    areas = np.linalg.norm(area_normals(vertices, faces), axis=1) + 1e-30
    return np.average(vertices[faces].mean(axis=1), axis=0, weights=areas)


def outward(vertices: Vertices, faces: Faces) -> Faces:
    """The triangles, reversed if they enclose a negative volume."""
    volume = np.sum(area_normals(vertices, faces) * (vertices[faces[:, 0]] - centroid(vertices, faces)))
    return faces if volume >= 0 else faces[:, ::-1]


class Caps(NamedTuple):
    """What closes a mesh's holes: a fan of triangles around a new vertex in the middle of each."""

    faces: Faces
    """The mesh's own triangles, and then the fans."""
    rims: list[Int[np.ndarray, " rim"]]

    @classmethod
    def of(cls, vertices: Vertices, faces: Faces) -> "Caps":
        """A seam, along which an exporter doubled the vertices, is no hole."""
        count = len(vertices)
        starts, ends = _unpaired(faces.ravel(), np.roll(faces, -1, axis=1).ravel(), count)
        if len(starts):
            _, first, place = np.unique(vertices, axis=0, return_index=True, return_inverse=True)
            starts, ends = _unpaired(first[place][starts], first[place][ends], count)
        labels = connected_components(edge_graph(np.c_[starts, ends], np.ones(len(starts)), count))[1]
        holes, hole = np.unique(labels[starts], return_inverse=True)
        rims = [starts[hole == number] for number in range(len(holes))]
        return cls(np.vstack([faces, np.c_[ends, starts, count + hole]]), rims)

    def vertices(self, vertices: Float[np.ndarray, "*batch vertices 3"]) -> Float[np.ndarray, "*batch more 3"]:
        middles = [vertices[..., rim, :].mean(axis=-2, keepdims=True) for rim in self.rims]
        return np.concatenate([vertices, *middles], axis=-2)


def signed_distances(
    points: Points, vertices: Vertices, faces: Faces, fill_cavities: bool = False
) -> tuple[Float[np.ndarray, " points"], Bool[np.ndarray, " faces"]]:
    """Distances to the solid's boundary, negative inside, and which of the triangles lie on that boundary.

    Holes are capped, and a triangle buried in another part is no surface: without this, the distance
    would fall to zero at teeth, at eyeballs and where a sleeve enters a shirt. With
    `fill_cavities`, space that can hardly be seen from outside, such as a closed mouth, is solid too.
    """
    caps = Caps.of(vertices, outward(vertices, faces))
    vertices = caps.vertices(vertices)
    normals = unit(area_normals(vertices, caps.faces))
    probes = vertices[caps.faces].mean(axis=1) + _SKIN * np.ptp(vertices, axis=0).max() * normals
    ways_out = np.vstack([(points - vertices.mean(axis=0)) * [0.1, 0.1, 1], normals]) + 1e-6
    within = _inside(np.vstack([points, probes]), ways_out, vertices, caps.faces, fill_cavities)
    exposed = ~within[len(points) :]
    if not exposed[: len(faces)].any():
        exposed[:] = True
    distances = closest_points(points, vertices, caps.faces[exposed]).distances
    return np.where(within[: len(points)], -distances, distances), exposed[: len(faces)]


def _inside(
    points: Points, ways_out: Points, vertices: Vertices, faces: Faces, fill_cavities: bool
) -> Bool[np.ndarray, " points"]:
    """For a closed mesh. A point whose ray escapes is outside, which is ten times cheaper to find than its winding."""
    caster = RayCaster(vertices, faces)
    within = caster.occluded(points, ways_out)
    if not len(covered := np.flatnonzero(within)):
        return within
    arrays = vertices.astype(np.float64), faces.astype(np.int64), points[covered].astype(np.float64)
    hollow = covered[np.abs(igl.fast_winding_number(*arrays)) <= 0.5]
    within[hollow] = fill_cavities and len(hollow) > 0 and caster.occluded(points[hollow, None], _AROUND).mean(1) > 0.9
    return within


def _unpaired(starts: np.ndarray, ends: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The directed edges that no other runs back along."""
    forth, back = starts.astype(np.int64) * count + ends, ends.astype(np.int64) * count + starts
    known = np.sort(forth)
    lone = known[np.searchsorted(known, back).clip(max=len(known) - 1)] != back
    return starts[lone], ends[lone]
