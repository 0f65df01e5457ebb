"""One person over time: their identity and the cameras from a few frames, then every pose under the temporal term.

Landmarks are asked for a few frames at a time, so the working memory does not grow with the recording.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.progress import with_progress
from lightning_fit.geometry.cameras import Camera
from lightning_fit.methods.multiview.energy import MIN_SEEN, Energy
from lightning_fit.methods.multiview.model import LandmarkModel
from lightning_fit.methods.multiview.start import Rotations, best_of, from_scratch
from lightning_fit.methods.multiview.unknowns import Landmarks, Parts, corrected, pose
from lightning_fit.solvers.smoothing import smooth_sequence, windows
from lightning_fit.solvers.state import Articulation

Frames = Int[Tensor, " frames"]

_IDENTITY_FRAMES = 20
_ANCHORS_PER_SECOND = 6
_ANCHORS_AT_ONCE, _WINDOW, _LOOK_AHEAD = 48, 128, 16
# What ordinary motion does in a second, and in a second squared, to a joint (radians), the root (metres), a finger
# or an eye, and a blend shape.
_SPEEDS, _ACCELERATIONS = (4.0, 4.0, 4.0, 3.0), (40.0, 10.0, 60.0, 40.0)
_RAYLEIGH_MEDIAN = math.sqrt(2 * math.log(2))


@dataclass(frozen=True, eq=False)
class Recording:
    """What `fit_recording` reads."""

    landmarks: Callable[[Frames], Landmarks]
    counts: Int[Tensor, " frames"]
    """How many landmarks each frame has, over all views."""
    fps: float
    guess: Callable[[Landmarks], Rotations] | None = None
    """Another start for each frame, such as a network's."""


class FittedRecording(NamedTuple):
    state: Articulation
    cameras: Camera
    """As they were given, unless they were refined."""


def fit_recording(
    model: LandmarkModel, cameras: Camera, recording: Recording, *, smoothing: float = 1.0, refine_cameras: bool = False
) -> FittedRecording:
    """Without `smoothing`, each frame is fitted alone, and only those that are unseen are filled in."""
    energy = Energy(model, cameras, model.freedoms(detail=False, identity=False), coarse=True)
    subject, doubt = _calibrate(energy, recording, refine_cameras)
    energy = replace(energy, cameras=corrected(cameras, Parts.of(subject, model.body).cameras[0]))

    def doubted(frames: Frames, read: Callable[[Frames], Landmarks] = recording.landmarks) -> Landmarks:
        seen = read(frames)
        return seen._replace(sigmas=seen.sigmas * doubt)

    recording = replace(recording, landmarks=doubted)
    usable = (recording.counts >= MIN_SEEN).nonzero()[:, 0]
    stride = math.ceil(recording.fps / _ANCHORS_PER_SECOND) if smoothing else 1
    anchors = torch.cat([usable[::stride], usable[-1:]]).unique()
    runs = anchors.split(_ANCHORS_AT_ONCE)
    solved = Articulation.join(
        _anchor_poses(energy, recording, run, subject) for run in with_progress(runs, len(runs), "Finding the poses")
    )
    every = torch.arange(len(recording.counts)).to(anchors)
    state = Articulation.join(solved.interpolate(anchors, run) for run in every.split(16 * _WINDOW))
    if smoothing and len(every) > 1:
        _smooth(energy.freeing(detail=True, identity=False), recording, state, smoothing)
    return FittedRecording(state, energy.cameras)


def _start(energy: Energy, recording: Recording, seen: Landmarks, subject: Articulation) -> Articulation:
    return from_scratch(energy, seen, subject, [recording.guess(seen)] if recording.guess else [])


def _calibrate(energy: Energy, recording: Recording, refine_cameras: bool) -> tuple[Articulation, float]:
    """The subject and the cameras' corrections as a state of one row, and by what the stated sigmas fall short."""
    counts, model = recording.counts, energy.model
    frames = (counts >= 0.9 * counts[counts >= MIN_SEEN].median()).nonzero()[:, 0]
    frames = frames[torch.linspace(0, len(frames) - 1, min(len(frames), _IDENTITY_FRAMES)).long()]
    seen = recording.landmarks(frames)
    state = _start(energy, recording, seen, model.neutral(1, seen.pixels.shape[1]))
    coarse, fine = (energy.freeing(detail=detail, identity=True, cameras=refine_cameras) for detail in (False, True))
    state = replace(coarse, convex=True).solve(state, seen, 8, together=True).state

    parts = Parts.of(state, model.body)
    few, points = seen.select(model.coarse.landmarks), pose(model.body, state).points(model.coarse.points)
    errors = (corrected(energy.cameras, parts.cameras[0]).project(points[:, None]) - few.pixels).norm(dim=-1)
    doubt = max(1.0, float((errors / few.sigmas)[few.seen].median()) / _RAYLEIGH_MEDIAN)

    state = fine.solve(state, seen._replace(sigmas=seen.sigmas * doubt), 8, together=True).state.take(slice(1))
    parts = Parts.of(state, model.body)
    return state._replace(vector=parts._replace(expression=torch.zeros_like(parts.expression)).vector()), doubt


def _anchor_poses(energy: Energy, recording: Recording, frames: Frames, subject: Articulation) -> Articulation:
    """From scratch, then again from each neighbour, which frees limbs that were caught."""
    seen = recording.landmarks(frames)
    state, own = _start(energy, recording, seen, subject), torch.arange(len(frames)).to(frames)
    starts, thrice = torch.cat([own, own - 1, own + 1]).clamp(0, len(own) - 1), seen.take(own.repeat(3))
    state = replace(energy, convex=True).solve(state.take(starts), thrice, 3).state
    state = best_of(energy.solve(state, thrice, 3), len(frames))
    return energy.freeing(detail=True, identity=False).solve(state, seen, 5).state


def _smooth(energy: Energy, recording: Recording, state: Articulation, smoothing: float) -> None:
    """In place. Each window holds on to the last two frames that are final, and looks a little past its own end."""
    free, every = energy.free, torch.arange(len(recording.counts)).to(recording.counts)

    def weights(usual: tuple[float, ...], order: int) -> Float[Tensor, " columns"]:
        joint, root, finger, blend_shape = usual
        limbs = 3 * len(BODY_JOINTS)
        sizes = (
            [joint] * limbs + [finger] * (3 * free.joints - limbs) + [root] * 3 + [blend_shape] * len(free.expression)
        )
        return smoothing * (recording.fps**order / state.vector.new_tensor(sizes)) ** 2

    stretches = list(windows(len(every), _WINDOW, _LOOK_AHEAD))
    for window, pinned in with_progress(stretches, len(stretches), "Fitting every frame"):
        seen, part = recording.landmarks(every[window]), state.take(window)
        # A convex loss lets limbs that interpolation left far from their landmarks come back to them.
        for stage, iterations in ((replace(energy, convex=True), 2), (energy, 3)):
            part = smooth_sequence(
                partial(stage.terms, seen=seen),
                part,
                retract=free.retract,
                differences=free.differences,
                velocity=weights(_SPEEDS, 1),
                acceleration=weights(_ACCELERATIONS, 2),
                pinned=pinned,
                iterations=iterations,
            )
        state.rotations[window], state.vector[window] = part
