"""The face region and the dense landmarks of a head, from its geometry alone."""

import numpy as np
from jaxtyping import Bool, Float, Int

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.geometry.raycast import RayCaster

_OUTSIDE = ((0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 1), (0, 0, -1))


def outer_vertices(
    template: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]
) -> Bool[np.ndarray, "vertices"]:
    """What can be seen from outside: not the inside of the mouth, or the backs of the eyes."""
    directions = np.array(_OUTSIDE, np.float32)[:, None]
    hidden = RayCaster(template, faces).occluded(template + 5e-4 * directions, directions)
    return ~np.logical_and.reduce(hidden)


def chart_face(
    template: Float[np.ndarray, "vertices 3"],
    faces: Int[np.ndarray, "faces 3"],
    head: Int[np.ndarray, "members"],
    sparse: Float[np.ndarray, "70 3"],
) -> tuple[Int[np.ndarray, "members"], dict[str, int]]:
    """The face's vertices, from chin to hairline, and the vertices that complete the `sparse` points to 669.

    Each new landmark goes into the widest gap that is left, where gaps on the face count three times.
    """
    outer = head[outer_vertices(template, faces)[head]]
    points, pupils = template[outer], sparse[68:]
    _, up, forward = ((points - pupils.mean(axis=0)) / np.linalg.norm(pupils[0] - pupils[1])).T
    on_face = (forward > -0.95) & (up > -2.0) & (up < 1.0)
    gaps = np.linalg.norm(points[:, None] - sparse, axis=-1).min(axis=1)
    landmarks = {}
    for name in LAYOUTS["face669"][len(sparse) :]:
        widest = (gaps * np.where(on_face, 3, 1)).argmax()
        landmarks[name] = int(outer[widest])
        gaps = np.minimum(gaps, np.linalg.norm(points - points[widest], axis=1))
    return outer[on_face], landmarks
