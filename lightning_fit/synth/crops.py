"""Training pictures at the least cost: each person in several poses, and each pose from several cameras.

Drawing a person, posing them and indexing their mesh cost more than a small picture does, so each is used repeatedly.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.parts import PART_NAMES
from lightning_fit.synth.animated_person import Performance, frames_of, joined
from lightning_fit.synth.cameras import random_view
from lightning_fit.synth.generator import Generator, Stream
from lightning_fit.synth.scene import Scene, Subject
from lightning_fit.synth.stage import Stage
from lightning_fit.synth.view import View

POSES = 6
VIEWS = 2
CLOSEUPS = 3

_CLOSEUP_FILL = (0.58, 0.72)
_PARTS = {"hands": "left_hand", "faces": "head"}
_SPREADS = {"hands": 3.0, "faces": 0.85}  # radians either side of where the head faces
_ATTEMPTS = 3
_PROBES = 300
_CLEAR_ENOUGH = 0.8


class LabelledCrop(NamedTuple):
    kind: str
    """bodies, hands or faces."""
    scene: Scene
    motion: Motion


def person_crops(generator: Generator, index: int, size: int, closeup: int) -> Iterator[LabelledCrop]:
    """The whole person in every pose from `VIEWS` sides and, unless `closeup` is 0, their left hand and their head.

    Close-ups are of the poses in which the part is well seen, for as long as there are poses to spare.
    """
    rng, labelling = generator.rng(Stream.CROPS, index), generator.labelling
    stills = joined([generator.poses.still(rng) for _ in range(POSES)])
    performance = Performance(labelling, generator.person(index), stills)
    turns = generator.body.play(performance.motion).orientations[:, generator.body.joint_names.index("head")]
    facing = torch.atan2(turns[:, 0, 2], turns[:, 2, 2]).tolist()
    wanted = dict.fromkeys(_PARTS, CLOSEUPS if closeup else 0)

    for frame, (wide, close) in enumerate(child.spawn(2) for child in rng.spawn(POSES)):
        subject, motion = performance.subject(frame, False), frames_of(performance.motion, slice(frame, frame + 1))
        outline = subject.vertices[labelling.outline]
        stage = Stage(wide, generator.scenery, outline)
        # Poses face +Z. People are photographed from the front more than from behind.
        first = wide.normal(0, 1.0)
        for azimuth in (first, *(first + wide.uniform(0.7, 2 * np.pi - 0.7, VIEWS - 1))):
            view = random_view(wide, outline, (size, size), azimuth)
            yield LabelledCrop("bodies", stage.set_up(wide, view).scene(subject), motion)
        for kind in [kind for kind, count in wanted.items() if count]:
            azimuths = close.normal(facing[frame], _SPREADS[kind], _ATTEMPTS)
            clear, view = _clearest_view(close, subject, _PARTS[kind], closeup, azimuths)
            if clear >= _CLEAR_ENOUGH or wanted[kind] == POSES - frame:
                wanted[kind] -= 1
                yield LabelledCrop(kind, replace(stage.set_up(close, view).scene(subject), floor=False), motion)


def _clearest_view(
    rng: np.random.Generator, subject: Subject, part: str, size: int, azimuths: Float[np.ndarray, " attempts"]
) -> tuple[float, View]:
    """The share of a part that no other part hides, and its camera: the first that is good enough, or else the best."""
    label, tried = 1 + PART_NAMES.index(part), []
    members = np.flatnonzero(subject.parts == label)
    points = subject.vertices[subject.faces[members[:: len(members) // _PROBES + 1], 0]]
    for azimuth in azimuths:
        view = random_view(rng, points, (size, size), azimuth, _CLOSEUP_FILL)
        hits = subject.caster.cast(view.position, points - view.position)
        tried.append((1 - float(np.sum(subject.parts[hits.face] != label)) / len(points), view))
        if tried[-1][0] >= _CLEAR_ENOUGH:
            break
    return max(tried, key=lambda pair: pair[0])
