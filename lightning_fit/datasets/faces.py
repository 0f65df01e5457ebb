"""Generated faces, as in section 6.3 of the learned fitter's supplement: random heads, and their landmarks in an image.

The camera is at the origin and looks along -Z with Y up, so a head that is not turned faces it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.expressions import blend_shapes
from lightning_fit.bodies.head import LANDMARKS, Head
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, fingerprint, spread
from lightning_fit.geometry.cameras import project
from lightning_fit.geometry.rotations import from_rotvec

FOCAL, CENTRE = 512.0, 256.0
TO_OPENCV = (1.0, -1.0, -1.0)

_SPLITS = {"train": (0, 76), "val": (76, 80), "test": (80, 100), "all": (0, 100)}
"""Percentages. The paper has no validation split, so one is taken from the end of its 80 for training."""
_EVAL_BATCH = 64
_GENERATOR_VERSION = 1

# Deviations of pitch, yaw and roll, in radians.
_NECK_TURN, _HEAD_TURN, _GAZE = (0.12, 0.3, 0.08), (0.15, 0.25, 0.1), (0.1, 0.2, 0.0)
DISTANCES = (0.45, 0.95)


@dataclass
class FaceDataConfig(DataConfig):
    samples: int = 50_000
    noise_px: float = 1.0
    """The deviation of the Gaussian noise on each landmark coordinate, which stands for a detector's error."""


class FaceBatch(NamedTuple):
    landmarks: Float[Tensor, "batch 669 2"]
    """In pixels, with noise."""
    poses: Float[Tensor, "batch joints 3"]
    translation: Float[Tensor, "batch 3"]
    identity: Float[Tensor, "batch identity"]
    expression: Float[Tensor, "batch expression"]
    sequence: Int[Tensor, " batch"]
    """The sample's number: each stands alone."""


class FaceData(DataModule[FaceBatch]):
    """The same samples for every seed. Their noise is fixed in evaluation, and drawn afresh in training."""

    Config = FaceDataConfig
    config: FaceDataConfig
    generated = True

    def __init__(self, config: FaceDataConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if not (25 <= config.samples <= 1_000_000 and 0 <= config.noise_px <= 100):
            raise InputError("data.samples must lie between 25 and 1,000,000, and data.noise_px between 0 and 100.")

    @cached_property
    def head(self) -> Head:
        return Head(self.body).cpu()

    @cached_property
    def parameters(self) -> list[Float[Tensor, "samples ..."]]:
        """Poses, translation, identity and expression."""
        rng, count, head = np.random.default_rng(_GENERATOR_VERSION), self.config.samples, self.head
        poses = np.zeros((count, len(head.joints), 3))
        poses[:, :2] = rng.standard_normal((count, 2, 3)).clip(-2.5, 2.5) * (_NECK_TURN, _HEAD_TURN)
        poses[:, -2:] = rng.standard_normal((count, 1, 3)).clip(-2.5, 2.5) * _GAZE
        if "jaw" in head.model.joint_names:
            poses[:, 2, 0] = 0.1 * np.abs(rng.standard_normal(count))
        aim = np.column_stack([rng.uniform(-0.15, 0.15, (count, 2)), np.full(count, -1)])
        translation = aim * rng.uniform(*DISTANCES, (count, 1)) - (0, head.landmarks.template[:, 1].mean().item(), 0)
        identity = rng.standard_normal((count, head.num_identity), np.float32)
        names = head.model.data.expression_names
        expression = blend_shapes(rng, count, names) if names else rng.standard_normal((count, head.num_expression))
        return [torch.from_numpy(values).float() for values in (poses, translation, identity, expression)]

    def train_samples(self) -> int:
        return len(self._members("train"))

    def train_batch(self, rng: np.random.Generator) -> FaceBatch:
        index = rng.integers(self.train_samples(), size=self.config.batch_size)
        return self._batch(index, rng.standard_normal((len(index), len(LANDMARKS), 2), np.float32))

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[FaceBatch]:
        members = self._members(split)
        index = members.start + spread(len(members), max_samples)
        chunks = np.split(index, range(_EVAL_BATCH, len(index), _EVAL_BATCH))
        return EvalSet(chunks, self._load, len(index), fingerprint(_GENERATOR_VERSION, self.config.samples, index))

    def protocol(self) -> dict[str, str]:
        return super().protocol() | {"noise_px": f"{self.config.noise_px:g}"}

    def _members(self, split: str) -> range:
        return range(*(self.config.samples * percent // 100 for percent in _SPLITS[split]))

    def _load(self, index: Int[np.ndarray, " batch"]) -> FaceBatch:
        generators = (np.random.default_rng([_GENERATOR_VERSION, sample]) for sample in index)
        return self._batch(
            index, np.stack([rng.standard_normal((len(LANDMARKS), 2), np.float32) for rng in generators])
        )

    def _batch(self, index: Int[np.ndarray, " batch"], noise: Float[np.ndarray, "batch 669 2"]) -> FaceBatch:
        poses, translation, identity, expression = (values[index] for values in self.parameters)
        points = self.head.pose(from_rotvec(poses), translation, identity, expression).points(self.head.landmarks)
        landmarks = to_pixels(points) + self.config.noise_px * torch.from_numpy(noise)
        return FaceBatch(landmarks, poses, translation, identity, expression, torch.from_numpy(index))


def to_pixels(points: Float[Tensor, "*batch points 3"]) -> Float[Tensor, "*batch points 2"]:
    """Where points appear in the data set's camera."""
    return project(points * points.new_tensor(TO_OPENCV), points.new_full((2,), FOCAL), points.new_full((2,), CENTRE))
