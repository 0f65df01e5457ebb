"""Training samples of deforming shapes, prepared once for each identity and then read from disk.

An identity's cache entry holds signed distances around its canonical mesh, and one fixed set of
surface points, with normals, in the canonical pose and in every other. Each entry stands alone, so
an interrupted preparation goes on where it stopped, and threads and ranks share the work.
"""

import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from tqdm import tqdm

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.datasets.base import cached, fingerprint
from lightning_fit.formats.meshes import Mesh
from lightning_fit.geometry.mesh import Vertices
from lightning_fit.geometry.solids import SurfaceSamples, centroid, outward, signed_distances

_VERSION = 1
_STORED_NEAR, _DRAWN_NEAR = 0.75, 0.7
_BAND = 0.05
_SPREADS = (0.002, 0.006, 0.02)
"""Near-surface samples scatter by one of these, and never beyond the band."""
_EXTENT = 2.0
"""Surface points are stored as 16-bit integers, which span this far each way."""
_POINT_STEP, _NORMAL_STEP = np.float32(_EXTENT / 32767), np.float32(1 / 127)


class DeformingIdentity(NamedTuple):
    """One deforming shape, not yet read, in metres."""

    name: str
    key: tuple[object, ...]
    """Whatever changes when its meshes do."""
    canonical: Callable[[], Mesh]
    posed: Callable[[], Iterable[Vertices | None]]
    """The canonical vertices in each pose; None for a damaged frame."""


class Sampling(NamedTuple):
    """How every identity is prepared: see `DeformingConfig`."""

    scale: float
    sdf_points: int
    surface_points: int
    fill_cavities: bool


class Surfaces(NamedTuple):
    """Stored surface points. Coordinates come first, so that arithmetic runs along the points."""

    points: Float[np.ndarray, "batch 3 points"]
    normals: Float[np.ndarray, "batch 3 points"]


class DeformingStore:
    """The prepared identities of a training split. It holds no open file, so it pickles and has no limit on size."""

    def __init__(self, identities: Sequence[DeformingIdentity], sampling: Sampling, start: float = 0.0) -> None:
        """Preparation begins at the share `start` of the list, so that ranks do not wait for each other."""
        self.sdf_points, self.surface_points = sampling.sdf_points, sampling.surface_points
        first = int(start * len(identities))
        prepare = partial(_entry, sampling=sampling)
        pool = ThreadPoolExecutor(torch.get_num_threads())
        try:
            work = pool.map(prepare, [*identities[first:], *identities[:first]])
            done = list(tqdm(work, "Preparing identities, once", len(identities), leave=False, disable=None, delay=1))
        finally:
            pool.shutdown(cancel_futures=True)
        self.folders = [*done[len(done) - first :], *done[: len(done) - first]]

        poses, damaged = np.array([_counts(folder) for folder in self.folders]).T
        self.pose_identity: Int[np.ndarray, " poses"] = np.repeat(np.arange(len(poses)), poses)
        self._first_pose = np.cumsum(poses) - poses
        if damaged.any():
            message = f"{damaged.sum()} damaged frames are left out, the first in {identities[damaged.argmax()].name}."
            warnings.warn(message, InputWarning, stacklevel=2)

    def distances(self, rng: np.random.Generator, identity: int, count: int) -> Float[np.ndarray, "count 4"]:
        """Points with their signed distance: those near the surface, and then uniform ones."""
        rows = self._read(identity, "sdf", np.dtype((np.float16, 4)), 0, self.sdf_points, mapped=True)
        stored, near = _near_count(self.sdf_points), round(_DRAWN_NEAR * count)
        chosen = np.r_[rng.integers(stored, size=near), rng.integers(stored, len(rows), count - near)]
        return rows.take(chosen, axis=0).astype(np.float32)

    def canonical(
        self, identities: Int[np.ndarray, " batch"], columns: Int[np.ndarray, "batch points"] | None = None
    ) -> Surfaces:
        return self._surfaces(identities, np.zeros_like(identities), columns)

    def posed(
        self, poses: Int[np.ndarray, " batch"], columns: Int[np.ndarray, "batch points"] | None = None
    ) -> Surfaces:
        """Each pose keeps its rotation, and has its centroid at the origin."""
        identities = self.pose_identity[poses]
        return self._surfaces(identities, poses - self._first_pose[identities] + 1, columns)

    def _surfaces(self, identities: np.ndarray, rows: np.ndarray, columns: np.ndarray | None) -> Surfaces:
        layout = _layout(self.surface_points)
        records = [
            self._read(owner, "surfaces", layout, row, 1)[0] for owner, row in zip(identities, rows, strict=True)
        ]

        def field(name: str) -> np.ndarray:
            if columns is None:
                return np.stack([record[name] for record in records])
            return np.stack([record[name].take(kept, axis=1) for record, kept in zip(records, columns, strict=True)])

        return Surfaces(field("points") * _POINT_STEP, field("normals") * _NORMAL_STEP)

    def _read(
        self, identity: int, name: str, row: np.dtype, first: int, count: int, mapped: bool = False
    ) -> np.ndarray:
        path = self.folders[identity] / f"{name}.bin"
        try:
            if mapped:
                return np.asarray(np.memmap(path, row, "r", first * row.itemsize, count))
            return np.fromfile(path, row, count, offset=first * row.itemsize).reshape(count)
        except (OSError, ValueError) as error:
            raise _damaged(path.parent, error) from None


