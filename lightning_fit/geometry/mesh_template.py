"""A reference mesh cut into parts: what a collection of meshes with one connectivity is measured against."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy.cluster.vq import kmeans2
from scipy.sparse import csgraph
from torch import Tensor

from lightning_fit.geometry import mesh
from lightning_fit.geometry.mesh_features import DeformationSpace, Features, PartFeatures, Positions
from lightning_fit.geometry.raycast import RayCaster

PARTS = 16


@dataclass(frozen=True, eq=False)
class Template:
    """Part 0 is the root: meshes are turned to match it before their features are taken."""

    vertices: Float[np.ndarray, "vertices 3"]
    faces: Int[np.ndarray, "faces 3"]
    parts: Int[np.ndarray, " vertices"]

    @cached_property
    def space(self) -> DeformationSpace:
        return DeformationSpace(self.vertices, self.faces, anchor=int(self._root[self.depths[self._root].argmax()]))

    @cached_property
    def distances(self) -> Float[np.ndarray, "vertices parts"]:
        """From each vertex to each part, along the edges; infinite where no path leads."""
        graph = mesh.edge_lengths(self.vertices, self.faces)
        distances = np.full((len(self.vertices), PARTS), np.inf)
        for part in np.unique(self.parts):
            distances[:, part] = csgraph.dijkstra(graph, indices=np.flatnonzero(self.parts == part), min_only=True)
        return distances

    @cached_property
    def depths(self) -> Float[np.ndarray, " vertices"]:
        """How far each vertex is from any other part; zero in a component that has no other."""
        others = np.where(np.eye(PARTS, dtype=bool)[self.parts], np.inf, self.distances)
        return np.nan_to_num(others.min(axis=1), posinf=0)

    @cached_property
    def neighbours(self) -> Int[np.ndarray, "pairs 2"]:
        """The pairs of parts that touch."""
        pairs = np.unique(np.sort(self.parts[mesh.edges(self.faces)], axis=1), axis=0)
        return pairs[pairs[:, 0] != pairs[:, 1]]

    @cached_property
    def areas(self) -> Float[np.ndarray, " vertices"]:
        return mesh.vertex_areas(self.vertices, self.faces)

    @cached_property
    def exposed(self) -> Bool[np.ndarray, " vertices"]:
        """What a scanner could see: not the inside of a mouth, for example."""
        normals = mesh.vertex_normals(self.vertices, self.faces)[:, None]
        directions = normals + 0.7 * np.vstack([np.eye(3), -np.eye(3)])
        origins = self.vertices[:, None] + 1e-4 * self.size * normals
        return RayCaster(self.vertices, self.faces).occluded(origins, directions).mean(axis=1) < 0.8

    @cached_property
    def border(self) -> Bool[np.ndarray, " vertices"]:
        return np.isin(np.arange(len(self.vertices)), mesh.border_edges(self.faces))

    @cached_property
    def size(self) -> float:
        """The longest side of the bounding box."""
        return float(np.ptp(self.vertices, axis=0).max())

    @cached_property
    def _root(self) -> Int[np.ndarray, " members"]:
        return np.flatnonzero(self.parts == self.parts.min())

    @cached_property
    def _part_features(self) -> PartFeatures:
        return PartFeatures(self.vertices.astype(np.float64), self.parts, PARTS)

    def upright(self, vertices: Positions) -> Positions:
        """Meshes centred, and turned so that their root lies as the template's does."""
        import roma  # which is slow to import, and seldom needed here

        root = vertices[..., self._root, :]
        rotation, _ = roma.rigid_points_registration(
            root, torch.from_numpy(self.vertices[self._root]).to(root).expand_as(root)
        )
        return (vertices - vertices.mean(dim=-2, keepdim=True)) @ rotation.mT

    def features(self, vertices: Positions) -> tuple[Features, Float[Tensor, "*batch parts 9"]]:
        """The fine and the coarse feature of meshes in any position and orientation."""
        upright = self.upright(vertices)
        fine = self.space.encode(upright)
        return fine, self._part_features.encode(upright, fine)

    def same_connectivity(self, other: "Template") -> bool:
        return len(self.vertices) == len(other.vertices) and np.array_equal(self.faces, other.faces)


def template_from_examples(
    reference: mesh.Vertices, faces: mesh.Faces, examples: Float[Tensor, "examples vertices 3"]
) -> Template:
    """Cut a mesh that has no skeleton into parts: vertices that lie near and turn alike go together."""
    centred = reference - reference.mean(axis=0)
    space = DeformationSpace(reference, faces, anchor=int(np.linalg.norm(centred, axis=1).argmin()))
    turns = space.encode(examples)[..., :3].transpose(0, 1).flatten(1).numpy()
    turns = turns - turns.mean(axis=0)
    traits = np.hstack(
        [centred / np.linalg.norm(centred), turns / max(np.linalg.norm(turns), np.sqrt(turns.size) / 10)]
    )
    _, labels = kmeans2(traits, min(PARTS, len(reference) // 4 or 1), iter=20, minit="++", seed=0)
    used, labels = np.unique(labels, return_inverse=True)
    offsets = [np.linalg.norm(centred[labels == label].mean(axis=0)) for label in range(len(used))]
    return Template(reference, faces, np.argsort(np.argsort(offsets))[labels])  # the most central part is the root
