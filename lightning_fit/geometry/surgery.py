"""Cutting a mesh along a curve, and joining two open borders."""

from typing import NamedTuple

import igl
import numpy as np
from jaxtyping import Float, Int

from lightning_fit.geometry.mesh import Faces, Vertices
from lightning_fit.geometry.surface_map import SurfaceMap

Loop = Int[np.ndarray, " border"]


class Piece(NamedTuple):
    """What is left of a mesh after a cut."""

    source: SurfaceMap
    """Where its vertices lie on the whole mesh."""
    faces: Faces
    cuts: list[Loop]
    """The borders that the cut made or joined, each in the direction that its triangles run."""


def cut(faces: Faces, level: Float[np.ndarray, " vertices"]) -> Piece:
    """The part where `level`, taken as linear on each triangle, is positive. Loose vertices are left out."""
    inside = level[faces] > 0
    count, pieces = inside.sum(axis=1), []
    # A corner of the result is a pair of old vertices: one twice, or the inner and the outer end of a cut edge.
    pieces.append(np.repeat(faces[count == 3, :, None], 2, axis=2))
    for kept, triangles in ((1, [["aa", "ab", "ac"]]), (2, [["bb", "cc", "ca"], ["bb", "ca", "ba"]])):
        odd = (inside[count == kept] == (kept == 1)).argmax(axis=1)
        turned = np.take_along_axis(faces[count == kept], (odd[:, None] + np.arange(3)) % 3, axis=1)
        pieces += [turned[:, [["abc".index(end) for end in pair] for pair in corners]] for corners in triangles]
    ends, renumbered = np.unique(np.concatenate(pieces).reshape(-1, 2), axis=0, return_inverse=True)
    new, (inner, outer) = ends[:, 0] != ends[:, 1], level[ends.T]
    along = np.divide(inner, inner - outer, out=np.zeros(len(ends)), where=new)
    kept_faces = renumbered.reshape(-1, 3)
    loops = [np.array(loop) for loop in igl.boundary_loop_all(kept_faces)] if new.any() else []
    source = SurfaceMap.blending(ends, np.stack([1 - along, along], axis=1), len(level))
    return Piece(source, kept_faces, [loop for loop in loops if new[loop].any()])


def bridge(vertices: Vertices, first: Loop, second: Loop) -> Faces:
    """A band of triangles between two borders that face each other, with any numbers of vertices."""
    second = second[::-1]
    gaps = np.linalg.norm(vertices[first, None] - vertices[second], axis=-1)
    starts = np.unravel_index(gaps.argmin(), gaps.shape)
    loops = [np.r_[loop[start:], loop[: start + 1]] for loop, start in zip((first, second), starts, strict=True)]
    lengths = [np.linalg.norm(np.diff(vertices[loop], axis=0), axis=1) for loop in loops]
    # Traverse both loops together, always advancing the one that is behind.
    middles = np.concatenate([(steps.cumsum() - steps / 2) / steps.sum() for steps in lengths])
    on_first = middles.argsort(kind="stable") < len(first)
    here, there = loops[0][np.r_[0, on_first.cumsum()]], loops[1][np.r_[0, (~on_first).cumsum()]]
    return np.stack([here[:-1], there[:-1], np.where(on_first, here[1:], there[1:])], axis=1)
