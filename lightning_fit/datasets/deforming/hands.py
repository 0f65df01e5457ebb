"""Hands as deforming shapes: the left hand of any body with fingers, or a MANO file, under drawn gestures."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from lightning_fit.bodies.hands import finger_joints, random_hands
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.smpl_labels import is_left_hand
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.deforming.generated import Frames, GeneratedConfig, GeneratedData, Poses
from lightning_fit.datasets.motion.augment import random_betas
from lightning_fit.formats.meshes import Mesh
from lightning_fit.geometry.mesh import submesh
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.geometry.solids import Caps

_SCALE = 3.2
_FINGER_JOINTS = 15
_FPS = 30


@dataclass
class HandConfig(GeneratedConfig):
    identities: int = 100
    poses: int = 8000
    clips: int = 5
    clip_frames: int = 100


class _Hand(NamedTuple):
    points: PointSet
    caps: Caps
    first_joint: int
    is_left: bool


class HandData(GeneratedData):
    """The wrist is closed by a cap and held still, with the fingers up and the palm towards +Z."""

    Config = HandConfig

    def own_scale(self) -> float:
        return _SCALE

    def meshes(self, split: str, number: int, motion: Motion) -> Frames:
        hand, like = self._hand, self.body.joint_template
        poses = np.zeros((len(motion), self.body.num_joints, 3), np.float32)
        poses[:, hand.first_joint : hand.first_joint + _FINGER_JOINTS] = motion.poses
        betas = torch.tensor(random_betas(self.rng(split, number), 1, self.body.num_betas)).to(like)
        vertices = self.body.pose(from_rotvec(torch.tensor(poses).to(like)), betas=betas).points(hand.points)
        along = 1 if hand.is_left else -1
        upright = np.array([[0, 0, -along], [along, 0, 0], [0, -1, 0]], np.float32)
        return hand.caps.vertices(vertices.numpy(force=True) @ upright.T)

    def canonical_mesh(self, split: str, number: int) -> Mesh:
        flat = self.in_place(np.zeros((1, _FINGER_JOINTS, 3), np.float32))
        return Mesh(self.meshes(split, number, flat)[0], self._hand.caps.faces)

    def training_poses(self) -> list[Poses]:
        gestures = self._gestures(np.random.default_rng(0), np.zeros((self.config.poses, 1)))
        return np.array_split(gestures[:, 0], self.config.identities)

    def motions(self, split: str) -> dict[str, Motion]:
        seconds = np.arange(self.config.clip_frames)[None] / _FPS
        streams = (self.rng(split, number).spawn(1)[0] for number in range(self.config.clips))
        return {f"gestures {n}": self.in_place(self._gestures(rng, seconds)[0]) for n, rng in enumerate(streams)}

    def _gestures(self, rng: np.random.Generator, seconds: np.ndarray) -> np.ndarray:
        return np.split(random_hands(rng, seconds), 2, axis=2)[0 if self._hand.is_left else 1]

    @cached_property
    def _hand(self) -> _Hand:
        body, data = self.body, self.body.data
        if data.family == "mano":
            return _Hand(body.mesh, Caps.of(data.template, data.faces), 1, is_left_hand(data))
        fingers = finger_joints(body)
        if fingers is None or "left_hand" not in data.groups:
            raise InputError(f"{body.name} has no fingers. Use the open body, or an SMPL+H, SMPL-X or MANO file.")
        kept, faces = submesh(data.faces, np.isin(np.arange(body.num_vertices), data.groups["left_hand"]))
        return _Hand(body.select(kept), Caps.of(data.template[kept], faces), fingers.start, True)
