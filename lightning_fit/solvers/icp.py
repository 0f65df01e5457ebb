"""Point-to-plane ICP between a mesh and a scan: finding matches, and the free-vertex step.

Matches go both ways. Scan-to-mesh ones explain every observed point, also between the vertices of a
coarse mesh; mesh-to-scan ones keep the mesh from straying. All of this runs on the CPU.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import trimesh
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from lightning_fit.geometry import mesh

Points = Float[np.ndarray, "points 3"]

TANGENTIAL = 0.02
"""The weight of sliding along the scan, against one for leaving it. It keeps flat regions from drifting."""

_SCAN_POINTS = 40_000
_NEIGHBOURS = 12
_AGREEMENT = 0.5  # normals more than 60 degrees apart belong to different surfaces
_UNFOLD_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Scan:
    """A surface as dense points with normals, in random order, so that any prefix is an even sample."""

    points: Points
    normals: Points
    oriented: bool
    """Whether the normals are known to point outwards."""

    @classmethod
    def from_mesh(cls, vertices: mesh.Vertices, faces: mesh.Faces) -> "Scan":
        """A mesh without area is taken as a cloud."""
        normals = mesh.area_normals(vertices.astype(np.float64), faces)
        if not normals.any():
            return cls.from_points(vertices)
        points, chosen = trimesh.sample.sample_surface(
            trimesh.Trimesh(vertices, faces, process=False), _SCAN_POINTS, seed=0
        )
        outwards = np.sum(normals * (vertices[faces[:, 0]] - points.mean(axis=0)))
        closed = mesh.border_faces(faces).mean() < 0.01
        return cls(np.asarray(points), mesh.unit(normals[chosen]) * (-1 if closed and outwards < 0 else 1), True)

    @classmethod
    def from_points(cls, points: Points, camera: Float[np.ndarray, " 3"] | None = None) -> "Scan":
        """Normals come from planes through neighbouring points, and face the `camera` if there is one."""
        points = points[np.random.default_rng(0).permutation(len(points))[:_SCAN_POINTS]].astype(np.float64)
        near = points[KDTree(points).query(points, np.arange(min(_NEIGHBOURS, len(points))) + 1)[1]]
        near -= near.mean(axis=1, keepdims=True)
        normals = np.linalg.eigh(near.transpose(0, 2, 1) @ near)[1][..., 0]
        if camera is not None:
            normals *= np.where(_dot(normals, camera - points) < 0, -1, 1)[:, None]
        return cls(points, normals, camera is not None)

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.points)

    @cached_property
    def spacing(self) -> float:
        """The typical distance between neighbouring points."""
        return float(np.median(self.tree.query(self.points[:500], [min(5, len(self.points))])[0]))


class Matches(NamedTuple):
    """Points on a mesh's triangles, each paired with a tangent plane of a scan. A rejected pair weighs zero."""

    corners: Int[np.ndarray, "matches 3"]
    barycentric: Float[np.ndarray, "matches 3"]
    points: Float[np.ndarray, "matches 3"]
    normals: Float[np.ndarray, "matches 3"]
    weights: Float[np.ndarray, " matches"]

    def sampler(self, count: int) -> sparse.csr_array:
        """The matrix that takes `count` vertices to the matched points."""
        rows = np.repeat(np.arange(len(self.corners)), 3)
        return sparse.csr_array((self.barycentric.ravel(), (rows, self.corners.ravel())), (len(self.corners), count))


