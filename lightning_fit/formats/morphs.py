"""Deformations that a skeleton cannot carry, as a few morph targets with a weight for each frame.

Pose correctives are reduced to the few targets that bring one motion within about 0.5 mm of the model.
"""

import bisect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputWarning
from lightning_fit.formats.rig import TOLERANCE, RiggedMotion
from lightning_fit.geometry.mesh import unit

_MOST_TARGETS = 200
_SAMPLED_FRAMES = 128


class Morphs(NamedTuple):
    names: list[str]
    targets: Float[np.ndarray, "targets vertices 3"]
    weights: Float[np.ndarray, "frames targets"]


def deformation_morphs(vertices: Float[np.ndarray, "frames vertices 3"], path: str | Path) -> Morphs:
    """Each frame as the first, plus a sum of the principal displacements from it."""
    flat = vertices.reshape(len(vertices), -1)
    directions = _principal_directions(lambda frames: flat[frames] - flat[0], len(flat), path)
    return _scaled_morphs("deformation", directions, np.stack([directions @ (frame - flat[0]) for frame in flat]))


def body_morphs(rig: RiggedMotion, path: str | Path) -> Morphs:
    """Expressions as named targets, and pose correctives as the few targets that this motion needs."""
    # A blend shape that moves a joint moves the skin on that bone too, so its target holds only the remainder.
    weights = rig.body.data.weights.astype(np.float32)
    remainders = rig.vertex_blends - np.tensordot(weights, rig.joint_blends, axes=1)
    correctives = _corrective_morphs(rig, path)
    return Morphs(
        rig.blend_names + correctives.names,
        np.concatenate([remainders.transpose(2, 0, 1), correctives.targets]),
        np.hstack([rig.blend_weights, correctives.weights]),
    )


def _corrective_morphs(rig: RiggedMotion, path: str | Path) -> Morphs:
    """SMPL has hundreds of pose blend shapes, but any one motion stays close to a few combinations of them."""
    basis = rig.body.mesh.correctives.flatten(0, 1).cpu().numpy()
    used = rig.body.corrective_features.cpu().numpy()

    def features(poses: Float[np.ndarray, "frames joints 3"]) -> Float[np.ndarray, "frames features"]:
        matrices = Rotation.from_rotvec(poses.reshape(-1, 3).astype(np.float64)).as_matrix() - np.eye(3)
        return matrices.reshape(len(poses), -1)[:, used].astype(np.float32)

    if not len(used):
        return _scaled_morphs("corrective", basis.T, np.zeros((len(rig.poses), 0), np.float32))
    directions = _principal_directions(lambda frames: features(rig.poses[frames]) @ basis.T, len(rig.poses), path)
    projection = (directions @ basis).T
    chunks = np.array_split(rig.poses, len(rig.poses) // 1024 + 1)
    return _scaled_morphs("corrective", directions, np.concatenate([features(chunk) @ projection for chunk in chunks]))


def _principal_directions(
    displace: Callable[[Int[np.ndarray, " some"]], Float[np.ndarray, "some coordinates"]], frames: int, path: str | Path
) -> Float[np.ndarray, "directions coordinates"]:
    """Few orthonormal directions that bring every vertex within the tolerance.

    A long clip is sampled: each further sample lies between the last ones, and adds what they missed.
    """
    stride = -(-frames // _SAMPLED_FRAMES)
    directions, error = displace(np.arange(1))[:0], 0.0
    for start in np.unique(np.array([0, 2, 1, 3]) * stride // 4):
        remainder = displace(np.arange(start, frames, stride))
        remainder -= remainder @ directions.T @ directions
        found, missed = _compress(remainder, _MOST_TARGETS - len(directions))
        directions, error = np.concatenate([directions, found]), max(error, missed)
    if error > 2 * TOLERANCE:
        warnings.warn(
            f"{Path(path).name}: {len(directions)} morph targets leave vertices up to {1000 * error:.0f} mm out. "
            "Export .npz or .ply for the exact frames.",
            InputWarning,
            stacklevel=3,
        )
    return directions


def _compress(
    displacements: Float[np.ndarray, "frames coordinates"], most: int
) -> tuple[Float[np.ndarray, "directions coordinates"], float]:
    """The leading principal directions that are needed, and the largest error that they leave."""
    rows = displacements.astype(np.float64)
    mixes = np.linalg.eigh(rows @ rows.T).eigenvectors.T[::-1][:most]
    components = mixes @ rows

    def error(count: int) -> float:
        left = (rows - mixes[:count].T @ components[:count]).reshape(-1, 3)
        return float(np.einsum("vc,vc->v", left, left).max() ** 0.5)

    count = bisect.bisect(range(len(mixes)), False, key=lambda count: error(count) < TOLERANCE)
    return unit(components[:count]).astype(np.float32), error(count)


def _scaled_morphs(
    name: str, directions: Float[np.ndarray, "targets coordinates"], weights: Float[np.ndarray, "frames targets"]
) -> Morphs:
    """Targets sized so that their weights lie in -1..1, the range of an editor's sliders."""
    scale = np.maximum(np.abs(weights).max(axis=0), 1e-12)
    targets = (directions * scale[:, None]).reshape(len(scale), directions.shape[1] // 3, 3)
    return Morphs([f"{name}_{index}" for index in range(len(scale))], targets, weights / scale)
