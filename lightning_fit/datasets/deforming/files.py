"""Deforming shapes from disk: a folder with canonical and posed meshes for each identity, or DeformingThings4D."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Literal

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.deforming.base import HUMAN_SCALE, DeformingConfig, DeformingData
from lightning_fit.datasets.deforming.store import DeformingIdentity, normalised
from lightning_fit.datasets.deforming.views import DepthClip
from lightning_fit.datasets.meshes.sources import Collection, MeshSubject, Sample, Splits, StoredMesh, find_people
from lightning_fit.datasets.motion.store import file_stamps
from lightning_fit.formats.anime import Anime
from lightning_fit.formats.meshes import MESH_SUFFIXES, Mesh, read_mesh
from lightning_fit.geometry.conventions import y_up_from
from lightning_fit.geometry.mesh import Vertices, in_template_order

_REACH = 0.45
"""How far from the origin the largest canonical shape is scaled to reach."""
_LARGEST_METRES = 20.0


@dataclass
class DeformingFolderConfig(DeformingConfig):
    stride: int = 1
    """Train on every n-th mesh of each identity. Evaluation takes them all."""
    unit: float = 1.0
    """Metres to the files' unit."""
    up: Literal["y", "z"] = "y"
    test_subjects: list[str] | None = None
    """Unset, they are the data set's usual ones, or the last fifth."""


