"""Fitting one person over time, to any observations.

The identity and the sensors are calibrated on a few frames. A few poses a second are then found from scratch and
interpolated, and all frames are solved together: first freely, then with the feet that seem planted held loosely, and
last with those that are held firmly. Each pass takes a window at a time, so memory does not grow with the recording.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import CONTACT_NAMES, Motion
from lightning_fit.common.errors import InputError
from lightning_fit.common.progress import with_progress
from lightning_fit.common.settings import Changes, configured
from lightning_fit.geometry.precision import full_precision
from lightning_fit.problem.calibration import (
    Guess,
    best_of,
    calibrate,
    calibration_frames,
    from_scratch,
    rest_state,
    with_extras,
)
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.contact import (
    GROUND,
    Contacts,
    Floor,
    FootContact,
    Ground,
    NearFloor,
    feet,
    find_contacts,
    foot_points,
)
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.observations.base import Observation
from lightning_fit.problem.placement import Placement, stand
from lightning_fit.problem.priors import KnownHeight, is_whole
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import BodyTerm, FitStage
from lightning_fit.solvers.smoothing import windows

_ANCHORS_PER_SECOND, _ANCHORS_AT_ONCE = 6, 64
_WINDOW, _LOOK_AHEAD = 160, 32
"""Frames. Larger windows would no longer fit in memory that the allocator keeps at hand."""
_SLACK = 4.0
_ABOVE_HIPS = 0.3  # metres
_LEVELLING_SPANS, _LEVELLING_FRAMES, _LEVELLING_SMOOTHING = 3, 80, 0.01

FloorSpec = float | Literal["find"] | None


@dataclass(frozen=True, eq=False)
class SequenceFit:
    """What `fit_sequence` found."""

    problem: Problem
    state: BodyState
    """In the observations' world."""
    placement: Placement
    """From that world to the motion's."""
    contacts: Bool[np.ndarray, "frames 4"] | None
    """Whether the left heel, left toe, right heel and right toe are planted. None without a floor."""

    @cached_property
    def motion(self) -> Motion:
        """With Y up and the floor at y = 0."""
        motion = self.state.motion(self.problem.body, self.problem.fps)
        return replace(self.placement.motion(motion, self.problem.body), contacts=self.contacts)

    @property
    def observations(self) -> tuple[Observation, ...]:
        """As calibrated: with their noise, their clock offsets, and any refined cameras or marker places."""
        return self.problem.observations

    def points(self, observation: int = 0) -> Float[np.ndarray, "frames points 3"]:
        """Where the points of one observation are on the fitted body, in the observations' world."""
        body = self.problem.body
        sites, runs = self.observations[observation].sites(body), torch.arange(self.state.frames).split(512)
        return torch.cat([sites.positions(self.state.take(run).pose(body)) for run in runs]).numpy(force=True)


@torch.no_grad()
def fit_sequence(
    body: BodyModel,
    terms: Iterable[BodyTerm],
    *,
    fps: float,
    start: BodyState | Motion | None = None,
    guesses: Sequence[Guess] = (),
    config: FitConfig | Changes = None,
    height: float | None = None,
    up: ArrayLike = (0, 1, 0),
    floor: FloorSpec = "find",
    contacts: Bool[np.ndarray, "frames 4"] | None = None,
    joints: Sequence[str] | None = None,
) -> SequenceFit:
    """Fit one body, with one shape, to everything that was observed of it.

    Args:
        body: The body to fit. The fit runs on its device.
        terms: Observations, all in one world and in metres, and any terms of your own. The priors need not be listed.
        fps: The result's frame rate. It spans the first observation.
        start: A body for every frame. Without one, the poses are found from scratch.
        guesses: Starts that compete with the observations' own, where there is no `start`.
        config: A `FitConfig`, or changes to the default one such as `{"contact.weight": 0}`.
        height: The person's standing height in metres, if it is known.
        up: The vertical of the observations' world.
        floor: The floor's height along `up`. `"find"` takes it from the fit. None means no floor and no contacts.
        contacts: Which heels and toes are planted, if that is known. By default it is found from the fit.
        joints: The names of the joints that may turn. By default those are all that the observations can show.
    """
    state = BodyState.of_motion(body, start) if isinstance(start, Motion) else start
    terms = [*terms, *([] if height is None else [KnownHeight(height)])]
    problem = Problem.of(body, terms, fps, configured(FitConfig(), config), state and state.frames, joints)
    if contacts is not None and np.shape(contacts) != (len(problem), len(CONTACT_NAMES)):
        raise InputError(f"The contacts have the shape {np.shape(contacts)}, not ({len(problem)}, 4).")
    if not is_whole(body):
        floor = None
    with full_precision(body.joint_template):
        problem, state = first_poses(
            problem, state, guesses, () if floor in (None, "find") else [Floor(_plane(body, up, floor))]
        )
        return refine(problem, state, up=up, floor=floor, contacts=contacts)


