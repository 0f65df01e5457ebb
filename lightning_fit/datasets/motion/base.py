"""What every motion data set shares: its batches, its sampling and its augmentation."""

import math
import zlib
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints, random_hands, relaxed_hands
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, fingerprint, spread, spread_clips
from lightning_fit.datasets.motion.augment import Poses, Proportions, blend_poses, random_betas, recline, seat
from lightning_fit.datasets.motion.store import MotionStore


class MotionBatch(NamedTuple):
    """Clips of one length: augmented random windows in training, whole padded sequences in evaluation."""

    poses: Float[Tensor, "clips frames joints 3"]
    """Axis-angle rotations of the body's joints."""
    translation: Float[Tensor, "clips frames 3"]
    betas: Float[Tensor, "clips betas"]
    scored: Bool[Tensor, "clips frames"]
    """The frames that count. Padding repeats a clip's last frame and is never scored."""
    index: Int[Tensor, "clips frames"]  # type: ignore[assignment]
    """Each frame's number within its split, the same however the split is batched."""
    sequence: Int[Tensor, " clips"]
    fps: Float[Tensor, " clips"]


@dataclass
class MotionConfig(DataConfig):
    """The keys under ``data`` that every motion data set has."""

    window: int = 1
    """Frames in a training clip."""
    balance: float = 0.5
    """0 draws all frames equally often and 1 all subjects; at 0.5 a subject weighs the root of its frames."""
    lively: float = 0.0
    """Favours moving legs: a window weighs 1 + this x the speed of its hips and knees at its end, in rad/s up to 3."""
    mirror: float = 0.5
    """The share of training clips that are mirrored."""
    reshape: float = 0.5
    """The share of training clips that get a random body shape."""
    shape_std: float = 1.0
    """The spread of those shapes' first 16 betas, which are cut off at 2.5 times this."""
    stretch: float = 1.2
    """Training windows play up to this many times faster or slower."""
    reclining: float = field(default=0.0, kw_only=True)
    """The share of training clips that are changed to sit or lie on the ground. Those poses are generated."""
    seated: float = field(default=0.0, kw_only=True)
    """Likewise, the share that are changed to sit on a chair."""
    random_hands: bool = True
    """Random fingers, also in evaluation, where each sequence keeps its own. Else recorded or relaxed ones."""
    eval_frames: int = 4096
    """Frames in an evaluation batch, with padding. A longer sequence is a batch of its own."""


_RANGES = {
    "window": (1, 100_000),
    "balance": (0, 1),
    "lively": (0, 100),
    "mirror": (0, 1),
    "reshape": (0, 1),
    "reclining": (0, 1),
    "seated": (0, 1),
    "shape_std": (0, 2),
    "stretch": (1, 10),
    "eval_frames": (1, 10_000_000),
}
_HIPS_AND_KNEES = [1, 2, 4, 5]
_CLIP_SECONDS = 8.0

_Windows = tuple[Int[np.ndarray, " clips"], Float[np.ndarray, " clips"], Float[np.ndarray, " clips"]]
"""Sequences of the training split, the frames at which windows start in them, and how fast those play."""


class _Split(NamedTuple):
    """Sequences of the store, and the number within the split of each one's first frame."""

    members: Int[np.ndarray, " sequences"]
    firsts: Int[np.ndarray, " sequences"]
    frames: int


