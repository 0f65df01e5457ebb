"""One function that writes motion, or bare meshes, in any output format, by a table of writers.

A writer imports what only it needs, so that a plain .npz, .bvh or .glb loads no renderer, plotter or USD.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.common.wording import list_frames
from lightning_fit.exporting.cast import Cast, joint_observations, stored_extras
from lightning_fit.exporting.clip import Clip, Observations, Performer
from lightning_fit.exporting.observed import observed_arrays, world_from_file
from lightning_fit.exporting.outputs import check_outputs, frame_name, is_preview, person_path, protect, sequence_folder
from lightning_fit.formats.bvh_writer import write_bvh
from lightning_fit.formats.gltf import write_glb, write_mesh_glb, write_people_glb
from lightning_fit.formats.meshes import MESH_SUFFIXES, MeshEncoder, MeshSequence, write_mesh_npz
from lightning_fit.formats.motion_file import write_motions
from lightning_fit.formats.rig import RiggedMotion


def export(
    motion: Motion | MeshSequence,
    body: BodyModel | None,
    path: str | Path | Iterable[str | Path],
    observations: Observations | None = None,
    *,
    people: Sequence[Performer] = (),
) -> list[Path]:
    """Write one path or several, each in the format of its suffix. Nothing is put in place until all are whole.

    Args:
        motion: One person's motion, or bare meshes.
        body: The body that plays the motion. None for bare meshes.
        path: Such as `walk.glb`. Several frames of `walk.obj` go in the folder `walk_obj`.
        observations: What was fitted. Previews show it, and an .npz keeps it.
        people: Everyone, where several share a world. They then take the place of `motion` and `observations`. A
            format that holds one person gives `walk_person0.bvh` and so on.

    Returns:
        The files and folders that were written.
    """
    paths = check_outputs([path] if isinstance(path, str | Path) else path, skeleton=isinstance(motion, Motion))
    if not paths:
        return []
    people = [replace(person, name=person.name or f"person{number}") for number, person in enumerate(people)]
    for source in [person.motion for person in people] or [motion]:
        _check_values(Clip(source, body), paths[0])
    _check_people(people)
    whole = _Subject(Clip(people[0].motion if people else motion, body), observations, people)

    jobs: list[tuple[Path, _Subject]] = []
    for named in paths:
        if len(people) > 1 and not _WRITERS[named.suffix.lower()].holds_several:
            jobs += [(person_path(named, person.name), whole.only(person)) for person in people]
        else:
            jobs.append((named, whole))
    check_outputs(named for named, _ in jobs)
    for named, _ in jobs:
        protect(named, [] if is_preview(named) else whole.pictures())

    targets = [sequence_folder(p) if p.suffix.lower() in MESH_SUFFIXES and len(s.cast) > 1 else p for p, s in jobs]
    with ExitStack() as pending:
        for (named, subject), target in zip(jobs, targets, strict=True):
            _WRITERS[named.suffix.lower()].write(subject, pending.enter_context(_replacing(target)), named)
    return targets


@dataclass(frozen=True, eq=False)
class _Subject:
    """What one file is to hold."""

    clip: Clip
    """The only or the first person."""
    own_observations: Observations | None
    people: Sequence[Performer]
    """Empty for a lone motion, which has no shared clock."""

    def only(self, person: Performer) -> "_Subject":
        return replace(self, clip=Clip(person.motion, self.clip.body), people=[person])

    @cached_property
    def cast(self) -> Cast:
        return Cast.of(self.people, self.clip.body) if self.people else Cast.alone(self.clip)

    @cached_property
    def observations(self) -> Observations | None:
        """Of everyone, on the shared clock."""
        return joint_observations(self.people, len(self.cast)) if self.people else self.own_observations

    def pictures(self) -> Iterator[Path]:
        """The photographs and videos that previews are drawn over."""
        for seen in filter(None, [self.own_observations, *(person.observations for person in self.people)]):
            yield from filter(None, seen.backgrounds)
            for video in (footage.video for footage in seen.footage if footage.video is not None):
                yield from video.files or [video.path]

    def held(self) -> Motion:
        """The first person from frame 0, waiting in their first pose: for formats whose clock cannot start later."""
        motion, wait = self.clip.rigged()[0], self.people[0].first_frame if self.people else 0
        rows = np.maximum(np.arange(-wait, len(motion)), 0)
        tracks = {"poses": 3, "translation": 2, "betas": 2, "expression": 2, "contacts": 2}
        held = {key: v[rows] for key, rank in tracks.items() if np.ndim(v := getattr(motion, key)) == rank}
        return replace(motion, **held)

    def rigs(self) -> list[RiggedMotion]:
        motion, body = self.clip.rigged()
        return [
            replace(RiggedMotion.of(person.motion, body), first_frame=person.first_frame, shown=rows >= 0)
            for person, rows in zip(self.people, self.cast.rows, strict=False)
        ] or [RiggedMotion.of(motion, body)]


def _npz(subject: _Subject, staged: Path, named: Path) -> None:
    def extras(source: Motion | MeshSequence, seen: Observations | None) -> dict[str, np.ndarray]:
        return source.extras | (observed_arrays(seen, world_from_file(source)) if seen else {})

    if isinstance(meshes := subject.clip.source, MeshSequence):
        write_mesh_npz(replace(meshes, extras=extras(meshes, subject.observations)), staged)
        return
    motion, body = subject.clip.rigged()
    motions = [replace(p.motion, extras=extras(p.motion, p.observations) | stored_extras(p)) for p in subject.people]
    write_motions(motions or [replace(motion, extras=extras(motion, subject.observations))], body, staged)


def _glb(subject: _Subject, staged: Path, named: Path) -> None:
    if isinstance(subject.clip.source, MeshSequence):
        write_mesh_glb(subject.clip.source, staged)
    elif subject.people:
        write_people_glb(subject.rigs(), staged)
    else:
        write_glb(*subject.clip.rigged(), staged)


def _bvh(subject: _Subject, staged: Path, named: Path) -> None:
    write_bvh(subject.held(), subject.clip.rigged()[1], staged)


def _meshes(subject: _Subject, staged: Path, named: Path) -> None:
    """Frames are numbered by the shared clock, and left out where the person is absent."""
    cast, encode = subject.cast, MeshEncoder(subject.clip.faces, named.suffix)
    if len(cast) > 1:
        staged.mkdir()
    for frame, figures in enumerate(cast.figures(range(len(cast)))):
        for vertices, _, _ in figures:
            (staged / frame_name(named, frame) if len(cast) > 1 else staged).write_bytes(encode(vertices))


def _preview(subject: _Subject, staged: Path, named: Path) -> None:
    from lightning_fit.exporting.previews import write_movie, write_sheet

    source = subject.clip.source
    cast = Cast.alone(Clip(source.upright(), None)) if isinstance(source, MeshSequence) else subject.cast
    (write_sheet if named.suffix.lower() == ".png" else write_movie)(cast, subject.observations, staged)


class _Writer(NamedTuple):
    write: Callable[[_Subject, Path, Path], None]
    """Takes what to write, the scratch path to write it at, and the name that the user gave."""
    holds_several: bool = False


_WRITERS = {
    ".npz": _Writer(_npz, holds_several=True),
    ".glb": _Writer(_glb, holds_several=True),
    ".bvh": _Writer(_bvh),
    **dict.fromkeys(MESH_SUFFIXES, _Writer(_meshes)),
    **dict.fromkeys((".png", ".mp4"), _Writer(_preview, holds_several=True)),
}


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    """An `atomic_path` that also replaces a folder, which `check_outputs` has found to hold only an earlier export."""
    with atomic_path(target) as staged:
        yield staged
        if target.is_dir():
            target.rename(staged.with_name(f"{staged.name}.earlier"))


def _check_people(people: Sequence[Performer]) -> None:
    if len({person_path(Path("a"), person.name) for person in people}) < len(people):
        raise InputError("Two people have the same name. Give each their own, or none.")
    for person in people:
        if person.first_frame < 0 or not math.isclose(person.motion.fps, people[0].motion.fps):
            raise InputError(f"{person.name} is not on the shared clock. Give all one rate, and a first frame from 0.")
        if person.present is not None and (
            np.shape(person.present) != (len(person.motion),) or not any(person.present)
        ):
            raise InputError(f"{person.name}: `present` needs a value for each frame, and at least one that is true.")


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
