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
from lightning_fit.geometry.mesh_template import Template
from lightning_fit.geometry.partial_sdf import Surfels

Points = Float[np.ndarray, "points 3"]

TANGENTIAL = 0.02
"""The weight of sliding along the scan, against one for leaving it. It keeps flat regions from drifting."""

_SCAN_POINTS = 40_000
_AGREEMENT = 0.5  # normals more than 60 degrees apart belong to different surfaces
_UNFOLD_ROUNDS = 8


@dataclass(frozen=True, eq=False)
class Scan:
    """A surface as dense points with normals, in random order, so that any prefix is an even sample."""

    points: Points
    normals: Points
    oriented: bool
    """Whether the normals are known to point outwards."""
    triangles: tuple[mesh.Vertices, mesh.Faces] | None = None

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
        closed = len(mesh.border_edges(faces)) < 0.01 * len(faces)
        return cls(
            np.asarray(points),
            mesh.unit(normals[chosen]) * (-1 if closed and outwards < 0 else 1),
            True,
            (vertices, faces),
        )

    @classmethod
    def from_points(cls, points: Points, camera: Float[np.ndarray, " 3"] | None = None) -> "Scan":
        """Normals come from planes through neighbouring points, and face the `camera` if there is one."""
        points = points[np.random.default_rng(0).permutation(len(points))[:_SCAN_POINTS]].astype(np.float64)
        return cls(points, Surfels.of(points, camera).normals, camera is not None)

    def scaled(self, factor: float) -> "Scan":
        triangles = self.triangles and (factor * self.triangles[0], self.triangles[1])
        return Scan(factor * self.points, self.normals, self.oriented, triangles)

    def distances(self, queries: Points) -> Float[np.ndarray, " points"]:
        """To the triangles, or for a cloud to a small disc around its nearest point."""
        if self.triangles is not None:
            return mesh.closest_points(queries, *self.triangles).distances
        lengths, nearest = self.tree.query(queries)
        return np.maximum(np.abs(_dot(queries - self.points[nearest], self.normals[nearest])), lengths - self.spacing)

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


def match(vertices: mesh.Vertices, template: Template, scan: Scan, reach: float, samples: int) -> Matches:
    """Pair every vertex, and `samples` scan points, with their nearest on the other side.

    A pair is rejected when it is longer than `reach`, when its normals disagree, when one end lies
    beyond a border or hole of the other surface, or when no scanner could see its end on the mesh.
    The weights of each direction sum to one half if nothing is rejected.

    Args:
        vertices: The template's current positions, (vertices, 3), in metres.
        template: Its triangles, and which of its vertices a scanner could see.
        scan: Points with their normals.
        reach: The greatest length of a pair, in metres.
        samples: How many of the scan's points are paired.
    """
    vertices, faces = vertices.astype(np.float64), template.faces[template.exposed[template.faces].all(axis=1)]
    normals, areas = mesh.vertex_normals(vertices, template.faces), template.areas * template.exposed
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
    kept[count:] &= ~template.border[hit].any(axis=1)
    weights = np.r_[areas / areas.sum(), np.full(samples, 1 / samples)] / 2
    return Matches(corners, barycentric, points, planes, weights * kept)


def relax(vertices: mesh.Vertices, template: Template, matches: Matches, stiffness: float) -> mesh.Vertices:
    """The offsets u that minimise `stiffness` u'Lu plus the matches' squared point-to-plane distances.

    With L the Laplacian of Eq. 6, the first term is what E_prior of Eq. 14 adds to a mesh that was
    solved from its features. Where the result has folded triangles, the surface around them is braced
    ever more firmly to the template's shape, and the system is solved again.
    """
    count, faces, edges = len(vertices), template.faces, template.space.edges
    sampler = sparse.kron(matches.sampler(count), sparse.eye_array(3), format="csr")
    blocks = matches.normals[:, :, None] * matches.normals[:, None] + TANGENTIAL * np.eye(3)
    places = np.arange(len(blocks) + 1)
    weighted = sampler.T @ sparse.bsr_array((blocks * matches.weights[:, None, None], places[:-1], places))
    data, pull = weighted @ sampler, weighted @ (matches.points.ravel() - sampler @ vertices.ravel())

    identity = sparse.eye_array(count, format="csr")
    difference = identity[edges[:, 0]] - identity[edges[:, 1]]
    braces, wanted = np.zeros(len(edges)), np.zeros((len(edges), 3))
    for attempt in range(_UNFOLD_ROUNDS):
        bracing = difference.T @ sparse.diags_array(stiffness * braces)
        smooth = stiffness * (template.space.laplacian + 1e-6 * identity) + bracing @ difference
        system = sparse.csc_array(data + sparse.kron(smooth, sparse.eye_array(3)))
        solver = splu(system, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        offsets = solver.solve(pull + (bracing @ (wanted - difference @ vertices)).ravel()).reshape(-1, 3)
        folded = mesh.folded_triangles(vertices + offsets, template.vertices, faces)
        if not folded.any():
            break
        braces[_around(folded, faces, count)[edges].all(axis=1)] += 3.0**attempt
        wanted = _rigid_edges(vertices + offsets, template)
    return offsets


def _rigid_edges(vertices: mesh.Vertices, template: Template) -> Float[np.ndarray, "edges 3"]:
    """The template's edges, each turned and scaled as the three rings around it are on `vertices`."""
    edges = template.space.edges
    before, after = (points[edges[:, 0]] - points[edges[:, 1]] for points in (template.vertices, vertices))
    ends = mesh.incidence(edges, len(vertices))
    moments = np.c_[(after[:, :, None] * before[:, None]).reshape(-1, 9), _dot(after, after), _dot(before, before)]
    for _ in range(3):
        moments = ends.T @ (ends @ moments)
    left, _, right = np.linalg.svd(moments[:, :9].reshape(-1, 3, 3))
    left[..., 2] *= np.linalg.det(left @ right)[:, None]
    scale = np.sqrt(moments[:, 9] / np.maximum(moments[:, 10], 1e-30))
    return scale[:, None] * np.einsum("eij,ej->ei", left @ right, before)


def _around(chosen: Bool[np.ndarray, " faces"], faces: mesh.Faces, count: int) -> Bool[np.ndarray, " vertices"]:
    """The vertices of the chosen triangles and of those that touch them."""
    corners = mesh.incidence(faces, count)
    return corners @ (corners.T @ (corners @ chosen)) > 0


def _dot(a: Points, b: Points) -> Float[np.ndarray, " points"]:
    return np.einsum("ij,ij->i", a, b)
