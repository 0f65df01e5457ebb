"""A generated character, laid out as Mixamo's and VRoid's files are, and a walk to put on it."""

import base64
import io
import json
from dataclasses import replace

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.floor import plant
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.motion import Motion

# name, VRM's role, parent, position. Short legs with long shins, wide hips, big feet, and arms in an A-pose.
_LEFT = [
    ("Shoulder", "Shoulder", "Spine1", (0.04, 0.98, 0)),
    ("Arm", "UpperArm", "Shoulder", (0.16, 0.97, 0)),
    ("ForeArm", "LowerArm", "Arm", (0.31, 0.82, -0.01)),
    ("Hand", "Hand", "ForeArm", (0.46, 0.67, 0.02)),
    ("UpLeg", "UpperLeg", "Hips", (0.1, 0.58, 0)),
    ("Leg", "LowerLeg", "UpLeg", (0.11, 0.36, 0.01)),
    ("Foot", "Foot", "Leg", (0.12, 0.07, -0.01)),
    ("ToeBase", "Toes", "Foot", (0.13, 0.02, 0.11)),
]
BONES = [
    ("Hips", "hips", None, (0, 0.63, 0)),
    ("Spine", "spine", "Hips", (0, 0.72, 0)),
    ("Spine1", "chest", "Spine", (0, 0.86, 0)),
    ("Neck", "neck", "Spine1", (0, 1.03, 0)),
    ("Head", "head", "Neck", (0, 1.1, 0)),
    *(
        (side + name, side.lower() + role, parent if parent in ("Hips", "Spine1") else side + parent, (sign * x, y, z))
        for side, sign in (("Left", 1), ("Right", -1))
        for name, role, parent, (x, y, z) in _LEFT
    ),
]
NAMES = [bone[0] for bone in BONES]
LEG = np.linalg.norm(np.diff([bone[3] for bone in _LEFT[4:7]], axis=0), axis=1).sum()
LIMBS = [
    (f"{side}{start}", f"{side}{end}", f"{side.lower()}_{ours}", f"{side.lower()}_{our_end}")
    for side in ("Left", "Right")
    for start, end, ours, our_end in [
        ("Arm", "ForeArm", "shoulder", "elbow"),
        ("ForeArm", "Hand", "elbow", "wrist"),
        ("UpLeg", "Leg", "hip", "knee"),
        ("Leg", "Foot", "knee", "ankle"),
    ]
]


