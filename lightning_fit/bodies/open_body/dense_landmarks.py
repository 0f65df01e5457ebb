"""`python -m lightning_fit.bodies.open_body.dense_landmarks data/dense_landmarks.npz` chooses the dense landmarks.

The choice is stored, and not made on each machine, because a rounding error could settle a tie differently.
"""

from pathlib import Path

import numpy as np
import typer
from jaxtyping import Float, Int

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.face_points import outer_vertices
from lightning_fit.bodies.landmark_sets import DENSE_COUNTS, FORMAT_VERSION
from lightning_fit.bodies.load import load_body
from lightning_fit.common.files import atomic_path
from lightning_fit.geometry.mesh import nearest_vertices

_FACE_EMPHASIS = 2.0
"""How many times a gap on the face counts."""


def choose_dense_vertices(data: BodyData) -> Int[np.ndarray, " points"]:
    """Spread each region's points over the visible skin of the midline and the left side, and mirror them."""
    template, groups, ids = data.template, data.groups, np.arange(len(data.template))
    mirror = nearest_vertices(template * [-1, 1, 1], template)
    skin = np.isin(ids, groups["skin"]) & outer_vertices(template, data.faces)
    regions = {"head": np.isin(ids, groups["head"]), "hand": np.isin(ids, groups["left_hand"])}
    regions["body"] = ~(regions["head"] | regions["hand"])
    emphasis = np.where(np.isin(ids, groups["face"]), _FACE_EMPHASIS, 1)

    chosen = []
    for region, (side, midline) in DENSE_COUNTS.items():
        middle = ids[skin & regions[region] & (mirror == ids)]
        middle = middle[_spread(template[middle], emphasis[middle], np.full(len(middle), 1.0), midline)]
        left = ids[skin & regions[region] & (mirror != ids) & (template[:, 0] > 0)]
        # A point's nearest neighbour may be its own mirror image.
        left = left[_spread(template[left], emphasis[left], 2 * template[left, 0], side)]
        chosen += [left, mirror[left], middle]
    return np.concatenate(chosen)


def _spread(
    points: Float[np.ndarray, "candidates 3"],
    emphasis: Float[np.ndarray, " candidates"],
    gaps: Float[np.ndarray, " candidates"],
    count: int,
) -> list[int]:
    """Each new point goes into the widest gap that is left."""
    chosen: list[int] = []
    for _ in range(count):
        chosen.append(int((gaps * emphasis).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen


def main(out: Path) -> None:
    """Write the open body's dense landmarks to the npz file OUT."""
    vertices = choose_dense_vertices(load_body("open").data).astype(np.uint16)
    with atomic_path(out) as staged, staged.open("wb") as file:
        np.savez_compressed(file, format_version=FORMAT_VERSION, vertices=vertices)


if __name__ == "__main__":
    typer.run(main)
