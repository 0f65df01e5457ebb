"""What a file of points does not say, found by trying it on a few frames: handedness, sides, tilt and floor."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float

from lightning_fit.bodies.floor import sole_vertices
from lightning_fit.bodies.layouts import SIDES
from lightning_fit.bodies.marker_labels import other_side
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.retarget import vectors
from lightning_fit.bodies.retarget.vectors import Vector
from lightning_fit.common.errors import InputWarning
from lightning_fit.fitting.points.names import PointLabels
from lightning_fit.fitting.points.subject import BodyPoints, Positions
from lightning_fit.problem.calibration import from_scratch, rest_state
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.sequence import FloorSpec
from lightning_fit.problem.state import BodyState

MIRROR = np.array([1, 1, -1], np.float32)

_FRAMES = 5
_CLEAR_RATIO, _CLEAR_GAIN = 0.75, 8.0
"""Another explanation must bring a frame's energy under this share, and lower it by this much."""
_LEAST_GAIN = 1.5
_TILTS = (10.0, 50.0)  # degrees between which a world is levelled
_SOLES_AGREE = 12.0  # degrees
_NEAR_FLOOR, _FLAT, _SHORT_WALK = 0.06, 0.025, 0.15  # metres
_HIP_CENTRED = 0.15  # metres. An origin that stays this near the pelvis travels with it, as MediaPipe's does.

_MIRROR_IMAGE = "the points are a mirror image of a person, so "
_FAULTS = {
    "mirror": _MIRROR_IMAGE
    + "Z was reversed. For left-handed axes, as in Unity, give --mirror. Else exchange left and "
    "right in the labels.",
    "body": _MIRROR_IMAGE + "left and right were exchanged in the labels. If instead the axes are left-handed, as in "
    "Unity, give --mirror.",
    "arms": "the arms fit only with left and right exchanged, and were read so. Correct the labels.",
    "legs": "the legs fit only with left and right exchanged, and were read so. Correct the labels.",
}

Meshes = Float[np.ndarray, "frames vertices 3"]


class World(NamedTuple):
    ground: Vector
    """The floor's normal."""
    floor: FloorSpec
    tilted: bool = False
    """Whether the normal is the vertical too, as opposed to that of a slope."""

    @property
    def has_floor_at_zero(self) -> bool:
        return self.floor == 0


class PointReading(NamedTuple):
    labelling: PointLabels
    mirrored: bool


def best_reading(
    body: BodyModel, labellings: list[PointLabels], positions: Positions, config: FitConfig, source: str
) -> PointReading:
    """The likeliest of the labellings, with sides exchanged or the axes mirrored where a body then fits clearly better.

    A mirror image with its sides exchanged is another person, just as likely. So the two faults can be told apart only
    by a marker that is worn on one side.
    """
    positions = positions[np.unique(np.linspace(0, len(positions) - 1, _FRAMES).astype(int))]
    best, least = (labellings[0], "", dict[int, int]()), np.inf
    for labelling in labellings:
        points = BodyPoints.of(body, labelling)
        exchanges = _exchanges(points, labelling)
        trials = {
            name: positions[:, [twins.get(c, c) for c in range(positions.shape[1])]]
            for name, twins in exchanges.items()
        }
        trials = {"": positions, **trials, "mirror": MIRROR * positions}
        energies = dict(zip(trials, _energies(points, list(trials.values()), config), strict=True))
        fault = min(energies, key=lambda name: energies[name] + _LEAST_GAIN * (name != "body"))
        if energies[fault] > min(_CLEAR_RATIO * energies[""], energies[""] - _CLEAR_GAIN):
            fault = ""
        if energies[fault] < least - _LEAST_GAIN:
            best, least = (labelling, fault, exchanges.get(fault, {})), energies[fault]

    labelling, fault, twins = best
    if fault:
        warnings.warn(f"{source}: {_FAULTS[fault]}", InputWarning, stacklevel=2)
    markers, joints = ({c: names[twins.get(c, c)] for c in names} for names in (labelling.markers, labelling.joints))
    return PointReading(replace(labelling, markers=markers, joints=joints), fault == "mirror")


