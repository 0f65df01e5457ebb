"""Markers with unknown labels: which of them are on the skin, and where.

The labelled markers give a rough body in a few frames, and a search turns its limbs towards the others. Each of those
then goes to the place on the skin that stays nearest to it in all the frames, which is on the bone that it moves with.
The body is fitted to them, and they choose again.
"""

import numpy as np
import torch
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lightning_fit.bodies.hands import finger_joints
from lightning_fit.bodies.markers import STANDOFF, Markers, markers_all_over
from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.fitting.points.limb_search import search_limbs
from lightning_fit.fitting.points.subject import BodyPoints, Positions, typical
from lightning_fit.problem.calibration import best_of, from_scratch, with_extras
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.sites import per_body
from lightning_fit.problem.state import BodyState

MOST_ATTACHED = 200

_SPACING, _SLIDE, _LIFT = 0.035, 0.06, 0.01
_ROUNDS = 4
_NEAR = 0.03  # metres: the scale of the robust loss
_FARTHEST = 0.13  # metres from the place that suits it best, for a marker that is on the body
_EXACT = 1e-4  # metres, within which a computed point keeps its place among others
_LARGEST_CLUSTER = 8
_HEIGHTS = (-0.018, 0.09)
"""Metres above the skin between which a marker is believed. The second is a wand's length."""
_MOST_ERROR = 0.025


def computed_points(points: BodyPoints, state: BodyState, positions: Positions, unknown: list[int]) -> list[int]:
    """Those of the `unknown` columns that software derived: copies and midpoints of others, and outlines of bones.

    An outline is a set of points that is exactly rigid, larger than any cluster, and partly inside the body.
    """
    if not unknown:
        return []
    seen = torch.from_numpy(positions[:, unknown]).double()
    spans = np.ma.masked_invalid(torch.cdist(seen, seen).numpy())
    wobble = np.where(spans.count(axis=0) > 2, spans.std(axis=0).filled(np.inf), np.inf)
    groups = connected_components(wobble < _EXACT)[1]
    known = torch.from_numpy(positions[:, points.columns]).double()
    computed = np.tril((spans.max(axis=0) < _EXACT).filled(False), -1).any(axis=1)
    computed |= (np.ma.masked_invalid(torch.cdist(seen, known).numpy()).max(axis=0) < _EXACT).filled(False).any(axis=1)
    for group in np.flatnonzero(np.bincount(groups) > _LARGEST_CLUSTER):
        members = np.flatnonzero(groups == group)
        inside = _heights(points.body, state.take(slice(4)), positions[:4, np.array(unknown)[members]]) < _HEIGHTS[0]
        computed[members] |= inside.mean() > 0.2
    if len(outline := np.flatnonzero(computed)):
        # Some outlines stretch a little. Their points are stored among the others'.
        among = slice(outline[0], outline[-1])
        computed[among] |= wobble[among, outline].min(axis=1) < 10 * _EXACT
    others = [*points.columns, *np.array(unknown)[~computed][:MOST_ATTACHED].tolist()]
    midpoints = _are_midpoints(positions[:, others], len(points.columns))
    return [*np.array(unknown)[computed].tolist(), *np.array(others[len(points.columns) :])[midpoints].tolist()]


def attach(
    points: BodyPoints, state: BodyState, positions: Positions, unknown: list[int], config: FitConfig
) -> tuple[BodyPoints, BodyState]:
    """Add those of the `unknown` columns that move with the skin. `state` is a rough fit of the frames `positions`."""
    known, skin = points, _skin(points.body)
    targets = skin.homes.new_tensor(positions[:, unknown])
    state, chosen = search_limbs(points, state, positions, unknown, skin.points), None
    for number in range(_ROUNDS):
        distances, places = _distances(state.pose(points.body), skin, targets).min(dim=1)
        rows = (distances < _FARTHEST).nonzero()[:, 0].tolist()
        if not rows or (rows == chosen and distances[rows].max() < _NEAR):
            break
        points, chosen = known.adding([unknown[row] for row in rows], skin.take(places[rows].tolist())), rows
        if number < 2:
            state = retried(points.problem(positions, config, rough=True), state)
        points, state = solve_offsets(points, points.problem(positions, config, rough=True, movable=True), state)
    return points, state


