"""Any motion or mesh sequence, opened so that a frame is posed or read only when it is shown."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from lightning_fit.bodies.motion import CONTACT_NAMES, Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.pickles import npz_keys
from lightning_fit.exporting.cast import Cast
from lightning_fit.exporting.characters import ANIMATION_SUFFIXES
from lightning_fit.exporting.clip import Clip, Performer
from lightning_fit.exporting.observed import Y_FROM_Z_UP, Rigid, StoredObservations, transformed, world_from_file
from lightning_fit.formats.anime import Anime
from lightning_fit.formats.meshes import MESH_SUFFIXES, Mesh, mesh_paths, read_mesh, read_mesh_sequence
from lightning_fit.tools.convert import convert

_MESH_FPS, _ROWS_PER_SECOND = 30.0, 2.0


@dataclass(frozen=True, eq=False)
class PlayedTake:
    path: Path
    frames: int
    fps: float
    read: Callable[[int], Mesh]
    """A frame as it is stored. A point cloud has no faces."""
    observations: StoredObservations
    to_upright: Rigid | None = None
    """For bare meshes, the way from their own axes to Y up. A motion is posed upright."""
    unrelated_rows: bool = False
    cast: Cast | None = None
    """The motions that make up the mesh, where it comes from any."""

    @property
    def first_frame(self) -> int:
        """The first in which somebody is there."""
        return 0 if self.cast is None else int((self.cast.rows >= 0).any(axis=0).argmax())

    @property
    def has_contacts(self) -> bool:
        return self.cast is not None and all(clip.contacts is not None for clip in self.cast.clips)

    def planted(self, frame: int) -> tuple[list[str], Bool[np.ndarray, " vertices"]]:
        """Of a take that has contacts: the planted heels and toes of each person, and their vertices in `mesh`."""
        assert self.cast is not None
        names, masks = [], [np.zeros(0, bool)]
        for clip, row in zip(self.cast.clips, self.cast.rows[:, frame], strict=True):
            if row >= 0 and clip.contacts is not None:
                names.append(", ".join(np.compress(clip.contacts[row], CONTACT_NAMES)).replace("_", " ") or "none")
                masks.append(clip.planted_vertices(row))
        return names, np.concatenate(masks)

    def mesh(self, frame: int) -> Mesh:
        vertices, faces = self.read(frame)
        if not np.isfinite(vertices).all():
            raise InputError(f"{self.path} has NaN or infinite vertices in frame {frame}. Repair or remove it.")
        return Mesh(vertices if self.to_upright is None else transformed(vertices, self.to_upright), faces)


def open_take(path: str | Path, body: str | Path | None = None, fps: float | None = None) -> PlayedTake:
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
        return _of_cast(path, Cast.alone(Clip(meshes, None)), fps)
    if suffix in (".npz", ".amc", *ANIMATION_SUFFIXES):
        result = convert(path, body=body, fps=fps)
        people = [
            Performer(one.motion, one.first_frame, present=one.present)
            for one in result.people
            if isinstance(one.motion, Motion)
        ]
        return _of_cast(
            path, Cast.of(people, result.body) if people else Cast.alone(Clip(result.motion, result.body)), fps
        )
    remedy = "Write the fit as .npz too, and view that" if suffix in (".mp4", ".png") else "Fit it first"
    raise InputError(f"{path} is not a motion, a mesh or a folder of meshes that can be shown. {remedy}.")


def _bare(path: Path, frames: int, fps: float | None, read: Callable[[int], Mesh], to_upright: Rigid) -> PlayedTake:
    return PlayedTake(
        path, frames, fps or _MESH_FPS, read, StoredObservations({}, frames, to_upright, path), to_upright
    )


def _of_cast(path: Path, cast: Cast, fps: float | None) -> PlayedTake:
    """Several people are shown as one mesh, and without their observations."""
    clip, rigid = cast.clips[0], world_from_file(cast.clips[0].source)
    fps = fps or (_ROWS_PER_SECOND if clip.unrelated_rows else cast.fps)
    if not len(cast) or not 0 < fps < math.inf:
        raise InputError(f"{path} has {len(cast)} frames at {fps:g} a second. Write it again, or pass --fps.")

    def read(frame: int) -> Mesh:
        people = [vertices for vertices, _, _ in next(cast.figures(range(frame, frame + 1)))]
        faces = [clip.faces + number * len(vertices) for number, vertices in enumerate(people)]
        return Mesh(np.array(people).reshape(-1, 3), np.array(faces, np.int64).reshape(-1, 3))

    arrays = clip.source.extras if cast.rows.shape == (1, len(clip)) else {}
    observations = StoredObservations(arrays, len(cast), rigid, path)
    return PlayedTake(path, len(cast), fps, read, observations, None if clip.body else rigid, clip.unrelated_rows, cast)