def normalised(mesh: Mesh, scale: float) -> Mesh:
    """A canonical mesh with its centroid at the origin, in normalised units, and facing outwards."""
    vertices = (mesh.vertices - centroid(*mesh)) * scale
    return Mesh(vertices.astype(np.float32), outward(vertices, mesh.faces))


def _near_count(sdf_points: int) -> int:
    return int(_STORED_NEAR * sdf_points)


def _layout(points: int) -> np.dtype:
    return np.dtype([("points", np.int16, (3, points)), ("normals", np.int8, (3, points))])


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"The cache {folder} is damaged ({error}). Delete it, and it is built again.")


def _counts(folder: Path) -> tuple[int, int]:
    try:
        counts = json.loads((folder / "counts.json").read_text())
        return counts["poses"], counts["damaged"]
    except (OSError, ValueError, KeyError) as error:
        raise _damaged(folder, error) from None


def _entry(identity: DeformingIdentity, sampling: Sampling) -> Path:
    settings = round(sampling.scale, 6), sampling.sdf_points, sampling.surface_points
    key = fingerprint(_VERSION, identity.name, *identity.key, *settings) + "-filled" * sampling.fill_cavities
    return cached(f"deforming/{key}", partial(_write, identity, sampling))


def _write(identity: DeformingIdentity, sampling: Sampling, folder: Path) -> None:
    scale, sdf_points, surface_points, fill_cavities = sampling
    rng = np.random.default_rng(list(identity.name.encode(errors="replace")))
    vertices, faces = normalised(identity.canonical(), scale)
    if not 0.01 < (reach := np.abs(vertices).max()) <= 0.55:
        raise InputError(
            f"{identity.name} reaches {reach / scale:.3g} m from its centre, which is {reach:.3g} in normalised units, "
            "and should nearly fill the unit cube. Check the files' unit, or set data.scale."
        )
    near = SurfaceSamples.draw(vertices, faces, _near_count(sdf_points), rng).points(vertices)
    offsets = rng.standard_normal(near.shape) * rng.choice(_SPREADS, (len(near), 1))
    offsets *= _BAND / np.linalg.norm(offsets, axis=1, keepdims=True).clip(min=_BAND)
    points = np.vstack([near + offsets, rng.uniform(-0.5, 0.5, (sdf_points - len(near), 3))]).astype(np.float16)
    distances, exposed = signed_distances(points.astype(np.float32), vertices, faces, fill_cavities)
    folder.mkdir()
    np.c_[points, distances].astype(np.float16).tofile(folder / "sdf.bin")

    samples = SurfaceSamples.draw(vertices, faces[exposed], surface_points, rng)
    middle, counts = samples.points(vertices).mean(axis=0), {"poses": 0, "damaged": 0}
    with (folder / "surfaces.bin").open("wb") as file:
        file.write(_record(samples.points(vertices), samples.normals(vertices), identity))
        for posed in identity.posed():
            counts["damaged" if posed is None else "poses"] += 1
            if posed is not None:
                on_surface = samples.points(posed) * scale
                file.write(_record(on_surface - on_surface.mean(axis=0) + middle, samples.normals(posed), identity))
    (folder / "counts.json").write_text(json.dumps(counts))


def _record(points: Vertices, normals: Vertices, identity: DeformingIdentity) -> bytes:
    if not np.abs(points).max() < _EXTENT:
        raise InputError(
            f"A pose of {identity.name} is many times larger than its canonical mesh. Give both in one unit."
        )
    record = np.empty((), _layout(len(points)))
    record["points"], record["normals"] = np.rint(points.T / _POINT_STEP), np.rint(normals.T / _NORMAL_STEP)
    return record.tobytes()