@torch.no_grad()
def fit_frames(
    body: BodyModel,
    terms: Iterable[BodyTerm],
    *,
    start: BodyState | None = None,
    guesses: Sequence[Guess] = (),
    config: FitConfig | Changes = None,
    iterations: int = 8,
) -> BodyState:
    """Fit frames that have nothing to do with one another, each with a shape of its own, in the observations' world.

    Args:
        body: The body to fit. The fit runs on its device.
        terms: Observations, all in one world and in metres, and any terms of your own.
        start: A body for every frame. Without one, the poses are found from scratch.
        guesses: Starts that compete with the observations' own, where there is no `start`.
        config: A `FitConfig`, or changes to the default one.
        iterations: The most Levenberg-Marquardt steps on the whole energy.
    """
    problem, solved = Problem.of(body, terms, 1.0, configured(FitConfig(), config), start and start.frames), []
    with full_precision(body.joint_template):
        for frames in torch.arange(len(problem)).split(_ANCHORS_AT_ONCE):
            state = start.take(frames) if start else from_scratch(problem, frames, rest_state(problem), guesses)
            state = problem.solve(state, frames, problem.stage(coarse=True, convex=True, identity=True), 4).state
            solved.append(problem.solve(state, frames, problem.stage(identity=True), iterations).state)
    return BodyState.join(solved)


def first_poses(
    problem: Problem, start: BodyState | None = None, guesses: Sequence[Guess] = (), known: Sequence[BodyTerm] = ()
) -> tuple[Problem, BodyState]:
    """The calibrated problem, and a body in every frame. `known` terms, such as a floor, help the calibration."""
    frames = calibration_frames(problem)
    rough = start.take(frames) if start else from_scratch(problem, frames, rest_state(problem), guesses)
    calibrated, rough = calibrate(problem.including(*known), rough, frames)
    problem = replace(calibrated, terms=problem.terms)
    identity = {"betas": rough.betas[:1], "face_identity": rough.face_identity[:1]}
    if start:
        return problem, start.updated(**identity)
    return problem, every_frame(problem, rest_state(problem).updated(**identity), guesses)


def every_frame(problem: Problem, subject: BodyState, guesses: Sequence[Guess] = ()) -> BodyState:
    """A few poses a second of a known `subject`, found from scratch, and interpolation between them."""
    usable = problem.observed
    stride = math.ceil(problem.fps / _ANCHORS_PER_SECOND) if problem.config.smoothing else 1
    anchors = torch.cat([usable[::stride], usable[-1:]]).unique()
    runs = anchors.split(_ANCHORS_AT_ONCE)
    poses = (_anchor_poses(problem, run, subject, guesses) for run in runs)
    solved, device = BodyState.join(with_progress(poses, len(runs), "Finding the poses")), subject.betas.device
    every = torch.arange(len(problem), device=device).split(2048)
    return BodyState.join(solved.interpolate(anchors.to(device), run) for run in every)


def refine(
    problem: Problem,
    state: BodyState,
    *,
    up: ArrayLike = (0, 1, 0),
    floor: FloorSpec = "find",
    contacts: Bool[np.ndarray, "frames 4"] | None = None,
) -> SequenceFit:
    """Solve all frames of a calibrated problem together, from a body in each. The rest is as in `fit_sequence`."""
    body, config, steps = problem.body, problem.config, problem.config.iterations
    if not config.smoothing or len(problem) == 1:
        state = _each_alone(problem, state)
        placement = stand(state.motion(body, problem.fps), body, up=up, floor=floor or 0.0)
        return SequenceFit(problem, state, placement, None)

    # A convex loss lets limbs that interpolation left far from their observations come back to them.
    state = sweep(problem, state, problem.stage(convex=True), min(steps, 2), "Fitting every frame")
    if floor is None:
        state = sweep(problem, state, problem.stage(), steps, "Refining every frame")
        return SequenceFit(problem, state, Placement.upright(up), None)

    def planted(search: float) -> Contacts:
        points = foot_points(body, state)
        heights = (ground.heights(torch.from_numpy(points).to(ground.up)) - feet(body).clearance).numpy(force=True)
        normal = ground.up.numpy(force=True)
        found = find_contacts(points, heights, normal, problem.fps, config.contact, search=search, given=contacts)
        # The feet of a handstand are still, and bear nothing.
        hips = ground.heights(state.translation + body.rest_joints(state.betas[0])[0]).numpy(force=True)
        return found._replace(planted=found.planted & (heights < hips[:, None] + _ABOVE_HIPS))

    ground = _plane(body, up, -float(stand(state.motion(body, problem.fps), body, up=up, floor=floor).translation[1]))
    middle = state.translation.mean(dim=0)
    ground = ground._replace(origin=middle - ground.heights(middle) * ground.up)
    for search, slack, iterations in ((config.contact.search, _SLACK, min(steps, 2)), (1.0, 1.0, steps)):
        found = planted(search)
        if config.level:
            problem, state, ground = _level(problem, state, ground, found, slack)
        footed = problem.including(Floor(ground), FootContact(found, ground, slack))
        state = sweep(footed, state, problem.stage(), iterations, "Planting the feet")
    placement = Placement.upright(ground.up.numpy(force=True), float(ground.up @ ground.origin))
    return SequenceFit(problem, state, placement, planted(1.0).planted & found.planted)


