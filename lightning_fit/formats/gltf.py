"""Writing .glb files: a skinned, animated body, or a sequence of meshes as morph targets.

glTF's axes are the library's. Vertices keep the body's order, and joints its names and rest frames.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputWarning
from lightning_fit.formats.glb import INDEX_DATA, VERTEX_DATA, GlbBuilder
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.formats.rig import TOLERANCE, Rig
from lightning_fit.geometry.mesh import vertex_normals

_MOST_CORRECTIVES = 64
_MOST_DEFORMATIONS = 200
_SAMPLED_FRAMES = 256
_SURFACE = {"baseColorFactor": [0.25, 0.45, 0.8, 1], "metallicFactor": 0, "roughnessFactor": 0.6}


class _Morphs(NamedTuple):
    names: list[str]
    targets: Float[np.ndarray, "targets vertices 3"]
    weights: Float[np.ndarray, "frames targets"]


class _Track(NamedTuple):
    node: int
    path: str
    values: np.ndarray


def write_glb(motion: Motion, body: BodyModel, path: str | Path) -> None:
    """Expressions become named morph targets, and pose correctives the few targets that this motion needs."""
    rig, glb = Rig.of(motion, body), GlbBuilder()
    joints = [
        glb.add("nodes", name=name, translation=rig.bones[joint].tolist(), children=rig.children(joint))
        for joint, name in enumerate(body.joint_names)
    ]
    tracks = [_Track(joint, "rotation", _quaternions(rig.poses[:, joint])) for joint in joints]
    tracks += [_Track(j, "translation", rig.bone_track(j)) for j in joints if j == 0 or rig.stretch(j) > 1e-5]

    # Matrices are stored column by column, so this is the transpose of a translation.
    inverse_binds = np.tile(np.eye(4), (len(joints), 1, 1))
    inverse_binds[:, 3, :3] = -rig.joints
    skin = glb.add("skins", joints=joints, skeleton=0, inverseBindMatrices=glb.accessor(inverse_binds))

    # A blend shape that moves a joint moves the skin on that bone too, so its target holds only the remainder.
    remainders = rig.vertex_blends - np.tensordot(body.data.weights.astype(np.float32), rig.joint_blends, axes=1)
    correctives = _correctives(rig)
    morphs = _Morphs(
        rig.blend_names + correctives.names,
        np.concatenate([remainders.transpose(2, 0, 1), correctives.targets]),
        np.hstack([rig.blend_weights, correctives.weights]),
    )
    attributes = {"NORMAL": _normals(glb, rig.vertices, body.data.faces), **_influences(glb, body.data.weights)}
    node = glb.add("nodes", name="body", mesh=_mesh(glb, rig.vertices, body.data.faces, attributes, morphs), skin=skin)
    if morphs.names:
        tracks.append(_Track(node, "weights", morphs.weights.ravel()))
    _animate(glb, tracks, np.arange(len(motion)) / motion.fps, "STEP" if motion.betas.ndim == 2 else "LINEAR")
    glb.document["scene"] = glb.add("scenes", nodes=[0, node])
    glb.save(path)


def write_mesh_glb(sequence: MeshSequence, path: str | Path) -> None:
    """With no skeleton to animate, frames are sums of the principal displacements from the first one."""
    glb, first = GlbBuilder(), sequence.vertices[0]
    flat = sequence.vertices.reshape(len(sequence), -1)
    directions = _principal_directions(_sample(flat) - flat[0], _MOST_DEFORMATIONS)
    weights = np.stack([directions @ (frame - flat[0]) for frame in flat])
    error = max(_longest(frame - flat[0] - row @ directions) for frame, row in zip(flat, weights, strict=True))
    if error > 4 * TOLERANCE:
        warnings.warn(
            f"{Path(path).name}: {len(directions)} morph targets leave vertices up to {1000 * error:.0f} mm out. "
            "Export .npz or .ply for the exact frames.",
            InputWarning,
            stacklevel=2,
        )
    morphs = _scaled_morphs("deformation", directions, weights)
    # The first frame's normals would be wrong for a limb that turns; without any, viewers work them out.
    attributes = {} if morphs.names else {"NORMAL": _normals(glb, first, sequence.faces)}
    node = glb.add("nodes", name="mesh", mesh=_mesh(glb, first, sequence.faces, attributes, morphs))
    if morphs.names:
        times = np.arange(len(sequence)) / sequence.fps
        _animate(glb, [_Track(node, "weights", morphs.weights.ravel())], times, "LINEAR")
    glb.document["scene"] = glb.add("scenes", nodes=[node])
    glb.save(path)


def _mesh(
    glb: GlbBuilder,
    vertices: Float[np.ndarray, "vertices 3"],
    faces: Int[np.ndarray, "faces 3"],
    attributes: dict[str, int],
    morphs: _Morphs,
) -> int:
    primitive = {
        "attributes": {"POSITION": glb.accessor(vertices, VERTEX_DATA, bounds=True), **attributes},
        "indices": glb.accessor(faces.ravel(), INDEX_DATA, "<u4"),
        "material": glb.add("materials", name="surface", pbrMetallicRoughness=_SURFACE, doubleSided=True),
    }
    if not morphs.names:
        return glb.add("meshes", primitives=[primitive])
    targets = [{"POSITION": glb.accessor(target, VERTEX_DATA, bounds=True)} for target in morphs.targets]
    return glb.add("meshes", primitives=[{**primitive, "targets": targets}], extras={"targetNames": morphs.names})


def _normals(glb: GlbBuilder, vertices: Float[np.ndarray, "vertices 3"], faces: Int[np.ndarray, "faces 3"]) -> int:
    normals = vertex_normals(vertices.astype(np.float64), faces)
    normals[np.linalg.norm(normals, axis=-1) < 0.5] = [0, 1, 0]
    return glb.accessor(normals, VERTEX_DATA)


def _influences(glb: GlbBuilder, weights: Float[np.ndarray, "vertices joints"]) -> dict[str, int]:
    """Bones in sets of four, strongest first: a viewer that reads one set loses the least."""
    weights = np.pad(np.where(weights > 1e-5, weights, 0), ((0, 0), (0, 3))).astype(np.float64)
    sets = -(-np.count_nonzero(weights, axis=-1).max() // 4)
    joints = np.argsort(-weights, axis=-1, kind="stable")[:, : 4 * sets]
    strongest = np.take_along_axis(weights, joints, axis=-1) / weights.sum(axis=-1, keepdims=True)
    joints[strongest == 0] = 0
    attributes = {}
    for index in range(sets):
        four = slice(4 * index, 4 * index + 4)
        attributes[f"JOINTS_{index}"] = glb.accessor(joints[:, four], VERTEX_DATA, "<u2")
        attributes[f"WEIGHTS_{index}"] = glb.accessor(strongest[:, four], VERTEX_DATA)
    return attributes


def _animate(
    glb: GlbBuilder, tracks: Sequence[_Track], times: Float[np.ndarray, " frames"], interpolation: str
) -> None:
    clock = glb.accessor(times, bounds=True)
    glb.add(
        "animations",
        name="motion",
        samplers=[{"input": clock, "output": glb.accessor(t.values), "interpolation": interpolation} for t in tracks],
        channels=[{"sampler": i, "target": {"node": t.node, "path": t.path}} for i, t in enumerate(tracks)],
    )


def _quaternions(rotvecs: Float[np.ndarray, "frames 3"]) -> Float[np.ndarray, "frames 4"]:
    """Neighbours share a hemisphere, so that even a player that blends component-wise turns the short way."""
    quaternions = Rotation.from_rotvec(rotvecs.astype(np.float64)).as_quat()
    opposed = np.vecdot(quaternions[1:], quaternions[:-1]) < 0
    quaternions[1:][np.cumsum(opposed) % 2 == 1] *= -1
    return quaternions.astype(np.float32)


def _correctives(rig: Rig) -> _Morphs:
    """SMPL has hundreds of pose blend shapes, but any one motion stays close to a few combinations of them."""
    basis = rig.body.mesh.correctives.flatten(0, 1).cpu().numpy()
    used = rig.body.corrective_features.cpu().numpy()

    def features(poses: Float[np.ndarray, "frames joints 3"]) -> Float[np.ndarray, "frames features"]:
        matrices = Rotation.from_rotvec(poses.reshape(-1, 3).astype(np.float64)).as_matrix() - np.eye(3)
        return matrices.reshape(len(poses), -1)[:, used].astype(np.float32)

    if not len(used):
        return _scaled_morphs("corrective", basis.T, np.zeros((len(rig.poses), 0), np.float32))
    directions = _principal_directions(features(_sample(rig.poses)) @ basis.T, _MOST_CORRECTIVES)
    projection = (directions @ basis).T
    chunks = np.array_split(rig.poses, len(rig.poses) // 1024 + 1)
    return _scaled_morphs("corrective", directions, np.concatenate([features(chunk) @ projection for chunk in chunks]))


def _sample(frames: np.ndarray) -> np.ndarray:
    return frames[np.unique(np.linspace(0, len(frames) - 1, _SAMPLED_FRAMES).round().astype(int))]


def _principal_directions(
    displacements: Float[np.ndarray, "frames coordinates"], most: int
) -> Float[np.ndarray, "directions coordinates"]:
    """The fewest orthonormal directions that bring every vertex within the tolerance."""
    remainder = displacements.astype(np.float64)
    directions: list[np.ndarray] = []
    for mix in np.linalg.eigh(remainder @ remainder.T).eigenvectors.T[::-1][:most]:
        if _longest(remainder) < TOLERANCE:
            break
        direction = mix @ remainder
        remainder -= np.outer(mix, direction)
        directions.append(direction / np.linalg.norm(direction))
    return np.array(directions, np.float32).reshape(len(directions), displacements.shape[1])


def _longest(displacements: Float[np.ndarray, "*frames coordinates"]) -> float:
    vectors = displacements.reshape(-1, 3)
    return float(np.einsum("vc,vc->v", vectors, vectors).max() ** 0.5)


def _scaled_morphs(
    name: str, directions: Float[np.ndarray, "targets coordinates"], weights: Float[np.ndarray, "frames targets"]
) -> _Morphs:
    """Targets sized so that their weights lie in -1..1, the range of an editor's sliders."""
    scale = np.maximum(np.abs(weights).max(axis=0), 1e-12)
    targets = (directions * scale[:, None]).reshape(len(scale), directions.shape[1] // 3, 3)
    return _Morphs([f"{name}_{index}" for index in range(len(scale))], targets, weights / scale)
