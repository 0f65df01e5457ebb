"""Who is in a folder of registered meshes: CAPE, D-FAUST and FAUST as downloaded, or any folder of meshes."""

import math
import warnings
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_fit.common.errors import InputError, InputWarning, require
from lightning_fit.common.files import natural_key
from lightning_fit.common.pickles import load_npy, load_npz
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.formats.meshes import MESH_SUFFIXES, Mesh, read_mesh
from lightning_fit.geometry.mesh import Faces

NEUTRAL = "neutral"
"""The stem of the file that holds a person's neutral mesh; "canonical" does as well."""

_CAPE_TEST = ("00032", "03223")
_DFAUST_TEST = ("50007", "50009", "50020")  # the paper's
_FAUST_TEST = ("subject_8", "subject_9")


class StoredMesh(NamedTuple):
    """One mesh, not yet read. `name` is unique within its person."""

    name: str
    path: Path
    read: Callable[[], Mesh]


class MeshSubject(NamedTuple):
    """One identity. In CAPE each outfit is one, and all outfits of a `subject` go in the same split."""

    name: str
    subject: str
    meshes: list[StoredMesh]
    neutral: StoredMesh | None = None


class Collection(NamedTuple):
    layout: str
    people: list[MeshSubject]
    test_subjects: tuple[str, ...] = ()


class Sample(NamedTuple):
    person: int
    mesh: StoredMesh


class Splits:
    """A collection cut by subject or, where there are too few to hold any out, along each person's meshes."""

    def __init__(self, collection: Collection, test_subjects: list[str] | None, root: str) -> None:
        self.people, self.root = collection.people, root
        self.by_subject: dict[str, str] = {}
        subjects = list(dict.fromkeys(person.subject for person in self.people))
        if unknown := set(test_subjects or ()) - set(subjects):
            raise InputError(f"{root} has no subject {min(unknown)!r}. It has {', '.join(subjects[:20])}.")
        usual = [subject for subject in subjects if subject in collection.test_subjects]
        test = test_subjects or usual or subjects[-math.ceil(len(subjects) / 5) :]
        rest = [subject for subject in subjects if subject not in test]
        if len(rest) >= 2:
            val = rest[-math.ceil(len(rest) / 10) :]
            self.by_subject = dict.fromkeys(rest, "train") | dict.fromkeys(val, "val") | dict.fromkeys(test, "test")
        elif test_subjects:
            raise InputError("data.test_subjects must leave two subjects, to train and to validate on.")

    def samples(self, split: str, required: bool = True) -> list[Sample]:
        """A person who has only a neutral mesh takes part with that."""
        samples = []
        for number, person in enumerate(self.people):
            meshes = person.meshes or ([person.neutral] if person.neutral else [])
            for place, mesh in enumerate(meshes):
                left = (len(meshes) - 1 - place) / len(meshes)
                by_mesh = "test" if left < 0.2 else "val" if left < 0.4 else "train"
                if split in ("all", self.by_subject.get(person.subject, by_mesh)):
                    samples.append(Sample(number, mesh))
        if required and not samples:
            raise InputError(
                f"{self.root} has too few meshes for a {split} split. Give three people or four meshes, "
                "or evaluate with data.split=all."
            )
        return samples


def find_people(root: str | Path, stride: int = 1) -> Collection:
    """Recognise the layout of `root`, keeping every `stride`-th mesh of each sequence or folder."""
    root = Path(root).expanduser()
    if not root.is_dir():
        raise MissingDataError(f"{root} is not a folder. Give the folder that holds the meshes.")
    for reader in (_cape, _dfaust, _faust, _folders):
        collection = reader(root, stride)
        if people := [person for person in collection.people if person.meshes or person.neutral]:
            return collection._replace(people=people)
    raise InputError(
        f"{root} holds no meshes. Give a download of CAPE, D-FAUST or FAUST, or a folder with one sub-folder of "
        ".obj or .ply files for each person."
    )


def _listed(folder: Path, pattern: str) -> list[Path]:
    return sorted((path for path in folder.glob(pattern) if not path.name.startswith(".")), key=natural_key)


def _file(path: Path, name: str) -> StoredMesh:
    return StoredMesh(name, path, partial(read_mesh, path))


