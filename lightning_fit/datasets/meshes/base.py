"""What the mesh data sets share: posed meshes paired with their person's neutral mesh.

Training reads ACAP features that are extracted once and memory-mapped in half precision, so memory
does not grow with the data set. Evaluation reads plain vertices.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.datasets.base import DataConfig, DataModule, cached, fingerprint
from lightning_fit.geometry.mesh import Vertices
from lightning_fit.geometry.mesh_template import PARTS, Template

EVAL_BATCH = 32
_CACHE_VERSION = 1
_VERTICES_AT_ONCE = 20_000


class FeatureBatch(NamedTuple):
    """Training samples, the first half neutral and the rest posed. Fine features are in half precision."""

    features: Float[Tensor, "batch vertices 9"]
    coarse: Float[Tensor, "batch parts 9"]
    neutral_features: Float[Tensor, "batch vertices 9"]
    neutral_coarse: Float[Tensor, "batch parts 9"]


class MeshBatch(NamedTuple):
    """Evaluation samples."""

    vertices: Float[Tensor, "batch vertices 3"]
    neutral: Float[Tensor, "batch vertices 3"]
    transferred: Float[Tensor, "batch vertices 3"] | None
    """Each person in the pose of the sample before theirs, where that is known."""
    sequence: Int[Tensor, " batch"]
    index: Int[Tensor, " batch"]  # type: ignore[assignment]


class TrainingMeshes(NamedTuple):
    """A training split as a stream: one neutral mesh for each identity, then the posed meshes."""

    identities: int
    owners: Int[np.ndarray, " posed"]
    meshes: Iterator[Vertices]


@dataclass
class MeshConfig(DataConfig):
    batch_size: int = 24
    val_samples: int | None = 32


class FeatureStore:
    """A folder of extracted features. Rows are ordered as in `TrainingMeshes`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.fine, self.coarse = (np.load(folder / f"{name}.npy", mmap_mode="r") for name in ("fine", "coarse"))
        self.neutral_of = np.load(folder / "neutral_of.npy")
        self.identities = int((self.neutral_of == np.arange(len(self))).sum())

    def __len__(self) -> int:
        return len(self.neutral_of)

    def __reduce__(self) -> tuple[Any, ...]:
        return FeatureStore, (self.folder,)  # a worker maps the files again, and is not sent their contents

    def limits(self, name: str) -> Float[Tensor, "2 points 9"]:
        """The least and the greatest value of each dimension of the "fine" or "coarse" feature."""
        return torch.from_numpy(np.load(self.folder / f"{name}_limits.npy"))

    def sample(self, count: int, rng: np.random.Generator) -> FeatureBatch:
        half = count // 2
        first_posed = self.identities if len(self) > self.identities else 0
        return self.rows(
            np.r_[rng.integers(self.identities, size=half), rng.integers(first_posed, len(self), count - half)]
        )

    def rows(self, rows: Int[np.ndarray, " batch"]) -> FeatureBatch:
        arrays = (values[chosen] for chosen in (rows, self.neutral_of[rows]) for values in (self.fine, self.coarse))
        return FeatureBatch(*map(torch.from_numpy, arrays))

    @staticmethod
    def write(folder: Path, template: Template, source: TrainingMeshes) -> None:
        folder.mkdir()
        neutral_of = np.r_[np.arange(source.identities), source.owners].astype(np.int64)
        np.save(folder / "neutral_of.npy", neutral_of)
        layouts = {"fine": (np.float16, len(template.vertices)), "coarse": (np.float32, PARTS)}
        arrays, limits = {}, {}
        for name, (dtype, points) in layouts.items():
            arrays[name] = np.lib.format.open_memmap(folder / f"{name}.npy", "w+", dtype, (len(neutral_of), points, 9))
            limits[name] = torch.tensor([torch.inf, -torch.inf])[:, None, None].repeat(1, points, 9)
        done = 0
        while meshes := list(islice(source.meshes, max(_VERTICES_AT_ONCE // len(template.vertices), 1))):
            for name, values in zip(layouts, template.features(torch.tensor(np.stack(meshes)).float()), strict=True):
                torch.from_numpy(arrays[name][done : done + len(meshes)]).copy_(values)
                low, high = limits[name]
                limits[name] = torch.stack([low.minimum(values.amin(dim=0)), high.maximum(values.amax(dim=0))])
            done += len(meshes)
        for name, array in arrays.items():
            array.flush()
            np.save(folder / f"{name}_limits.npy", limits[name].numpy())


class MeshData(DataModule[Any]):
    """Base of the mesh data sets. A subclass gives `template`, `training_meshes`, `training_key` and `eval_set`."""

    Config = MeshConfig

    @cached_property
    def template(self) -> Template:
        raise NotImplementedError

    def training_meshes(self) -> TrainingMeshes:
        raise NotImplementedError

    def training_key(self) -> tuple[object, ...]:
        """Whatever changes when the training meshes do."""
        raise NotImplementedError

    @cached_property
    def store(self) -> FeatureStore:
        template = self.template
        key = fingerprint(
            _CACHE_VERSION, template.vertices.round(4), template.faces, template.parts, *self.training_key()
        )
        folder = cached(f"acap/{key}", lambda path: FeatureStore.write(path, template, self.training_meshes()))
        return FeatureStore(folder)

    def train_samples(self) -> int:
        return len(self.store)

    def train_batch(self, rng: np.random.Generator) -> FeatureBatch:
        return self.store.sample(self.config.batch_size, rng)


def eval_chunks(samples: Int[np.ndarray, " samples"]) -> list[Int[np.ndarray, " batch"]]:
    """Batches in a fixed shuffled order, so that neighbours in a batch are not neighbours in time."""
    shuffled = np.random.default_rng(0).permutation(samples)
    return np.array_split(shuffled, max(-(-len(samples) // EVAL_BATCH), 1))
