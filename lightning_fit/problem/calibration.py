"""From nothing to a pose in single frames, and from a few such frames to all that a recording's frames share.

A clock offset is kept only if it lowers the energy by 5%. A sensor's noise comes from its median residual, corrected
for the share of it that the poses absorb.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from lightning_fit.common.errors import InputError
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.observations.base import Observation, SoughtPerson
from lightning_fit.problem.priors import is_whole
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import FitStage
from lightning_fit.solvers.state import Solution
from lightning_fit.solvers.terms import Term, linearise

Guess = Callable[[SoughtPerson], BodyState]
"""Another start for the subject's frames, such as a network's."""

_LOOSENESS = (0.08, 0.025)
"""Metres. Observations are trusted no more than this at first."""
_CLOCK_GAIN = 0.95
"""Offsets are kept if they bring the energy under this share of what it is without them."""
_LEAST_OFFSET = 0.25  # frames


def rest_state(problem: Problem) -> BodyState:
    """One row: the average person at the origin."""
    return BodyState.of(problem.body, torch.eye(3)[None, None])


def from_scratch(problem: Problem, frames: Frames, identity: BodyState, guesses: Iterable[Guess] = ()) -> BodyState:
    """Coarse poses of a known person. Every guess is tightened on a few points, and each frame keeps its best."""
    subject = SoughtPerson(problem.body, identity, frames, problem.fps, problem.config)
    groups: dict[type[Observation], list[Observation]] = {}
    for each in problem.observations if is_whole(problem.body) else ():
        groups.setdefault(type(each), []).append(each)
    # Unlabelled points give poor guesses, which are only worth trying if there are no others.
    kinds = [kind for kind in groups if kind.labelled] or groups
    starts = [start for kind in kinds for start in kind.guesses(groups[kind], subject)]
    starts += [guess(subject) for guess in guesses]
    if not starts:
        raise InputError("These observations cannot start a fit of this body by themselves. Give it a start.")
    # All guesses go in one batch, each with a copy of its frame.
    state, rows = BodyState.join(starts), frames.repeat(len(starts))
    # Trust grows, so that the trunk settles before a limb can be caught on the wrong side.
    for metres in _LOOSENESS:
        state = problem.solve(state, rows, problem.stage(coarse=True, convex=True, least_sigma=metres), 3).state
    return best_of(problem.solve(state, rows, problem.stage(coarse=True), 4), len(frames))


def best_of(solution: Solution[BodyState], frames: int) -> BodyState:
    """Of several runs of the same frames, one after the other, each frame's state with the lowest energy."""
    run = solution.energy.nan_to_num(torch.inf).view(-1, frames).argmin(dim=0)
    return solution.state.take(run * frames + torch.arange(frames).to(run))


def calibration_frames(problem: Problem) -> Frames:
    """Well observed frames from all over the recording."""
    frames = (problem.coverage >= 0.9 * problem.coverage[problem.observed].median()).nonzero()[:, 0]
    return frames[torch.linspace(0, len(frames) - 1, min(len(frames), problem.config.calibration_frames)).long()]


def with_extras(state: BodyState, sizes: Mapping[str, int]) -> BodyState:
    """With these extras, at zero."""
    return state.updated(**{key: state.translation.new_zeros(1, size) for key, size in sizes.items()})


def calibrate(problem: Problem, state: BodyState, frames: Frames) -> tuple[Problem, BodyState]:
    """Solve the identity and each observation's unknowns, clock and noise, from rough poses in some frames."""
    unknowns, config = problem.unknowns(), problem.config
    first = problem.stage(coarse=True, convex=True, identity=True, extras=unknowns)
    timed = [each for each in problem.observations[1:] if each.labelled]
    clocks = {
        each.key("clock"): 1 for each in timed if config.clocks and config.smoothing and len(problem) > problem.fps / 2
    }
    if not (first.free.shared or clocks or config.estimate_noise):
        return problem, state
    solution = problem.solve(with_extras(state, unknowns | clocks), frames, first, 8, together=True)
    state = solution.state
    if clocks:
        stage = problem.stage(coarse=True, convex=True, identity=True, extras=unknowns | clocks)
        shifted = problem.solve(state, frames, stage, 8, together=True)
        if shifted.energy.sum() < _CLOCK_GAIN * solution.energy.sum():
            problem, state = _with_clocks(problem, shifted.state, frames, first)
        state = state._replace(extras={key: state.extras[key] for key in unknowns})
    problem = _with_noise(problem, state, frames, first)
    last = problem.stage(identity=True, extras=unknowns)
    state = problem.solve(state, frames, last, 8, together=True).state
    return _with_noise(problem, state, frames, last).calibrated(state)


def _with_clocks(problem: Problem, state: BodyState, frames: Frames, stage: FitStage) -> tuple[Problem, BodyState]:
    """Take on the state's clock offsets. Of three or more sensors, the majority's clock is the fit's."""
    found = [float(state.extras.get(each.key("clock"), torch.zeros(1))[0]) for each in problem.observations]
    usual = float(torch.tensor(found).median()) if len(found) > 2 else 0.0
    observations = [
        replace(each, clock_offset=each.clock_offset + offset - usual)
        if abs(offset - usual) * problem.fps > _LEAST_OFFSET
        else each
        for each, offset in zip(problem.observations, found, strict=True)
    ]
    problem = replace(problem, observations=tuple(observations))
    state = state._replace(extras={key: state.extras[key] for key in problem.unknowns()})
    return problem, problem.solve(state, frames, stage, 4, together=True).state


def _with_noise(problem: Problem, state: BodyState, frames: Frames, stage: FitStage) -> Problem:
    """Scale each observation's noise to its median residual, allowing for the share of it that the poses absorbed."""
    if not problem.config.estimate_noise:
        return problem
    stage = problem.stage(coarse=stage.coarse)
    posed = problem.posed(state, frames, stage)
    found = [each.residuals(posed) for each in problem.observations]

    def hessian(terms: list) -> Tensor:
        return linearise([term for term in terms if isinstance(term, Term)], len(stage.free)).hessian()

    whole, data = hessian(problem.evaluate(state, frames, stage)), hessian(posed.evaluate([lambda _: found]))
    whole = (
        whole + 1e-6 * torch.diag_embed(whole.diagonal(dim1=1, dim2=2)) + 1e-6 * torch.eye(len(stage.free)).to(whole)
    )
    absorbed = float(torch.linalg.solve_ex(whole, data).result.diagonal(dim1=1, dim2=2).nan_to_num().sum())
    errors = [each.values.norm(dim=-1)[torch.as_tensor(each.weights) > 0] for each in found]
    measured = sum(len(seen) * each.values.shape[-1] for seen, each in zip(errors, found, strict=True))
    left = math.sqrt(max(1 - absorbed / measured, 0.1))
    observations = []
    for each, seen, residuals in zip(problem.observations, errors, found, strict=True):
        size = residuals.values.shape[-1]
        median = math.sqrt(size * (1 - 2 / (9 * size)) ** 3)  # of the chi distribution
        noise = each.noise * float(seen.median()) / median / left if len(seen) else each.noise
        observations.append(replace(each, noise=min(max(noise, each.noise_limits[0]), each.noise_limits[1])))
    return replace(problem, observations=tuple(observations))
