"""A coarse skin whose vertices are some of the full one's, so that every basis carries over by indexing.

Library decimators move vertices, break the symmetry and leave slivers, on which cotangent weights fail. Here the
left half is reduced by half-edge collapses that keep triangles well shaped, and is then mirrored.
"""

import heapq
from collections import defaultdict

import numpy as np
from jaxtyping import Bool, Float, Int

Triangle = tuple[int, int, int]

_FLATNESS = 40.0
"""The price of a squared metre off the surface, where a squared metre of edge length costs 1."""
_MIN_QUALITY = 0.5
_MIN_ALIGNMENT = 0.5


def reduce_skin(
    vertices: Float[np.ndarray, "vertices 3"],
    faces: Int[np.ndarray, "faces 3"],
    mirror: Int[np.ndarray, "vertices"],
    cavities: Bool[np.ndarray, "vertices"],
    pinned: set[int],
    count: int,
) -> Int[np.ndarray, "reduced_faces 3"]:
    """Triangles on about `count` of the vertices, with all that are `pinned` and none inside the `cavities`."""
    half = _HalfMesh(vertices, faces[vertices[faces, 0].mean(axis=1) > 0], mirror == np.arange(len(mirror)), cavities)
    for faces_left in (4 * count, 2 * count, count):
        half.collapse_to(faces_left, pinned)
        half.flip_edges()
    left = np.array(sorted(half.triangles()))
    return np.concatenate([left, mirror[left][:, ::-1]])


class _HalfMesh:
    """`fans[a][b]` is c for each triangle (a, b, c), in each of its three rotations."""

    def __init__(self, vertices: np.ndarray, faces: np.ndarray, midline: np.ndarray, cavities: np.ndarray) -> None:
        self.vertices, self.midline, self.cavities = vertices.astype(float), midline, cavities
        self.fans: dict[int, dict[int, int]] = defaultdict(dict)
        self.size = 0
        self._replace([], [tuple(face) for face in faces.tolist()])
        outer = faces[~cavities[faces].any(axis=1)]
        normals, _ = self._shapes(outer)
        planes = np.hstack([normals, -(normals * vertices[outer[:, 0]]).sum(axis=1, keepdims=True)])
        self.quadrics, self.planes = np.zeros((len(vertices), 4, 4)), np.full(len(vertices), 1e-9)
        np.add.at(self.quadrics, outer, (planes[:, :, None] * planes[:, None])[:, None])
        np.add.at(self.planes, outer, 1)

    def triangles(self) -> list[Triangle]:
        return [(a, b, c) for a, fan in self.fans.items() for b, c in fan.items() if a < b and a < c]

    def collapse_to(self, size: int, pinned: set[int]) -> None:
        heap = sorted((self._cost(a, b), a, b) for a in list(self.fans) for b in self._ring(a))
        while heap and self.size > size:
            cost, gone, kept = heapq.heappop(heap)
            if gone in pinned or kept not in self._ring(gone) or cost != self._cost(gone, kept):
                continue
            if self._collapse(gone, kept):
                for other in self._ring(kept):
                    heapq.heappush(heap, (self._cost(kept, other), kept, other))
                    for neighbour in self._ring(other):
                        heapq.heappush(heap, (self._cost(other, neighbour), other, neighbour))

    def flip_edges(self) -> None:
        """Turn the diagonal of a nearly flat quad wherever that improves its worse triangle."""
        for _ in range(3):
            for a, b in [(a, b) for a, fan in self.fans.items() for b in fan if a < b]:
                c, d = self.fans[a].get(b), self.fans[b].get(a)
                if c is None or d is None or d in self._ring(c) or (self.midline[c] and self.midline[d]):
                    continue
                old, new = [(a, b, c), (b, a, d)], [(a, d, c), (b, c, d)]
                normals, quality = self._shapes(np.array(old + new))
                if quality[2:].min() > quality[:2].min() and (normals[:2] @ normals[2:].T).min() > 0.85:
                    self._replace(old, new)

    def _collapse(self, gone: int, kept: int) -> bool:
        old = [(gone, b, c) for b, c in self.fans[gone].items()]
        new = [(kept, b, c) for _, b, c in old if kept not in (b, c)]
        ring, kept_ring = self._ring(gone) - {kept}, self._ring(kept)
        on_edge = len(old) - len(new)
        if not new or len(ring & kept_ring) != on_edge or (self.midline[gone] and on_edge != 1):
            return False
        if self.midline[kept] and self.midline[list(ring - kept_ring)].sum() > self.midline[gone]:
            return False  # The mirrored half would have the same edge.
        if not self.cavities[gone]:
            normals, quality = self._shapes(np.array(old + new))
            before = normals[[index for index, face in enumerate(old) if kept not in face]]
            tilted = ((before * normals[len(old) :]).sum(axis=1) < _MIN_ALIGNMENT).any()
            short = np.linalg.norm(self.vertices[gone] - self.vertices[kept]) < 0.006
            worse = quality[len(old) :].min() < min(_MIN_QUALITY, quality[: len(old)].min())
            if (tilted or worse) and not short:
                return False
        self._replace(old, new)
        self.quadrics[kept] += self.quadrics[gone]
        self.planes[kept] += self.planes[gone]
        return True

    def _cost(self, gone: int, kept: int) -> float:
        edge = self.vertices[gone] - self.vertices[kept]
        if self.cavities[gone]:
            return float(edge @ edge) - 1
        point = np.append(self.vertices[kept], 1)
        return float(edge @ edge + _FLATNESS * point @ self.quadrics[gone] @ point / self.planes[gone])

    def _ring(self, vertex: int) -> set[int]:
        return {*self.fans[vertex], *self.fans[vertex].values()}

    def _replace(self, old: list[Triangle], new: list[Triangle]) -> None:
        for a, b, c in old:
            del self.fans[a][b], self.fans[b][c], self.fans[c][a]
        for a, b, c in new:
            self.fans[a][b], self.fans[b][c], self.fans[c][a] = c, a, b
        self.size += len(new) - len(old)

    def _shapes(self, faces: np.ndarray) -> tuple[Float[np.ndarray, "faces 3"], Float[np.ndarray, "faces"]]:
        """Unit normals, and a quality that is 1 for an equilateral triangle and 0 for a flat one."""
        corners = self.vertices[faces]
        edges = corners - corners[:, [1, 2, 0]]
        normals = np.cross(edges[:, 0], edges[:, 1])
        doubled_areas = np.linalg.norm(normals, axis=1) + 1e-15
        return normals / doubled_areas[:, None], 12**0.5 * doubled_areas / (edges**2).sum(axis=(1, 2))
