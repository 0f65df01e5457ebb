"""Generated meshes: a body model with random shapes, bare or clothed, posed by recorded or sampled motion.

The splits share no identity and no motion subject. Any person can be put in any pose, so the true
result of a pose transfer is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.parts import body_template
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import SPLITS, EvalSet, fingerprint, spread
from lightning_fit.datasets.meshes.base import MeshBatch, MeshConfig, MeshData, TrainingMeshes, eval_chunks
from lightning_fit.datasets.motion.base import MotionData
from lightning_fit.datasets.pose_sources import MotionName, mix_arms, motion_source, vary_poses
from lightning_fit.geometry.mesh import Vertices
from lightning_fit.geometry.mesh_template import Template
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.synth.people.person import Person
from lightning_fit.synth.people.population import Population

Poses = Float[Tensor, "poses joints 3"]

_EVAL_MESHES = 160  # as in the paper
_MAX_BETAS = 50
_MESHES_AT_ONCE = 64


@dataclass
class BodyMeshConfig(MeshConfig):
    motion: MotionName = "sampled"
    """Where the poses come from; ``root`` is that data set's folder."""
    identities: int = 3000
    """People in the training split, each with a neutral mesh."""
    poses: int = 2400
    """Posed training meshes."""
    mix_arms: float = 0.0
    """The share of training poses that take their arms from another frame."""
    pose_noise: float = 0.0
    """Radians of noise on each joint of those mixed poses."""
    manifest: str | None = field(default=None, kw_only=True)
    """Of ``motion=corpus``."""
    varied: float = field(default=0.0, kw_only=True)
    """The share of training poses that are changed to sit, kneel, kick or reach. Those poses are generated."""
    clothed: bool = field(default=False, kw_only=True)
    """Give everyone procedural clothes, shoes and hair."""


class BodyMeshData(MeshData):
    Config = BodyMeshConfig
    config: BodyMeshConfig
    generated = True
    fallback = ("data.motion=sampled",)

    def __init__(self, config: BodyMeshConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if min(config.identities, config.poses) < 1:
            raise InputError("data.identities and data.poses must each be at least 1.")

    @cached_property
    def template(self) -> Template:
        return body_template(self.body)

    @cached_property
    def motion(self) -> MotionData:
        return motion_source(self.config.motion, self.config.root, self.body, self.config.poses, self.config.manifest)

    @cached_property
    def population(self) -> Population:
        return Population(self.body)

    def protocol(self) -> dict[str, str]:
        clothes = {"clothed": "yes"} if self.config.clothed else {}
        return {**super().protocol(), "motion": self.config.motion, **clothes}

    def training_poses(self) -> Poses:
        """The same for every seed, so that runs share one cache."""
        rng = np.random.default_rng(0)
        poses = self.motion.train_batch(rng).poses[:, 0, : len(BODY_JOINTS)].numpy()
        mixed = mix_arms(poses, self.config.mix_arms, rng)
        mixed += self.config.pose_noise * rng.standard_normal(mixed.shape)
        vary_poses(poses, self.config.varied, rng)
        return torch.from_numpy(poses)

    def training_key(self) -> tuple[object, ...]:
        shapes = self.body.data.shape_basis[::16].round(4)
        dressed = range(6 if self.config.clothed else 0)
        clothes = [self._person("train", number).displacement[::20].round(3) + 0 for number in dressed]
        return self.config.identities, self.config.poses, self.training_poses()[::16].numpy().round(3), shapes, *clothes

    def training_meshes(self) -> TrainingMeshes:
        if self.config.clothed:
            return self._clothed_training_meshes()
        betas, poses = self._betas("train", self.config.identities), self.training_poses()
        owners = np.arange(len(poses)) % len(betas)

        def meshes() -> Iterator[Vertices]:
            all_betas = torch.cat([betas, betas[owners]])
            all_poses = torch.cat([poses.new_zeros(len(betas), *poses.shape[1:]), poses])
            for rows in torch.arange(len(all_betas)).split(_MESHES_AT_ONCE):
                yield from self._meshes(all_betas[rows], all_poses[rows]).numpy()

        return TrainingMeshes(len(betas), owners, meshes())

    def _clothed_training_meshes(self) -> TrainingMeshes:
        """Each person is made once, and takes a run of the shuffled poses."""
        poses = self.training_poses()
        runs = poses[np.random.default_rng(0).permutation(len(poses))].tensor_split(self.config.identities)

        def meshes() -> Iterator[Vertices]:
            people = [self._person("train", number) for number in range(len(runs))]
            for person in people:
                yield _dressed(person, torch.zeros_like(poses[:1]))[0]
            for person, run in zip(people, runs[: len(poses)], strict=False):
                yield from _dressed(person, run)

        return TrainingMeshes(len(runs), np.repeat(np.arange(len(runs)), [len(run) for run in runs]), meshes())

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[MeshBatch]:
        frames = self.motion.eval_set(split, _EVAL_MESHES)
        batches = [frames.load(chunk) for chunk in frames.chunks]
        order = torch.cat([batch.index[batch.scored] for batch in batches]).argsort()
        poses = torch.cat([batch.poses[batch.scored][:, : len(BODY_JOINTS)] for batch in batches])[order]
        sequences = torch.cat([batch.sequence[:, None].expand_as(batch.scored)[batch.scored] for batch in batches])
        samples = spread(len(poses), max_samples)
        load = partial(self._eval_batch, split, poses, sequences[order])
        clothes = ("clothed",) if self.config.clothed else ()
        return EvalSet(eval_chunks(samples), load, len(samples), fingerprint(frames.fingerprint, samples, *clothes))

    def _eval_batch(self, split: str, poses: Poses, sequences: Int[Tensor, " poses"], rows: np.ndarray) -> MeshBatch:
        own = poses[rows]
        kinds = own, torch.zeros_like(own), own.roll(1, 0)
        if self.config.clothed:
            people = (self._person(split, row) for row in rows)
            meshes = torch.from_numpy(np.stack(list(map(_dressed, people, torch.stack(kinds, dim=1))), axis=1))
        else:
            meshes = torch.stack([self._meshes(self._betas(split, len(poses))[rows], each) for each in kinds])
        return MeshBatch(meshes[0], meshes[1], meshes[2], sequences[rows], torch.tensor(rows))

    def _person(self, split: str, number: int) -> Person:
        return self.population.sample(np.random.default_rng([2, SPLITS.index(split), number]))

    def _betas(self, split: str, count: int) -> Float[Tensor, "count betas"]:
        rng = np.random.default_rng([1, SPLITS.index(split)])
        return torch.tensor(rng.standard_normal((count, min(self.body.num_betas, _MAX_BETAS))).clip(-2.5, 2.5)).float()

    def _meshes(self, betas: Float[Tensor, "poses betas"], poses: Poses) -> Float[Tensor, "poses vertices 3"]:
        """The root is left unturned and the fingers at rest, as the paper models neither."""
        like = self.body.joint_template
        poses = torch.cat([torch.zeros_like(poses[:, :1]), poses[:, 1:]], dim=1)
        return self.body.pose(from_rotvec(poses.to(like)), betas=betas.to(like)).vertices().cpu()


def _dressed(person: Person, poses: Poses) -> Float[np.ndarray, "poses vertices 3"]:
    """As for bare bodies, with the root unturned and the fingers at rest."""
    whole = np.zeros((len(poses), person.body.num_joints, 3), np.float32)
    whole[:, 1 : poses.shape[1]] = poses[:, 1:].numpy()
    return person.vertices(Motion(poses=whole, translation=whole[:, 0], betas=person.betas, fps=30))
