"""Rotation vectors that vary smoothly over a mesh, through any number of turns.

A rotation has many rotation vectors: its axis may point either way, and its angle may gain whole
turns. Gao et al. choose among them with two integer programs. Here both choices are propagated
along the spanning tree whose edges join the most similar rotations, as in quality-guided phase
unwrapping, and coordinate descent on the sum of squared jumps then settles the other edges.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve

from lightning_fit.geometry.mesh import edge_graph, unit

RotationVectors = Float[np.ndarray, "vertices 3"]

_TURN = 2 * np.pi
_CLEAR_AXIS = 1.0  # radians; the axis of a smaller rotation says more about local shear than about its region
_SWEEPS = 10


def nearest_equivalent(
    rotvec: Float[np.ndarray, "*batch 3"], target: Float[np.ndarray, "*batch 3"]
) -> Float[np.ndarray, "*batch 3"]:
    """The same rotations with the whole turns added that bring them closest to `target` (Eq. 3 and 4)."""
    angle = np.linalg.norm(rotvec, axis=-1, keepdims=True)
    axis = unit(np.where(angle > 1e-6, rotvec, target))
    turns = np.round(((axis * target).sum(axis=-1, keepdims=True) - angle) / _TURN)
    return rotvec + _TURN * turns * axis


def consistent_rotations(
    rotvec: RotationVectors, edges: Int[np.ndarray, "edges 2"], anchors: Int[np.ndarray, " components"]
) -> RotationVectors:
    """Unwrap rotation vectors of angle at most pi, keeping those of `anchors`, one in each component.

    The result holds the same rotations, with one exception. Within a radian of a non-zero whole
    turn, no continuous choice exists unless all rotations share an axis, so the axis there is eased
    towards that of the surrounding surface.
    """
    if not _jumps(rotvec, edges).any():
        return rotvec
    graph = edge_graph(edges, np.ones(len(edges)), len(rotvec))
    angle = np.linalg.norm(rotvec, axis=1)
    clear = angle > _CLEAR_AXIS
    _, _, lender = csgraph.dijkstra(graph, indices=np.flatnonzero(clear), min_only=True, return_predecessors=True)
    axis = unit(rotvec[np.maximum(lender, 0)])

    parent = _spanning_tree(rotvec, edges, anchors)
    flips = _sum_to_root((axis * axis[parent]).sum(axis=1) < 0, parent)
    axis *= np.where(flips % 2, -1, 1)[:, None]
    signed = (rotvec * axis).sum(axis=1)
    turns = _sum_to_root(np.round((signed[parent] - signed) / _TURN), parent)

    result = rotvec + _TURN * turns[:, None] * axis
    singular = ~clear & (turns != 0)
    if singular.any():
        smooth = unit(_fill(axis, singular, graph))
        own = np.where((rotvec[singular] * smooth).sum(axis=1, keepdims=True) < 0, -1, 1) * unit(rotvec[singular])
        trust = (angle[singular, None] / _CLEAR_AXIS) ** 2
        eased = unit(trust * own + (1 - trust) * smooth)
        result[singular] = eased * ((rotvec[singular] * eased).sum(axis=1) + _TURN * turns[singular])[:, None]
    return _descend(result, edges, graph).astype(rotvec.dtype)


def _jumps(rotvec: RotationVectors, edges: Int[np.ndarray, "edges 2"]) -> Bool[np.ndarray, " edges"]:
    difference = rotvec.take(edges[:, 0], axis=0) - rotvec.take(edges[:, 1], axis=0)
    return np.einsum("ij,ij->i", difference, difference) > np.pi**2


def _spanning_tree(
    rotvec: RotationVectors, edges: Int[np.ndarray, "edges 2"], anchors: Int[np.ndarray, " components"]
) -> Int[np.ndarray, " vertices"]:
    """Each vertex's parent on the way to its anchor; an anchor is its own parent."""
    half = np.linalg.norm(rotvec, axis=1, keepdims=True) / 2
    quaternion = np.hstack([np.sin(half) * unit(rotvec), np.cos(half)])
    cost = 2 - np.abs((quaternion[edges[:, 0]] * quaternion[edges[:, 1]]).sum(axis=1))
    tree = csgraph.minimum_spanning_tree(sparse.csr_array((cost, edges.T.astype(np.int32)), shape=(len(rotvec),) * 2))
    _, parent, _ = csgraph.dijkstra(tree, directed=False, indices=anchors, min_only=True, return_predecessors=True)
    return np.where(parent < 0, np.arange(len(rotvec)), parent)


def _sum_to_root(steps: np.ndarray, parent: Int[np.ndarray, " vertices"]) -> Int[np.ndarray, " vertices"]:
    """Sums along each path to a root, by pointer doubling. Roots must hold zero."""
    total = steps.astype(np.int64)
    while (parent != parent[parent]).any():
        total, parent = total + total[parent], parent[parent]
    return total


def _fill(
    values: Float[np.ndarray, "vertices 3"], unknown: Bool[np.ndarray, " vertices"], graph: sparse.csr_array
) -> Float[np.ndarray, "unknown 3"]:
    """Harmonic interpolation of `values` over the `unknown` vertices."""
    rows = graph[np.flatnonzero(unknown)]
    system = sparse.diags_array(rows.sum(axis=1)) - rows[:, np.flatnonzero(unknown)]
    return spsolve(system.tocsc(), rows @ (values * ~unknown[:, None])).reshape(-1, 3)


def _descend(rotvec: RotationVectors, edges: Int[np.ndarray, "edges 2"], graph: sparse.csr_array) -> RotationVectors:
    """Move each vertex beside a jump to the equivalent nearest its neighbours, until none moves."""
    for _ in range(_SWEEPS):
        before = rotvec.copy()
        for vertex in np.unique(edges[_jumps(rotvec, edges)]):
            ring = graph.indices[graph.indptr[vertex] : graph.indptr[vertex + 1]]
            rotvec[vertex] = nearest_equivalent(rotvec[vertex], rotvec[ring].mean(axis=0))
        if np.array_equal(before, rotvec):
            break
    return rotvec
