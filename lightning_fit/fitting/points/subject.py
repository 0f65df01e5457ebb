"""Where a recording's points are on one person's body, and the observations that follow from that."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_matrix
from lightning_fit.bodies.markers import Markers, place_markers
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.points import PointSet
from lightning_fit.fitting.points.names import PointLabels
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.observations.points import Points3D, SkinMarkers
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import BodyTerm

Positions = Float[np.ndarray, "frames columns 3"]
"""In metres, and NaN where a point was not seen."""

ROUGH = 0.015
"""Metres. No point is trusted more than this until it is known where on the body it is."""

_MARKER_SIGMA, _MARKER_NOISE = 0.005, (0.6, 6.0)
"""What the movement of the skin leaves of a marker's error in metres, and the multiples of that which are believed."""
_JOINT_SIGMA, _JOINT_NOISE = 0.003, (1.0, 15.0)


class Held(NamedTuple):
    """Points whose places on the body are not solved for: joints, or markers that another trial has calibrated."""

    columns: list[int]
    points: PointSet
    on_skin: bool


@dataclass(frozen=True, eq=False)
class BodyPoints:
    """The columns of a recording that are used, as points of a body."""

    body: BodyModel
    held: tuple[Held, ...]
    marker_columns: list[int]
    markers: Markers | None
    offsets: Float[Tensor, "markers 3"] | None
    """From `markers.points` to where they were worn, in the rest pose. None until that has been solved."""
    noise: tuple[float, ...] = ()
    """For each of the `groups`, the multiple of the usual error that a calibration found."""

    @staticmethod
    def of(body: BodyModel, labelling: PointLabels) -> "BodyPoints":
        markers = place_markers(body, list(labelling.markers.values())) if labelling.markers else None
        held = [Held(list(labelling.joints), _joint_set(body, labelling), False)] if labelling.joints else []
        return BodyPoints(body, tuple(held), list(labelling.markers), markers, None)

    @property
    def columns(self) -> list[int]:
        """The markers', then the held points'."""
        return [*self.marker_columns, *(column for group in self.held for column in group.columns)]

    @property
    def groups(self) -> list[Held]:
        """All the points, with the markers where they now are."""
        if self.markers is None:
            return list(self.held)
        worn = self.markers.points if self.offsets is None else self.markers.shifted(self.offsets)
        return [Held(self.marker_columns, worn, True), *self.held]

    @property
    def sigma(self) -> float:
        """The standard deviation of the most exact of the groups, in metres."""
        usual = (_MARKER_SIGMA if group.on_skin else _JOINT_SIGMA for group in self.groups)
        return min(sigma * noise for sigma, noise in zip(usual, chain(self.noise, repeat(1.0)), strict=False))

    def without(self, columns: Sequence[int]) -> "BodyPoints":
        """Without these markers. At least one must be left, or some held points."""
        if self.markers is None or not columns:
            return self
        rows = [row for row, column in enumerate(self.marker_columns) if column not in columns]
        markers = self.markers.take(rows) if rows else None
        offsets = None if self.offsets is None or not rows else self.offsets[rows]
        columns, noise = [self.marker_columns[row] for row in rows], self.noise[not rows :]
        return BodyPoints(self.body, self.held, columns, markers, offsets, noise)

    def adding(self, columns: Sequence[int], markers: Markers) -> "BodyPoints":
        offsets = None if self.offsets is None else torch.cat([self.offsets, torch.zeros_like(markers.homes)])
        markers = markers if self.markers is None else self.markers.join(markers)
        return BodyPoints(self.body, self.held, [*self.marker_columns, *columns], markers, offsets)

    def reseated(self, problem: Problem) -> "BodyPoints":
        """With the markers where a calibrated problem has them, skinned like the skin that is under them there."""
        solved = problem.observations[0]
        if self.markers is None or not isinstance(solved, SkinMarkers):
            return self
        markers = self.markers.reseated(self.body, solved.offsets)
        offsets = solved.offsets + self.markers.points.template - markers.points.template
        return replace(self, markers=markers, offsets=offsets)

    def problem(
        self,
        positions: Positions,
        config: FitConfig,
        terms: Sequence[BodyTerm] = (),
        *,
        fps: float = 1.0,
        rough: bool = False,
        movable: bool = False,
    ) -> Problem:
        """The fit of these points. A `rough` one trusts them less, and in a `movable` one the markers may move."""
        observations: list[Points3D] = []
        for (columns, points, on_skin), noise in zip(self.groups, chain(self.noise, repeat(1.0)), strict=False):
            sigma, limits = (_MARKER_SIGMA, _MARKER_NOISE) if on_skin else (_JOINT_SIGMA, _JOINT_NOISE)
            markers = None if observations else self.markers
            sigmas = points.template.new_full((len(columns),), ROUGH if rough else sigma)
            if markers is not None and movable:
                each = SkinMarkers(positions[:, columns], points, sigmas, noise_limits=limits, markers=markers)
                observations.append(each)
                continue
            if markers is not None and self.offsets is None:
                sigmas, limits = markers.slide.hypot(markers.lift).clamp_min(ROUGH), (1.0, 1.0)
            observations.append(Points3D(positions[:, columns], points, sigmas, noise=noise, noise_limits=limits))
        return Problem.of(self.body, [*observations, *terms], fps, config)

    def places(self, state: BodyState) -> Float[np.ndarray, "frames used 3"]:
        """Where the body has each of the `columns`."""
        sets, runs = [group.points for group in self.groups], range(0, state.frames, 1024)
        bodies = (state.take(slice(start, start + 1024)).pose(self.body) for start in runs)
        return torch.cat([torch.cat([posed.points(each) for each in sets], dim=1) for posed in bodies]).numpy(
            force=True
        )

    def distances(self, state: BodyState, positions: Positions) -> Float[np.ndarray, "frames used"]:
        """From each of the `columns` to its place. NaN where it was not seen."""
        return np.linalg.norm(self.places(state) - positions[:, self.columns], axis=-1)

    def count_on(self, joint: str) -> int:
        """How many of the points the joint moves."""
        return int((self.carried()[:, self.body.joint_names.index(joint)] >= 0.5).sum())

    def carried(self) -> Float[Tensor, "used joints"]:
        """How much each joint, with those below it, moves each of the `columns`."""
        eye = torch.eye(self.body.num_joints).to(self.body.joint_template)
        sets = [group.points for group in self.groups]
        weights = [s.weights if s.regressor is None else s.regressor @ torch.cat([s.weights, eye]) for s in sets]
        return torch.cat(weights) @ self.body.tree.ancestors


def typical(values: Float[np.ndarray, "frames columns"]) -> Float[np.ndarray, " columns"]:
    """Each column's median, without its NaNs. Zero for a column that has nothing else."""
    return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0)


def _joint_set(body: BodyModel, labelling: PointLabels) -> PointSet:
    names = list(labelling.joints.values())
    matrix = keypoint_matrix(body, names)
    for row, name in zip(matrix, names, strict=True):
        if labelling.kind == "joints" and name in body.joint_names:
            row[:] = np.arange(len(row)) == body.num_vertices + body.joint_names.index(name)
    return body.regress(matrix)
