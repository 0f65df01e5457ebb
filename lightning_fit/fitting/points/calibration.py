"""From a few frames of a recording to a person: their shape, and where on it each of the points is."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from jaxtyping import Int

from lightning_fit.bodies.marker_labels import read_labels
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.bodies.retarget import vectors
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import counted
from lightning_fit.fitting.points.attach import (
    MOST_ATTACHED,
    attach,
    computed_points,
    not_on_skin,
    retried,
    solve_offsets,
)
from lightning_fit.fitting.points.conventions import MIRROR, World, best_reading, world_of
from lightning_fit.fitting.points.names import Kind, labellings, listed
from lightning_fit.fitting.points.subject import BodyPoints, Held, Positions, typical
from lightning_fit.fitting.points.swaps import find_swaps, swapped
from lightning_fit.formats.points import PointRecording
from lightning_fit.problem.calibration import calibrate, from_scratch, rest_state
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.contact import Floor, Ground
from lightning_fit.problem.observations.points import Points3D
from lightning_fit.problem.priors import KnownHeight
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import BodyTerm

_MISLABELLED = 0.09  # metres from its site, beyond what the site allows


@dataclass(frozen=True, eq=False)
class MarkerCalibration:
    """One person, as one recording shows them."""

    names: tuple[str, ...]
    """The recording's labels."""
    kind: Kind
    mirrored: bool
    points: BodyPoints
    computed: list[int]
    """The columns that were left out as not being measurements."""
    subject: BodyState
    """One row, with the shape."""
    world: World

    def of_labels(self, names: Sequence[str]) -> BodyPoints:
        """The points, all held in their places, for another recording of the same person."""
        held = []
        for columns, points, on_skin in self.points.groups:
            if rows := [row for row, column in enumerate(columns) if self.names[column] in names]:
                shared = [names.index(self.names[columns[row]]) for row in rows]
                held.append(Held(shared, _some(points, rows), on_skin))
        return BodyPoints(self.points.body, tuple(held), [], None, None)


def calibrate_subject(
    body: BodyModel,
    recording: PointRecording,
    source: str,
    config: FitConfig,
    *,
    labels: Mapping[str, str],
    offsets: bool,
    height: float | None,
    static: MarkerCalibration | None = None,
) -> MarkerCalibration:
    """The arguments are those of `fit_points`. With a `static` trial, only markers that it lacks are calibrated."""
    names, terms = recording.names, list[BodyTerm]([] if height is None else [KnownHeight(height)])
    if static is None:
        readings = labellings(names, body, labels, source)
        known = list(readings[0].markers | readings[0].joints)
        rows = spread_frames(recording.positions, known, config.calibration_frames, source)
        labelling, mirrored = best_reading(body, readings, recording.positions[rows], config, source)
        points, kind, computed = BodyPoints.of(body, labelling), labelling.kind, labelling.computed
    else:
        points, kind, mirrored = static.of_labels(names), static.kind, static.mirrored
        if len(points.columns) < Points3D.enough:
            raise InputError(
                f"{source} shares {len(points.columns)} points with the static trial. Use the same labels."
            )
        rows = spread_frames(recording.positions, points.columns, config.calibration_frames, source)
        dropped, config = {static.names[column] for column in static.computed}, replace(config, betas=0)
        computed = [c for c, meaning in enumerate(read_labels(names)) if names[c] in dropped or meaning.computed]
        computed = [column for column in computed if column not in points.columns]
    rows = _showing_every_point(recording.positions, rows, points.columns)
    positions = recording.positions[rows] * (MIRROR if mirrored else np.float32(1))

    problem, frames = points.problem(positions, config, terms, rough=True), torch.arange(len(rows))
    state = from_scratch(problem, frames, static.subject if static else rest_state(problem))
    if static is None:
        state = problem.solve(state, frames, problem.stage(coarse=True, identity=True), 6, together=True).state
    if swaps := find_swaps(points, state, positions):
        positions = swapped(positions, swaps)
        state = retried(points.problem(positions, config, rough=True), state)

    unknown = [c for c in range(len(names)) if c not in {*points.columns, *computed}]
    mislabelled = _mislabelled(points, state, positions) if offsets else []
    if kind == "markers" and offsets:
        computed = [*computed, *computed_points(points, state, positions, unknown)]
        unknown = [column for column in unknown if column not in computed]
        if candidates := [*mislabelled, *unknown][:MOST_ATTACHED]:
            points, state = attach(points.without(mislabelled), state, positions, candidates, config)

    world = world_of(points, state)
    if world.has_floor_at_zero:
        terms.append(Floor(Ground(state.translation.new_tensor(vectors.UP), state.translation.new_zeros(3))))
    if offsets and points.markers:
        points, state = solve_offsets(points, points.problem(positions, config, terms, movable=True), state)
        doubtful = {*unknown, *mislabelled}
        inside, astray = ([c for c in found if c in doubtful] for found in not_on_skin(points, state, positions))
        points, computed = points.without([*inside, *astray]), [*computed, *inside]
    problem, state = calibrate(points.problem(positions, config, terms, movable=offsets), state, frames)
    points = replace(points.reseated(problem), noise=tuple(each.noise for each in problem.observations))

    if moved := [names[column] for column in mislabelled if column in points.columns]:
        message = f"{source}: {listed(moved)} were placed by their motion, being far from where their labels say."
        warnings.warn(f"{message} Check those labels.", InputWarning, stacklevel=2)
    if unused := [name for column, name in enumerate(names) if column not in {*points.columns, *computed}]:
        reason = "with no steady place on the skin" if kind == "markers" and offsets else "with unknown names"
        message = f"{source}: left out {counted(len(unused), 'point')} {reason}: {listed(unused, 8)}."
        warnings.warn(f"{message} To use one, name its place with --label.", InputWarning, stacklevel=2)
    return MarkerCalibration(names, kind, mirrored, points, computed, state.take(slice(1)), world)


