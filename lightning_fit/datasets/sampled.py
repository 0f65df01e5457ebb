"""The built-in source, which needs no download: clips drawn from a generative model of recorded motion."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from lightning_fit.bodies.floor import plant
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.assets import shipped_or_file
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.augment import Proportions, random_betas
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.features import decode
from lightning_fit.datasets.motion.mixture import MotionMixture
from lightning_fit.datasets.motion.store import MotionStore, Take
from lightning_fit.formats.cmu import FPS

MODEL = "data/motion_model.npz"
_SHIPPED = {"cmu": MODEL, "corpus": "data/corpus_motion_model.npz"}

_VERSION = 1
_FRAMES = 180
_HELD_OUT_CLIPS = {"val": 16, "test": 32}
_CLIPS_AT_ONCE = 128


@dataclass
class SampledConfig(MotionConfig):
    clips: int = 256
    """Training clips, of six seconds each. The validation and test clips do not depend on it."""
    model: str = field(default="cmu", kw_only=True)
    """The generative model: `cmu`, `corpus`, or a file that `data corpus --motion-model` wrote."""


class SampledData(MotionData):
    """Generated motion, each clip on a body of its own shape. The same clips whatever the run's seed."""

    Config = SampledConfig
    config: SampledConfig
    generated = True

    def open_store(self) -> MotionStore:
        if self.config.root:
            raise InputError(
                f"data.root is {self.config.root}, but sampled motion reads no folder. Add data=cmu or data=amass."
            )
        if not 1 <= self.config.clips <= 1_000_000:
            raise InputError(f"data.clips is {self.config.clips}; it must lie between 1 and 1,000,000.")
        return MotionStore.open("sampled", self.body, (self.config.clips, *self.variant()), self._takes)

    @property
    def _model_file(self) -> Path:
        return shipped_or_file(self.config.model, _SHIPPED, "data.model")

    def variant(self) -> tuple[object, ...]:
        return _VERSION, hashlib.sha256(self._model_file.read_bytes()).hexdigest()

    def _takes(self) -> Iterator[Take]:
        model = MotionMixture.load(self._model_file)
        for stream, (split, clips) in enumerate({"train": self.config.clips, **_HELD_OUT_CLIPS}.items()):
            for number, motion in enumerate(draw_motions(model, self.body, np.random.default_rng(stream), clips)):
                yield Take(f"{split}_{number}", f"{split}_{number}", split, motion)


def draw_motions(model: MotionMixture, body: BodyModel, rng: np.random.Generator, clips: int) -> Iterator[Motion]:
    """New clips on the floor, with poses for the 22 joints of the trunk and limbs."""
    proportions = Proportions(body)
    for done in range(0, clips, _CLIPS_AT_ONCE):
        for features in model.sample(rng, min(clips - done, _CLIPS_AT_ONCE), _FRAMES):
            poses, pelvis = decode(features, facing=rng.uniform(-np.pi, np.pi))
            betas = random_betas(rng, 1, body.num_betas)
            translation = pelvis * proportions.height(betas) - proportions.pelvis(betas)
            proportions.mirror(poses[None], translation, betas, rng.random(1) < 0.5)
            motion = Motion(poses=poses, translation=translation[0], betas=betas[0], fps=FPS, body=body.name)
            yield plant(body, motion)
