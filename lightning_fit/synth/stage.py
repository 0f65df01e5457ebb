"""The place in which a person is filmed: its light and its background, and a camera set up there."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from lightning_fit.synth.backdrop import Backdrop, random_backdrop
from lightning_fit.synth.lighting import lamps, procedural_room, procedural_sky, random_exposure
from lightning_fit.synth.scene import Environment, Scene, Subject
from lightning_fit.synth.scenery import Picture, Scenery, panorama, random_crop
from lightning_fit.synth.view import View

_OWN_LIGHT = 0.4
"""The share of stages that a user's environment maps light, if there are any."""
_OWN_PICTURES = 0.5
_INDOORS = 0.7
_ELBOW_ROOM = 0.4  # metres


@dataclass(frozen=True, eq=False)
class Setup:
    """All of a scene but its subject."""

    view: View
    environment: Environment
    turn: float
    exposure: tuple[float, float, float]
    background: Picture

    def scene(self, subject: Subject) -> Scene:
        return Scene(subject=subject, **vars(self))


class Stage:
    """A random place around `points`, which are wherever the subject goes."""

    def __init__(self, rng: np.random.Generator, scenery: Scenery, points: Float[np.ndarray, "points 3"]) -> None:
        self._centre = (points.min(axis=0) + points.max(axis=0)) / 2
        self.turn = rng.uniform(0, 2 * np.pi)
        captured, indoors = bool(scenery.hdris) and rng.random() < _OWN_LIGHT, rng.random() < _INDOORS
        if captured:
            self.environment = scenery.environment(rng)
        else:
            self.environment = procedural_room(rng) if indoors else procedural_sky(rng)

        self._behind: Backdrop | Picture
        if scenery.pictures and rng.random() < _OWN_PICTURES:
            self._behind = scenery.picture(rng)
            return
        # A network would memorise a few environment maps, so half of the time a room hides them and they only light it.
        seen = rng.random() < 0.5 if captured else not indoors
        clear = float(np.linalg.norm((points - self._centre)[:, ::2], axis=1).max()) + _ELBOW_ROOM
        around = panorama(self.environment) if seen else None
        self._behind = random_backdrop(rng, scenery, self._centre, clear, around, self.turn, not (seen and captured))

    def set_up(self, rng: np.random.Generator, view: View) -> Setup:
        exposure = random_exposure(rng, lamps(self.environment, self.turn), view.position - self._centre)
        behind = self._behind
        background = behind.paint(view) if isinstance(behind, Backdrop) else random_crop(rng, behind, view.size)
        return Setup(view, self.environment, self.turn, exposure, background)
