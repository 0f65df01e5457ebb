"""Any motion or mesh sequence, opened so that a frame is posed or read only when it is shown."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_fit.common.errors import InputError
from lightning_fit.common.pickles import npz_keys
from lightning_fit.exporting.clip import Clip
from lightning_fit.exporting.observed import Y_FROM_Z_UP, Rigid, StoredObservations, transformed, world_from_file
from lightning_fit.formats.anime import Anime
from lightning_fit.formats.meshes import MESH_SUFFIXES, Mesh, mesh_paths, read_mesh, read_mesh_sequence
from lightning_fit.tools.convert import convert

_MESH_FPS, _ROWS_PER_SECOND = 30.0, 2.0


@dataclass(frozen=True, eq=False)
class Take:
    path: Path
    frames: int
    fps: float
    read: Callable[[int], Mesh]
    """A frame as it is stored. A point cloud has no faces."""
    observations: StoredObservations
    to_upright: Rigid | None = None
    """For bare meshes, the way from their own axes to Y up. A motion is posed upright."""
    unrelated_rows: bool = False

    def mesh(self, frame: int) -> Mesh:
        vertices, faces = self.read(frame)
        if not np.isfinite(vertices).all():
            raise InputError(f"{self.path} has NaN or infinite vertices in frame {frame}. Repair or remove it.")
        return Mesh(vertices if self.to_upright is None else transformed(vertices, self.to_upright), faces)


def open_take(path: str | Path, body: str | Path | None = None, fps: float | None = None) -> Take:
    """Whatever `fit` writes or `convert` reads, a mesh, a folder of meshes, or an .anime file.

    `body` plays a motion in place of its own. `fps` replaces the file's rate.
    """
    path, suffix = Path(path).expanduser(), Path(path).suffix.lower()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if fps is not None and not 0 < fps < math.inf:
        raise InputError(f"The frame rate is {fps:g}; it must be above zero.")
    if path.is_dir() or suffix in MESH_SUFFIXES:
        files = mesh_paths(path)
        return _bare(path, len(files), fps, lambda frame: read_mesh(files[frame]), np.eye(4))
    if suffix == ".anime":
        anime = Anime.open(path)
        return _bare(path, anime.frames, fps, anime.read, Y_FROM_Z_UP)
    if suffix == ".npz" and {"vertices", "faces"} <= npz_keys(path):
        meshes = read_mesh_sequence(path, mapped=True)
        return _of_clip(path, Clip(meshes, None), fps, meshes.extras)
    if suffix in (".npz", ".bvh", ".amc"):
        result = convert(path, body=body, fps=fps)
        return _of_clip(path, Clip(result.motion, result.body), fps, result.motion.extras)
    remedy = "Write the fit as .npz too, and view that" if suffix in (".glb", ".mp4", ".png") else "Fit it first"
    raise InputError(f"{path} is not an .npz, .bvh, .amc, .obj, .ply or .anime file, or a folder of meshes. {remedy}.")


def _bare(path: Path, frames: int, fps: float | None, read: Callable[[int], Mesh], to_upright: Rigid) -> Take:
    return Take(path, frames, fps or _MESH_FPS, read, StoredObservations({}, frames, to_upright, path), to_upright)


def _of_clip(path: Path, clip: Clip, fps: float | None, arrays: Mapping[str, np.ndarray]) -> Take:
    faces, rigid = clip.faces, world_from_file(clip.source)
    fps = fps or (_ROWS_PER_SECOND if clip.unrelated_rows else clip.source.fps)
    if not len(clip) or not 0 < fps < math.inf:
        raise InputError(f"{path} has {len(clip)} frames at {fps:g} a second. Write it again, or pass --fps.")

    def read(frame: int) -> Mesh:
        return Mesh(next(clip.vertices(range(frame, frame + 1))), faces)

    observations = StoredObservations(arrays, len(clip), rigid, path)
    return Take(path, len(clip), fps, read, observations, rigid if clip.body is None else None, clip.unrelated_rows)