class DeformingFolderData(DeformingData):
    """One sub-folder an identity, holding `canonical.obj` or `.ply`. The meshes of each folder below it are a clip."""

    Config = DeformingFolderConfig
    config: DeformingFolderConfig

    def __init__(self, config: DeformingFolderConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        self.require_at_least(1, "stride")
        if not 0 < config.unit < np.inf:
            raise InputError(f"data.unit is {config.unit}; it must be positive, such as 0.001 for millimetres.")

    @property
    def root(self) -> Path:
        if self.config.root is None or not Path(self.config.root).expanduser().is_dir():
            given = "" if self.config.root is None else f", and {self.config.root} is not one"
            raise MissingDataError(f"data={self.config.name} needs a folder{given}. Set data.root; see docs/depth.md.")
        return Path(self.config.root).expanduser()

    @cached_property
    def collection(self) -> Collection:
        return find_people(self.root)

    def samples(self, split: str) -> list[Sample]:
        return Splits(self.collection, self.config.test_subjects, str(self.root)).samples(split)

    def canonical_mesh(self, person: MeshSubject) -> Mesh:
        """In metres, with Y up. D-FAUST has no rest poses, and an evaluation needs only the first frame's surface."""
        if person.neutral is None and self.collection.layout == "dfaust":
            person = person._replace(neutral=person.meshes[0])
        if person.neutral is None:
            raise InputError(f"{self.root / person.name} has no canonical.obj or canonical.ply. Add its rest pose.")
        vertices, faces = person.neutral.read()
        if not len(faces) or not 0 <= faces.min() <= faces.max() < len(vertices):
            raise InputError(f"{person.neutral.path} has no triangles, or wrong ones. A canonical mesh is a surface.")
        return Mesh(self._converted(vertices, person.neutral), faces)

    def posed_vertices(self, mesh: StoredMesh, canonical: Mesh) -> Vertices | None:
        """A subclass may give None for a frame that is to be left out."""
        stored, count = mesh.read(), len(canonical.vertices)
        bare = not len(stored.faces) and len(stored.vertices) == count
        vertices = stored.vertices if bare else in_template_order(*stored, canonical.faces, count)
        if vertices is None:
            raise InputError(
                f"{mesh.path} ({len(stored.vertices):,} vertices) does not have the connectivity of its canonical "
                f"mesh ({count:,} vertices). The meshes of one identity must be in correspondence."
            )
        return self._converted(vertices, mesh)

    def own_scale(self) -> float:
        if self.collection.layout == "dfaust":
            return HUMAN_SCALE
        reach = max(np.abs(normalised(self.canonical_mesh(each), 1).vertices).max() for each in self.collection.people)
        return float(f"{_REACH / max(reach, 1e-9):.3g}")

    def training_identities(self) -> list[DeformingIdentity]:
        if self.collection.layout == "dfaust":
            raise InputError(f"{self.root} is D-FAUST, which has no rest poses to train on. Use it with 'eval'.")
        groups: dict[int, list[StoredMesh]] = {}
        for number, mesh in self.samples("train"):
            groups.setdefault(number, []).append(mesh)
        kept = [(self.collection.people[n], meshes[:: self.config.stride]) for n, meshes in groups.items()]
        return [
            DeformingIdentity(
                each.name,
                self.key(each, meshes),
                partial(self.canonical_mesh, each),
                partial(self._posed, each, meshes),
            )
            for each, meshes in kept
        ]

    def clips(self, split: str) -> list[DepthClip]:
        groups: dict[tuple[int, str], list[StoredMesh]] = {}
        for number, mesh in self.samples(split):
            groups.setdefault((number, self.sequence_of(mesh)), []).append(mesh)
        clips = []
        for (number, sequence), meshes in groups.items():
            person = self.collection.people[number]
            reads = partial(self.canonical_mesh, person), partial(self._stacked, person, meshes)
            clips.append(DepthClip(f"{person.name}/{sequence}", self.key(person, meshes), len(meshes), *reads))
        return clips

    def sequence_of(self, mesh: StoredMesh) -> str:
        return mesh.name.rpartition("_" if self.collection.layout == "dfaust" else "/")[0]

    def key(self, person: MeshSubject, meshes: Sequence[StoredMesh]) -> tuple[object, ...]:
        paths = dict.fromkeys(mesh.path for mesh in (person.neutral, *meshes) if mesh)
        return self.config.unit, self.config.up, [mesh.name for mesh in meshes], file_stamps(paths)

    def _posed(self, person: MeshSubject, meshes: Sequence[StoredMesh]) -> Iterator[Vertices | None]:
        canonical = self.canonical_mesh(person)
        return (self.posed_vertices(mesh, canonical) for mesh in meshes)

    def _stacked(self, person: MeshSubject, meshes: Sequence[StoredMesh]) -> Float[np.ndarray, "frames vertices 3"]:
        return np.stack([vertices for vertices in self._posed(person, meshes) if vertices is not None])

    def _converted(self, vertices: Vertices, mesh: StoredMesh) -> Vertices:
        if not np.isfinite(vertices).all():
            raise InputError(f"{mesh.path} has NaN or infinite vertices in {mesh.name}. Remove or repair it.")
        if (size := np.ptp(vertices, axis=0).max() * self.config.unit) > _LARGEST_METRES:
            raise InputError(f"{mesh.path} would be {size:,.0f} m across. Set data.unit: 0.001 for millimetres.")
        return vertices @ (self.config.unit * y_up_from(self.config.up).T).astype(np.float32)


@dataclass
class Deforming4DConfig(DeformingFolderConfig):
    up: Literal["y", "z"] = "z"
    subset: Literal["humanoids", "animals"] = "humanoids"


class Deforming4DData(DeformingFolderData):
    """DeformingThings4D. A character's name is what its animations' names have before the first underscore.

    The download has no rest poses. A character's is `canonical/<name>.obj` or `.ply` if the user adds
    one, and otherwise the first frame of its first animation.
    """

    Config = Deforming4DConfig
    config: Deforming4DConfig
    generated = True

    @cached_property
    def collection(self) -> Collection:
        subset = self.config.subset
        folder = next(
            (each for each in (self.root / subset, *self.root.glob(f"*/{subset}")) if each.is_dir()), self.root
        )
        paths = sorted((path for path in folder.glob("*/*.anime") if not path.name.startswith(".")), key=natural_key)
        if not paths:
            raise MissingDataError(f"{self.root} has no {subset}/NAME/NAME.anime. Give DeformingThings4D, unpacked.")
        given = {path.stem: path for path in self.root.glob("canonical/*") if path.suffix.lower() in MESH_SUFFIXES}
        people: dict[tuple[str, int, int], MeshSubject] = {}
        for anime in map(Anime.open, paths):
            name, path = anime.path.stem.partition("_")[0], anime.path
            meshes = [StoredMesh(f"{path.stem}/{n}", path, partial(anime.read, n)) for n in range(anime.frames)]
            rest = StoredMesh(name, given[name], partial(read_mesh, given[name])) if name in given else meshes[0]
            person = MeshSubject(f"{name} ({anime.vertices})", name, [], rest)
            people.setdefault((name, anime.vertices, anime.triangles), person).meshes.extend(meshes)
        if unposed := {person.subject for person in people.values()} - set(given):
            message = (
                f"{len(unposed)} characters, such as {min(unposed)}, have no mesh in {self.root / 'canonical'}, so the "
                "first frame of each stands in. A model learns better from one common rest pose."
            )
            warnings.warn(message, InputWarning, stacklevel=2)
        return Collection("deforming4d", list(people.values()))
