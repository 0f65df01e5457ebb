"""CAPE as downloaded, with the identities and test sequences of Neural Parametric Models.

An identity is a subject in one outfit. Two subjects are held out: four of their sequences are the
test split, and their others validate.
"""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby

import numpy as np
import torch

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.pickles import load_npz
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.deforming.base import HUMAN_SCALE
from lightning_fit.datasets.deforming.bodies import AmassMeshConfig, AmassMeshData, open_hips
from lightning_fit.datasets.deforming.files import (
    Deforming4DConfig,
    Deforming4DData,
    DeformingFolderConfig,
    DeformingFolderData,
)
from lightning_fit.datasets.deforming.store import DeformingIdentity
from lightning_fit.datasets.meshes.sources import Collection, MeshSubject, Sample, StoredMesh, cape_frame, find_people
from lightning_fit.datasets.motion.store import body_stamp
from lightning_fit.formats.meshes import Mesh
from lightning_fit.geometry.mesh import Vertices
from lightning_fit.geometry.rotations import from_rotvec

TEST_SEQUENCES = (
    "00032/shortlong_hips",
    "00032/shortshort_shoulders_mill",
    "03223/shortlong_shoulders_mill",
    "03223/shortshort_tilt_twist_left",
)

_OPEN_HIPS = 0.5
_FRAME_NUMBER = re.compile(r"\.([0-9]{1,9})$")


@dataclass
class CapeConfig(DeformingFolderConfig):
    stride: int = 6
    azimuth: float = 0.0
    deforming4d: str | None = None
    """A download of DeformingThings4D, whose training humanoids join the training split, as in the paper."""
    amass: str | None = None
    """The same for AMASS, with recorded shapes when the body is not the open one."""
    gendered: dict[str, str] = field(default_factory=dict)
    """For those shapes: the model file of each gender other than the body's."""


class CapeData(DeformingFolderData):
    """Canonical shapes have their hips opened if the `body` is SMPL or SMPL+H, whose skinning weights fit them."""

    Config = CapeConfig
    config: CapeConfig

    @cached_property
    def collection(self) -> Collection:
        found = find_people(self.root)
        if found.layout != "cape":
            raise MissingDataError(f"{self.root} has no sequences/SUBJECT/SEQUENCE/*.npz. Give CAPE's cape_release.")
        if missing := sum(_missing_numbers(person.meshes) for person in found.people):
            message = f"{self.root}: {missing} frames are absent or damaged within their sequences, and are skipped."
            warnings.warn(message, InputWarning, stacklevel=2)
        return found

    def own_scale(self) -> float:
        return HUMAN_SCALE

    def samples(self, split: str) -> list[Sample]:
        samples = super().samples(split) if self.config.test_subjects else self._papers_samples(split)
        return samples if split == "train" else self._readable(samples)

    def sequence_of(self, mesh: StoredMesh) -> str:
        return mesh.path.parent.name

    def key(self, person: MeshSubject, meshes: Sequence[StoredMesh]) -> tuple[object, ...]:
        return *super().key(person, meshes), body_stamp(self.body), "without translation"

    def canonical_mesh(self, person: MeshSubject) -> Mesh:
        """The unposed clothed mesh of the first frame that can be read."""
        for mesh in person.meshes:
            try:
                vertices, faces = cape_frame(mesh.path, "v_cano", mesh.read().faces)
            except InputError:
                continue
            if np.isfinite(vertices).all() and faces.max() < len(vertices):
                return Mesh(
                    self._with_open_hips(vertices) if len(vertices) == self.body.num_vertices else vertices, faces
                )
        raise InputError(f"No frame of {person.name} in {self.root} can be read. Download that subject again.")

    def posed_vertices(self, mesh: StoredMesh, canonical: Mesh) -> Vertices | None:
        """Without the frame's translation, as the paper's authors prepare it."""
        try:
            vertices, shift = super().posed_vertices(mesh, canonical), load_npz(mesh.path, ["transl"]).get("transl")
        except InputError:
            return None
        if vertices is None or shift is None:
            return vertices
        sound = shift.size == 3 and np.isfinite(shift).all()
        return vertices - self._converted(shift.reshape(1, 3).astype(np.float32), mesh) if sound else None

    def protocol(self) -> dict[str, str]:
        return super().protocol() | {"translation": "removed"}

    def training_identities(self) -> list[DeformingIdentity]:
        config, identities = self.config, super().training_identities()
        if config.deforming4d:
            characters = Deforming4DConfig("deforming4d", config.deforming4d, stride=max(config.stride // 2, 1))
            identities += Deforming4DData(characters, self.body).training_identities()
        if config.amass:
            subjects = AmassMeshConfig("amass-meshes", config.amass, gendered=config.gendered)
            subjects.shapes = "random" if self.body.data.family == "open" else "recorded"
            identities += AmassMeshData(subjects, self.body).training_identities()
        return identities

    def _papers_samples(self, split: str) -> list[Sample]:
        held_out, samples = self.collection.test_subjects, []
        for number, person in enumerate(self.collection.people):
            for mesh in person.meshes:
                tested = f"{person.subject}/{self.sequence_of(mesh)}" in TEST_SEQUENCES
                if split in ("all", "test" if tested else "val" if person.subject in held_out else "train"):
                    samples.append(Sample(number, mesh))
        if not samples:
            raise InputError(
                f"{self.root} has nothing in CAPE's {split} split, whose held-out subjects are {', '.join(held_out)}. "
                "Download more subjects, set data.test_subjects, or evaluate with data.split=all."
            )
        return samples

    def _readable(self, samples: list[Sample]) -> list[Sample]:
        """An evaluation must know its frames before it starts, so it reads each of them."""
        canonical = {n: self.canonical_mesh(self.collection.people[n]) for n in {sample.person for sample in samples}}
        sound = [each for each in samples if self.posed_vertices(each.mesh, canonical[each.person]) is not None]
        if damaged := len(samples) - len(sound):
            warnings.warn(f"{damaged} damaged frames of CAPE are not evaluated.", InputWarning, stacklevel=2)
        return sound

    def _with_open_hips(self, vertices: Vertices) -> Vertices:
        """The body's own skinning, about the joints that its regressor finds in the clothed mesh."""
        data, like = self.body.data, self.body.joint_template
        joints = torch.tensor(data.joint_regressor @ vertices).to(like)
        rotations = from_rotvec(torch.tensor(open_hips(len(joints), _OPEN_HIPS)[0]).to(like))
        turns, places = (each.numpy(force=True) for each in self.body.tree(rotations, self.body.tree.bones(joints)))
        moved = (vertices - joints.numpy(force=True)[:, None]) @ turns.mT + places[:, None]
        return np.einsum("vj,jvi->vi", data.weights, moved).astype(np.float32)


def _missing_numbers(meshes: Sequence[StoredMesh]) -> int:
    missing = 0
    for _, sequence in groupby(meshes, key=lambda mesh: mesh.path.parent):
        numbers = {int(found[1]) for mesh in sequence if (found := _FRAME_NUMBER.search(mesh.name))}
        missing += max(numbers, default=0) - min(numbers, default=1) + 1 - len(numbers)
    return missing
