"""Sample i of a generated data set, from the seed, the split and i alone.

generator = Generator(Population(body), PoseLibrary(body, motions))
shot = generator.shot(7, frames=30, views=4)
passes = EmbreeRenderer().render(shot.scene(frame=0, view=2))
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from lightning_fit.bodies.motion import Motion
from lightning_fit.synth.animated_person import Labelling, Performance, frames_of
from lightning_fit.synth.cameras import random_rig
from lightning_fit.synth.people.person import Person
from lightning_fit.synth.people.population import Population
from lightning_fit.synth.people.poses import PoseLibrary
from lightning_fit.synth.scene import Scene, Subject
from lightning_fit.synth.scenery import Scenery
from lightning_fit.synth.stage import Setup, Stage

VERSION = 1
"""Raise this whenever a seed gives other pictures than before, so that old and new samples are never mixed."""

SPLITS = ("train", "val", "test", "all")

_FRAMED = 64
"""A clip's cameras take in at most this many of its frames, evenly spread."""


class Stream(IntEnum):
    """Separate random numbers for each choice: another number of views, say, leaves the person and the pose alone."""

    PERSON, MOTION, STAGE, CAMERAS, CROPS = range(5)


@dataclass(eq=False)
class RenderedShot:
    """One person in one place, for some frames, before cameras that stand still."""

    performance: Performance
    setups: list[Setup]
    frames: int
    _last: tuple[int, Subject] | None = field(default=None, init=False, repr=False)

    @property
    def person(self) -> Person:
        return self.performance.person

    @property
    def motion(self) -> Motion:
        """The true parameters of the unclothed body."""
        return frames_of(self.performance.motion, slice(self.frames))

    def scene(self, frame: int = 0, view: int = 0) -> Scene:
        """Go through the views of one frame before the next: they share a subject, which a renderer indexes once."""
        if self._last is None or self._last[0] != frame:
            self._last = frame, self.performance.subject(range(self.frames)[frame])
        return self.setups[view].scene(self._last[1])

    def scenes(self) -> Iterator[tuple[int, int, Scene]]:
        """Frame, view and scene, in the order that renders fastest."""
        for frame, view in np.ndindex(self.frames, len(self.setups)):
            yield frame, view, self.scene(frame, view)


class Generator:
    """No two splits share a person. Give each its own `poses` too."""

    def __init__(
        self,
        population: Population,
        poses: PoseLibrary,
        scenery: Scenery | None = None,
        seed: int = 0,
        split: str = "train",
    ) -> None:
        self.population, self.poses, self.scenery = population, poses, scenery or Scenery()
        self.body, self.labelling = population.body, Labelling(population.chart)
        self._key = (SPLITS.index(split), seed)

    def rng(self, stream: Stream, index: int) -> np.random.Generator:
        return np.random.default_rng(np.random.SeedSequence(self._key, spawn_key=(stream, index)))

    def person(self, index: int) -> Person:
        return self.population.sample(self.rng(Stream.PERSON, index))

    def shot(
        self, index: int, frames: int = 1, views: int = 1, size: tuple[int, int] = (256, 256), stride: int = 1
    ) -> RenderedShot:
        """A still, a clip that takes every `stride`th frame of its source, or either of them from a ring of cameras."""
        # One frame more than is shown gives the last one its flow.
        motion = self.poses.clip(self.rng(Stream.MOTION, index), frames * stride + 1)
        performance = Performance(self.labelling, self.person(index), frames_of(motion, slice(None, None, stride)))
        outline = performance.outline(range(frames - 1, -1, -(frames // _FRAMED + 1)))
        stage, rng = Stage(self.rng(Stream.STAGE, index), self.scenery, outline), self.rng(Stream.CAMERAS, index)
        return RenderedShot(
            performance, [stage.set_up(rng, view) for view in random_rig(rng, outline, size, views)], frames
        )
