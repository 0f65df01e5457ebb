"""The three measures of Neural Parametric Models, between two mesh sequences of any topologies.

Lengths are in the paper's normalised units. Random points are seeded, so a result repeats. The work
runs on the CPU, so other devices pay for a copy.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.spatial import KDTree
from torch import Tensor

from lightning_fit.geometry.mesh import Faces, Vertices
from lightning_fit.geometry.solids import Caps, SurfaceSamples
from lightning_fit.metrics.base import SequenceMean

Frames = Float[np.ndarray, "frames vertices 3"]

_POINTS_A_COLUMN = 16


class MeshComparison(SequenceMean):
    """A metric whose `update` takes one whole sequence: its vertices and faces, and then the true ones."""

    def __init__(self, points: int = 100_000, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.points = points

    def measure(
        self,
        vertices: Float[Tensor, "frames vertices 3"],
        faces: Int[Tensor, "faces 3"],
        true_vertices: Float[Tensor, "frames true_vertices 3"],
        true_faces: Int[Tensor, "true_faces 3"],
    ) -> Float[Tensor, " values"]:
        arrays = [each.numpy(force=True) for each in (vertices.float(), faces, true_vertices.float(), true_faces)]
        if not (len(faces) and np.isfinite(arrays[0]).all()):
            return true_vertices.new_full((len(true_vertices),), torch.nan)
        return true_vertices.new_tensor(list(self.compare(np.random.default_rng(0), *arrays)))

    def compare(
        self, rng: np.random.Generator, frames: Frames, faces: Faces, true_frames: Frames, true_faces: Faces
    ) -> Iterator[float]:
        raise NotImplementedError


class IoU(MeshComparison):
    """Intersection over union of each frame's volumes, counted on points in the unit cube around the true mesh.

    The points are uniform but stratified: they stand in columns, so that one pass over the triangles
    gives the exact winding number of them all. Holes are capped, and overlapping parts count once.

    Args:
        points: About how many points are tested.
        kwargs: Those of `SequenceMean`.
    """

    higher_is_better = True

    def __init__(self, points: int = 1_000_000, **kwargs: Any) -> None:
        super().__init__(points, **kwargs)

    def compare(
        self, rng: np.random.Generator, frames: Frames, faces: Faces, true_frames: Frames, true_faces: Faces
    ) -> Iterator[float]:
        side = max(round((self.points / _POINTS_A_COLUMN) ** 0.5), 1)
        caps = Caps.of(frames[0], faces), Caps.of(true_frames[0], true_faces)
        for meshes in zip(frames, true_frames, strict=True):
            corner, jitter = (meshes[1].min(axis=0) + meshes[1].max(axis=0)) / 2 - 0.5, rng.random((3, side, side))
            ours, true = (_inside(c.vertices(v) - corner, c.faces, jitter) for c, v in zip(caps, meshes, strict=True))
            yield int(np.count_nonzero(ours & true)) / max(int(np.count_nonzero(ours | true)), 1)


class ChamferL2(MeshComparison):
    """Half the sum of the mean squared distances from each surface's samples to the nearest of the other's.

    Args:
        points: How many samples are drawn on each surface.
        stride: Only every n-th sample looks for its nearest, still among all of the other's. That estimates the same
            figure, without the bias of fewer `points`.
        kwargs: Those of `SequenceMean`.
    """

    def __init__(self, points: int = 100_000, stride: int = 1, **kwargs: Any) -> None:
        super().__init__(points, **kwargs)
        self.stride = stride

    def compare(
        self, rng: np.random.Generator, frames: Frames, faces: Faces, true_frames: Frames, true_faces: Faces
    ) -> Iterator[float]:
        for ours, true in zip(frames, true_frames, strict=True):
            meshes = (ours, faces), (true, true_faces)
            first, second = (_tree(SurfaceSamples.draw(*mesh, self.points, rng).points(mesh[0])) for mesh in meshes)
            # In its own tree's order, each query finds the other tree's nodes still in cache.
            gaps = [a.query(b.data[b.indices[:: self.stride]])[0] for a, b in ((first, second), (second, first))]
            yield float(np.mean(np.square(gaps)))


class KeyframeEPE(MeshComparison):
    """End-point error: how far samples that are paired at a keyframe lie apart in all the other frames.

    Args:
        points: How many samples are drawn on each surface.
        every: Frames between keyframes, the first being frame 0. A single frame has no value.
        kwargs: Those of `SequenceMean`.
    """

    needs_time = True

    def __init__(self, points: int = 100_000, every: int = 50, **kwargs: Any) -> None:
        super().__init__(points, **kwargs)
        self.every = every

    def compare(
        self, rng: np.random.Generator, frames: Frames, faces: Faces, true_frames: Frames, true_faces: Faces
    ) -> Iterator[float]:
        ours = SurfaceSamples.draw(frames[0], faces, self.points, rng)
        true = SurfaceSamples.draw(true_frames[0], true_faces, self.points, rng)
        follow_true = _follower(true, true_frames.shape[1])
        count = max(len(frames) // self.every, 1)
        errors = np.zeros(len(frames) - 1)
        for key in np.arange(count) * (len(frames) // count):
            paired = _tree(ours.points(frames[key])).query(follow_true @ true_frames[key])[1]
            follow = _follower(ours.select(paired), frames.shape[1])
            for place, other in enumerate(np.delete(np.arange(len(frames)), key)):
                gaps = follow @ frames[other] - follow_true @ true_frames[other]
                errors[place] += np.sqrt(np.einsum("pi,pi->p", gaps, gaps)).mean() / count
        yield from errors.tolist()


def _tree(points: Vertices) -> KDTree:
    return KDTree(points, leafsize=48, balanced_tree=False, compact_nodes=False)


def _follower(samples: SurfaceSamples, vertices: int) -> sparse.csr_array:
    """The matrix that takes any frame's vertices to the samples."""
    count = len(samples.corners)
    return sparse.csr_array(
        (samples.barycentric.ravel(), samples.corners.ravel(), 3 * np.arange(count + 1)), (count, vertices)
    )


