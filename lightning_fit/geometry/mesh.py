"""Operators on triangle meshes, tolerant of borders, degenerate triangles and several components."""

from typing import NamedTuple

import igl
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import KDTree

Vertices = Float[np.ndarray, "vertices 3"]
Faces = Int[np.ndarray, "faces 3"]

_TINY = 1e-30


class SurfacePoints(NamedTuple):
    """The points of a surface that lie nearest to some queries."""

    points: Float[np.ndarray, "queries 3"]
    distances: Float[np.ndarray, " queries"]
    faces: Int[np.ndarray, " queries"]


def unit(vectors: Float[np.ndarray, "*batch 3"]) -> Float[np.ndarray, "*batch 3"]:
    """Vectors of length one; zero stays zero."""
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), _TINY)


def area_normals(vertices: Vertices, faces: Faces) -> Float[np.ndarray, "faces 3"]:
    """Each triangle's normal, as long as the triangle is large."""
    a, b, c = vertices[faces.T]
    return np.cross(b - a, c - a) / 2


def incidence(faces: Int[np.ndarray, "faces corners"], count: int) -> sparse.csr_array:
    """The vertices-by-faces matrix that sums values on triangles, or on edges, into their corners."""
    columns = np.repeat(np.arange(len(faces)), faces.shape[1])
    return sparse.csr_array((np.ones(faces.size), (faces.ravel(), columns)), shape=(count, len(faces)))


def vertex_normals(vertices: Vertices, faces: Faces) -> Vertices:
    """Area-weighted unit normals; zero where a vertex has no surface around it."""
    return unit(incidence(faces, len(vertices)) @ area_normals(vertices, faces))


def vertex_areas(vertices: Vertices, faces: Faces) -> Float[np.ndarray, " vertices"]:
    """A third of the area around each vertex."""
    return incidence(faces, len(vertices)) @ np.linalg.norm(area_normals(vertices, faces), axis=1) / 3


def _sides(faces: Faces) -> Int[np.ndarray, "sides 2"]:
    return np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2), axis=1)


def edges(faces: Faces) -> Int[np.ndarray, "edges 2"]:
    """Every edge once, the smaller index first."""
    sides = _sides(faces)
    return np.unique(sides[sides[:, 0] != sides[:, 1]], axis=0)


def border_edges(faces: Faces) -> Int[np.ndarray, "edges 2"]:
    """The edges that only one triangle uses."""
    keys, uses = np.unique(_sides(faces).astype(np.int64) @ np.array([1 << 32, 1]), return_counts=True)
    return np.stack(np.divmod(keys[uses == 1], 1 << 32), axis=1)


def edge_graph(pairs: Int[np.ndarray, "edges 2"], values: Float[np.ndarray, " edges"], count: int) -> sparse.csr_array:
    """The symmetric matrix with one value on each edge; values on a repeated edge add up."""
    rows, columns = pairs.T.astype(np.int32)  # the graph routines of SciPy 1.14 take no other index type
    half = sparse.csr_array((values, (rows, columns)), shape=(count, count))
    return (half + half.T).tocsr()


def edge_lengths(vertices: Vertices, faces: Faces) -> sparse.csr_array:
    """The graph on which shortest paths approximate geodesics."""
    pairs = edges(faces)
    lengths = np.linalg.norm(vertices[pairs[:, 0]] - vertices[pairs[:, 1]], axis=1)
    return edge_graph(pairs, np.maximum(lengths, 1e-12), len(vertices))