def _plane(body: BodyModel, up: ArrayLike, height: float | str | None) -> Ground:
    normal = torch.nn.functional.normalize(torch.as_tensor(np.asarray(up)).to(body.joint_template), dim=0)
    return Ground(normal, float(height or 0.0) * normal)


def _anchor_poses(problem: Problem, frames: Frames, subject: BodyState, guesses: Sequence[Guess]) -> BodyState:
    """From scratch, then again from each neighbour, which frees limbs that were caught."""
    state, own = from_scratch(problem, frames, subject, guesses), torch.arange(len(frames))
    if problem.config.smoothing:
        starts, thrice = torch.cat([own, own - 1, own + 1]).clamp(0, len(own) - 1), frames.repeat(3)
        state = problem.solve(state.take(starts), thrice, problem.stage(coarse=True, convex=True), 3).state
        state = best_of(problem.solve(state, thrice, problem.stage(coarse=True), 3), len(frames))
    detailed = len(problem.stage().free) > len(problem.stage(coarse=True).free)
    return problem.solve(state, frames, problem.stage(), 5).state if detailed else state


def _each_alone(problem: Problem, state: BodyState) -> BodyState:
    """Frames that were not observed are filled in."""
    runs, device = problem.observed.split(4 * _ANCHORS_AT_ONCE), state.translation.device
    solved = BodyState.join(problem.solve(state.take(run), run, problem.stage(), 6).state for run in runs)
    return solved.interpolate(problem.observed.to(device), torch.arange(len(problem), device=device))


def sweep(problem: Problem, state: BodyState, stage: FitStage, iterations: int, description: str) -> BodyState:
    """Each window holds on to the last two frames that are final, and looks a little past its own end."""
    every, moving = torch.arange(len(problem)), ("rotations", "translation", "expression")
    state = state.updated(**{name: state.fields[name].clone() for name in moving})
    stretches = list(windows(len(every), _WINDOW, _LOOK_AHEAD))
    for window, pinned in with_progress(stretches, len(stretches), description):
        part = problem.smooth(state.take(window), every[window], stage, iterations, pinned)
        for name in moving:
            state.fields[name][window] = part.fields[name]
    return state


def _level(
    problem: Problem, state: BodyState, ground: Ground, contacts: Contacts, slack: float
) -> tuple[Problem, BodyState, Ground]:
    """Solve the floor and the observations' unknowns together with a few stretches of the motion."""
    frames = torch.arange(len(problem))
    if len(frames) > _LEVELLING_SPANS * _LEVELLING_FRAMES:
        firsts = torch.linspace(0, len(frames) - _LEVELLING_FRAMES, _LEVELLING_SPANS).long()
        frames = (firsts[:, None] + torch.arange(_LEVELLING_FRAMES)).flatten()
    unknowns = problem.unknowns() | {GROUND: 3}
    footed = problem.including(NearFloor(ground), FootContact(contacts, ground, slack))
    # Smoothness favours whatever shrinks the motion, such as a shorter lens, so it has almost no say here.
    footed = replace(footed, config=replace(footed.config, smoothing=_LEVELLING_SMOOTHING))
    stage = problem.stage(coarse=True, extras=unknowns)
    solved = footed.smooth(with_extras(state.take(frames), unknowns), frames, stage, problem.config.iterations)
    before, after = (_misfit(problem, each, frames) for each in (state.take(frames), solved))
    if not after < 2 * max(before, 1.0):
        return problem, state, ground  # these feet are not on one floor
    ground = ground.moved(solved.extras[GROUND][0])
    problem, solved = problem.calibrated(solved)
    # Between the stretches, the body moves as far as it did at their ends.
    rows, every = frames.to(ground.up.device), torch.arange(len(problem), device=ground.up.device)
    moves: Tensor = (
        solved.updated(translation=solved.translation - state.translation[rows]).interpolate(rows, every).translation
    )
    rotations = state.rotations.index_copy(0, rows, solved.rotations)
    return (
        problem,
        state.updated(rotations=rotations, translation=state.translation + moves),
        ground,
    )


def _misfit(problem: Problem, state: BodyState, frames: Frames) -> float:
    """The first observation's median residual, in standard deviations."""
    found = problem.observations[0].residuals(problem.posed(state, frames, problem.stage(coarse=True)))
    return float(found.values.norm(dim=-1)[torch.as_tensor(found.weights) > 0].nanmedian())
