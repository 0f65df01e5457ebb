"""One function that writes motion, or bare meshes, in any output format, by a table of writers.

A writer imports what only it needs, so that a plain .npz, .bvh or .glb loads no renderer, plotter or USD.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.files import atomic_path
from lightning_fit.common.wording import list_frames
from lightning_fit.exporting.cast import Cast, before_camera, joint_observations, stored_extras
from lightning_fit.exporting.clip import Clip, Observations, Performer
from lightning_fit.exporting.observed import observed_arrays, world_from_file
from lightning_fit.exporting.outputs import (
    ANATOMY_SUFFIXES,
    RIG_SUFFIXES,
    USD_SUFFIXES,
    check_outputs,
    events_path,
    frame_name,
    is_preview,
    person_path,
    protect,
    sequence_folder,
)
from lightning_fit.formats.bvh_writer import write_bvh
from lightning_fit.formats.gltf import write_glb, write_mesh_glb, write_people_glb
from lightning_fit.formats.meshes import MESH_SUFFIXES, MeshEncoder, MeshSequence, write_mesh_npz
from lightning_fit.formats.motion_file import write_motions
from lightning_fit.formats.rig import RiggedMotion
from lightning_fit.formats.usd import require_usd, write_usd

if TYPE_CHECKING:
    from lightning_fit.exporting.biomechanics import GaitTrial
    from lightning_fit.exporting.characters import Character


def export(
    motion: Motion | MeshSequence,
    body: BodyModel | None,
    path: str | Path | Iterable[str | Path],
    observations: Observations | None = None,
    *,
    rig: str | Path | None = None,
    rig_joints: Mapping[str, str] | None = None,
    smpl_layout: bool = False,
    people: Sequence[Performer] = (),
) -> list[Path]:
    """Write one path or several, each in the format of its suffix. Nothing is put in place until all are whole.

    Args:
        motion: One person's motion, or bare meshes.
        body: The body that plays the motion. None for bare meshes.
        path: Such as `walk.glb`. Several frames of `walk.obj` go in the folder `walk_obj`.
        observations: What was fitted. Previews show it, and an .npz keeps it.
        rig: A character in glTF, VRM, FBX or BVH. It takes the body's place in .glb, .bvh, .fbx and USD.
        rig_joints: The rig's name for any of the body's joints that is not recognised: `{"left_knee": "Bone.012"}`.
        smpl_layout: Give an .npz the keys and sizes that the `smplx` package takes.
        people: Everyone, where several share a world. They then take the place of `motion` and `observations`. A
            format that holds one person gives `walk_person0.bvh` and so on.

    Returns:
        The files and folders that were written.
    """
    paths = check_outputs([path] if isinstance(path, str | Path) else path, rig, skeleton=isinstance(motion, Motion))
    if not paths:
        return []
    character = check_export(paths, rig=rig, rig_joints=rig_joints, smpl_layout=smpl_layout)
    _check_body(body if isinstance(motion, Motion) else None, paths, rig, smpl_layout)
    people = [replace(person, name=person.name or f"person{number}") for number, person in enumerate(people)]
    sources: list[Motion | MeshSequence] = [person.motion for person in people]
    for source in sources or [motion]:
        _check_values(Clip(source, body), paths[0])
    _check_people(people)
    whole = _Subject(Clip(people[0].motion if people else motion, body), observations, people, character, smpl_layout)

    jobs = [job for named in paths for job in _jobs(named, whole)]
    check_outputs((job.named for job in jobs), rig)
    pictures = list(whole.pictures())
    for job in jobs:
        protect(job.named, [] if is_preview(job.named) else pictures)
    jobs = list({job.target: job for job in jobs + _event_jobs(jobs)}.values())
    with ExitStack() as pending:
        for job in jobs:
            job.write(job.subject, pending.enter_context(_replacing(job.target)), job.named)
    return [job.target for job in jobs]


def check_export(
    paths: Sequence[Path],
    *,
    rig: str | Path | None = None,
    rig_joints: Mapping[str, str] | None = None,
    smpl_layout: bool = False,
) -> "Character | None":
    """Refuse what `export` would refuse whatever the motion, so that no fit is run in vain. Gives the rig, read."""
    suffixes = {path.suffix.lower() for path in paths}
    if smpl_layout and ".npz" not in suffixes:
        raise InputError("--smpl-layout changes an .npz, and no output is one. Add one, or leave the option out.")
    if rig_joints and rig is None:
        raise InputError("--rig-joint names a joint of a rig, and none is given. Add --rig FILE.")
    if rig is not None and suffixes.isdisjoint(RIG_SUFFIXES):
        raise InputError(f"No output can hold the rig {rig}. Add one of {', '.join(RIG_SUFFIXES)}.")
    for path in paths:
        is_usd = path.suffix.lower() in USD_SUFFIXES
        if path.suffix.lower() == ".fbx" or (is_usd and rig is not None):
            from lightning_fit.synth.cycles.install import find_blender

            find_blender(purpose=path)
        elif is_usd:
            require_usd()
    if rig is None:
        return None
    from lightning_fit.exporting.characters import Character

    return Character(rig, rig_joints)


@dataclass(frozen=True, eq=False)
class _Subject:
    """What one file is to hold."""

    clip: Clip
    """The only or the first person."""
    own_observations: Observations | None
    people: Sequence[Performer]
    """Empty for a lone motion, which has no shared clock."""
    character: "Character | None"
    smpl_layout: bool

    def only(self, person: Performer) -> "_Subject":
        return replace(self, clip=Clip(person.motion, self.clip.body), people=[person])

    @cached_property
    def cast(self) -> Cast:
        return Cast.of(self.people, self.clip.body) if self.people else Cast.alone(self.clip)

    @cached_property
    def observations(self) -> Observations | None:
        """Of everyone, on the shared clock."""
        return joint_observations(self.people, len(self.cast)) if self.people else self.own_observations

    @cached_property
    def trial(self) -> "GaitTrial":
        from lightning_fit.exporting.biomechanics import GaitTrial

        motion, body = self.clip.rigged()
        return GaitTrial(self.people[0] if self.people else Performer(motion), body)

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
    motions = motions or [replace(motion, extras=extras(motion, subject.observations))]
    write_motions(motions, body, staged, smpl_layout=subject.smpl_layout)
    if subject.smpl_layout and body.data.family == "open":
        warn(
            f"{named} has SMPL+H's layout, but its betas and translation are the open body's. For your own SMPL, "
            "SMPL+H or SMPL-X, give its file to --body.",
            stacklevel=3,
        )


def _glb(subject: _Subject, staged: Path, named: Path) -> None:
    if isinstance(subject.clip.source, MeshSequence):
        write_mesh_glb(subject.clip.source, staged)
    elif subject.character:
        subject.character.write_glb(subject.held(), subject.clip.rigged()[1], staged)
    elif subject.people:
        write_people_glb(subject.rigs(), staged)
    else:
        write_glb(*subject.clip.rigged(), staged)


def _bvh(subject: _Subject, staged: Path, named: Path) -> None:
    (subject.character.write_bvh if subject.character else write_bvh)(subject.held(), subject.clip.rigged()[1], staged)


def _through_blender(subject: _Subject, staged: Path, named: Path) -> None:
    from lightning_fit.exporting.characters import convert_in_blender, whole_rate

    source, made = staged.with_suffix(".glb"), staged.with_suffix(staged.suffix.lower())
    motion = replace(subject.held(), fps=whole_rate(subject.cast.fps))
    (subject.character.write_glb if subject.character else write_glb)(motion, subject.clip.rigged()[1], source)
    convert_in_blender(source, made, named, subject.cast.fps)
    made.replace(staged)


def _usd(subject: _Subject, staged: Path, named: Path) -> None:
    if subject.character is None:
        write_usd(subject.rigs(), staged)
        return
    if subject.character.has_textures and named.suffix.lower() != ".usdz":
        warn(f"{named} cannot hold the textures of {subject.character.path}. Write .usdz to keep them.", stacklevel=3)
    _through_blender(subject, staged, named)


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
    if subject.people and (seen := subject.observations) and len(seen.footage) == 1:
        cast = Cast.of([before_camera(person, seen.footage[0].camera) for person in subject.people], subject.clip.body)
    (write_sheet if named.suffix.lower() == ".png" else write_movie)(cast, subject.observations, staged)


_Write = Callable[[_Subject, Path, Path], None]
"""Takes what to write, the scratch path to write it at, and the name that the user gave."""

_WRITERS: dict[str, _Write] = {
    ".npz": _npz,
    ".glb": _glb,
    ".bvh": _bvh,
    ".fbx": _through_blender,
    **dict.fromkeys(USD_SUFFIXES, _usd),
    **dict.fromkeys(MESH_SUFFIXES, _meshes),
    **dict.fromkeys((".png", ".mp4"), _preview),
    ".csv": lambda subject, staged, _: subject.trial.write_csv(staged),
    ".mot": lambda subject, staged, _: subject.trial.write_mot(staged),
    ".trc": lambda subject, staged, _: subject.trial.write_trc(staged),
    **dict.fromkeys((".svg", ".pdf"), lambda subject, staged, _: subject.trial.write_plot(staged)),
}
_HOLD_SEVERAL = (".npz", ".glb", *USD_SUFFIXES, ".png", ".mp4")


class _Job(NamedTuple):
    write: _Write
    subject: _Subject
    named: Path
    target: Path
    """`named`, or the folder of its frames."""


def _jobs(named: Path, whole: _Subject) -> Iterator[_Job]:
    suffix, parts = named.suffix.lower(), [(named, whole)]
    if len(whole.people) > 1 and (suffix not in _HOLD_SEVERAL or (whole.character and suffix in RIG_SUFFIXES)):
        parts = [(person_path(named, person.name), whole.only(person)) for person in whole.people]
    for path, subject in parts:
        in_frames = suffix in MESH_SUFFIXES and len(subject.cast) > 1
        yield _Job(_WRITERS[suffix], subject, path, sequence_folder(path) if in_frames else path)


def _event_jobs(jobs: Sequence[_Job]) -> list[_Job]:
    """The foot contacts that go beside each table of angles."""
    events = [(path, job.subject) for job in jobs if (path := events_path(job.named))]
    if clash := {path for path, _ in events} & {job.target for job in jobs}:
        raise InputError(f"{clash.pop()} is where another output's foot contacts go. Choose another name.")
    return [_Job(lambda subject, staged, _: subject.trial.write_events(staged), s, path, path) for path, s in events]


@contextmanager
def _replacing(target: Path) -> Iterator[Path]:
    """An `atomic_path` that also replaces a folder, which `check_outputs` has found to hold only an earlier export."""
    with atomic_path(target) as staged:
        yield staged
        if target.is_dir():
            target.rename(staged.with_name(f"{staged.name}.earlier"))


def _check_body(body: BodyModel | None, paths: Sequence[Path], rig: str | Path | None, smpl_layout: bool) -> None:
    if body is None and (rig is not None or smpl_layout):
        raise InputError("These are bare meshes, which have no skeleton. Leave out --rig and --smpl-layout.")
    wanting = [path for path in paths if path.suffix.lower() in ANATOMY_SUFFIXES] + ([] if rig is None else ["--rig"])
    if body is not None and wanting and body.joint_names[: len(BODY_JOINTS)] != BODY_JOINTS:
        raise InputError(f"{wanting[0]} needs a whole body, and {body.name} is not one. Write .glb, .bvh or .npz.")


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
