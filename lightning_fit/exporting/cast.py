"""Everyone in a result on one clock: who is there in each frame, and what was observed of them all."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np
from jaxtyping import Bool, Float, Int

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.errors import InputError
from lightning_fit.exporting.clip import Clip, Footage, Observations, Performer
from lightning_fit.formats.motion_file import read_motions
from lightning_fit.formats.rig import COLOURS
from lightning_fit.geometry.cameras import Camera

CONTACT_COLOUR = (0.15, 0.75, 0.3)

Figure = tuple[Float[np.ndarray, "vertices 3"], Int[np.ndarray, "faces 3"], Float[np.ndarray, "*vertices 3"]]
"""One person in one frame: vertices, faces, and a colour or one for each vertex."""


@dataclass(frozen=True, eq=False)
class Cast:
    """Clips that play together. A single clip is a cast of one."""

    clips: Sequence[Clip]
    rows: Int[np.ndarray, "people frames"]
    """Each clip's own frame in each frame of the shared clock, or -1 where that person is absent."""

    @classmethod
    def alone(cls, clip: Clip) -> Self:
        return cls([clip], np.arange(len(clip))[None])

    @classmethod
    def of(cls, people: Sequence[Performer], body: BodyModel | None) -> Self:
        rows = np.full((len(people), max(person.first_frame + len(person.motion) for person in people)), -1)
        for row, person in zip(rows, people, strict=True):
            own = np.flatnonzero(presence(person))
            row[person.first_frame + own] = own
        return cls([Clip(person.motion, body) for person in people], rows)

    def __len__(self) -> int:
        return self.rows.shape[1]

    @property
    def fps(self) -> float:
        return self.clips[0].source.fps

    def figures(self, frames: range) -> Iterator[list[Figure]]:
        """Who is there in each of these frames, in a colour each, with heels and toes marked where they are planted."""
        return (
            [figure for figure in figures if figure is not None]
            for figures in zip(*(self._figures(number, frames) for number in range(len(self.clips))), strict=True)
        )

    def _figures(self, number: int, frames: range) -> Iterator[Figure | None]:
        clip, rows, colour = self.clips[number], self.rows[number, frames], np.array(COLOURS[number % len(COLOURS)])
        known = rows[rows >= 0]
        own = range(known[0], known[-1] + 1, frames.step) if len(known) else range(0)
        posed = zip(own, clip.vertices(own), strict=True)
        for row in rows:
            if row < 0:
                yield None
                continue
            vertices = next(vertices for frame, vertices in posed if frame == row)
            if clip.contacts is None:
                yield vertices, clip.faces, colour
            else:
                yield vertices, clip.faces, np.where(clip.planted_vertices(row)[:, None], CONTACT_COLOUR, colour)


def presence(person: Performer) -> Bool[np.ndarray, " frames"]:
    return np.ones(len(person.motion), bool) if person.present is None else np.asarray(person.present, bool)


def joint_observations(people: Sequence[Performer], frames: int) -> Observations | None:
    """Everyone's observations side by side, on the shared clock."""
    observed = [(person.first_frame, person.observations) for person in people if person.observations]
    if not observed:
        return None
    starts, parts = zip(*observed, strict=True)
    spans = [start + np.arange(len(part.points)) for start, part in observed]

    def side_by_side(points: Sequence[np.ndarray]) -> np.ndarray:
        pads = [((span[0], frames - 1 - span[-1]), (0, 0), (0, 0)) for span in spans]
        return np.hstack([np.pad(p, pad, constant_values=np.nan) for p, pad in zip(points, pads, strict=True)])

    # A camera's pose comes from whoever was in view nearest in time.
    clock = np.arange(frames)
    nearest = np.array([clock.clip(span[0], span[-1]) for span in spans])
    owners = np.abs(nearest - clock).argmin(axis=0)
    sources = [(owner, nearest[owner, frame] - starts[owner]) for frame, owner in enumerate(owners)]

    def footage(views: Sequence[Footage]) -> Footage:
        camera = views[0].camera
        if camera.fisheye.ndim:
            camera = Camera.stack([views[owner].camera[row] for owner, row in sources])
        numbers = np.full(frames, -1)
        for span, view in zip(spans, views, strict=True):
            numbers[span] = np.maximum(numbers[span], span if view.numbers is None else view.numbers)
        points = [view.points for view in views if view.points is not None]
        seen = side_by_side(points) if len(points) == len(views) else None
        return replace(views[0], camera=camera, numbers=_continued(numbers), points=seen)

    moving = len(parts[0].views) > 1
    return Observations(
        side_by_side([part.points for part in parts]),
        [parts[owner].views[row] for owner, row in sources] if moving else parts[0].views,
        [parts[owner].backgrounds[row] for owner, row in sources]
        if moving and parts[0].backgrounds
        else parts[0].backgrounds,
        [footage(views) for views in zip(*(part.footage for part in parts), strict=True)],
    )


def before_camera(person: Performer, shared: Camera) -> Performer:
    """The person moved so that the shared camera sees them as their own does.

    One view leaves size open, so people who each stand on the floor may disagree about where the camera is.
    """
    if person.observations is None or not person.observations.footage:
        return person
    motion, place = person.motion, shared.position
    place = place[person.first_frame :][: len(motion)] if shared.fisheye.ndim else place
    shift = (place - person.observations.footage[0].camera.position).numpy(force=True)
    return replace(person, motion=replace(motion, translation=motion.translation + shift))


def _continued(numbers: Int[np.ndarray, " frames"]) -> list[int]:
    """A video's frame numbers, carried on through the frames in which nobody was fitted."""
    known, clock = np.flatnonzero(numbers >= 0), np.arange(len(numbers))
    if len(known) < 2:
        return numbers.tolist()
    rate = (numbers[known[-1]] - numbers[known[0]]) / (known[-1] - known[0])
    beyond = rate * (clock - clock.clip(known[0], known[-1]))
    return np.maximum(np.round(np.interp(clock, known, numbers[known]) + beyond), -1).astype(int).tolist()


def stored_extras(person: Performer) -> dict[str, np.ndarray]:
    """What an .npz keeps of a person beside their motion."""
    return {
        "first_frame": np.array(person.first_frame),
        "present": presence(person),
        "person_name": np.array(person.name),
    }


def read_people(path: str | Path) -> list[Performer]:
    """Everyone in a motion file, each with a `motion`, a `first_frame` and the frames in which they are `present`.

    Args:
        path: A file that a `fit`, `convert` or `export` wrote.
    """
    return [_performer(motion, path) for motion in read_motions(path)]


def _performer(motion: Motion, path: str | Path) -> Performer:
    extras = dict(motion.extras)
    if "person_name" not in extras:
        return Performer(motion)
    name, first, present = (extras.pop(key, np.zeros(0)) for key in ("person_name", "first_frame", "present"))
    if first.shape or first.dtype.kind not in "iu" or not 0 <= first < 10**7 or present.shape != (len(motion),):
        raise InputError(f"{path}: first_frame or present does not suit the motion of '{name}'. Fit it again.")
    return Performer(replace(motion, extras=extras), int(first), str(name), present=present.astype(bool))
