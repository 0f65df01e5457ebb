"""What the data sets of deforming shapes share: samples for shape and pose spaces, and depth clips to fit.

A data set is a list of identities, each a canonical mesh with posed meshes in correspondence, and no two
need share a topology. Everything handed out is in normalised units, in which a canonical shape lies
inside the cube from -0.5 to 0.5.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import DataConfig, DataModule, EvalSet, fingerprint, spread_clips
from lightning_fit.datasets.deforming.store import DeformingIdentity, DeformingStore, Sampling, normalised
from lightning_fit.datasets.deforming.views import DepthClip, filmed, glimpse, sensed
from lightning_fit.formats.meshes import Mesh
from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.partial_sdf import DepthFrame

Kind = Literal["sdf", "flow", "view"]
Rows = Int[np.ndarray, " batch"]

HUMAN_SCALE = 0.4
"""The paper's normalised units per metre."""

_FLOW_OFFSETS = (0.01, 0.002)


class SdfBatch(NamedTuple):
    """Around canonical shapes: 70% near the surface, and then 30% anywhere in the cube."""

    identity: Int[Tensor, " batch"]
    points: Float[Tensor, "batch points 3"]
    distance: Float[Tensor, "batch points"]


class FlowBatch(NamedTuple):
    """Points near canonical surfaces, and where a pose takes them. It turns the shape, but leaves its centroid."""

    identity: Int[Tensor, " batch"]
    pose: Int[Tensor, " batch"]
    canonical: Float[Tensor, "batch points 3"]
    posed: Float[Tensor, "batch points 3"]


class ViewBatch(NamedTuple):
    """What a camera on the +Z side sees, centred: points = rotation @ posed + shift, with a sensor's noise."""

    identity: Int[Tensor, " batch"]
    pose: Int[Tensor, " batch"]
    points: Float[Tensor, "batch points 3"]
    rotation: Float[Tensor, "batch 3 3"]
    shift: Float[Tensor, "batch 3"]
    normals: Float[Tensor, "batch points 3"]
    canonical: Float[Tensor, "batch points 3"]
    """Where each point is on the canonical shape."""


class DepthBatch(NamedTuple):
    """One evaluation clip, and its true meshes in the frames' coordinates."""

    frames: list[DepthFrame]
    vertices: Float[Tensor, "frames vertices 3"]
    faces: Int[Tensor, "faces 3"]
    scale: float
    """Normalised units per metre."""
    sequence: Int[Tensor, " frames"]
    index: Int[Tensor, " frames"]  # type: ignore[assignment]


@dataclass
class DeformingConfig(DataConfig):
    """The keys under ``data`` that every such data set has. Each kind of batch has its own size."""

    val_samples: int | None = 30
    scale: float | None = None
    """Normalised units per metre. Unset, it is the data set's own."""
    stored_sdf_points: int = 24_000
    """Signed distances prepared for each identity."""
    stored_surface_points: int = 4096
    """Surface points prepared for each pose, at 9 bytes each."""
    fill_cavities: bool = True
    """Count enclosed space, such as a closed mouth, as solid."""
    sdf_batch: int = 8
    sdf_points: int = 1024
    flow_batch: int = 32
    flow_points: int = 256
    view_batch: int = 32
    view_points: int = 1024
    view_noise: float = 0.004
    """Each training view gets depth noise of a spread up to this, in normalised units."""
    azimuth: float = 45.0
    """An evaluation clip's camera stands up to this many degrees round from the subject's front."""
    sensor: Literal["ideal", "kinect"] = field(default="ideal", kw_only=True)
    """With ``kinect``, views have that sensor's errors, and a clip's subject has to be found in a room."""
    wall: float = field(default=0.1, kw_only=True)
    """The metres from such a clip's rearmost point to the wall behind it."""


