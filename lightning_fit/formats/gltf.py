"""Writing .glb files: skinned, animated bodies, or a sequence of meshes as morph targets.

glTF's axes are the library's. Joints keep the body's names and rest frames. Vertices keep its order, and are followed
by the copies that the seams of its UV map need.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.formats.glb import INDEX_DATA, VERTEX_DATA, GlbBuilder
from lightning_fit.formats.meshes import MeshSequence
from lightning_fit.formats.morphs import Morphs, body_morphs, deformation_morphs
from lightning_fit.formats.rig import RiggedMotion, continuous_quaternions, linear_colour, unit_normals
from lightning_fit.geometry.conventions import y_up_from


class Channel(NamedTuple):
    """One animated property of one node."""

    node: int
    path: str
    values: np.ndarray
    clock: int
    """The accessor of its key times."""
    interpolation: str = "LINEAR"


def write_glb(motion: Motion, body: BodyModel, path: str | Path) -> None:
    """Expressions become named morph targets, and pose correctives the few targets that this motion needs."""
    write_people_glb([RiggedMotion.of(motion, body)], path)


def write_people_glb(people: Sequence[RiggedMotion], path: str | Path) -> None:
    """A skeleton and a mesh for each person, in one animation. Whoever is absent is scaled to nothing."""
    glb, channels, roots = GlbBuilder(), [], []
    for number, rig in enumerate(people):
        root, mesh, own = _add_person(glb, rig, number, "body" if len(people) == 1 else f"body{number}", path)
        if rig.shown is not None:
            root = glb.add("nodes", name=f"person{number}", children=[root])
            if not rig.shown.all():
                # Half a frame early, so that rounding a frame's time cannot land on the wrong side of a step.
                changes = np.flatnonzero(np.diff(rig.shown, prepend=~rig.shown[0]))
                clock = glb.accessor(np.maximum(changes - 0.5, 0) / rig.fps, bounds=True)
                own.append(Channel(root, "scale", np.outer(rig.shown[changes], np.ones(3)), clock, "STEP"))
        channels += own
        roots += [root, mesh]
    animate(glb, channels)
    glb.document["scene"] = glb.add("scenes", nodes=roots)
    glb.save(path)


def write_mesh_glb(sequence: MeshSequence, path: str | Path) -> None:
    """With no skeleton to animate, frames are sums of the principal displacements from the first one."""
    glb, first = GlbBuilder(), sequence.vertices[0]
    morphs = deformation_morphs(sequence.vertices, path)
    # The first frame's normals would be wrong for a limb that turns; without any, viewers work them out.
    attributes = {} if morphs.names else {"NORMAL": glb.accessor(unit_normals(first, sequence.faces), VERTEX_DATA)}
    node = glb.add("nodes", name="mesh", mesh=_mesh(glb, first, sequence.faces, attributes, morphs))
    if morphs.names:
        clock = glb.accessor(np.arange(len(sequence)) / sequence.fps, bounds=True)
        animate(glb, [Channel(node, "weights", morphs.weights.ravel(), clock)])
    glb.document["scene"] = glb.add("scenes", nodes=[node])
    glb.save(path)


def write_animation_glb(animation: Animation, path: str | Path) -> None:
    """A bare skeleton, turned and scaled from its stated axes and unit into glTF's."""
    glb, upright = GlbBuilder(), Rotation.from_matrix(y_up_from(animation.up or "y"))
    translations, rotations = animation.translations * (animation.unit or 1.0), animation.rotations.copy()
    translations[:, 0] = upright.apply(translations[:, 0])
    rotations[:, 0] = (upright * Rotation.from_rotvec(rotations[:, 0])).as_rotvec()
    clock, channels = glb.accessor(np.arange(len(animation)) / animation.fps, bounds=True), []
    for joint, name in enumerate(animation.names):
        glb.add(
            "nodes",
            name=name or f"{animation.names[animation.parents[joint]]}_end",
            translation=translations[0, joint].tolist(),
            rotation=None if joint else upright.as_quat().tolist(),
            children=animation.children(joint),
        )
        if name:
            channels.append(Channel(joint, "rotation", continuous_quaternions(rotations[:, joint]), clock))
        if np.ptp(translations[:, joint], axis=0).any():
            channels.append(Channel(joint, "translation", translations[:, joint], clock))
    glb.add("skins", joints=list(range(len(animation.names))))
    animate(glb, channels)
    glb.document["scene"] = glb.add("scenes", nodes=[0])
    glb.save(path)


def animate(glb: GlbBuilder, channels: Sequence[Channel]) -> None:
    """Add these channels as one animation."""
    samplers = [
        {"input": c.clock, "output": glb.accessor(c.values), "interpolation": c.interpolation} for c in channels
    ]
    targets = [{"sampler": index, "target": {"node": c.node, "path": c.path}} for index, c in enumerate(channels)]
    glb.add("animations", name="motion", samplers=samplers, channels=targets)


