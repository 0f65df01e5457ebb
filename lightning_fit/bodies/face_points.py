"""The face region and the dense landmarks of a head, from its geometry alone."""

import numpy as np
from jaxtyping import Bool, Float, Int

from lightning_fit.geometry.raycast import RayCaster

NUM_DENSE = 669
_OUTSIDE = ((0, 0, 1), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 1), (0, 0, -1))


def outer_vertices(
    template: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]
) -> Bool[np.ndarray, "vertices"]:
    """What can be seen from outside: not the inside of the mouth, or the backs of the eyes."""
    directions = np.array(_OUTSIDE, np.float32)[:, None]
    return ~RayCaster(template, faces).occluded(template + 5e-4 * directions, directions).all(axis=0)


def face_groups(
    template: Float[np.ndarray, "vertices 3"],
    faces: Int[np.ndarray, "faces 3"],
    head: Int[np.ndarray, "members"],
    eyes: Float[np.ndarray, "2 3"],
    seeds: list[int],
) -> dict[str, Int[np.ndarray, "members"]]:
    """`face`, from the chin to the top of the forehead, and `dense_landmarks`, which begin with `seeds`.

    The landmarks cover the whole head, three times as closely on the face.
    """
    outer = head[outer_vertices(template, faces)[head]]
    _, up, forward = ((template[outer] - eyes.mean(axis=0)) / np.linalg.norm(eyes[0] - eyes[1])).T
    on_face = (forward > -0.7) & (up > -2.0) & (up < 1.0)
    candidates = np.concatenate([np.array(seeds, int), outer])
    density = np.concatenate([np.zeros(len(seeds)), np.where(on_face, 3.0, 1.0)])
    chosen, gaps = [], np.full(len(candidates), np.inf)
    for step in range(min(NUM_DENSE, len(np.unique(candidates)))):
        pick = step if step < max(len(seeds), 1) else int((gaps * density).argmax())
        chosen.append(candidates[pick])
        gaps = np.minimum(gaps, np.linalg.norm(template[candidates] - template[candidates[pick]], axis=1))
    return {"face": outer[on_face], "dense_landmarks": np.array(chosen)}
