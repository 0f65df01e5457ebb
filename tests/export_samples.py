"""Small bodies and motions for the export tests, and a glTF player written from the specification."""

import json
import shutil
import subprocess
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from pygltflib import GLTF2
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.data import BodyData
from lightning_fit.bodies.joints import JOINT_NAMES
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion

_VALIDATE = """
const bytes = new Uint8Array(require("fs").readFileSync(process.argv[1]));
require("gltf-validator").validateBytes(bytes).then((report) => console.log(JSON.stringify(report.issues)));
"""


def random_body(family, vertices=120):
    """A family's joints on a random tree, with six bones a vertex, correctives, and expressions that move joints."""
    rng, names = np.random.default_rng(0), JOINT_NAMES[family]
    template = rng.normal(size=(vertices, 3))
    template *= 0.3 / np.linalg.norm(template, axis=-1, keepdims=True)
    weights = rng.random((vertices, len(names)))
    weights[weights < np.sort(weights)[:, -min(6, len(names)), None]] = 0
    data = BodyData(
        name=family,
        family=family,
        joint_names=names,
        parents=(-1, *(int(rng.integers(joint)) for joint in range(1, len(names)))),
        template=template,
        faces=ConvexHull(template).simplices,
        weights=weights / weights.sum(axis=-1, keepdims=True),
        joint_regressor=rng.dirichlet(np.full(vertices, 0.02), len(names)),
        shape_basis=rng.normal(0, 0.01, (vertices, 3, 10)),
        expression_basis=rng.normal(0, 2e-4, (vertices, 3, 4)) if family in ("smplx", "flame") else None,
        pose_basis=rng.normal(0, 0.002, (vertices, 3, 9 * (len(names) - 1))),
    )
    return BodyModel(data)


def swaying(body, frames=6, joints=None, **fields):
    """Every joint swings smoothly while the body walks off and spins through more than a full turn."""
    rng, time = np.random.default_rng(1), np.linspace(0, 1, frames)
    shape = (joints or body.num_joints, 3)
    poses = 0.35 * np.sin(time[:, None, None] * rng.uniform(1, 5, shape) + rng.uniform(0, 6, shape))
    poses[:, 0] = (Rotation.from_rotvec(np.outer(time, [0, 7, 0])) * Rotation.from_rotvec(poses[:, 0])).as_rotvec()
    defaults = {
        "poses": poses.astype(np.float32),
        "translation": np.outer(time, [1, 0, 2]).astype(np.float32),
        "betas": rng.normal(size=10).astype(np.float32),
        "fps": 30.0,
        "body": body.name,
    }
    return Motion(**defaults | fields)


def validator_complaints(path):
    """The errors and warnings of the Khronos validator."""
    tests = Path(__file__).parent
    if not shutil.which("node") or not (tests / "node_modules" / "gltf-validator").is_dir():
        pytest.skip("the glTF validator needs Node.js and `npm ci --prefix tests`")
    run = subprocess.run(["node", "-e", _VALIDATE, str(path)], cwd=tests, capture_output=True, check=True)
    return [message for message in json.loads(run.stdout)["messages"] if message["severity"] < 2]


class GltfPlayer:
    def __init__(self, path):
        self.gltf = GLTF2.load(path)
        self.mesh = self.gltf.meshes[0]
        self.primitive = self.mesh.primitives[0]

    def array(self, index):
        accessor = self.gltf.accessors[index]
        dtype = {5123: "<u2", 5125: "<u4", 5126: "<f4"}[accessor.componentType]
        width = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}[accessor.type]
        start = self.gltf.bufferViews[accessor.bufferView].byteOffset + accessor.byteOffset
        return np.frombuffer(self.gltf.binary_blob(), dtype, accessor.count * width, start).reshape(-1, width)

    @cache  # noqa: B019
    def tracks(self):
        return {
            (channel.target.node, channel.target.path): self.array(sampler.output).reshape(len(self.times()), -1)
            for animation in self.gltf.animations
            for channel in animation.channels
            for sampler in [animation.samplers[channel.sampler]]
        }

    def times(self):
        return self.array(self.gltf.animations[0].samplers[0].input)[:, 0]

    def nodes(self, frame):
        """Each node's matrix in the world."""
        tracks, world = self.tracks(), {}

        def visit(index, parent):
            node, local = self.gltf.nodes[index], np.eye(4)
            moved, turned = tracks.get((index, "translation")), tracks.get((index, "rotation"))
            local[:3, 3] = (node.translation or 0) if moved is None else moved[frame]
            quaternion = (node.rotation or [0, 0, 0, 1]) if turned is None else turned[frame].copy()
            local[:3, :3] = Rotation.from_quat(quaternion).as_matrix() * (node.scale or 1)
            local = local if node.matrix is None else np.reshape(node.matrix, (4, 4)).T
            world[index] = parent @ local
            for child in node.children:
                visit(child, world[index])

        for root in self.gltf.scenes[self.gltf.scene].nodes:
            visit(root, np.eye(4))
        return world

    def vertices(self, frame):
        attributes = vars(self.primitive.attributes)
        points = self.array(attributes["POSITION"]).astype(float)
        for (_, path), weights in self.tracks().items():
            if path == "weights":
                for weight, target in zip(weights[frame], self.primitive.targets, strict=True):
                    points += weight * self.array(target["POSITION"])
        if not self.gltf.skins:
            return points
        skin, world = self.gltf.skins[0], self.nodes(frame)
        inverse_binds = self.array(skin.inverseBindMatrices).reshape(-1, 4, 4).mT
        bones = np.stack([world[joint] for joint in skin.joints]) @ inverse_binds
        blended = sum(
            np.einsum(
                "vk,vkij->vij", self.array(attributes[name.replace("JOINTS", "WEIGHTS")]), bones[self.array(index)]
            )
            for name, index in attributes.items()
            if name.startswith("JOINTS_")
        )
        return np.matvec(blended[:, :3, :3], points) + blended[:, :3, 3]