def _folders(root: Path, stride: int) -> Collection:
    people = []
    for folder, pattern in [(root, "*"), *((each, "**/*") for each in _listed(root, "*") if each.is_dir())]:
        paths = [path for path in _listed(folder, pattern) if path.suffix.lower() in MESH_SUFFIXES]
        meshes = [_file(path, path.relative_to(folder).with_suffix("").as_posix()) for path in paths]
        neutral = next((mesh for mesh in meshes if mesh.name.lower() in (NEUTRAL, "canonical")), None)
        name = folder.resolve().name if folder == root else folder.name
        people.append(MeshSubject(name, name, [mesh for mesh in meshes if mesh is not neutral][::stride], neutral))
    return Collection("folders", people)


def _faust(root: Path, stride: int) -> Collection:
    subjects: dict[str, list[StoredMesh]] = {}
    for pattern in ("", "training/registrations/", "MPI-FAUST/training/registrations/"):
        for path in _listed(root, f"{pattern}tr_reg_[0-9][0-9][0-9].ply"):
            subjects.setdefault(f"subject_{int(path.stem[-3:]) // 10}", []).append(_file(path, path.stem))
    return Collection(
        "faust", [MeshSubject(name, name, meshes[::stride]) for name, meshes in subjects.items()], _FAUST_TEST
    )


def _dfaust(root: Path, stride: int) -> Collection:
    subjects: dict[str, list[StoredMesh]] = {}
    for path in _listed(root, "registrations_[mf].hdf5"):
        try:
            with require("h5py", "dfaust").File(path, "r") as file:
                faces, shapes = np.array(file["faces"], np.int64), {k: file[k].shape for k in file if k != "faces"}
        except (OSError, KeyError, AttributeError) as error:
            raise InputError(f"{path} is not a whole D-FAUST file ({error}). Download it again.") from None
        for key, shape in shapes.items():
            if len(shape) != 3 or shape[1] != 3:
                raise InputError(f"{path}: {key} has shape {shape}, not (vertices, 3, frames). Download it again.")
            subjects.setdefault(key.partition("_")[0], []).extend(
                StoredMesh(f"{key}_{frame:05d}", path, partial(_dfaust_frame, path, key, frame, faces))
                for frame in range(0, shape[2], stride)
            )
    return Collection(
        "dfaust", [MeshSubject(name, name, meshes) for name, meshes in sorted(subjects.items())], _DFAUST_TEST
    )


def _dfaust_frame(path: Path, key: str, frame: int, faces: Faces) -> Mesh:
    with require("h5py", "dfaust").File(path, "r") as file:
        return Mesh(np.array(file[key][:, :, frame], np.float32), faces)


def _cape(root: Path, stride: int) -> Collection:
    root = root / "cape_release" if (root / "cape_release").is_dir() else root
    frames = [_listed(folder, "*.npz")[::stride] for folder in _listed(root, "sequences/*/*")]
    if not any(frames):
        return Collection("cape", [])
    if not (triangles := root / "misc" / "smpl_tris.npy").is_file():
        raise InputError(f"{root} has CAPE's sequences but no misc/smpl_tris.npy. Unpack the whole release there.")
    faces, damaged = load_npy(triangles).astype(np.int64), []
    people: dict[str, MeshSubject] = {}
    for path in (path for sequence in frames for path in sequence):
        if not zipfile.is_zipfile(path):
            damaged.append(path)
            continue
        subject = path.parent.parent.name
        name = f"{subject}_{path.parent.name.partition('_')[0]}"
        neutral = StoredMesh(NEUTRAL, path, partial(cape_frame, path, "v_cano", faces))
        person = people.setdefault(name, MeshSubject(name, subject, [], neutral))
        person.meshes.append(StoredMesh(path.stem, path, partial(cape_frame, path, "v_posed", faces)))
    if damaged:
        message = f"{len(damaged)} damaged frames of CAPE are left out, the first being {damaged[0]}."
        warnings.warn(message, InputWarning, stacklevel=2)
    return Collection("cape", list(people.values()), _CAPE_TEST)


def cape_frame(path: Path, key: str, faces: Faces) -> Mesh:
    vertices = load_npz(path, [key]).get(key)
    if vertices is None or vertices.shape[1:] != (3,):
        raise InputError(f"{path} has no {key} of shape (vertices, 3). Remove it, or download CAPE again.")
    return Mesh(vertices.astype(np.float32), faces)