def solve_offsets(points: BodyPoints, problem: Problem, state: BodyState) -> tuple[BodyPoints, BodyState]:
    """A few steps on the poses, the shape and the markers' places, in a `movable` problem of these points."""
    unknowns, frames = problem.unknowns(), torch.arange(state.frames)
    stage = problem.stage(coarse=True, convex=True, identity=True, extras=unknowns)
    problem, state = problem.calibrated(
        problem.solve(with_extras(state, unknowns), frames, stage, 5, together=True).state
    )
    return points.reseated(problem), state


def retried(problem: Problem, state: BodyState) -> BodyState:
    """Each frame's pose, or the one found from scratch if that is better. It frees limbs that were caught."""
    frames = torch.arange(state.frames)
    both = BodyState.join([state, from_scratch(problem, frames, state.take(slice(1)))])
    return best_of(problem.solve(both, frames.repeat(2), problem.stage(coarse=True), 2), len(frames))


def not_on_skin(points: BodyPoints, state: BodyState, positions: Positions) -> tuple[list[int], list[int]]:
    """Of calibrated markers: the columns that lie inside the body, and those that do not keep a place near its skin."""
    if points.markers is None or points.offsets is None:
        return [], []
    columns = np.array(points.marker_columns)
    heights = (points.offsets * points.markers.normals).sum(dim=1).numpy(force=True) + STANDOFF
    errors = typical(points.distances(state, positions))[: len(columns)]
    astray = (heights > _HEIGHTS[1]) | (errors > max(_MOST_ERROR, 3 * np.median(errors)))
    return columns[(heights < _HEIGHTS[0]) & ~astray].tolist(), columns[astray].tolist()


@per_body
def _skin(body: BodyModel) -> Markers:
    """Without the fingers, which are not fitted."""
    skin = markers_all_over(body, _SPACING, _SLIDE, _LIFT)
    on_fingers = skin.points.weights[:, finger_joints(body) or slice(0)].sum(dim=1) > 0.5
    return skin.take((~on_fingers).nonzero()[:, 0].tolist())


def _distances(
    posed: PosedBody, skin: Markers, targets: Float[Tensor, "frames markers 3"]
) -> Float[Tensor, "markers places"]:
    """A robust mean distance from each marker to each place. Infinite for a marker that is never seen."""
    centre = posed.joints[:, :1]
    distances = torch.cdist(targets - centre, posed.points(skin.points) - centre)
    return _NEAR * (distances / _NEAR).square().log1p().nanmean(dim=0).expm1().sqrt().nan_to_num(torch.inf)


def _heights(body: BodyModel, state: BodyState, positions: Positions) -> Float[np.ndarray, " columns"]:
    """Metres above the nearest skin."""
    skin, posed = _skin(body), state.pose(body)
    outer = posed.points(skin.points)
    outwards, targets = posed.points(skin.shifted(skin.normals)) - outer, outer.new_tensor(positions)
    nearest = torch.cdist(targets.nan_to_num(), outer).argmin(dim=2)[..., None]
    heights = ((targets - outer.take_along_dim(nearest, dim=1)) * outwards.take_along_dim(nearest, dim=1)).sum(dim=-1)
    return typical(heights.numpy(force=True) + STANDOFF)


def _are_midpoints(positions: Positions, first: int) -> Bool[np.ndarray, " later"]:
    """Whether each column from `first` on is halfway between the same two others wherever all three are seen."""
    left, right = np.triu_indices(positions.shape[1], 1)
    found = np.zeros(positions.shape[1] - first, bool)
    for column in range(first, positions.shape[1]):
        frames = np.flatnonzero(np.isfinite(positions[:, column, 0]))
        if len(frames) > 1:
            around = (
                positions[frames[[0, len(frames) // 2, -1]]]
                - positions[frames[[0, len(frames) // 2, -1]], column, None]
            )
            apart = (np.abs(around[0, left]).max(axis=-1) > 0.01) & (left != column) & (right != column)
            found[column - first] = (
                (np.abs(around[:, left] + around[:, right]).max(axis=(0, 2)) < _EXACT) & apart
            ).any()
    return found