class MotionData(DataModule[MotionBatch]):
    """Base of the motion data sets. A subclass writes `open_store`."""

    Config = MotionConfig
    config: MotionConfig

    def __init__(self, config: MotionConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        require_whole_body(body)
        for key, (low, high) in _RANGES.items():
            if not low <= getattr(config, key) <= high:
                raise InputError(f"data.{key} is {getattr(config, key)}; it must lie between {low} and {high:,}.")

    def open_store(self) -> MotionStore:
        """The prepared sequences, through `MotionStore.open`."""
        raise NotImplementedError

    def variant(self) -> tuple[object, ...]:
        """What, besides their names and lengths, decides the evaluation's samples."""
        return ()

    def sequence_weights(self, sequences: Int[np.ndarray, " sequences"]) -> Float[np.ndarray, " sequences"]:
        """How much more often than otherwise each of these sequences of the store is trained on."""
        return np.ones(len(sequences))

    def repaired(self, poses: Poses, sequences: Int[np.ndarray, " clips"], rng: np.random.Generator) -> Poses:
        """Training clips of these sequences, with whatever should not be learnt from them replaced."""
        return poses

    @cached_property
    def store(self) -> MotionStore:
        return self.open_store()

    def train_samples(self) -> int:
        return max(self._train_split.frames // self.config.window, 1)

    def train_batch(self, rng: np.random.Generator) -> MotionBatch:
        config, store, split = self.config, self.store, self._train_split
        clips = config.batch_size
        drawn, start, speed = self._draw_lively_windows(rng) if config.lively else self._draw_windows(rng, clips)
        sequences, times = split.members[drawn], start[:, None] + speed[:, None] * np.arange(config.window)
        last = store.lengths[sequences, None] - 1
        frames = np.minimum(times, last).astype(np.int64)
        rows = store.starts[sequences, None] + frames
        poses, translation = store.poses.take(rows, axis=0), store.translation.take(rows, axis=0)
        betas = store.betas[sequences]
        if config.window > 1 and config.stretch > 1:
            following, weight = rows + (frames < last), (times % 1).astype(np.float32)
            poses = blend_poses(poses, store.poses.take(following, axis=0), weight)
            translation += weight[..., None] * (store.translation.take(following, axis=0) - translation)

        hands = None
        if config.random_hands:
            hands = random_hands(rng, np.minimum(times, last) / store.fps[sequences, None])
        poses = self._with_hands(self.repaired(poses, sequences, rng), rows, hands)
        self._proportions.mirror(poses, translation, betas, rng.random(clips) < config.mirror)

        shapes = random_betas(rng, clips, self.body.num_betas, config.shape_std)
        shapes = np.where(rng.random((clips, 1)) < config.reshape, shapes, betas)
        translation = self._proportions.reshape(translation, betas, shapes)

        def settle(chosen: Bool[np.ndarray, " clips"], changed: Poses, heights: Float[np.ndarray, "chosen 1"]) -> None:
            poses[chosen], translation[chosen] = changed, translation[chosen, :1]
            translation[chosen, :, 1] = heights - float(self.body.joint_template[0, 1])

        if config.seated and (sitting := rng.random(clips) < config.seated).any():
            settle(sitting, *seat(poses[sitting], rng))
        if config.reclining and (down := rng.random(clips) < config.reclining).any():
            settle(down, *recline(poses[down], (times / store.fps[sequences, None])[down], rng))

        index = split.firsts[drawn, None] + frames
        return _batch(poses, translation, shapes, times <= last, index, drawn, store.fps[sequences])

    def _draw_windows(self, rng: np.random.Generator, clips: int) -> _Windows:
        drawn = np.searchsorted(self._cumulative_weights, rng.random(clips))
        last = self.store.lengths[self._train_split.members[drawn]] - 1
        speed = self.config.stretch ** rng.uniform(-1, 1, clips)
        room = np.maximum(last - speed * (self.config.window - 1), 0)
        return drawn, np.floor(rng.random(clips) * (np.floor(room) + 1)), speed

    def _draw_lively_windows(self, rng: np.random.Generator) -> _Windows:
        """Draw many, and keep each in proportion to its weight."""
        store, clips = self.store, self.config.batch_size
        drawn, start, speed = self._draw_windows(rng, 8 * clips)
        sequences = self._train_split.members[drawn]
        ends = np.minimum((start + speed * (self.config.window - 1)).astype(np.int64), store.lengths[sequences] - 1)
        rows = store.starts[sequences] + np.stack([np.maximum(ends - 1, 0), ends])
        before, after = store.poses.reshape(-1, 3).take(
            store.poses.shape[1] * rows[..., None] + _HIPS_AND_KNEES, axis=0
        )
        speeds = np.linalg.norm(after - before, axis=-1).mean(axis=-1) * store.fps[sequences]
        weights = 1 + self.config.lively * speeds.clip(max=3).astype(np.float64)
        kept = rng.choice(len(drawn), clips, p=weights / weights.sum())
        return drawn[kept], start[kept], speed[kept]

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[MotionBatch]:
        chosen = self._split(split)
        return self._scoring(chosen, spread(chosen.frames, max_samples))

    def clip_set(self, split: str, max_samples: int) -> EvalSet[MotionBatch]:
        """A long take counts as several clips, so that it cannot use up the cap alone."""
        chosen = self._split(split)
        if max_samples >= chosen.frames:
            return self.eval_set(split, max_samples)
        takes = zip(self.store.lengths[chosen.members], self.store.fps[chosen.members], strict=True)
        cuts = [np.linspace(0, frames, math.ceil(frames / fps / _CLIP_SECONDS) + 1, dtype=int) for frames, fps in takes]
        lengths = np.concatenate([np.diff(edges) for edges in cuts])
        firsts = np.cumsum(lengths) - lengths
        clips = zip(*spread_clips(lengths, max_samples), strict=True)
        samples = np.concatenate([firsts[clip] + np.arange(kept) for clip, kept in clips])
        return self._scoring(chosen, samples, "whole clips")

    def _scoring(self, chosen: _Split, samples: Int[np.ndarray, " samples"], *selection: str) -> EvalSet[MotionBatch]:
        store = self.store
        scored = np.zeros(chosen.frames, dtype=bool)
        scored[samples] = True

        lengths = store.lengths[chosen.members]
        needed = np.flatnonzero(np.add.reduceat(scored, chosen.firsts))
        chunks: list[list[int]] = []
        for sequence in needed[np.argsort(-lengths[needed], kind="stable")]:
            if not chunks or (len(chunks[-1]) + 1) * lengths[chunks[-1][0]] > self.config.eval_frames:
                chunks.append([])
            chunks[-1].append(sequence)

        names, rates = [store.names[member] for member in chosen.members], np.unique(store.fps[chosen.members])
        return EvalSet(
            chunks=[np.array(chunk) for chunk in chunks],
            load=partial(self._eval_batch, chosen, scored),
            samples=len(samples),
            fingerprint=fingerprint(
                names, lengths, len(samples), self.config.random_hands, *self.variant(), *selection
            ),
            fps=float(rates[0]) if len(rates) == 1 else None,
            names=names,
        )

    def _eval_batch(
        self, split: _Split, scored: Bool[np.ndarray, " split"], chunk: Int[np.ndarray, " clips"]
    ) -> MotionBatch:
        store, sequences = self.store, split.members[chunk]
        lengths = store.lengths[sequences, None]
        steps = np.arange(lengths.max())
        frames = np.minimum(steps, lengths - 1)
        rows, index = store.starts[sequences, None] + frames, split.firsts[chunk, None] + frames

        hands = None
        if self.config.random_hands:
            seeds = [zlib.crc32(store.names[sequence].encode(errors="replace")) for sequence in sequences]
            seconds = (frames / store.fps[sequences, None])[:, None]
            hands = np.concatenate(list(map(random_hands, map(np.random.default_rng, seeds), seconds)))
        poses, counted = self._with_hands(store.poses[rows], rows, hands), scored[index] & (steps < lengths)
        return _batch(
            poses, store.translation[rows], store.betas[sequences], counted, index, chunk, store.fps[sequences]
        )

    def _with_hands(self, poses: Poses, rows: Int[np.ndarray, "clips frames"], hands: Poses | None) -> Poses:
        """Poses of all the body's joints, with these fingers, or else the recorded ones, or else relaxed ones."""
        whole = np.zeros((*rows.shape, self.body.num_joints, 3), dtype=np.float32)
        whole[:, :, : poses.shape[2]] = poses
        if fingers := finger_joints(self.body):
            if hands is None:
                hands = relaxed_hands() if self.store.hands is None else self.store.hands[rows]
            whole[:, :, fingers] = hands
        return whole

    def _split(self, name: str) -> _Split:
        members = self.store.members(name)
        if not len(members):
            present = ", ".join(np.unique(self.store.splits))
            raise InputError(
                f"The {self.config.name} data at {self.config.root or 'the default place'} has nothing in its {name} "
                f"split, only in {present}. Add that split's files (docs/data.md lists them), or evaluate with "
                "data.split=all."
            )
        lengths = self.store.lengths[members]
        return _Split(members, np.cumsum(lengths) - lengths, int(lengths.sum()))

    @cached_property
    def _train_split(self) -> _Split:
        return self._split("train")

    @cached_property
    def _cumulative_weights(self) -> Float[np.ndarray, " sequences"]:
        members = self._train_split.members
        lengths = self.store.lengths[members]
        _, subjects = np.unique(self.store.subjects[members], return_inverse=True)
        shares = lengths / np.bincount(subjects, lengths)[subjects] ** self.config.balance
        weights = np.cumsum(shares * self.sequence_weights(members))
        return weights / weights[-1]

    @cached_property
    def _proportions(self) -> Proportions:
        return Proportions(self.body)


def _batch(*arrays: np.ndarray) -> MotionBatch:
    return MotionBatch(*map(torch.from_numpy, arrays))