def cotangent_weights(vertices: Vertices, faces: Faces, limits: tuple[float, float] = (1e-2, 1e2)) -> sparse.csr_array:
    """Cotangent edge weights, held within `limits`.

    Obtuse triangles give negative weights and slivers give huge ones; either would make the
    least-squares problems built on them indefinite or singular.
    """
    corners = vertices[faces].astype(np.float64)
    first, second = corners - np.roll(corners, -2, axis=1), np.roll(corners - np.roll(corners, -1, axis=1), -1, axis=1)
    sines = np.linalg.norm(np.cross(first, second), axis=-1)
    cotangents = np.clip((first * second).sum(-1) / np.maximum(sines, _TINY), -limits[1], limits[1]).ravel()
    pairs, edge = np.unique(_sides(faces), axis=0, return_inverse=True)
    weights = np.clip(np.bincount(edge, cotangents) / 2, *limits)
    proper = pairs[:, 0] != pairs[:, 1]
    return edge_graph(pairs[proper], weights[proper], len(vertices))


def closest_points(queries: Float[np.ndarray, "queries 3"], vertices: Vertices, faces: Faces) -> SurfacePoints:
    """Exact nearest points on the triangles, through libigl's AABB tree."""
    squared, index, points = igl.point_mesh_squared_distance(
        queries.astype(np.float64), vertices.astype(np.float64), faces.astype(np.int64)
    )
    return SurfacePoints(points, np.sqrt(squared), index)


def nearest_vertices(queries: Float[np.ndarray, "queries 3"], vertices: Vertices) -> Int[np.ndarray, " queries"]:
    return KDTree(vertices).query(queries)[1]


def folded_triangles(vertices: Vertices, reference: Vertices, faces: Faces) -> Bool[np.ndarray, " faces"]:
    """The triangles that have turned over since `reference`, whatever rigid motion came with it.

    A triangle is folded when it faces against the triangles that touch it, and did not before.
    """

    def agreement(points: Vertices) -> Float[np.ndarray, " faces"]:
        normals = unit(area_normals(points, faces))
        around = (incidence(faces, len(points)) @ normals)[faces].sum(axis=1) - 3 * normals
        return (normals * unit(around)).sum(axis=1)

    return (agreement(vertices) < 0) & (agreement(reference) > 0)


def submesh(faces: Faces, keep: Bool[np.ndarray, " vertices"]) -> tuple[Int[np.ndarray, " kept"], Faces]:
    """The vertices used by triangles that lie wholly in `keep`, and those triangles renumbered."""
    kept, renumbered = np.unique(faces[keep[faces].all(axis=1)], return_inverse=True)
    return kept, renumbered.reshape(-1, 3)


def welded(positions: Float[np.ndarray, "vertices values"], faces: Faces) -> tuple[Faces, int]:
    """The triangles, and the number of vertices, once vertices with equal `positions` are merged."""
    _, first, group = np.unique(positions, axis=0, return_index=True, return_inverse=True)
    if len(first) == len(positions):
        return faces, len(positions)
    kept, merged = submesh(first[group][faces], np.ones(len(positions), bool))
    return merged, len(kept)


def in_template_order(vertices: Vertices, faces: Faces, template_faces: Faces, count: int) -> Vertices | None:
    """The `count` vertices of a mesh as the template numbers them, or None for another connectivity.

    Accepts the template's own numbering, even with its quads split along the other diagonal, and
    meshes whose vertices an exporter renumbered or split along UV seams but whose triangles kept
    their order.
    """
    if faces.shape != template_faces.shape:
        return None
    if len(vertices) == count and np.array_equal(faces, template_faces):
        return vertices
    if len(np.unique(template_faces)) == count:
        ordered = np.empty((count, 3), vertices.dtype)
        ordered[template_faces] = vertices[faces]
        if np.abs(ordered[template_faces] - vertices[faces]).max() <= 1e-5 * np.ptp(vertices, axis=0).max():
            return ordered
    return vertices if len(vertices) == count and _shares_edges(faces, template_faces) else None


def _shares_edges(faces: Faces, template_faces: Faces) -> bool:
    ours, theirs = (edges(each).astype(np.int64) @ np.array([1 << 32, 1]) for each in (faces, template_faces))
    return bool(np.isin(ours, theirs).mean() > 0.65)  # a third of a quad mesh's edges are diagonals