def world_of(points: BodyPoints, state: BodyState) -> World:
    """The floor and the vertical, from a body in frames from all over a recording."""
    posed = state.pose(points.body)
    vertices = posed.vertices().numpy(force=True)
    hip_centred = bool(posed.joints[:, 0].norm(dim=-1).max() < _HIP_CENTRED)
    if hip_centred or not any(points.count_on(f"{side}_knee") for side in SIDES):
        return World(vectors.UP, None)

    steps = _lowest(vertices, vectors.UP)
    # Joints have no offsets to take up a small disagreement about the floor.
    near = _NEAR_FLOOR if any(group.on_skin for group in points.groups) else _NEAR_FLOOR / 2
    at_zero = np.quantile(steps[:, 1], 0.1) > -near and np.quantile(steps[:, 1], 0.25) < near
    if not at_zero and (up := _true_vertical(points, posed, vertices)) is not None:
        return World(up, "find", tilted=True)
    normal = _plane_normal(steps, vectors.UP)
    if (steps @ normal).std() < min(_FLAT, 0.6 * steps[:, 1].std()) and steps[:, 1].std() > _FLAT:
        return World(normal, "find")
    return World(vectors.UP, 0.0 if at_zero else "find")


def _true_vertical(points: BodyPoints, posed: PosedBody, vertices: Meshes) -> Vector | None:
    """The vertical of a world that is tilted, such as a camera's. None if it is level, or the body cannot tell.

    On average a person's weight is over the feet. Someone who leans or sits breaks that rule, and someone on a ramp
    has tilted feet, so a world counts as tilted only if the body and the ground that it stands on agree.
    """
    body, joints = points.body, posed.joints.numpy(force=True)
    trunk = joints[:, [body.joint_names.index(name) for name in ("pelvis", "spine2")]].mean(axis=1)
    up = vectors.unit(vectors.unit(trunk - vertices[:, sole_vertices(body)].mean(axis=1)).mean(axis=0))
    if not _TILTS[0] < np.degrees(vectors.angle(up, vectors.UP)) < _TILTS[1]:
        return None
    steps = _lowest(vertices, up)
    if steps[:, 1].std() > 2 * _FLAT:
        agrees = (steps @ up).std() < 0.5 * steps[:, 1].std()
    else:
        ankles = np.array([body.joint_names.index(f"{side}_ankle") for side in SIDES])
        lower = ankles[(joints[:, ankles] @ up).argmin(axis=1)]
        sole = np.median(posed.orientations.numpy(force=True)[np.arange(len(lower)), lower, :, 1], axis=0)
        to_body, to_world = (np.degrees(vectors.angle(sole, other)) for other in (up, vectors.UP))
        agrees = points.count_on("left_ankle") > 1 and to_body < min(_SOLES_AGREE, to_world / 2)
    return _plane_normal(steps, up) if agrees else None


def _lowest(vertices: Meshes, up: Vector) -> Float[np.ndarray, "frames 3"]:
    return vertices[np.arange(len(vertices)), (vertices @ up).argmin(axis=1)]


def _plane_normal(steps: Float[np.ndarray, "frames 3"], prior: Vector) -> Vector:
    """Of the ground along the way that was walked, and like `prior` across it."""
    centred = steps - steps.mean(axis=0)
    return vectors.unit(np.linalg.solve(centred.T @ centred / len(steps) + _SHORT_WALK**2 * np.eye(3), prior))


def _exchanges(points: BodyPoints, labelling: PointLabels) -> dict[str, dict[int, int]]:
    """Each column's twin on the other side: for the whole body, and for the arms or the legs alone."""
    twins: dict[int, int] = {}
    for names in (labelling.markers, labelling.joints):
        for name in set(names.values()):
            own, opposite = ([c for c in names if names[c] == wanted] for wanted in (name, other_side(name)))
            twins |= dict(zip(own, opposite, strict=False))
    carried, found = points.carried().cpu(), {"body": twins}
    for limbs, top in (("arms", "collar"), ("legs", "hip")):
        shares = carried[:, [points.body.joint_names.index(f"{side}_{top}") for side in ("left", "right")]].sum(dim=1)
        on_limbs = {column for column, share in zip(points.columns, shares.tolist(), strict=True) if share > 0.3}
        found[limbs] = {column: twin for column, twin in twins.items() if {column, twin} <= on_limbs}
    return {name: pairs for name, pairs in found.items() if any(column != twin for column, twin in pairs.items())}


def _energies(points: BodyPoints, trials: list[Positions], config: FitConfig) -> list[float]:
    """The median energy of a frame in each trial. All frames are fitted in one batch, each with its own shape."""
    problem = points.problem(np.concatenate(trials), config, rough=True)
    frames = torch.arange(len(problem))
    state = from_scratch(problem, frames, rest_state(problem))
    energies = problem.solve(state, frames, problem.stage(coarse=True, identity=True), 4).energy
    return energies.nan_to_num(torch.inf).view(len(trials), -1).median(dim=1).values.tolist()
