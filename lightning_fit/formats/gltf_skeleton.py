"""The skeleton of somebody's glTF or VRM file: reading its animation, and giving it a new one.

A glTF joint has any frame and scale at rest. Here it becomes a joint of an `Animation`, in metres, whose frame at rest
is the world's, so that zero rotations are the bind pose.
"""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation, Slerp

from lightning_fit.bodies.retarget.animation import MAX_JOINTS, Animation, usual_rate
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.limits import check_frames
from lightning_fit.formats.glb import GlbBuilder, GltfFile
from lightning_fit.formats.gltf import Channel, animate
from lightning_fit.formats.rig import continuous_quaternions

_SPARSE_KEYS_FPS = 30.0
_MOST_SAMPLES = 50_000_000
"""Frames times joints."""
_QUARTER_TURNS = Rotation.create_group("O").as_matrix().round()

Keys = tuple[Float[np.ndarray, " keys"], Float[np.ndarray, "values width"], str]
"""A channel's times, values and interpolation."""


class GltfSkeleton:
    """The joints of a file's skins, or all its nodes if it has none. Of several characters, this is the largest."""

    def __init__(self, file: GltfFile) -> None:
        self.file = file
        with file.parsing():
            nodes = file.document.get("nodes", [])
            self._parent = _parents(nodes)
            self._own = [_transform(node) for node in nodes]
            self._translations = np.array([own[0] for own in self._own]).reshape(-1, 3)
            self._rotations = np.array([own[1] for own in self._own]).reshape(-1, 3, 3)
            self._scales = np.array([own[2] for own in self._own]).reshape(-1, 3)
            skin, members = self._choose_joints()
            self.nodes = self._in_tree_order(members)
            """The node of each joint. -1 is a root that the file lacks, where its skeleton has several."""
            self.movable = [joint for joint, node in enumerate(self.nodes) if node in members]
            if "inverseBindMatrices" in skin and not file.is_compressed(skin["inverseBindMatrices"]):
                self._restore_bind_pose(skin)
            self._world = self._world_matrices({}, 1)
            self.rest = self._animation(self._world, _SPARSE_KEYS_FPS)

    def take(self) -> Animation:
        """The file's longest animation, at the rate of its keys."""
        file = self.file
        with file.parsing():
            takes = [(a.get("name", ""), self._keys(a)) for a in file.document.get("animations", [])]
            takes = [(name, keys) for name, keys in takes if keys]
            if not takes:
                raise InputError(
                    f"{file.source} has no animation of its skeleton. To put a motion on this character, "
                    "give it to --rig."
                )
            name, keys = max(takes, key=lambda take: max(np.ptp(times) for times, _, _ in take[1].values()))
            if len(takes) > 1:
                message = f"{file.source} has {len(takes)} animations. The longest, '{name}', was read."
                warnings.warn(message, InputWarning, stacklevel=2)
            clocks = [times for times, _, _ in keys.values()]
            start, end, fps = min(times[0] for times in clocks), max(times[-1] for times in clocks), _rate(clocks)
            check_frames(frames := round((end - start) * fps) + 1, file.source)
            if frames * len(self.nodes) > _MOST_SAMPLES:
                raise InputError(f"{file.source} has {frames:,} frames of {len(self.nodes):,} joints. Export a part.")
            times = start + np.arange(frames) / fps
            tracks = {target: _sampled(*channel, times) for target, channel in keys.items()}
            held = {(node, "rotation"): self._own[node][1] for node in range(len(self._own))}
            return self._animation(self._world_matrices(held | tracks, frames), fps)

    def write(self, animation: Animation, morphs: Mapping[str, Float[np.ndarray, " frames"]], path: str | Path) -> None:
        """The whole file as a .glb, with this animation in place of its own. `morphs` drive targets of those names."""
        with self.file.parsing():
            glb = GlbBuilder(copy.deepcopy(self.file.document), self.file.data)
            glb.document.pop("animations", None)
            clock, channels = glb.accessor(np.arange(len(animation)) / animation.fps, bounds=True), []
            for joint, node in enumerate(self.nodes):
                if node < 0:
                    continue
                outer = self._world[self._parent[node]][0, :3, :3]
                axes = _orthogonal(outer)
                turns = axes.T @ Rotation.from_rotvec(animation.rotations[:, joint]).as_matrix() @ axes
                turns = turns @ self._rotations[node]
                moves = (animation.translations[:, joint] - self.rest.translations[0, joint]) @ np.linalg.inv(outer).T
                own = []
                if np.abs(turns - self._own[node][1]).max() > 1e-5:
                    quaternions = continuous_quaternions(Rotation.from_matrix(turns).as_rotvec())
                    own.append(Channel(node, "rotation", quaternions, clock))
                if moves.any():
                    own.append(Channel(node, "translation", self._translations[node] + moves, clock))
                if own and glb.document["nodes"][node].pop("matrix", None):  # an animated node may have none
                    translation, rotation, scale = self._own[node]
                    quaternion = Rotation.from_matrix(rotation).as_quat()
                    parts = {"translation": translation, "rotation": quaternion, "scale": scale}
                    glb.document["nodes"][node] |= {key: values.tolist() for key, values in parts.items()}
                channels += own
            animate(glb, channels + _morph_channels(glb.document, morphs, clock))
            glb.save(path)

    def _ancestry(self, node: int) -> list[int]:
        """From -1, the scene, down to this node."""
        line = [node]
        while line[-1] >= 0:
            line.append(self._parent[line[-1]])
            if len(line) > min(len(self._parent) + 1, MAX_JOINTS):
                raise ValueError("its nodes form a loop, or are nested too deeply")
        return line[::-1]

    def _choose_joints(self) -> tuple[dict[str, Any], set[int]]:
        """The largest skin, and the joints of every skin that shares its tree."""
        source, skins = self.file.source, self.file.document.get("skins", [])
        if not skins:
            if len(self._own) < 2:
                raise InputError(f"{source} has no skeleton. Export the character again with its armature.")
            return {}, set(range(len(self._own)))
        largest = max(skins, key=lambda skin: len(skin["joints"]))
        members, others = set(largest["joints"]), 0
        for skin in skins:
            if any(members.intersection(self._ancestry(joint)) for joint in skin["joints"]):
                members.update(skin["joints"])
            else:
                others += len(skin["joints"]) > len(largest["joints"]) / 2
        if others:
            message = f"{source} has {others + 1} characters. Only the first of the largest was used."
            warnings.warn(message, InputWarning, stacklevel=3)
        return largest, members | set(_vrm_roles(self.file.document))

    def _in_tree_order(self, members: set[int]) -> list[int]:
        """The members and the nodes between them, parents first."""
        if len(members) > MAX_JOINTS:
            raise InputError(f"{self.file.source} has more than {MAX_JOINTS} joints. Export only the body's skeleton.")
        lines = [self._ancestry(node) for node in members]
        shared = len(set.intersection(*map(set, lines)))
        return [
            line[-1] for line in sorted({tuple(line[:end]) for line in lines for end in range(shared, len(line) + 1)})
        ]

    def _restore_bind_pose(self, skin: dict[str, Any]) -> None:
        """Turn the joints as they were when the mesh was bound. Some programs save them in the middle of a move."""
        inverses = self.file.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4).mT
        binds = dict(zip(skin["joints"], np.linalg.pinv(inverses), strict=False))
        local = {n: np.linalg.pinv(binds[self._parent[n]]) @ binds[n] for n in binds if self._parent[n] in binds}
        bound, placed = np.array([m[:3, 3] for m in local.values()]).reshape(-1, 3), self._translations[list(local)]
        lengths = np.linalg.norm(bound, axis=-1) * np.linalg.norm(placed, axis=-1)
        agree = (np.vecdot(bound, placed) > 0.99 * lengths) | ~placed.any(axis=-1)
        if not local or agree.mean() < 0.9 or (self._scales <= 0).any():
            return
        saved = self._world_matrices({}, 1)
        for node, bind in binds.items():
            if node in local:
                self._rotations[node] = _orthogonal(local[node][:3, :3])
            elif node == self.nodes[0]:
                # The mesh's own space differs from the world by quarter turns, such as from Z up to Y up.
                choices = _QUARTER_TURNS @ _orthogonal(bind[:3, :3])
                nearest = choices[np.tensordot(choices, _orthogonal(saved[node][0, :3, :3]), 2).argmax()]
                self._rotations[node] = _orthogonal(saved[self._parent[node]][0, :3, :3]).T @ nearest

    def _world_matrices(
        self, tracks: Mapping[tuple[int, str], np.ndarray], frames: int
    ) -> dict[int, Float[np.ndarray, "frames 4 4"]]:
        world = {-1: np.broadcast_to(np.eye(4), (frames, 4, 4))}
        for node in dict.fromkeys([*self._ancestry(self.nodes[0]), *self.nodes]):
            if node >= 0:
                local = np.tile(np.eye(4), (frames, 1, 1))
                local[:, :3, :3] = tracks.get((node, "rotation"), self._rotations[node]) * self._scales[node]
                local[:, :3, 3] = tracks.get((node, "translation"), self._translations[node])
                world[node] = world[self._parent[node]] @ local
        return world

    def _animation(self, world: Mapping[int, Float[np.ndarray, "frames 4 4"]], fps: float) -> Animation:
        """Each last joint gets an end site that continues its bone, as glTF has none."""
        nodes, index = self.file.document["nodes"], {node: joint for joint, node in enumerate(self.nodes)}
        parents = [-1, *(index[self._parent[node]] for node in self.nodes[1:])]
        turned = {n: _orthogonal(world[n][:, :3, :3]) @ _orthogonal(self._world[n][0, :3, :3]).T for n in self.nodes}
        leaves = sorted(set(range(len(parents))) - set(parents))
        translations, rotations = np.zeros((2, len(world[-1]), len(parents) + len(leaves), 3), np.float32)
        for joint, node in enumerate(self.nodes):
            parent = self._parent[node] if joint else -1
            outer = turned.get(parent, np.eye(3))
            translations[:, joint] = np.matvec(outer.mT, world[node][:, :3, 3] - world[parent][:, :3, 3])
            rotations[:, joint] = Rotation.from_matrix(outer.mT @ turned[node]).as_rotvec()
        for site, leaf in enumerate(leaves, start=len(parents)):
            node = self.nodes[leaf]
            translations[:, site] = (self._world[node] - self._world[self._parent.get(node, -1)])[0, :3, 3] / 2
        if not (np.isfinite(translations).all() and np.isfinite(rotations).all()):
            raise ValueError("it holds NaN or infinity")
        names = [str(nodes[node].get("name") or f"node{node}") if node >= 0 else "root" for node in self.nodes]
        roles, blank = _vrm_roles(self.file.document), [""] * len(leaves)
        animation = Animation(self.file.source, (*names, *blank), (*parents, *leaves), translations, rotations, fps)
        labels = (*(roles.get(node, "") for node in self.nodes), *blank) if roles else ()
        return replace(animation, roles=labels, up="y", unit=1.0)

    def _keys(self, animation: dict[str, Any]) -> dict[tuple[int, str], Keys]:
        wanted, keys = {*self.nodes, *self._ancestry(self.nodes[0])}, {}
        for channel in animation["channels"]:
            node, path = channel["target"].get("node"), channel["target"]["path"]
            if node in wanted and path in ("rotation", "translation"):
                sampler = animation["samplers"][channel["sampler"]]
                times, values = (self.file.array(sampler[key]) for key in ("input", "output"))
                keys[node, path] = times[:, 0], values, sampler.get("interpolation", "LINEAR")
        return keys


