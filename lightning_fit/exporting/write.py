"""One function that writes a motion, or bare meshes, in any output format."""

import math
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.common.wording import list_frames
from lightning_fit.exporting.clip import Clip, Observations
from lightning_fit.exporting.observed import observed_arrays, world_from_file
from lightning_fit.exporting.outputs import check_outputs, frame_name, sequence_folder
from lightning_fit.exporting.previews import write_movie, write_sheet
from lightning_fit.formats.bvh_writer import write_bvh
from lightning_fit.formats.gltf import write_glb, write_mesh_glb
from lightning_fit.formats.meshes import MESH_SUFFIXES, MeshEncoder, MeshSequence, write_mesh_npz
from lightning_fit.formats.motion_file import write_motion


def export(
    motion: Motion | MeshSequence,
    body: BodyModel | None,
    path: str | Path | Iterable[str | Path],
    observations: Observations | None = None,
) -> list[Path]:
    """Write one path or several, each in the format of its suffix, and give what was written.

    The suffixes are .npz, .bvh, .glb, .obj, .ply, .png and .mp4. Several frames of `walk.obj` go in the folder
    `walk_obj`. Previews show the `observations`, and an .npz keeps them.
    Nothing is put in place until every output is whole.
    """
    paths = check_outputs([path] if isinstance(path, str | Path) else path, skeleton=isinstance(motion, Motion))
    if not paths:
        return []
    clip = Clip(motion, body)
    _check_values(clip, paths[0])
    targets = [sequence_folder(p) if p.suffix.lower() in MESH_SUFFIXES and len(clip) > 1 else p for p in paths]
    with ExitStack() as pending:
        for named, target in zip(paths, targets, strict=True):
            _write(clip, observations, named, pending.enter_context(_replacing(target)))
    return targets


def _write(clip: Clip, observations: Observations | None, named: Path, staged: Path) -> None:
    match named.suffix.lower(), clip.source:
        case ".npz", MeshSequence() as meshes:
            write_mesh_npz(replace(meshes, extras=_extras(meshes, observations)), staged)
        case ".npz", _:
            motion, body = clip.rigged()
            write_motion(replace(motion, extras=_extras(motion, observations)), body, staged)
        case ".glb", MeshSequence() as meshes:
            write_mesh_glb(meshes, staged)
        case ".glb", _:
            write_glb(*clip.rigged(), staged)
        case ".bvh", _:
            write_bvh(*clip.rigged(), staged)
        case ".png", _:
            write_sheet(_upright(clip), observations, staged)
        case ".mp4", _:
            write_movie(_upright(clip), observations, staged)
        case _:
            encode = MeshEncoder(clip.faces, named.suffix)
            if len(clip) > 1:
                staged.mkdir()
            for frame, vertices in enumerate(clip.vertices(range(len(clip)))):
                (staged / frame_name(named, frame) if len(clip) > 1 else staged).write_bytes(encode(vertices))


def _extras(source: Motion | MeshSequence, observations: Observations | None) -> dict[str, np.ndarray]:
    return source.extras | (observed_arrays(observations, world_from_file(source)) if observations else {})


def _upright(clip: Clip) -> Clip:
    return Clip(clip.source.upright(), None) if isinstance(clip.source, MeshSequence) else clip


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    """An `atomic_path` that also replaces a folder, which `check_outputs` has found to hold only an earlier export."""
    with atomic_path(target) as staged:
        yield staged
        if target.is_dir():
            target.rename(staged.with_name(f"{staged.name}.earlier"))


def _check_values(clip: Clip, path: Path) -> None:
    source = clip.source
    if not len(source) or not 0 < source.fps < math.inf:
        raise InputError(
            f"{path} was not written: there are {len(source)} frames at {source.fps} a second. Check the input."
        )
    if isinstance(source, Motion):
        clip.rigged()[1].play(source, slice(1))  # refuses a motion with more joints or coefficients than the body has
        tracks = [
            source.poses.reshape(len(source), -1),
            source.translation,
            source.betas,
            source.face_identity,
            source.expression,
        ]
    else:
        tracks = [source.vertices.reshape(len(source), -1)]
    broken = np.zeros(len(source), bool)
    for values in tracks:
        if values is not None:
            broken |= ~np.isfinite(values).all(axis=-1)
    if broken.any():
        raise InputError(
            f"{path} was not written: NaN or infinity in {list_frames(np.flatnonzero(broken))}. Repair or remove them."
        )
