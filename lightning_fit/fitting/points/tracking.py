"""A calibrated person's pose in every frame.

Markers are often recorded far faster than people move. Poses and contacts are then found at about 30 frames a second,
and one step on all frames adds the detail between.
"""

from dataclasses import replace

import numpy as np
import torch

from lightning_fit.fitting.points.conventions import World
from lightning_fit.fitting.points.subject import BodyPoints, Positions
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.contact import Floor, FootContact, Ground, feet, find_contacts, foot_points
from lightning_fit.problem.observations.points import Points3D
from lightning_fit.problem.sequence import SequenceFit, every_frame, refine, sweep
from lightning_fit.problem.state import BodyState

_LEAST_RATE = 29.0
_INTERPOLATION_ERROR = 0.02  # metres, from which one step still reaches the points


def track(
    points: BodyPoints, subject: BodyState, positions: Positions, fps: float, world: World, config: FitConfig
) -> SequenceFit:
    """`subject` is one row with the person's shape. The first and last poses are held through any empty frames."""
    seen = np.flatnonzero(np.isfinite(positions[:, points.columns, 0]).sum(axis=1) >= Points3D.enough)
    fit = _track(points, subject, positions[seen[0] : seen[-1] + 1], fps, world, config)
    rows = np.arange(len(positions)).clip(seen[0], seen[-1]) - seen[0]
    if len(rows) == fit.state.frames:
        return fit
    contacts = None if fit.contacts is None else fit.contacts[rows]
    return replace(fit, state=fit.state.take(torch.from_numpy(rows)), contacts=contacts)


def _track(
    points: BodyPoints, subject: BodyState, positions: Positions, fps: float, world: World, config: FitConfig
) -> SequenceFit:
    stride = _stride(positions[:, points.columns], fps) if config.smoothing else 1
    problem = points.problem(positions[::stride], config, fps=fps / stride)
    fit = refine(problem, every_frame(problem, subject), up=world.ground, floor=world.floor)
    if stride == 1:
        return fit

    problem, every = (
        points.problem(positions, config, fps=fps),
        torch.arange(len(positions), device=subject.betas.device),
    )
    state = BodyState.join(fit.state.interpolate(every[::stride], run) for run in every.split(2048))
    if fit.contacts is None:
        return replace(fit, problem=problem, state=sweep(problem, state, problem.stage(), 1, "Adding the detail"))
    body, (rotation, shift) = points.body, fit.placement
    ground = Ground(*map(state.translation.new_tensor, (rotation[1], -shift[1] * rotation[1])))
    before = np.arange(len(positions)) // stride
    planted = fit.contacts[before] & fit.contacts[((np.arange(len(positions)) - 1) // stride + 1).clip(max=before[-1])]
    soles = foot_points(body, state)
    heights = fit.placement.points(soles)[..., 1] - feet(body).clearance.numpy(force=True)
    contacts = find_contacts(soles, heights, rotation[1], fps, config.contact, given=planted)
    footed = problem.including(Floor(ground), FootContact(contacts, ground))
    state = sweep(footed, state, problem.stage(), 1, "Adding the detail")
    return replace(fit, problem=problem, state=state, contacts=planted)


def _stride(positions: Positions, fps: float) -> int:
    """The longest step between frames across which nearly all points move in straight lines."""
    for stride in range(min(int(fps / _LEAST_RATE), len(positions) // 8), 1, -1):
        kept, half = positions[::stride], stride // 2
        between = kept[:-1] + half / stride * np.diff(kept, axis=0)
        errors = np.linalg.norm(between - positions[half::stride][: len(between)], axis=-1)
        enough = (np.isfinite(errors).sum(axis=1) >= Points3D.enough).any()
        if enough and np.nanquantile(errors, 0.998) < _INTERPOLATION_ERROR:
            return stride
    return 1