class DeformingData(DataModule[Any]):
    """Base of these data sets. A subclass writes `training_identities` and `clips`."""

    Config = DeformingConfig
    config: DeformingConfig

    def __init__(self, config: DeformingConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        self.require_at_least(16, "stored_sdf_points", "stored_surface_points")
        self.require_at_least(1, *(f"{kind}_{key}" for kind in ("sdf", "flow", "view") for key in ("batch", "points")))
        self.require_at_least(0, "view_noise", "azimuth", "wall")
        if config.scale is not None and not 0 < config.scale < math.inf:
            raise InputError(f"data.scale is {config.scale}; it must be positive.")
        self.plan: Sequence[tuple[int, Kind]] = [(0, "sdf")]
        """From which draw on the training stream gives which kind of batch."""

    def training_identities(self) -> list[DeformingIdentity]:
        raise NotImplementedError

    def clips(self, split: str) -> list[DepthClip]:
        raise NotImplementedError

    def own_scale(self) -> float:
        return HUMAN_SCALE

    def require_at_least(self, least: int, *keys: str) -> None:
        for key in keys:
            if not least <= getattr(self.config, key) < math.inf:
                raise InputError(f"data.{key} is {getattr(self.config, key)}; it must be at least {least}.")

    @cached_property
    def scale(self) -> float:
        """Normalised units per metre."""
        return self.config.scale or self.own_scale()

    @cached_property
    def store(self) -> DeformingStore:
        config = self.config
        sampling = Sampling(self.scale, config.stored_sdf_points, config.stored_surface_points, config.fill_cavities)
        store = DeformingStore(self.training_identities(), sampling, start=self.rank / self.world_size)
        if not len(store.pose_identity):
            raise InputError(f"{self.config.root} has no posed mesh in its training split. See docs/depth.md.")
        return store

    @property
    def identities(self) -> int:
        return len(self.store.folders)

    @property
    def poses(self) -> int:
        return len(self.pose_identity)

    @property
    def pose_identity(self) -> Int[np.ndarray, " poses"]:
        return self.store.pose_identity

    def canonical(self, identity: int) -> Mesh:
        """A training identity's mesh, where its samples lie."""
        return normalised(self.training_identities()[identity].canonical(), self.scale)

    def protocol(self) -> dict[str, str]:
        view = {"scale": f"{self.scale:.4g} per m", "azimuth": f"{self.config.azimuth:g} degrees"}
        return super().protocol() | view | self._room

    def train_samples(self) -> int:
        return self.poses

    def draw(self, number: int) -> SdfBatch | FlowBatch | ViewBatch:
        kind = [kind for first, kind in self.plan if first <= number][-1]
        return self.train_batch(np.random.default_rng([self.seed, number]), kind)

    def train_batch(self, rng: np.random.Generator, kind: Kind = "sdf") -> SdfBatch | FlowBatch | ViewBatch:
        config = self.config
        if kind == "sdf":
            return self.sdf_samples(rng, _rows(rng, self.identities, config.sdf_batch), config.sdf_points)
        if kind == "flow":
            return self.flow_samples(rng, _rows(rng, self.poses, config.flow_batch), config.flow_points)
        return self.views(rng, _rows(rng, self.poses, config.view_batch), config.view_points)

    def sdf_samples(self, rng: np.random.Generator, identity: Rows, count: int) -> SdfBatch:
        rows = np.stack([self.store.distances(rng, each, count) for each in identity])
        return SdfBatch(*_tensors(identity, rows[..., :3], rows[..., 3]))

    def flow_samples(self, rng: np.random.Generator, pose: Rows, count: int) -> FlowBatch:
        """A point keeps its place on its triangle, and its offset along that triangle's normal."""
        identity = self.pose_identity[pose]
        columns = rng.integers(self.store.surface_points, size=(len(pose), count))
        offsets = (rng.uniform(-1, 1, (len(pose), 1, count)) * np.resize(_FLOW_OFFSETS, count)).astype(np.float32)
        surfaces = self.store.canonical(identity, columns), self.store.posed(pose, columns)
        return FlowBatch(*_tensors(identity, pose, *((each.points + offsets * each.normals).mT for each in surfaces)))

    def views(self, rng: np.random.Generator, pose: Rows, count: int) -> ViewBatch:
        """Visible points, in random order, from a new camera at any azimuth."""
        identity, surfaces = self.pose_identity[pose], self.store.posed(pose)
        columns, rotation, camera = glimpse(surfaces, count, rng)
        seen = (np.stack([each.take(kept, axis=1) for each, kept in zip(v, columns, strict=True)]) for v in surfaces)
        points, normals = ((rotation @ values).mT for values in seen)
        spreads = self.config.view_noise * rng.random((len(pose), 1, 1), dtype=np.float32)
        points = points + spreads * rng.standard_normal((len(pose), count, 1), np.float32) * unit(camera)[:, None]
        if self.config.sensor == "kinect":
            points, kept = sensed(points, normals, unit(camera), self.scale, rng)
            columns, normals = columns.take(kept), normals.reshape(-1, 3)[kept]
        shift = -points.mean(axis=1)
        canonical = self.store.canonical(identity, columns).points.mT
        return ViewBatch(*_tensors(identity, pose, points + shift[:, None], rotation, shift, normals, canonical))

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[DepthBatch]:
        """Samples are frames. A cap keeps whole clips, evenly spread, and cuts the last one short."""
        clips = self.clips(split)
        lengths = np.array([clip.frames for clip in clips])
        firsts, samples = np.cumsum(lengths) - lengths, int(min(lengths.sum(), max_samples or math.inf))
        chosen, kept = spread_clips(lengths, samples)
        chunks = [(int(n), int(firsts[n]), int(frames)) for n, frames in zip(chosen, kept, strict=True) if frames]
        names = [clips[number].name for number in chosen]
        digest = fingerprint(names, kept, *self.variant(), *self._room.values())
        return EvalSet(chunks, partial(self._eval_batch, clips), samples, digest)

    def variant(self) -> tuple[object, ...]:
        """What, besides the clips' names and lengths, decides the evaluation's samples."""
        return ()

    @property
    def _room(self) -> dict[str, str]:
        config = self.config
        return {} if config.sensor == "ideal" else {"sensor": config.sensor, "wall": f"{config.wall:g} m"}

    def _eval_batch(self, clips: list[DepthClip], chunk: tuple[int, int, int]) -> DepthBatch:
        number, first, count = chunk
        frames, truth = filmed(clips[number], self.scale, self.config.azimuth, self.config.wall if self._room else None)
        vertices, faces, sequence = _tensors(truth.vertices[:count], truth.faces, np.full(count, number))
        return DepthBatch(
            list(islice(frames, count)), vertices, faces, self.scale, sequence, first + torch.arange(count)
        )


def _rows(rng: np.random.Generator, available: int, count: int) -> Rows:
    return rng.choice(available, count, replace=count > available)


def _tensors(*arrays: np.ndarray) -> list[Tensor]:
    return [torch.from_numpy(np.ascontiguousarray(array)) for array in arrays]
