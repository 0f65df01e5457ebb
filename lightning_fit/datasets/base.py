"""What every data set shares: reproducible training draws and exactly-once evaluation.

A data set hands over whole batches. Training is one numbered stream of them: draw ``k`` depends on
the seed and ``k`` alone, and the ranks take turns along the stream. A resumed run therefore sees
what the uninterrupted one would have seen, and two processes see what one would see in two steps.

Evaluation is a fixed list of batches, dealt out to the ranks. No sample is repeated to even out the
shares: a rank that has run out gets ``None``, which keeps it in step with the others.
"""

import hashlib
import math
import multiprocessing
import os
import signal
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import torch
from filelock import FileLock
from jaxtyping import Int
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, Sampler

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path

BatchT = TypeVar("BatchT")

SPLITS = ("train", "val", "test", "all")
STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGINT", "SIGUSR1") if hasattr(signal, name)]
"""The signals at which a run saves its progress and exits."""
_PINNED_DEVICES = ("cuda", "xpu")


class MissingDataError(InputError):
    """A data set's folder is absent, as opposed to damaged."""


@dataclass
class DataConfig:
    """The keys under ``data`` that every data set has."""

    name: str = ""
    """The name under which the data set is registered."""
    root: str | None = None
    """Where the data lives. Unset, it is looked for in the default download place."""
    split: str = "test"
    """What ``eval`` scores: train, val, test or all."""
    max_samples: int | None = None
    """Score at most this many samples, evenly spread over the split."""
    val_samples: int | None = 1024
    """The same cap for the validation that runs during training."""
    batch_size: int = 128
    """Training samples per process and step."""
    epoch_samples: int | None = None
    """Samples in an epoch, over all processes. Unset, it is the size of the training split."""
    num_workers: int = 0
    prefetch: bool = field(default=False, kw_only=True)
    """Without workers, draw training batches in one other process, where it can be forked and has a core to itself."""


@dataclass(frozen=True)
class EvalSet(Generic[BatchT]):
    """The samples of one evaluation, cut into batches that do not depend on the number of ranks."""

    chunks: Sequence[Any]
    """One light description per batch, such as an array of sample numbers."""
    load: Callable[[Any], BatchT]
    """Turns a chunk into its batch. A method or ``functools.partial``, so that it pickles."""
    samples: int
    """How many are scored, in all chunks."""
    fingerprint: str
    """Changes whenever the samples do: see :func:`fingerprint`."""
    fps: float | None = None
    names: Sequence[str] = ()
    """What results call the sequences, by number. Unset, they keep their numbers."""


