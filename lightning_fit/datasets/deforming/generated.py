"""The base of deforming shapes that a body model makes. None of them depends on the run's seed."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.datasets.base import SPLITS, fingerprint
from lightning_fit.datasets.deforming.base import DeformingConfig, DeformingData
from lightning_fit.datasets.deforming.store import DeformingIdentity
from lightning_fit.datasets.deforming.views import DepthClip
from lightning_fit.datasets.motion.store import body_stamp
from lightning_fit.formats.meshes import Mesh
from lightning_fit.geometry.mesh import Vertices

Poses = Float[np.ndarray, "frames joints 3"]
Frames = Float[np.ndarray, "frames vertices 3"]

_AT_ONCE = 64


@dataclass
class GeneratedConfig(DeformingConfig):
    identities: int = 300
    poses: int = 12_000
    """Training poses, dealt out to the identities."""
    clips: int = 10
    """Clips in an evaluation split, each of a new identity."""
    clip_frames: int = 50


class GeneratedData(DeformingData):
    """Identities by split and number. A subclass says what one looks like in a motion, and where motion comes from."""

    Config = GeneratedConfig
    config: GeneratedConfig
    generated = True

    def __init__(self, config: GeneratedConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        self.require_at_least(1, "identities", "poses", "clips", "clip_frames")

    def meshes(self, split: str, number: int, motion: Motion) -> Frames:
        raise NotImplementedError

    def canonical_mesh(self, split: str, number: int) -> Mesh:
        raise NotImplementedError

    def training_poses(self) -> list[Poses]:
        """For each identity."""
        raise NotImplementedError

    def motions(self, split: str) -> dict[str, Motion]:
        raise NotImplementedError

    def training_identities(self) -> list[DeformingIdentity]:
        return [
            DeformingIdentity(
                f"{self.config.name}/train/{number}",
                (self._stamp, poses.round(2) + 0),
                partial(self.canonical_mesh, "train", number),
                partial(self._posed, number, poses),
            )
            for number, poses in enumerate(self.training_poses())
        ]

    def clips(self, split: str) -> list[DepthClip]:
        return [
            DepthClip(
                f"{self.config.name}/{split}/{number}/{name}",
                (self._stamp, motion.poses[0].round(2) + 0),
                len(motion),
                partial(self.canonical_mesh, split, number),
                partial(self.meshes, split, number, motion),
            )
            for number, (name, motion) in enumerate(self.motions(split).items())
        ]

    def rng(self, split: str, number: int) -> np.random.Generator:
        """A stream that belongs to one identity alone."""
        return np.random.default_rng([7, SPLITS.index(split), number])

    def in_place(self, poses: Poses) -> Motion:
        zeros = partial(np.zeros, dtype=np.float32)
        return Motion(poses=poses, translation=zeros((len(poses), 3)), betas=zeros(0), fps=30, body=self.body.name)

    @cached_property
    def _stamp(self) -> str:
        """Changes when the body does, or the generator of identities."""
        probes = [self.canonical_mesh("train", number).vertices[::20].round(3) + 0 for number in range(6)]
        return fingerprint(body_stamp(self.body), *probes)

    def _posed(self, number: int, poses: Poses) -> Iterator[Vertices]:
        for first in range(0, len(poses), _AT_ONCE):
            yield from self.meshes("train", number, self.in_place(poses[first : first + _AT_ONCE]))
