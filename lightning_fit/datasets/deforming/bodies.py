"""Whole bodies in motion as deforming shapes: procedural clothed people, and AMASS's own subjects.

The splits share no identity and no motion subject. Fingers stay relaxed.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from jaxtyping import Int

from lightning_fit.bodies.hands import finger_joints, relaxed_hands
from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import spread
from lightning_fit.datasets.deforming.generated import Frames, GeneratedConfig, GeneratedData, Poses
from lightning_fit.datasets.motion.amass import AmassConfig, AmassData
from lightning_fit.datasets.motion.augment import random_betas
from lightning_fit.datasets.motion.base import MotionData
from lightning_fit.datasets.pose_sources import MotionName, mix_arms, motion_source, vary_poses
from lightning_fit.formats.meshes import Mesh
from lightning_fit.synth.people.population import Population

_OPEN_HIPS = 0.3
_CANDIDATES = 5
"""Frames drawn for each training pose that is kept."""
_LANDMARK_POSES = 1000


def open_hips(joints: int, angle: float) -> Poses:
    """The canonical pose: the rest pose, with the legs apart so that the thighs do not touch."""
    pose = np.zeros((1, joints, 3), np.float32)
    pose[0, 1:3, 2] = angle, -angle
    return pose


class MovingBodyData(GeneratedData):
    """Takes its clips from a motion data set."""

    @cached_property
    def motion(self) -> MotionData:
        raise NotImplementedError

    def canonical_mesh(self, split: str, number: int) -> Mesh:
        pose = self._with_fingers(open_hips(len(BODY_JOINTS), _OPEN_HIPS))
        return Mesh(self.meshes(split, number, self.in_place(pose))[0], self.body.data.faces)

    def motions(self, split: str) -> dict[str, Motion]:
        """Stretches that lie evenly over the split's recordings."""
        store, length = self.motion.store, self.config.clip_frames
        stretches = [
            (m, first) for m in store.members(split) for first in range(0, store.lengths[m] - length + 1, length)
        ]
        if not stretches:
            raise InputError(
                f"No {split} motion is {length} frames long. Lower data.clip_frames, or change data.split."
            )
        motions = {}
        for member, first in (stretches[row] for row in spread(len(stretches), self.config.clips)):
            whole, frames = store.motion(member), slice(first, first + length)
            motions[f"{store.names[member]}/{first}"] = Motion(
                poses=self._with_fingers(whole.poses[frames]),
                translation=np.array(whole.translation[frames]),
                betas=whole.betas,
                fps=whole.fps,
                body=self.body.name,
            )
        return motions

    def _with_fingers(self, poses: Poses) -> Poses:
        whole = np.zeros((len(poses), self.body.num_joints, 3), np.float32)
        whole[:, : len(BODY_JOINTS)] = poses
        if fingers := finger_joints(self.body):
            whole[:, fingers] = relaxed_hands()
        return whole


@dataclass
class ClothedConfig(GeneratedConfig):
    motion: MotionName = "sampled"
    """Where the poses come from; ``root`` is that data set's folder."""
    mix_arms: float = 0.3
    """The share of training poses that take their arms from another frame."""
    manifest: str | None = field(default=None, kw_only=True)
    """Of ``motion=corpus``."""
    varied: float = field(default=0.0, kw_only=True)
    """The share of training poses that are changed to sit, kneel, kick or reach. Those poses are generated."""


class ClothedData(MovingBodyData):
    """Procedural people with clothes and hair."""

    Config = ClothedConfig
    config: ClothedConfig
    fallback = ("data.motion=sampled",)

    @cached_property
    def motion(self) -> MotionData:
        config = self.config
        return motion_source(config.motion, config.root, self.body, _CANDIDATES * config.poses, config.manifest)

    @cached_property
    def population(self) -> Population:
        return Population(self.body)

    def protocol(self) -> dict[str, str]:
        return super().protocol() | {"motion": self.config.motion}

    def meshes(self, split: str, number: int, motion: Motion) -> Frames:
        person = self.population.sample(self.rng(split, number))
        return person.vertices(person.perform(motion))

    def training_poses(self) -> list[Poses]:
        """Unusual poses are favoured, since most of any recording is standing and walking."""
        rng, config = np.random.default_rng(0), self.config
        poses = self.motion.train_batch(rng).poses[:, 0, : len(BODY_JOINTS)]
        limbs = poses[:, 1:].flatten(1)
        rarity = torch.cat([torch.cdist(rows, limbs[:_LANDMARK_POSES]).amin(dim=1) for rows in limbs.split(4096)])
        weights = rarity.double().numpy().round(2) + 0.01
        kept = poses.numpy()[np.argsort(rng.exponential(size=len(poses)) / weights)[: config.poses]]
        mix_arms(kept, config.mix_arms, rng)
        vary_poses(kept, config.varied, rng)
        return np.array_split(self._with_fingers(rng.permutation(kept)), config.identities)


@dataclass
class AmassMeshConfig(GeneratedConfig):
    identities: int = 50
    """At most this many training subjects, evenly spread."""
    shapes: Literal["random", "recorded"] = "random"
    """Recorded shapes need a body of the release's own family."""
    gendered: dict[str, str] = field(default_factory=dict)
    """For recorded shapes: the model file of each gender other than the body's."""


class AmassMeshData(MovingBodyData):
    """Each subject of AMASS is one unclothed identity, in poses of their own."""

    Config = AmassMeshConfig
    config: AmassMeshConfig

    @cached_property
    def motion(self) -> MotionData:
        shapes = "recorded" if self.config.shapes == "recorded" else "zero"
        config = AmassConfig(
            "amass", self.config.root, random_hands=False, shapes=shapes, gendered=self.config.gendered
        )
        return AmassData(config, self.body)

    def protocol(self) -> dict[str, str]:
        return super().protocol() | {"shapes": self.config.shapes}

    def meshes(self, split: str, number: int, motion: Motion) -> Frames:
        betas = motion.betas
        if self.config.shapes == "random":
            betas = random_betas(self.rng(split, number), 1, self.body.num_betas)[0]
        elif not len(betas) and split == "train" and number < len(self._subjects):
            betas = self.motion.store.betas[self._subjects[number][0]]
        return self.body.play(replace(motion, betas=betas)).vertices().numpy(force=True)

    def training_poses(self) -> list[Poses]:
        if not self._subjects:
            raise InputError(f"{self.config.root} has none of AMASS's training subsets. docs/data.md lists them.")
        store, each = self.motion.store, max(self.config.poses // len(self._subjects), 1)
        recorded = (np.concatenate([store.motion(take).poses for take in takes]) for takes in self._subjects)
        return [self._with_fingers(poses[spread(len(poses), each)]) for poses in recorded]

    @cached_property
    def _subjects(self) -> list[Int[np.ndarray, " takes"]]:
        store = self.motion.store
        takes = store.members("train")
        names = np.unique(store.subjects[takes])
        return [takes[store.subjects[takes] == name] for name in names[spread(len(names), self.config.identities)]]
