"""Generated meshes: a body model with random shapes, posed by recorded or sampled motion.

The splits share no identity and no motion subject. Any person can be put in any pose, so the true
result of a pose transfer is known.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Literal

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.parts import body_template
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import SPLITS, EvalSet, fingerprint, spread
from lightning_fit.datasets.meshes.base import MeshBatch, MeshConfig, MeshData, TrainingMeshes, eval_chunks
from lightning_fit.datasets.motion.amass import AmassData
from lightning_fit.datasets.motion.base import MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.sampled import SampledData
from lightning_fit.geometry.mesh import Vertices
from lightning_fit.geometry.mesh_template import Template
from lightning_fit.geometry.rotations import from_rotvec

Poses = Float[Tensor, "poses joints 3"]

_EVAL_MESHES = 160  # as in the paper
_MAX_BETAS = 50
_MESHES_AT_ONCE = 64
_ARMS = [joint for joint, name in enumerate(BODY_JOINTS) if name.endswith(("collar", "shoulder", "elbow", "wrist"))]


@dataclass
class BodyMeshConfig(MeshConfig):
    motion: Literal["sampled", "cmu", "amass"] = "sampled"
    """Where the poses come from; ``root`` is that data set's folder."""
    identities: int = 3000
    """People in the training split, each with a neutral mesh."""
    poses: int = 2400
    """Posed training meshes."""
    mix_arms: float = 0.0
    """The share of training poses that take their arms from another frame."""
    pose_noise: float = 0.0
    """Radians of noise on each joint of those mixed poses."""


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
        return motion_source(self.config.motion, self.config.root, self.body, self.config.poses)

    def protocol(self) -> dict[str, str]:
        return {**super().protocol(), "motion": self.config.motion}

    def training_poses(self) -> Poses:
        """The same for every seed, so that runs share one cache."""
        rng = np.random.default_rng(0)
        poses = self.motion.train_batch(rng).poses[:, 0, : len(BODY_JOINTS)].numpy()
        mixed = mix_arms(poses, self.config.mix_arms, rng)
        mixed += self.config.pose_noise * rng.standard_normal(mixed.shape)
        return torch.from_numpy(poses)

    def training_key(self) -> tuple[object, ...]:
        shapes = self.body.data.shape_basis[::16].round(4)
        return self.config.identities, self.config.poses, self.training_poses()[::16].numpy().round(3), shapes

    def training_meshes(self) -> TrainingMeshes:
        betas, poses = self._betas("train", self.config.identities), self.training_poses()
        owners = np.arange(len(poses)) % len(betas)

        def meshes() -> Iterator[Vertices]:
            all_betas = torch.cat([betas, betas[owners]])
            all_poses = torch.cat([poses.new_zeros(len(betas), *poses.shape[1:]), poses])
            for rows in torch.arange(len(all_betas)).split(_MESHES_AT_ONCE):
                yield from self._meshes(all_betas[rows], all_poses[rows]).numpy()

        return TrainingMeshes(len(betas), owners, meshes())

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[MeshBatch]:
        frames = self.motion.eval_set(split, _EVAL_MESHES)
        batches = [frames.load(chunk) for chunk in frames.chunks]
        order = torch.cat([batch.index[batch.scored] for batch in batches]).argsort()
        poses = torch.cat([batch.poses[batch.scored][:, : len(BODY_JOINTS)] for batch in batches])[order]
        sequences = torch.cat([batch.sequence[:, None].expand_as(batch.scored)[batch.scored] for batch in batches])
        samples = spread(len(poses), max_samples)
        load = partial(self._eval_batch, self._betas(split, len(poses)), poses, sequences[order])
        return EvalSet(eval_chunks(samples), load, len(samples), fingerprint(frames.fingerprint, samples))

    def _eval_batch(
        self, betas: Float[Tensor, "poses betas"], poses: Poses, sequences: Int[Tensor, " poses"], rows: np.ndarray
    ) -> MeshBatch:
        betas, poses = betas[rows], poses[rows]
        meshes = (self._meshes(betas, each) for each in (poses, torch.zeros_like(poses), poses.roll(1, 0)))
        return MeshBatch(next(meshes), next(meshes), next(meshes), sequences[rows], torch.tensor(rows))

    def _betas(self, split: str, count: int) -> Float[Tensor, "count betas"]:
        rng = np.random.default_rng([1, SPLITS.index(split)])
        return torch.tensor(rng.standard_normal((count, min(self.body.num_betas, _MAX_BETAS))).clip(-2.5, 2.5)).float()

    def _meshes(self, betas: Float[Tensor, "poses betas"], poses: Poses) -> Float[Tensor, "poses vertices 3"]:
        """The root is left unturned and the fingers at rest, as the paper models neither."""
        like = self.body.joint_template
        poses = torch.cat([torch.zeros_like(poses[:, :1]), poses[:, 1:]], dim=1)
        return self.body.pose(from_rotvec(poses.to(like)), betas=betas.to(like)).vertices().cpu()


def motion_source(name: str, root: str | None, body: BodyModel, batch_size: int) -> MotionData:
    """A motion data set with relaxed or recorded fingers, whose one training batch supplies all the poses."""
    kinds: dict[str, type[MotionData]] = {"sampled": SampledData, "cmu": CmuData, "amass": AmassData}
    return kinds[name](kinds[name].Config(name, root, batch_size=batch_size, random_hands=False), body)


def mix_arms(
    poses: Float[np.ndarray, "poses joints 3"], share: float, rng: np.random.Generator
) -> Float[np.ndarray, "mixed joints 3"]:
    """Give the first poses the arms of random others, in place, and return those."""
    mixed = poses[: round(share * len(poses))]
    mixed[:, _ARMS] = poses[rng.permutation(len(poses))[: len(mixed)]][:, _ARMS]
    return mixed
