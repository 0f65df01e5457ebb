"""Writing .glb files: a skinned, animated body, or a sequence of meshes as morph targets.

glTF's axes are the library's. Vertices keep the body's order, and joints its names and rest frames.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.formats.glb import INDEX_DATA, VERTEX_DATA, GlbBuilder
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.formats.morphs import Morphs, corrective_morphs, deformation_morphs
from lightning_fit.formats.rig import Rig
from lightning_fit.geometry.mesh import vertex_normals

_SURFACE = {"baseColorFactor": [0.25, 0.45, 0.8, 1], "metallicFactor": 0, "roughnessFactor": 0.6}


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
    correctives = corrective_morphs(rig, path)
    morphs = Morphs(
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
    morphs = deformation_morphs(sequence.vertices, path)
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
    morphs: Morphs,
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