def write_character(path, vrm=False, posed=False, rename=lambda name: f"mixamorig:{name}"):
    """A .gltf in centimetres under a turned parent, with arbitrary joint frames, and a tetrahedron on each joint.

    The VRM kind faces -Z and has meaningless names. A `posed` one has its nodes saved away from the bind pose.
    """
    facing = np.diag([-1, 1, -1]) if vrm else np.eye(3)
    places, count = np.array([bone[3] for bone in BONES]) @ facing, len(BONES)
    world = np.tile(np.eye(4), (count + 1, 1, 1))
    world[:count, :3, :3], world[:count, :3, 3] = 0.01 * Rotation.random(count, 0).as_matrix(), places
    world[count, :3, :3] = 0.01 * Rotation.from_euler("x", 90, degrees=True).as_matrix()
    parents = [NAMES.index(bone[2]) if bone[2] else count for bone in BONES]
    nodes = []
    for joint, (name, parent) in enumerate(zip(NAMES, parents, strict=True)):
        local = np.linalg.inv(world[parent]) @ world[joint]
        turn = Rotation.from_matrix(local[:3, :3]) * Rotation.from_rotvec([0.25 * posed, 0, 0])
        node = {"translation": local[:3, 3].tolist(), "rotation": turn.as_quat().tolist()}
        if name == "Spine" and not posed:
            node = {"matrix": local.T.ravel().tolist()}
        children = [child for child, above in enumerate(parents) if above == joint]
        nodes.append(
            {"name": f"b{joint}" if vrm else rename(name), **node} | ({"children": children} if children else {})
        )
    nodes.append({"name": "Armature", "rotation": [0.5**0.5, 0, 0, 0.5**0.5], "scale": [0.01] * 3, "children": [0]})
    nodes.append({"name": "Head", "mesh": 0, "skin": 0})

    corners = 0.03 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    vertices = (places[:, None] + corners).reshape(-1, 3).astype("<f4")
    faces = 4 * np.arange(count)[:, None] + [0, 1, 2, 0, 3, 1, 0, 2, 3, 1, 3, 2]
    arrays = [
        (vertices, "VEC3"),
        (np.outer(np.arange(4 * count) // 4, [1, 0, 0, 0]).astype("<u2"), "VEC4"),
        (np.tile(np.float32([1, 0, 0, 0]), (4 * count, 1)), "VEC4"),
        (np.ascontiguousarray(vertices[:, :2]), "VEC2"),
        (faces.ravel().astype("<u2"), "SCALAR"),
        (np.linalg.inv(world[:count]).mT.astype("<f4"), "MAT4"),
    ]
    starts = np.cumsum([0, *(array.nbytes for array, _ in arrays)]).tolist()
    accessors = [
        {
            "bufferView": index,
            "componentType": 5126 if array.dtype == "<f4" else 5123,
            "count": len(array),
            "type": kind,
        }
        for index, (array, kind) in enumerate(arrays)
    ]
    accessors[0] |= {"min": vertices.min(axis=0).tolist(), "max": vertices.max(axis=0).tolist()}
    Image.new("RGB", (4, 4), "red").save(texture := io.BytesIO(), "PNG")
    path.with_name("the mesh.bin").write_bytes(b"".join(array.tobytes() for array, _ in arrays))
    attributes = {"POSITION": 0, "JOINTS_0": 1, "WEIGHTS_0": 2, "TEXCOORD_0": 3}
    primitive = {"attributes": attributes, "indices": 4, "material": 0, "targets": [{"POSITION": 0}] * 2}
    document = {
        "asset": {"version": "2.0"},
        "scene": 0,
        "scenes": [{"nodes": [count, count + 1]}],
        "nodes": nodes,
        "skins": [{"joints": list(range(count)), "inverseBindMatrices": 5}],
        "meshes": [{"primitives": [primitive], "extras": {"targetNames": ["own", "shapes.JawOpen"]}}],
        "materials": [{"name": "paint", "pbrMetallicRoughness": {"baseColorTexture": {"index": 0}}}],
        "textures": [{"source": 0}],
        "images": [{"uri": "data:image/png;base64," + base64.b64encode(texture.getvalue()).decode()}],
        "accessors": accessors,
        "bufferViews": [
            {"buffer": 0, "byteOffset": s, "byteLength": a.nbytes} for s, (a, _) in zip(starts, arrays, strict=False)
        ],
        "buffers": [{"uri": "the%20mesh.bin", "byteLength": starts[-1]}],
    }
    if vrm:
        bones = [{"bone": bone[1], "node": joint} for joint, bone in enumerate(BONES)]
        document |= {"extensionsUsed": ["VRM"], "extensions": {"VRM": {"humanoid": {"humanBones": bones}}}}
    path.write_text(json.dumps(document))
    return path


def walk(body, frames=40, fps=30.0):
    """A generated walk that turns to the left."""
    time = np.arange(frames) / fps
    poses = np.zeros((frames, body.num_joints, 3), np.float32)
    poses[:, 0, 1] = 0.5 * time
    for side, sign in (("left", 1), ("right", -1)):
        phase = 2 * np.pi * time + (sign < 0) * np.pi
        hip, knee = -0.1 - 0.4 * np.sin(phase), 0.1 + 0.8 * np.cos(phase).clip(0) ** 2
        for name, axis, angle in [
            ("hip", 0, hip),
            ("knee", 0, knee),
            ("ankle", 0, -hip - 0.7 * knee),
            ("shoulder", 2, -1.2 * sign),
            ("elbow", 1, -sign * (0.6 - 0.4 * np.sin(phase))),
        ]:
            poses[:, BODY_JOINTS.index(f"{side}_{name}"), axis] = angle
    still = Motion(poses=poses, translation=np.zeros((frames, 3), np.float32), betas=np.zeros(10, np.float32), fps=fps)
    return plant(body, replace(still, body=body.name))
