"""From points to motion: calibrate the subject, fit a few frames a second from scratch, then all frames together."""

import math
from dataclasses import replace
from functools import partial

import roma
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.markers import Markers
from lightning_fit.fitting.points.energy import MIN_OBSERVED, PointEnergy, Targets
from lightning_fit.geometry.rotations import rotate
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.robust import Huber
from lightning_fit.solvers.smoothing import smooth_sequence, windows
from lightning_fit.solvers.state import Articulation, Solution, choose
from lightning_fit.solvers.terms import total_energy

_CALIBRATION_FRAMES = 40
_ANCHORS_PER_SECOND = 6
_CHUNK, _LOOK_AHEAD = 256, 32
_SKIN_MOVEMENT = (0.005, 0.01)  # metres: what is left of a marker's error once it is in its true place
# What ordinary motion does to a joint (radians) and to the root (metres), per second and per second squared.
_SPEED, _ACCELERATION = (4.0, 4.0), (60.0, 15.0)


def calibrate(energy: PointEnergy, targets: Targets, joints: int, markers: Markers | None) -> PointEnergy:
    """Fit the betas, and the offsets of any `markers`, to well observed frames from all over a recording.

    `energy.noise` is the least that is believed of points that stay put. It is raised if they fit worse than that.
    """
    observed, least_noise = _observed(targets), energy.noise
    rows = (observed >= observed[observed >= MIN_OBSERVED].median()).nonzero()[:, 0]
    targets = targets[rows[torch.linspace(0, len(rows) - 1, min(len(rows), _CALIBRATION_FRAMES)).long()]]

    energy = replace(energy, noise=least_noise.clamp_min(0.015))
    energy, state = _fit_subject(energy, _from_scratch(energy, targets, joints), targets, None)
    state = _better(energy, targets, state, _from_scratch(energy, targets, joints))
    for _ in range(3):
        noise = energy.distances(state, targets).nanmedian()
        if markers:
            energy = replace(energy, noise=noise.clamp(*_SKIN_MOVEMENT).expand_as(energy.noise))
        else:
            energy = replace(energy, noise=least_noise.maximum(noise))
        energy, state = _fit_subject(energy, state, targets, markers)
        if markers:
            markers = markers.reseated(energy.body, energy.points.template - markers.points.template)
    return energy


def track(energy: PointEnergy, targets: Targets, joints: int, fps: float, smoothing: float) -> Articulation:
    """The pose in every frame. Without `smoothing`, frames are taken to be unrelated and each is fitted alone."""
    usable = (_observed(targets) >= MIN_OBSERVED).nonzero()[:, 0]
    stride = math.ceil(fps / _ANCHORS_PER_SECOND) if smoothing else 1
    anchors = torch.cat([usable[::stride], usable[-1:]]).unique()
    states = []
    for chunk in anchors.split(_CHUNK):
        state = _from_scratch(energy, targets[chunk], joints)
        states.append(_try_neighbours(energy, targets[chunk], state) if smoothing else state)
    solved = Articulation.join(states)
    state = Articulation.join(solved.interpolate(anchors, run) for run in torch.arange(len(targets)).split(16 * _CHUNK))
    return _smooth(energy, targets, state, fps, smoothing) if smoothing else state


def _observed(targets: Targets) -> Int[Tensor, " frames"]:
    return targets[..., 0].isfinite().sum(-1)


def _fit_poses(energy: PointEnergy, targets: Targets, state: Articulation, iterations: int) -> Solution[Articulation]:
    return levenberg_marquardt(
        partial(energy.terms, targets=targets),
        state,
        parameters=state.freedoms,
        retract=Articulation.retract,
        iterations=iterations,
        tolerance=1e-2,
    )


