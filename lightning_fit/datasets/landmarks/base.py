"""Batches of crops for the landmark networks, from any source of labelled images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, fingerprint, spread
from lightning_fit.datasets.landmarks.framing import Example, Framer, Points, true_crop
from lightning_fit.datasets.landmarks.parts import BODY, PARTS, Part, Size
from lightning_fit.synth.scenery import Picture, Scenery

Rows = Int[np.ndarray, " rows"]

_EVAL_BATCH = 32


@dataclass
class CropConfig(DataConfig):
    crop: tuple[int, int] = (96, 144)
    part_crop: tuple[int, int] = (64, 64)
    """The width and height of the crops of a body, and of a hand or face. Make them the networks' sizes."""
    hand_share: float = 1.0
    face_share: float = 1.0
    """The share of training batches that have `batch_size` of their crops too, beside the bodies."""


class PartBatch(NamedTuple):
    images: UInt8[Tensor, "batch height width 3"]
    points: Float[Tensor, "batch points 2"]
    """In crop coordinates. NaN where there is no label, and throughout for a crop that shows nobody."""
    person: Int[Tensor, " batch"]


class LandmarkBatch(NamedTuple):
    """The three parts have their own numbers of crops, which may be none."""

    body: PartBatch
    hand: PartBatch
    face: PartBatch
    rows: Int[Tensor, " batch"]
    """Each body's row in its split."""

    @property
    def sequence(self) -> Int[Tensor, " batch"]:
        return self.body.person


class Source(Protocol):
    """The labelled images of one split."""

    def people(self, part: Part) -> Rows:
        """Who is in each image of this part."""

    def examples(self, part: Part, rows: Rows) -> list[Example]: ...

    def identify(self) -> object:
        """What tells these images from others, for the fingerprint."""


class CropData(DataModule[LandmarkBatch]):
    """Training crops are augmented. Evaluation crops are upright, and centred on the true landmarks."""

    config: CropConfig
    generated = True

    def __init__(self, config: CropConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if not all(16 <= side <= 2048 for side in (*config.crop, *config.part_crop)):
            raise InputError("data.crop and data.part_crop are each a width and a height between 16 and 2,048.")
        if not (0 <= config.hand_share <= 1 and 0 <= config.face_share <= 1):
            raise InputError("data.hand_share and data.face_share must lie between 0 and 1.")
        self._sources: dict[str, Source] = {}

    def open(self, split: str) -> Source:
        raise NotImplementedError

    def scenery(self) -> Scenery:
        """The user's pictures, for backgrounds."""
        return Scenery()

    def source(self, split: str) -> Source:
        if split not in self._sources:
            self._sources[split] = self.open(split)
        return self._sources[split]

    def train_samples(self) -> int:
        return len(self.source("train").people(BODY))

    def train_batch(self, rng: np.random.Generator) -> LandmarkBatch:
        source, config = self.source("train"), self.config

        def bystander() -> Example:
            return source.examples(BODY, rng.integers(self.train_samples(), size=1))[0]

        batches, chosen = [], []
        for part, share in zip(PARTS.values(), (1, config.hand_share, config.face_share), strict=True):
            people = source.people(part)
            shown = len(people) and rng.random() < share
            rows = rng.integers(len(people), size=config.batch_size) if shown else np.zeros(0, np.int64)
            examples = source.examples(part, rows)
            crops = [self._framer(rng, example, part, self._size(part), bystander) for example in examples]
            batches.append(self._stacked(part, crops, people[rows]))
            chosen.append(rows)
        body, hand, face = batches
        return LandmarkBatch(body, hand, face, torch.from_numpy(chosen[0]))

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[LandmarkBatch]:
        source = self.source(split)
        rows = [spread(len(source.people(part)), max_samples) for part in PARTS.values()]
        batches = math.ceil(len(rows[0]) / _EVAL_BATCH)
        chunks = [(split, *chunk) for chunk in zip(*(np.array_split(r, batches) for r in rows), strict=True)]
        return EvalSet(chunks, self._load, len(rows[0]), fingerprint(source.identify(), split, *rows))

    @cached_property
    def _framer(self) -> Framer:
        return Framer(self.scenery())

    def _load(self, chunk: tuple[str, Rows, Rows, Rows]) -> LandmarkBatch:
        source, batches = self.source(chunk[0]), []
        for part, rows in zip(PARTS.values(), chunk[1:], strict=True):
            crops = [true_crop(example, part, self._size(part)) for example in source.examples(part, rows)]
            batches.append(self._stacked(part, crops, source.people(part)[rows]))
        body, hand, face = batches
        return LandmarkBatch(body, hand, face, torch.from_numpy(chunk[1]))

    def _size(self, part: Part) -> Size:
        width, height = self.config.crop if part is BODY else self.config.part_crop
        return width, height

    def _stacked(self, part: Part, crops: Sequence[tuple[Picture, Points]], people: Rows) -> PartBatch:
        width, height = self._size(part)
        images = np.array([image for image, _ in crops], np.uint8).reshape(-1, height, width, 3)
        points = np.array([points for _, points in crops], np.float32).reshape(-1, len(part.landmarks), 2)
        return PartBatch(torch.from_numpy(images), torch.from_numpy(points), torch.from_numpy(people.astype(np.int64)))
