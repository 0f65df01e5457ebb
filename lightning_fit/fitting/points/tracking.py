"""A calibrated person's pose in every frame.

Markers are often recorded far faster than people move. Poses and contacts are then found at about 30 frames a second,
and one step on all frames adds the detail between.
"""

from dataclasses import replace

import numpy as np
import torch
from jaxtyping import Float, Int

from lightning_fit.fitting.points.conventions import World
from lightning_fit.fitting.points.subject import BodyPoints, Positions, typical
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.contact import Floor, FootContact, Ground, feet, find_contacts, foot_points
from lightning_fit.problem.observations.points import Points3D
from lightning_fit.problem.sequence import SequenceFit, every_frame, refine, sweep
from lightning_fit.problem.state import BodyState

_LEAST_RATE = 29.0
_JUMP, _FASTEST = 0.3, 15.0  # metres, and metres a second
_INTERPOLATION_ERROR = 0.02  # metres, from which one step still reaches the points


def track(
    points: BodyPoints, subject: BodyState, positions: Positions, fps: float, world: World, config: FitConfig
) -> SequenceFit:
    """`subject` is one row with the person's shape. Each take of a recording with cuts is fitted by itself."""
    seen = np.flatnonzero(np.isfinite(positions[:, points.columns, 0]).sum(axis=1) >= Points3D.enough)
    takes = np.split(seen, _cuts(positions[seen][:, points.columns], seen / fps) if config.smoothing else [])
    fits = [_track(points, subject, positions[take[0] : take[-1] + 1], fps, world, config) for take in takes]
    fitted = np.concatenate([np.arange(take[0], take[-1] + 1) for take in takes])
    if len(fits) == 1 and len(fitted) == len(positions):
        return fits[0]
    # Poses are held through the empty frames outside the takes.
    rows = np.searchsorted(fitted, np.arange(len(positions))).clip(max=len(fitted) - 1)
    state, contacts = BodyState.join(fit.state for fit in fits).take(torch.from_numpy(rows)), None
    if any(fit.contacts is not None for fit in fits):
        parts = [np.zeros((fit.state.frames, 4), bool) if fit.contacts is None else fit.contacts for fit in fits]
        contacts = np.concatenate(parts)[rows]
    return replace(max(fits, key=lambda fit: fit.state.frames), state=state, contacts=contacts)


def _cuts(positions: Positions, times: Float[np.ndarray, " frames"]) -> Int[np.ndarray, " cuts"]:
    """The frames to which the whole body jumps. Many jumps are noise or unrelated poses, and no cuts."""
    steps = typical(np.linalg.norm(np.diff(positions, axis=0), axis=-1).T) if len(times) > 1 else np.zeros(0)
    cuts = np.flatnonzero(steps > np.maximum(_JUMP, _FASTEST * np.diff(times))) + 1
    return cuts if len(cuts) <= len(times) / 10 else cuts[:0]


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