def match(vertices: mesh.Vertices, faces: mesh.Faces, scan: Scan, reach: float, samples: int) -> Matches:
    """Pair every vertex, and `samples` scan points, with their nearest on the other side.

    A pair is rejected when it is longer than `reach`, when its normals disagree, when one end lies
    beyond a border or hole of the other surface, or when the vertex is hidden behind its own mesh.
    The weights of each direction sum to one half if nothing is rejected.
    """
    vertices = vertices.astype(np.float64)
    normals, areas = mesh.vertex_normals(vertices, faces), mesh.vertex_areas(vertices, faces)
    distances, nearest = scan.tree.query(vertices)
    chosen = np.r_[nearest, np.arange(samples) % len(scan.points)]
    points, planes = scan.points[chosen], scan.normals[chosen]
    on_mesh = mesh.closest_points(points, vertices, faces)
    count = len(vertices)

    hit = faces[on_mesh.faces[count:]]
    with np.errstate(divide="ignore", invalid="ignore"):
        inside = trimesh.triangles.points_to_barycentric(vertices[hit], on_mesh.points[count:])
    corners = np.vstack([np.repeat(np.arange(count)[:, None], 3, axis=1), hit])
    barycentric = np.vstack([np.full((count, 3), 1 / 3), np.nan_to_num(inside, nan=1 / 3, posinf=1 / 3, neginf=1 / 3)])
    own, own_normals = (np.einsum("mc,mci->mi", barycentric, values[corners]) for values in (vertices, normals))

    gaps, agreement = own - points, _dot(mesh.unit(own_normals), planes)
    lengths = np.linalg.norm(gaps, axis=1)
    kept = (lengths < reach) & ((agreement if scan.oriented else np.abs(agreement)) > _AGREEMENT)
    kept &= np.abs(_dot(gaps, planes)) > 0.5 * lengths - scan.spacing
    kept[:count] &= distances < 2 * on_mesh.distances[:count] + scan.spacing
    weights = np.r_[areas / areas.sum(), np.full(samples, 1 / samples)] / 2
    return Matches(corners, barycentric, points, planes, weights * kept)


def relax(
    vertices: mesh.Vertices,
    faces: mesh.Faces,
    laplacian: sparse.sparray,
    matches: Matches,
    stiffness: float,
    reference: mesh.Vertices,
) -> mesh.Vertices:
    """The offsets u that minimise `stiffness` u'Lu plus the matches' squared point-to-plane distances.

    With L the Laplacian of Eq. 6, the first term is what E_prior of Eq. 14 adds to a mesh that was
    solved from its features. Where the result folds a triangle that `reference` does not have folded,
    the surface around it is made stiffer and the system is solved again.
    """
    count, edges = len(vertices), mesh.edges(faces)
    sampler = sparse.kron(matches.sampler(count), sparse.eye_array(3), format="csr")
    blocks = matches.normals[:, :, None] * matches.normals[:, None] + TANGENTIAL * np.eye(3)
    places = np.arange(len(blocks) + 1)
    weighted = sampler.T @ sparse.bsr_array((blocks * matches.weights[:, None, None], places[:-1], places))
    data, pull = weighted @ sampler, weighted @ (matches.points.ravel() - sampler @ vertices.ravel())

    braces = np.zeros(len(edges))
    allowed = mesh.folded_triangles(vertices, reference, faces)
    for attempt in range(_UNFOLD_ROUNDS):
        bracing = sparse.csgraph.laplacian(mesh.edge_graph(edges, braces, count))
        smooth = stiffness * (laplacian + bracing + 1e-6 * sparse.eye_array(count))
        system = sparse.csc_array(data + sparse.kron(smooth, sparse.eye_array(3)))
        offsets = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).solve(pull).reshape(-1, 3)
        folded = mesh.folded_triangles(vertices + offsets, reference, faces) & ~allowed
        if not folded.any():
            break
        braces[_around(folded, faces, count)[edges].all(axis=1)] += 10.0 ** (attempt + 1)
    return offsets


def _around(chosen: Bool[np.ndarray, " faces"], faces: mesh.Faces, count: int) -> Bool[np.ndarray, " vertices"]:
    """The vertices of the chosen triangles and of those that touch them."""
    corners = mesh.incidence(faces, count)
    return corners @ (corners.T @ (corners @ chosen)) > 0


def _dot(a: Points, b: Points) -> Float[np.ndarray, " points"]:
    return np.einsum("ij,ij->i", a, b)