class DataModule(LightningDataModule, Generic[BatchT]):
    """Base of all data sets. A subclass writes `train_samples`, `train_batch` and `eval_set`.

    Constructing one reads nothing. Open files on first use (``functools.cached_property``), and
    build caches through :func:`cached`. A batch is a ``NamedTuple`` or dataclass of tensors.

    An evaluation batch has a `sequence` field, by which samples are grouped for the interval, and a `scored` mask if
    not all of them count. Raise `MissingDataError` when a download is absent.

    Args:
        config: An instance of the class's `Config`, which extends `DataConfig`. Its fields are the keys under `data`.
        body: The body whose parameters the samples are.
        seed: Decides the training stream, and nothing of an evaluation.
    """

    Config: ClassVar[type[DataConfig]] = DataConfig
    generated: bool = False
    """Whether the samples come from a generator and not from recordings."""
    fallback: ClassVar[tuple[str, ...]] = ()
    """Overrides that select a stand-in needing no download, such as ``("data=sampled",)``."""

    def __init__(self, config: DataConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__()
        if config.split not in SPLITS:
            raise InputError(f"data.split is {config.split!r}; use one of {', '.join(SPLITS)}.")
        for key in ("batch_size", "max_samples", "val_samples", "epoch_samples"):
            value = getattr(config, key)
            if value is not None and value < 1:
                raise InputError(f"data.{key} is {value}; it must be at least 1.")
        if config.num_workers < 0:
            raise InputError(f"data.num_workers is {config.num_workers}; it must be 0 or more.")
        self.config = config
        self.body = body
        self.seed = seed
        self.drawn = 0
        """How many training batches all ranks together have used."""
        self.whole_clips = False
        """Whether `test_set` is a `clip_set`, as it is for a method whose metrics need consecutive frames."""
        self.finished_chunks: Collection[int] = ()
        """The batches of `test_set` that an interrupted evaluation has scored. They are loaded as ``None``."""
        self._eval_sets: dict[tuple[str, int | None, bool], EvalSet[BatchT]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Loader workers that are spawned get a copy, and a trainer cannot be pickled."""
        return {**self.__dict__, "trainer": None}

    def train_samples(self) -> int:
        """The size of the training split, which is the default length of an epoch."""
        raise NotImplementedError

    def train_batch(self, rng: np.random.Generator) -> BatchT:
        """``config.batch_size`` augmented samples. All randomness must come from ``rng``."""
        raise NotImplementedError

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[BatchT]:
        """The samples of ``split``, thinned by :func:`spread`. They must not depend on the seed."""
        raise NotImplementedError

    def clip_set(self, split: str, max_samples: int) -> EvalSet[BatchT]:
        """The same, thinned by :func:`spread_clips`. A data set of sequences that `eval_set` cuts up overrides it."""
        return self.eval_set(split, max_samples)

    def draw(self, number: int) -> BatchT:
        """The batch at one place in the training stream."""
        return self.train_batch(np.random.default_rng([self.seed, number]))

    def validation_set(self) -> EvalSet[BatchT]:
        """What is scored during training."""
        return self._eval_set_once("val", self.config.val_samples)

    def test_set(self) -> EvalSet[BatchT]:
        """What ``eval`` scores."""
        return self._eval_set_once(self.config.split, self.config.max_samples, self.whole_clips)

    def protocol(self) -> dict[str, str]:
        """The facts about the data that two results must share to be comparable."""
        samples = self.test_set()
        rate = {} if samples.fps is None else {"fps": f"{samples.fps:g}"}
        return {
            "data": self.config.name,
            "split": self.config.split,
            "generated": "yes" if self.generated else "no",
            **rate,
            "fingerprint": samples.fingerprint,
        }

    def train_dataloader(self) -> DataLoader[BatchT]:
        stream = _Stream(self)
        keys = stream if self.world_size == 1 else _Share(stream)
        prefetches = self.config.prefetch and self._in_training and _may_fork_worker(self.trainer)
        return self._loader(self.draw, keys, max(self.config.num_workers, int(prefetches)), repeated=True)

    def val_dataloader(self) -> DataLoader[BatchT]:
        return self._eval_loader(self.validation_set(), repeated=True)

    def test_dataloader(self) -> DataLoader[BatchT]:
        return self._eval_loader(self.test_set(), self.finished_chunks)

    def predict_dataloader(self) -> DataLoader[BatchT]:
        return self.test_dataloader()

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # Counted here and not in the sampler, which runs ahead when there are workers.
        if self._in_training:
            self.drawn += self.world_size
        return batch

    def state_dict(self) -> dict[str, Any]:
        return {"drawn": self.drawn}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.drawn = state_dict["drawn"]

    @property
    def rank(self) -> int:
        return 0 if self.trainer is None else self.trainer.global_rank

    @property
    def world_size(self) -> int:
        return 1 if self.trainer is None else self.trainer.world_size

    @property
    def _in_training(self) -> bool:
        return getattr(self.trainer, "training", False)

    def _eval_set_once(self, split: str, max_samples: int | None, clips: bool = False) -> EvalSet[BatchT]:
        key = split, max_samples, clips
        if key not in self._eval_sets:
            if clips and max_samples is not None:
                self._eval_sets[key] = self.clip_set(split, max_samples)
            else:
                self._eval_sets[key] = self.eval_set(split, max_samples)
        return self._eval_sets[key]

    def _eval_loader(
        self, samples: EvalSet[BatchT], skipped: Collection[int] = (), repeated: bool = False
    ) -> DataLoader[BatchT]:
        chunks = [None if number in skipped else chunk for number, chunk in enumerate(samples.chunks)]
        share = (chunks + [None] * (-len(chunks) % self.world_size))[self.rank :: self.world_size]
        keys = share if self.world_size == 1 else _Share(share)
        return self._loader(samples.load, keys, self.config.num_workers, repeated)

    def _loader(self, load: Callable[[Any], BatchT], keys: Any, workers: int, repeated: bool) -> DataLoader[BatchT]:
        # Only a running trainer is sure to end its workers, and knows the device.
        trainer = self.trainer if getattr(getattr(self.trainer, "state", None), "stage", None) else None
        has_workers = trainer is not None and workers > 0
        return DataLoader(
            _Batches(load),
            sampler=keys,
            batch_size=None,
            collate_fn=_unchanged,
            num_workers=workers,
            worker_init_fn=_ignore_stop_signals if has_workers else None,
            persistent_workers=has_workers and repeated,
            pin_memory=trainer is not None and trainer.strategy.root_device.type in _PINNED_DEVICES,
        )


def spread(count: int, limit: int | None) -> Int[np.ndarray, " kept"]:
    """Evenly spread sample numbers: the middles of `limit` equal stretches of ``range(count)``.

    Args:
        count: How many samples there are.
        limit: The most to keep, or None for all.
    """
    if limit is None or limit >= count:
        return np.arange(count)
    return (2 * np.arange(limit) + 1) * count // (2 * limit)


def spread_clips(lengths: Int[np.ndarray, " clips"], limit: int) -> tuple[Int[np.ndarray, " kept"], ...]:
    """Whole clips, evenly spread, with the last one cut short so that there are at most ``limit`` frames.

    Returns:
        The numbers of the clips, and how many leading frames of each are kept.
    """
    limit = min(limit, int(lengths.sum()))
    selections = (spread(len(lengths), count) for count in range(1, len(lengths) + 1))
    chosen = next(numbers for numbers in selections if lengths[numbers].sum() >= limit)
    return chosen, np.diff(np.minimum(np.cumsum(lengths[chosen]), limit), prepend=0)


def fingerprint(*parts: Any) -> str:
    """A short digest of arrays, strings and numbers.

    Args:
        parts: What identifies the samples: names, lengths, chosen frames and generator settings. Give no computed
            floats, whose last bits differ between machines.
    """
    digest = hashlib.sha256()
    for part in parts:
        digest.update(repr(part.tolist() if hasattr(part, "tolist") else part).encode() + b"\0")
    return digest.hexdigest()[:12]


def cached(name: str, build: Callable[[Path], None]) -> Path:
    """The path of a cache entry, which is built if it is missing.

    However many ranks and sweep trials ask at once, one builds and the others wait for it.

    Args:
        name: A path under the cache folder. It must change whenever the content would.
        build: Writes the entry, as a file or a folder, at the path that it is given.
    """
    path = cache_dir() / name
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{path}.lock"):
            if not path.exists():
                with atomic_path(path) as temporary:
                    build(temporary)
    return path


class _Stream(Sampler[int]):
    """This rank's next epoch of draw numbers, from wherever the run stands."""

    def __init__(self, data: DataModule[Any]) -> None:
        self.data = data
        samples = data.config.epoch_samples or data.train_samples()
        # Whole optimiser steps, so that accumulation never ends an epoch on a short one.
        group = 1 if data.trainer is None else data.trainer.accumulate_grad_batches
        self.steps = group * math.ceil(samples / (data.config.batch_size * data.world_size * group))

    def __len__(self) -> int:
        return self.steps

    def __iter__(self) -> Iterator[int]:
        data = self.data
        first, stride, counted = data.drawn + data.rank, data.world_size, data._in_training
        for number in range(first, first + self.steps * stride, stride):
            if not counted:  # no trainer tells the data module which batches were used
                data.drawn += stride
            yield number


class _Share(DistributedSampler[Any]):
    """One rank's keys. Its type tells a plain ``Trainer`` not to share them out a second time."""

    def __init__(self, keys: Any) -> None:
        self.keys = keys

    def __len__(self) -> int:
        return len(self.keys)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)


class _Batches(Dataset[Any]):
    def __init__(self, load: Callable[[Any], Any]) -> None:
        self.load = load

    def __getitem__(self, key: Any) -> Any:
        return None if key is None else self.load(key)


def _may_fork_worker(trainer: Any) -> bool:
    """A spawned worker would run the user's script again, and one without a core would slow the step down."""
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    if method != "fork" or multiprocessing.current_process().daemon or not hasattr(os, "sched_getaffinity"):
        return False
    busy = torch.get_num_threads() * trainer.num_devices if trainer.strategy.root_device.type == "cpu" else 1
    return len(os.sched_getaffinity(0)) > busy


def _ignore_stop_signals(_worker: int) -> None:
    """Launchers signal the whole process group. The trainer ends its workers once it has saved."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def _unchanged(batch: Any) -> Any:
    return batch