def _parents(nodes: list[dict[str, Any]]) -> dict[int, int]:
    parents = dict.fromkeys(range(len(nodes)), -1)
    return parents | {child: index for index, node in enumerate(nodes) for child in node.get("children", [])}


def _transform(node: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A node's translation, rotation matrix and scale."""
    if "matrix" not in node:
        rotation = Rotation.from_quat(node.get("rotation", [0, 0, 0, 1])).as_matrix()
        return np.array(node.get("translation", [0] * 3), float), rotation, np.array(node.get("scale", [1] * 3), float)
    matrix = np.array(node["matrix"], float).reshape(4, 4).T
    sign = -1 if np.linalg.det(matrix) < 0 else 1
    return matrix[:3, 3], _orthogonal(sign * matrix[:3, :3]), sign * np.linalg.norm(matrix[:3, :3], axis=0)


def _orthogonal(linear: Float[np.ndarray, "*batch 3 3"]) -> Float[np.ndarray, "*batch 3 3"]:
    """A transform without its scale. A mirror stays one."""
    left, _, right = np.linalg.svd(linear)
    return left @ right


def _vrm_roles(document: dict[str, Any]) -> dict[int, str]:
    """The standard name, such as `leftUpperArm`, that a VRM file gives each of its humanoid's nodes."""
    extensions = document.get("extensions", {})
    if "VRMC_vrm" in extensions:
        return {bone["node"]: role for role, bone in extensions["VRMC_vrm"]["humanoid"]["humanBones"].items()}
    bones = extensions.get("VRM", {}).get("humanoid", {}).get("humanBones", [])
    return {bone["node"]: bone["bone"] for bone in bones if bone.get("node", -1) >= 0}


def _rate(clocks: list[Float[np.ndarray, " keys"]]) -> float:
    """That of the densest channel if its keys are evenly spaced. Keys that were set by hand are sampled."""
    times = max(clocks, key=len)
    steps = np.diff(times)
    if len(steps) and np.ptp(steps) < 0.1 * steps.mean() and steps.mean() < 0.25:
        return usual_rate(1 / steps.mean())
    return usual_rate(float(np.clip(1 / np.median(steps), _SPARSE_KEYS_FPS, 240))) if len(steps) else _SPARSE_KEYS_FPS


def _sampled(
    keys: Float[np.ndarray, " keys"],
    values: Float[np.ndarray, "values width"],
    interpolation: str,
    times: Float[np.ndarray, " frames"],
) -> Float[np.ndarray, "frames 3"] | Float[np.ndarray, "frames 3 3"]:
    """A translation, or a rotation as matrices, at these times."""
    times, is_rotation = times.clip(keys[0], keys[-1]), values.shape[1] == 4
    if interpolation == "CUBICSPLINE":
        arriving, values, leaving = values.reshape(len(keys), 3, -1).swapaxes(0, 1)
    if interpolation == "STEP" or len(keys) == 1:
        found = values[np.searchsorted(keys, times + 1e-4) - 1]
    elif interpolation == "CUBICSPLINE":
        found = _hermite(keys, values, leaving, arriving, times)
    elif is_rotation:
        return Slerp(keys, Rotation.from_quat(values))(times).as_matrix()
    else:
        found = make_interp_spline(keys, values, k=1)(times)
    return Rotation.from_quat(found).as_matrix() if is_rotation else found


def _hermite(
    keys: np.ndarray, values: np.ndarray, leaving: np.ndarray, arriving: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """A cubic through each pair of keys, whose tangents may differ on the two sides of a key."""
    before = (np.searchsorted(keys, times, side="right") - 1).clip(0, len(keys) - 2)
    span = np.diff(keys)[before, None]
    t = (times - keys[before])[:, None] / span
    ends = (1 + 2 * t) * (1 - t) ** 2 * values[before] + t**2 * (3 - 2 * t) * values[before + 1]
    return ends + span * t * (1 - t) * ((1 - t) * leaving[before] - t * arriving[before + 1])


def _morph_channels(
    document: dict[str, Any], morphs: Mapping[str, Float[np.ndarray, " frames"]], clock: int
) -> list[Channel]:
    """Targets are matched without case, and without a prefix such as `blendShape1.`."""
    tracks, channels = {name.lower(): track for name, track in morphs.items()}, []
    for index, node in enumerate(document["nodes"] if tracks else []):
        mesh = document["meshes"][node["mesh"]] if "mesh" in node else {}
        names = [name.rsplit(".")[-1].lower() for name in mesh.get("extras", {}).get("targetNames", [])]
        if tracks.keys() & set(names):
            held = node.get("weights", mesh.get("weights", [0.0] * len(names)))
            columns = [tracks.get(name, weight) for name, weight in zip(names, held, strict=True)]
            channels.append(Channel(index, "weights", np.column_stack(np.broadcast_arrays(*columns)).ravel(), clock))
    return channels