def _inside(
    vertices: Vertices, faces: Faces, jitter: Float[np.ndarray, "3 side side"]
) -> Bool[np.ndarray, "depth columns"]:
    """Which points of the cube from 0 to 1 a closed mesh winds around.

    Column (i, j) runs along z through (i, j) + jitter[:2], and its points are at k + jitter[2], all in cells.
    """
    side = jitter.shape[1]
    x, y, z = (vertices.astype(np.float64) * [side, side, _POINTS_A_COLUMN]).T.take(faces.T, axis=1)
    (left, width), (top, height) = _cells(x, side), _cells(y, side)
    counts = width * height
    face = np.repeat(np.arange(len(faces)), counts)
    down, across = np.divmod(np.arange(len(face)) - (np.cumsum(counts) - counts)[face], width[face])
    i, j = left[face] + across, top[face] + down
    column = i * side + j

    offsets = jitter.reshape(3, -1)
    dx, dy = x.take(face, axis=1) - (i + offsets[0, column]), y.take(face, axis=1) - (j + offsets[1, column])
    areas = np.stack([dx[a] * dy[b] - dy[a] * dx[b] for a, b in ((1, 2), (2, 0), (0, 1))])
    signs = (areas.min(axis=0) > 0).astype(np.int8) - (areas.max(axis=0) < 0)
    hit = np.flatnonzero(signs)
    depths = np.average(z[:, face[hit]], axis=0, weights=areas[:, hit]) if len(hit) else np.zeros(0)

    winding = np.zeros((_POINTS_A_COLUMN + 1, side * side), np.int8)
    behind = np.ceil(depths - offsets[2, column[hit]]).clip(0, _POINTS_A_COLUMN).astype(np.intp)
    np.add.at(winding, (behind, column[hit]), signs[hit])
    for layer in range(1, _POINTS_A_COLUMN):
        winding[layer] += winding[layer - 1]
    return winding[:-1] != 0


def _cells(corners: Float[np.ndarray, "3 faces"], side: int) -> tuple[Int[np.ndarray, " faces"], ...]:
    """The first cell that each triangle touches along one axis, and how many it does."""
    first, last = (np.floor(ends).clip(0, side).astype(np.intp) for ends in (corners.min(0), corners.max(0) + 1))
    return first, last - first