def _add_person(
    glb: GlbBuilder, rig: RiggedMotion, number: int, name: str, path: str | Path
) -> tuple[int, int, list[Channel]]:
    """The root joint's node, the mesh's node, and what moves them."""
    data, root = rig.body.data, len(glb.document.get("nodes", []))
    joints = range(len(data.joint_names))
    for joint in joints:
        children = [root + child for child in rig.children(joint)]
        glb.add("nodes", name=data.joint_names[joint], translation=rig.bones[joint].tolist(), children=children)
    timing = glb.accessor(rig.frames / rig.fps, bounds=True), "STEP" if rig.unrelated_rows else "LINEAR"
    channels = [Channel(root + j, "rotation", continuous_quaternions(rig.poses[:, j]), *timing) for j in joints]
    moving = [joint for joint in joints if joint == 0 or rig.stretch(joint) > 1e-5]
    channels += [Channel(root + joint, "translation", rig.bone_track(joint), *timing) for joint in moving]

    # Matrices are stored column by column, so this is the transpose of a translation.
    inverse_binds = np.tile(np.eye(4), (len(joints), 1, 1))
    inverse_binds[:, 3, :3] = -rig.joints
    nodes = [root + joint for joint in joints]
    skin = glb.add("skins", joints=nodes, skeleton=root, inverseBindMatrices=glb.accessor(inverse_binds))

    copied, faces, uvs = _split_seams(data)
    attributes = {"NORMAL": glb.accessor(rig.normals[copied], VERTEX_DATA)}
    if uvs is not None:
        attributes["TEXCOORD_0"] = glb.accessor(uvs * [1, -1] + [0, 1], VERTEX_DATA)  # glTF's v runs downwards
    bones, weights = (values[copied].reshape(len(copied), -1, 4) for values in rig.influences(4))
    for index in range(bones.shape[1]):
        attributes[f"JOINTS_{index}"] = glb.accessor(bones[:, index], VERTEX_DATA, "<u2")
        attributes[f"WEIGHTS_{index}"] = glb.accessor(weights[:, index], VERTEX_DATA)
    morphs = body_morphs(rig, path)
    morphs = morphs._replace(targets=morphs.targets[:, copied])
    mesh = _mesh(glb, rig.vertices[copied], faces, attributes, morphs, number)
    node = glb.add("nodes", name=name, mesh=mesh, skin=skin)
    if morphs.names:
        channels.append(Channel(node, "weights", morphs.weights.ravel(), *timing))
    return root, node, channels


def _split_seams(
    data: BodyData,
) -> tuple[Int[np.ndarray, " split"], Int[np.ndarray, "faces 3"], Float[np.ndarray, "split 2"] | None]:
    """glTF gives a vertex one UV. This is the vertex that each new one copies, the new faces, and the UVs."""
    count = len(data.template)
    if data.uvs is None or data.uv_faces is None:
        return np.arange(count), data.faces, None
    keys = data.faces.astype(np.int64) * len(data.uvs) + data.uv_faces
    pairs, corners = np.unique(keys.ravel(), return_inverse=True)
    vertices, uv_rows = np.divmod(pairs, len(data.uvs))
    repeated = np.diff(vertices, prepend=-1) == 0
    numbers = np.where(repeated, count + np.cumsum(repeated) - 1, vertices)
    uvs = np.zeros((count + repeated.sum(), 2))
    uvs[numbers] = data.uvs[uv_rows]
    return np.concatenate([np.arange(count), vertices[repeated]]), numbers[corners].reshape(-1, 3), uvs


def _mesh(
    glb: GlbBuilder,
    vertices: Float[np.ndarray, "vertices 3"],
    faces: Int[np.ndarray, "faces 3"],
    attributes: dict[str, int],
    morphs: Morphs,
    person: int = 0,
) -> int:
    surface = {"baseColorFactor": [*linear_colour(person), 1], "metallicFactor": 0, "roughnessFactor": 0.6}
    primitive = {
        "attributes": {"POSITION": glb.accessor(vertices, VERTEX_DATA, bounds=True), **attributes},
        "indices": glb.accessor(faces.ravel(), INDEX_DATA, "<u4"),
        "material": glb.add("materials", name="surface", pbrMetallicRoughness=surface, doubleSided=True),
    }
    if not morphs.names:
        return glb.add("meshes", primitives=[primitive])
    targets = [{"POSITION": glb.accessor(target, VERTEX_DATA, bounds=True)} for target in morphs.targets]
    return glb.add("meshes", primitives=[{**primitive, "targets": targets}], extras={"targetNames": morphs.names})