def _fit_subject(
    energy: PointEnergy, state: Articulation, targets: Targets, markers: Markers | None
) -> tuple[PointEnergy, Articulation]:
    shared = energy.betas
    if markers:
        shared = torch.cat([shared, (energy.points.template - markers.points.template).flatten()])
    state = state._replace(vector=torch.cat([state.vector, shared.expand(len(targets), -1)], dim=-1))
    state = levenberg_marquardt(
        partial(energy.calibration_terms, targets=targets, markers=markers),
        state,
        parameters=state.freedoms,
        retract=Articulation.retract,
        shared=len(shared),
        iterations=12,
        damping=1e-4,
        tolerance=3e-3,
    ).state
    betas, offsets = state.vector[0, 3:].tensor_split([len(energy.betas)])
    points = markers.shifted(offsets.view(-1, 3)) if markers else energy.points
    return replace(energy, betas=betas, points=points), state._replace(vector=state.vector[:, :3])


def _from_scratch(energy: PointEnergy, targets: Targets, joints: int) -> Articulation:
    """Lay the best of the prior's typical poses on the points, and trust the points more and more."""
    centres = energy.centres(joints)
    posed = energy.pose(centres)
    pelvis = posed.joints[0, 0]
    sources, goals = torch.broadcast_tensors(posed.points(energy.points) - pelvis, targets.nan_to_num()[:, None])
    # Hands and feet can be anywhere. The trunk, whose points vary least from pose to pose, says where the root is.
    weights = targets[:, None, :, 0].isfinite() / (sources[0].var(dim=0, correction=0).sum(-1) + 0.1**2)
    turns, shifts = roma.rigid_points_registration(sources, goals, weights.expand(goals.shape[:-1]))
    misses = rotate(turns[:, :, None], sources) + shifts[:, :, None] - goals
    frames, best = torch.arange(len(targets)), (weights * misses.square().sum(-1)).sum(-1).argmin(dim=1)
    rotations = torch.cat([turns[frames, best, None], centres.rotations[best, 1:]], dim=1)

    state = Articulation(rotations, shifts[frames, best] - pelvis)
    for noise in (0.08, 0.025):
        state = _fit_poses(
            replace(energy, noise=energy.noise.clamp_min(noise), loss=Huber(2.0)), targets, state, 4
        ).state
    return _fit_poses(energy, targets, state, 8).state


def _better(energy: PointEnergy, targets: Targets, first: Articulation, second: Articulation) -> Articulation:
    return choose(
        total_energy(energy.terms(first, targets)) <= total_energy(energy.terms(second, targets)), first, second
    )


def _try_neighbours(energy: PointEnergy, targets: Targets, state: Articulation) -> Articulation:
    """Start each frame again from the one before it, then from the one after, which frees limbs that were caught."""
    for shift in (-1, 1):
        start = state.take((torch.arange(len(targets)) + shift).clamp(0, len(targets) - 1))
        start = _fit_poses(replace(energy, loss=Huber(2.0)), targets, start, 3).state
        state = _better(energy, targets, state, _fit_poses(energy, targets, start, 3).state)
    return state


def _smooth(energy: PointEnergy, targets: Targets, state: Articulation, fps: float, smoothing: float) -> Articulation:
    """Window by window. Each holds on to the last two frames that are final, and looks a little past its own end."""

    def weights(typical: tuple[float, float], order: int) -> Float[Tensor, " freedoms"]:
        per_second = state.vector.new_tensor([typical[0]] * (state.freedoms - 3) + [typical[1]] * 3)
        return (smoothing * fps**order / per_second) ** 2

    # A convex loss lets limbs that interpolation left far from their points come back to them.
    stages = (replace(energy, loss=Huber(2.0)), 2), (energy, 4)
    for window, pinned in windows(len(targets), _CHUNK, _LOOK_AHEAD):
        part = state.take(window)
        for stage, iterations in stages:
            part = smooth_sequence(
                partial(stage.terms, targets=targets[window]),
                part,
                retract=Articulation.retract,
                differences=Articulation.differences,
                velocity=weights(_SPEED, 1),
                acceleration=weights(_ACCELERATION, 2),
                pinned=pinned,
                iterations=iterations,
            )
        state.rotations[window], state.vector[window] = part
    return state