def spread_frames(positions: Positions, columns: list[int], count: int, source: str) -> Int[np.ndarray, " count"]:
    """Frames from all over a recording in which most of these columns are seen."""
    seen = np.isfinite(positions[..., 0])[:, columns].sum(axis=1)
    if seen.max(initial=0) < Points3D.enough:
        raise InputError(
            f"{source}: no frame has {Points3D.enough} known points or more. Label or fill the trajectories."
        )
    rows = np.flatnonzero(seen >= max(0.9 * np.quantile(seen[seen >= Points3D.enough], 0.75), Points3D.enough))
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), count)).astype(int)]


def _showing_every_point(
    positions: Positions, rows: Int[np.ndarray, " rows"], known: list[int]
) -> Int[np.ndarray, " more"]:
    """With up to half as many frames again, for the points that are hidden in all of these."""
    seen = np.isfinite(positions[..., 0])
    counts, extra = seen[:, known].sum(axis=1), list[int]()
    for column in np.flatnonzero(~seen[rows].any(axis=0)):
        frames = np.flatnonzero(seen[:, column] & (counts >= max(counts.max() / 2, Points3D.enough)))
        if len(frames) and not seen[extra, column].any() and len(extra) < len(rows) / 2:
            extra += frames[np.linspace(0, len(frames) - 1, 3).astype(int)].tolist()
    return np.union1d(rows, np.array(extra, int))


def _mislabelled(points: BodyPoints, state: BodyState, positions: Positions) -> list[int]:
    """Markers that are far from their sites. If many are, the fit is at fault and not they."""
    if points.markers is None:
        return []
    errors = typical(points.distances(state, positions))[: len(points.marker_columns)]
    far = errors > _MISLABELLED + points.markers.slide.hypot(points.markers.lift).numpy(force=True)
    return np.array(points.marker_columns)[far].tolist() if far.mean() <= 0.25 else []


def _some(points: PointSet, rows: list[int]) -> PointSet:
    skin = points.template, points.basis, points.correctives, points.weights
    if points.regressor is None:
        return PointSet(*(part[rows] for part in skin))
    return PointSet(*skin, points.regressor[rows])
