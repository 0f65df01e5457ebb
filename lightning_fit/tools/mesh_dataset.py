"""The paper's way to a training set: every mesh converted to one connectivity, and a neutral mesh for each person."""

import math
import warnings
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_fit.bodies.load import load_body
from lightning_fit.bodies.parts import body_template
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.datasets.meshes.sources import NEUTRAL, StoredMesh, find_people
from lightning_fit.fitting.embedding.registration import Registration
from lightning_fit.fitting.scan.inputs import gather, landmarks_of, scan_of
from lightning_fit.formats.landmarks import Landmarks, locate
from lightning_fit.formats.meshes import read_mesh, write_mesh
from lightning_fit.geometry.mesh import Vertices, in_template_order
from lightning_fit.geometry.mesh_arap import nearest_neutral_pose

_WORST_DISTANCE = 0.005  # of the body's size
_WORST_FOLDS = 0.01  # of its triangles


class BuiltDataset(NamedTuple):
    people: int
    meshes: int
    left_out: list[str]


def build_mesh_dataset(
    source: str | Path,
    out: str | Path,
    landmarks: str | Path | None = None,
    *,
    body: str | Path = "open-reduced",
    scale: float = 1.0,
    stride: int = 1,
    progress: Callable[[str], None] = lambda name: None,
) -> BuiltDataset:
    """Write `out/PERSON/*.ply` and `out/PERSON/neutral.ply`, which `data=meshes` trains on.

    Args:
        source: A folder in any layout that `data=meshes` reads.
        out: The folder to write.
        landmarks: One file of vertex numbers, for meshes of one connectivity. Raw scans each have a .json beside them.
        body: The body whose connectivity the result has.
        scale: Metres in the unit of the meshes.
        stride: Take every so many meshes of a person.
        progress: Called with the name of each mesh.
    """
    out = Path(out)
    if out.exists() and (out.is_file() or any(out.iterdir())):
        raise InputError(f"{out} already exists and is not an empty folder. Choose another place.")
    if stride < 1 or not 0 < scale < math.inf:
        raise InputError("The stride must be at least 1, and the scale positive.")
    people, model = find_people(source, stride).people, load_body(body)
    template, registration = body_template(model), cache(lambda: Registration.of_body(model))

    @cache
    def marks(path: Path | None) -> Landmarks:
        return landmarks_of([path or Path(source)], landmarks)[0]

    def convert(stored: StoredMesh) -> Vertices | None:
        mesh = stored.read()
        scan, ordered = scan_of(mesh, stored.path), in_template_order(*mesh, template.faces, model.num_vertices)
        if not 0.2 < (size := np.ptp(mesh.vertices, axis=0).max() * scale) < 4:
            raise InputError(f"{stored.path} would be {size:.3g} m across. Set --scale: 0.001 for millimetres.")
        if ordered is not None:
            return ordered * np.float32(scale)
        located = locate(marks(None if landmarks else stored.path), mesh.vertices, stored.path)
        (result,) = registration().register(gather([scan], [located], stored.path), scale)
        good = result.distance < _WORST_DISTANCE and result.folded <= _WORST_FOLDS * len(template.faces)
        return result.vertices * np.float32(scale) if good else None

    counts, left_out = [], []
    with atomic_path(out) as staged:
        for person in people:
            paths = []
            for stored in [*person.meshes, *filter(None, [person.neutral])]:
                name = f"{person.name}/{NEUTRAL if stored is person.neutral else stored.name}"
                progress(name)
                if (vertices := convert(stored)) is None:
                    left_out.append(name)
                    continue
                paths.append(staged / f"{name}.ply")
                write_mesh(vertices, template.faces, paths[-1])
            if paths:
                # Even a given neutral mesh is re-posed, as each data set has its own idea of neutral.
                neutral = nearest_neutral_pose((read_mesh(path).vertices for path in paths), template)
                write_mesh(neutral, template.faces, staged / person.name / f"{NEUTRAL}.ply")
                counts.append(len(paths))
        if not counts:
            raise InputError(f"No mesh of {source} could be registered. Check the landmarks, and left against right.")
    if left_out:
        message = f"{len(left_out)} meshes registered badly and are left out: {', '.join(left_out[:10])}."
        warnings.warn(f"{message} More landmarks may help.", InputWarning, stacklevel=2)
    return BuiltDataset(len(counts), sum(counts), left_out)
