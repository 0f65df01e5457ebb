"""Registered meshes from disk, split by person.

Meshes in the body's connectivity use its template and anatomical parts. Any others bring their own:
the first training person's neutral mesh, cut into parts by how the training meshes move. A person
without a neutral mesh gets one by ARAP, from the mesh of theirs that is nearest to the template.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from jaxtyping import Int

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.parts import body_template
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import EvalSet, MissingDataError, fingerprint, spread
from lightning_fit.datasets.meshes.base import MeshBatch, MeshConfig, MeshData, TrainingMeshes, eval_chunks
from lightning_fit.datasets.meshes.sources import Collection, Sample, Splits, StoredMesh, find_people
from lightning_fit.datasets.motion.store import file_stamps
from lightning_fit.geometry.mesh import Faces, Vertices, in_template_order, welded
from lightning_fit.geometry.mesh_arap import nearest_neutral_pose
from lightning_fit.geometry.mesh_template import Template, template_from_examples

_EXAMPLES = 32
_LARGEST_METRES = 20.0


@dataclass
class MeshFolderConfig(MeshConfig):
    stride: int = 1
    """Use every n-th mesh of each sequence."""
    scale: float = 1.0
    """Metres to the files' unit."""
    test_subjects: list[str] | None = None
    """Unset, they are the data set's usual ones, or the last fifth. The last tenth of the rest validate."""


class MeshFolderData(MeshData):
    Config = MeshFolderConfig
    config: MeshFolderConfig

    def __init__(self, config: MeshFolderConfig, body: BodyModel, seed: int = 0) -> None:
        super().__init__(config, body, seed)
        if config.stride < 1 or not 0 < config.scale < math.inf:
            raise InputError("data.stride must be at least 1, and data.scale positive.")
        self._neutrals: dict[int, Vertices] = {}

    @cached_property
    def collection(self) -> Collection:
        if self.config.root is None:
            raise MissingDataError("data=meshes needs a folder. Set data.root.")
        return find_people(self.config.root, self.config.stride)

    @cached_property
    def template(self) -> Template:
        samples = self._splits.samples("train", required=False) or self._splits.samples("all")
        first = self.collection.people[samples[0].person].neutral or samples[0].mesh
        vertices, faces = first.read()
        if not len(faces) or not 0 <= faces.min() <= faces.max() < len(vertices):
            raise InputError(
                f"{first.path} has no triangles, or wrong ones. Use 'lightning-fit acap build' for clouds."
            )
        if in_template_order(vertices, faces, self.body.data.faces, self.body.num_vertices) is not None:
            return body_template(self.body)
        stored = [first, *(samples[row].mesh for row in spread(len(samples), _EXAMPLES))]
        faces, count = welded(np.hstack([self._read(mesh, faces, len(vertices)) for mesh in stored]), faces)
        reference, *examples = (self._read(mesh, faces, count) for mesh in stored)
        return template_from_examples(reference, faces, torch.tensor(np.stack(examples)))

    def protocol(self) -> dict[str, str]:
        held_out = "people" if self._splits.by_subject else "meshes"
        return {**super().protocol(), "layout": self.collection.layout, "held out": held_out}

    def training_key(self) -> tuple[object, ...]:
        samples = self._splits.samples("train")
        neutrals = [person.neutral.path for person in self.collection.people if person.neutral]
        paths = dict.fromkeys([*neutrals, *(sample.mesh.path for sample in samples)])
        return self.config.scale, self._names(samples), file_stamps(paths)

    def training_meshes(self) -> TrainingMeshes:
        samples = self._splits.samples("train")
        people, owners = np.unique([sample.person for sample in samples], return_inverse=True)

        def meshes() -> Iterator[Vertices]:
            yield from map(self._neutral, people)
            yield from (self._vertices(sample.mesh) for sample in samples)

        return TrainingMeshes(len(people), owners, meshes())

    def eval_set(self, split: str, max_samples: int | None) -> EvalSet[MeshBatch]:
        samples = self._splits.samples(split)
        rows = spread(len(samples), max_samples)
        names = self._names([samples[row] for row in rows])
        return EvalSet(eval_chunks(rows), partial(self._eval_batch, samples), len(rows), fingerprint(names))

    def _eval_batch(self, samples: list[Sample], rows: Int[np.ndarray, " batch"]) -> MeshBatch:
        people = [samples[row].person for row in rows]
        for person in set(people) - set(self._neutrals):
            self._neutrals[person] = self._neutral(person)
        vertices = torch.tensor(np.stack([self._vertices(samples[row].mesh) for row in rows]))
        neutral = torch.tensor(np.stack([self._neutrals[person] for person in people]))
        return MeshBatch(vertices, neutral, None, torch.tensor(people), torch.tensor(rows))

    @cached_property
    def _splits(self) -> Splits:
        return Splits(self.collection, self.config.test_subjects, str(self.config.root))

    def _names(self, samples: list[Sample]) -> list[str]:
        return [f"{self.collection.people[person].name}/{mesh.name}" for person, mesh in samples]

    def _neutral(self, number: int) -> Vertices:
        person = self.collection.people[number]
        if person.neutral is not None:
            return self._vertices(person.neutral)
        candidates = (person.meshes[row] for row in spread(len(person.meshes), 4 * _EXAMPLES))
        return nearest_neutral_pose(map(self._vertices, candidates), self.template)

    def _vertices(self, mesh: StoredMesh) -> Vertices:
        return self._read(mesh, self.template.faces, len(self.template.vertices))

    def _read(self, mesh: StoredMesh, faces: Faces, count: int) -> Vertices:
        stored = mesh.read()
        if not np.isfinite(stored.vertices).all():
            raise InputError(f"{mesh.path} has NaN or infinite vertices in {mesh.name}. Remove or repair it.")
        vertices = in_template_order(*stored, faces, count)
        if vertices is None:
            raise InputError(
                f"{mesh.path} ({len(stored.vertices):,} vertices) does not have the connectivity of the first mesh "
                f"({count:,} vertices). Convert the folder with 'lightning-fit acap build'."
            )
        if (size := np.ptp(vertices, axis=0).max() * self.config.scale) > _LARGEST_METRES:
            raise InputError(f"{mesh.path} would be {size:,.0f} m across. Set data.scale: 0.001 for millimetres.")
        return vertices * np.float32(self.config.scale)
