"""The baseline for depth: the skinned body, fitted by articulated ICP. It has a skeleton, and no clothes.

The NPMs paper's SMPL baseline is guided by keypoints from a colour image. This one sees the same depth as the NPM and
nothing else, so it finds its start by trying many, and then tracks from the best.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.common.progress import with_progress
from lightning_fit.common.settings import Changes, configured
from lightning_fit.datasets.base import spread
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.methods.npm.task import DepthTask, DepthTaskConfig, Meshes
from lightning_fit.problem.config import FitConfig, PriorConfig
from lightning_fit.problem.contact import Floor, Ground
from lightning_fit.problem.energy import Problem
from lightning_fit.problem.observations.depth import DepthPoints, FreeSpace
from lightning_fit.problem.placement import Placement
from lightning_fit.problem.priors import KnownHeight, pose_mixture, typical_poses
from lightning_fit.problem.sequence import FloorSpec, SequenceFit, refine
from lightning_fit.problem.state import BodyState
from lightning_fit.problem.terms import Posed
from lightning_fit.solvers.state import Solution
from lightning_fit.solvers.terms import Ridge

_POINTS, _SIGMA, _BETAS = 400, 0.015, 10
_FAR, _NEAR = 0.05, 0.025
"""Metres. The points are trusted no more than this while the body is still far from them, and then near."""
_AT_ONCE, _SHAPE_FRAMES, _FINALISTS = 16, 8, 4
_MOMENTUM = 0.6
_UNEXPLAINED = 0.015
"""With more than this share of a frame's points far from the body, a limb is taken to be lost. A foot has 2%."""
_RETRY_FRAMES = 10
_LIMB_STARTS: dict[tuple[str, str], list[list[list[float]]]] = {
    ("hip", "knee"): [
        [[-1.5, 0, 0], [0.3, 0, 0]],
        [[-1.5, 0, 0], [1.5, 0, 0]],
        [[0, 0, 1.1], [0.2, 0, 0]],
        [[0.3, 0, 0], [1.5, 0, 0]],
        [[0, 0, 0], [0.1, 0, 0]],
    ],
    ("shoulder", "elbow"): [
        [[0, -1.4, 0], [0, -0.3, 0]],
        [[0, 0, 1.2], [0, -0.3, 0]],
        [[0, 0, 0], [0, -0.3, 0]],
        [[0, 0, -1.2], [0, -1.6, 0]],
        [[0, 0, -1.2], [0, -0.3, 0]],
    ],
}
"""Rotation vectors of a left limb's two joints: ahead, raised, out to the side, bent and hanging."""


@dataclass
class IcpWeights:
    """Against the mean squared distance of the observed points, in square metres."""

    free_space: float = 0.25
    pose: float = 5e-7
    shape: float = 2.5e-7
    smooth: float = 1e-4
    blur: float = 0.1
    """Radians by which the pose prior is widened."""


@dataclass
class SkinnedConfig(DepthTaskConfig):
    weights: IcpWeights = field(default_factory=IcpWeights)
    keyframes: int = 3
    """Frames that are searched for a start."""
    headings: int = 8
    start_poses: int = 3
    """Each heading is tried in this many of the pose prior's likeliest poses."""
    steps: int = 3
    """Levenberg-Marquardt steps for a tracked frame. The search takes five times as many."""
    polish: int = 3
    """Steps in each pass over the whole sequence, once it has been tracked and its shape is known."""


class SkinnedDepthFit(DepthTask):
    Config = SkinnedConfig
    config: SkinnedConfig
    trainable = False

    def __init__(self, config: SkinnedConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        if min(config.keyframes, config.headings, config.start_poses, config.steps) < 1:
            raise InputError("method.keyframes, headings, start_poses and steps must each be at least 1.")
        if body.joint_names[: len(BODY_JOINTS)] != BODY_JOINTS:
            raise InputError(f"{body.name} is not a whole body. Use the open body, or an SMPL, SMPL+H or SMPL-X file.")

    def reconstruct(self, frames: Sequence[DepthFrame]) -> Meshes:
        state = self.fit([frame.scaled(1 / self.units_per_metre) for frame in frames]).state
        vertices = [state.take(rows).pose(self.body).vertices() for rows in torch.arange(len(frames)).split(_AT_ONCE)]
        return Meshes(torch.cat(vertices).mul_(self.units_per_metre), self.body.faces)

    @torch.no_grad()
    def fit(
        self,
        frames: Sequence[DepthFrame],
        *,
        fps: float = 30.0,
        floor: FloorSpec = None,
        height: float | None = None,
        config: Changes = None,
    ) -> SequenceFit:
        """Fit one person.

        Args:
            frames: In metres, with Y up. Empty ones are bridged.
            fps: Their rate.
            floor: Its height, or "find". None means no floor and no foot contacts.
            height: The person's stature in metres, if it is known.
            config: Changes to the `FitConfig` that the method's own weights give.
        """
        terms: list[Any] = [
            DepthPoints.of_frames(frames, _POINTS, _SIGMA),
            FreeSpace(frames, _SIGMA, self.config.weights.free_space * _POINTS),
            *([] if height is None else [KnownHeight(height)]),
        ]
        plain = problem = Problem.of(self.body, terms, fps, configured(self._weights(), config))
        if isinstance(floor, float):
            up = self.body.joint_template.new_tensor([0, 1, 0])
            problem = problem.including(Floor(Ground(up, floor * up)))
        numbers = problem.observed.tolist()
        with full_precision(self.body.joint_template):
            starts = {
                int(key): self._search(problem, numbers[key]) for key in spread(len(numbers), self.config.keyframes)
            }
            key = min(starts, key=lambda each: float(starts[each].energy))
            start = starts[key].state
            earlier, later = (self._track(problem, start, run) for run in (numbers[:key][::-1], numbers[key + 1 :]))
            state = self._with_one_shape(problem, BodyState.join([*earlier[::-1], start, *later]))
            times = torch.arange(len(frames), device=state.translation.device)
            state = state.interpolate(times[numbers], times)
            if not self.config.polish:
                return SequenceFit(problem, state, Placement.upright((0, 1, 0)), None)
            # A single frame has no pass over the sequence, in which `refine` would add the floor again.
            return refine(plain if len(frames) > 1 else problem, state, floor=floor)

    def _weights(self) -> FitConfig:
        """The same weights, against residuals in standard deviations."""
        weights, scale = self.config.weights, _POINTS / _SIGMA**2
        return FitConfig(
            prior=PriorConfig(
                pose=scale * weights.pose, shape=scale * weights.shape, pose_blur=weights.blur, intersection=0
            ),
            smoothing=weights.smooth / IcpWeights.smooth,
            outlier=2.0,
            betas=_BETAS,
            estimate_noise=False,
            iterations=max(self.config.polish, 1),
        )

    def _solve(
        self, problem: Problem, state: BodyState, frame: int, *sigmas: float, identity: bool = False
    ) -> Solution[BodyState]:
        """Every row of the state on one frame, in a round for each of `sigmas`."""
        for sigma in sigmas:
            stage = problem.stage(convex=sigma >= _FAR, least_sigma=sigma, identity=identity)
            solution = problem.solve(state, torch.full((state.frames,), frame), stage, self.config.steps)
            state = solution.state
        return solution

    def _search(self, problem: Problem, frame: int) -> Solution[BodyState]:
        """Common poses at even headings, each just behind the points."""
        body, like, blur = self.body, self.body.joint_template, problem.config.prior.pose_blur
        likeliest = pose_mixture(body, blur).weights.argsort(descending=True)[: self.config.start_poses]
        rotations = typical_poses(body, blur)[likeliest].repeat(self.config.headings, 1, 1, 1)
        turns = about_y(torch.arange(self.config.headings).to(like) * 2 * math.pi / self.config.headings)
        rotations[:, 0] = turns.repeat_interleave(len(likeliest), dim=0)
        seen = problem.observations[0]
        assert isinstance(seen, DepthPoints)
        state = seen.centred(body, BodyState.of(body, rotations), torch.tensor([frame]), problem.fps)
        found = _lowest(self._solve(problem, state, frame, _FAR, _FAR, identity=True), _FINALISTS)
        found = _lowest(self._solve(problem, found.state, frame, _NEAR, _SIGMA, _SIGMA, identity=True))
        return self._with_lost_limbs(problem, found, frame, identity=True)

    def _with_lost_limbs(
        self, problem: Problem, found: Solution[BodyState], frame: int, identity: bool = False
    ) -> Solution[BodyState]:
        """ICP cannot draw a limb to points that are far from it, so each limb is also started elsewhere."""
        for _ in range(2):
            if self._unexplained(problem, found.state, frame) < _UNEXPLAINED:
                break
            # A free shape has been stretched towards the lost limb's points, so it starts again too.
            starts = _limb_starts(found.state.updated(betas=0 * found.state.betas) if identity else found.state)
            tried = _lowest(self._solve(problem, starts, frame, _FAR, identity=identity), _FINALISTS)
            tried = _lowest(self._solve(problem, tried.state, frame, _NEAR, _SIGMA, _SIGMA, identity=identity))
            if tried.energy > 0.95 * found.energy:
                break
            found = tried
        return found

    def _unexplained(self, problem: Problem, state: BodyState, frame: int) -> float:
        residuals = problem.observations[0].residuals(problem.posed(state, torch.tensor([frame]), problem.stage()))
        return float((residuals.values.norm(dim=-1) > 5).float().mean())

    def _track(self, problem: Problem, state: BodyState, frames: Sequence[int]) -> list[BodyState]:
        """Each frame starts from the one before, moved on by most of its velocity."""
        states, free = [state, state], problem.stage().free
        weight = self.config.weights.smooth * _POINTS / _NEAR**2
        for count, frame in enumerate(with_progress(frames, len(frames), "Tracking"), start=1):
            expected = free.retract(states[-1], _MOMENTUM * free.step_between(states[-2], states[-1]))
            held = problem.including(partial(_near, expected, weight))
            found = self._solve(held, expected, frame, _NEAR)
            if not count % _RETRY_FRAMES and self._unexplained(problem, found.state, frame) > _UNEXPLAINED:
                found = self._with_lost_limbs(problem, self._solve(problem, found.state, frame, _SIGMA), frame)
            states.append(found.state)
        return states[2:]

    def _with_one_shape(self, problem: Problem, state: BodyState) -> BodyState:
        rows = torch.as_tensor(spread(state.frames, _SHAPE_FRAMES))
        stage = problem.stage(identity=True)
        solved = problem.solve(state.take(rows), problem.observed[rows], stage, self.config.steps, together=True)
        return state.updated(betas=solved.state.betas[:1])


def _near(expected: BodyState, weight: float, posed: Posed) -> Iterator[Ridge]:
    """Limbs that the camera does not see carry on as they were moving."""
    turns = posed.free.columns("rotations")
    yield Ridge(posed.free.step_between(expected, posed.state)[:, turns.start : turns.stop], weight, turns.start)


def _lowest(solution: Solution[BodyState], count: int = 1) -> Solution[BodyState]:
    rows = solution.energy.nan_to_num(math.inf).argsort()[:count]
    return solution._replace(state=solution.state.take(rows), energy=solution.energy[rows])


def _limb_starts(state: BodyState) -> BodyState:
    """Copies of one row, each with one limb in another pose."""
    starts = []
    for names, poses in _LIMB_STARTS.items():
        for side, mirror in (("left", (1, 1, 1)), ("right", (1, -1, -1))):
            rotations = state.rotations.repeat(len(poses), 1, 1, 1)
            joints = [BODY_JOINTS.index(f"{side}_{name}") for name in names]
            rotations[:, joints] = from_rotvec(rotations.new_tensor(np.multiply(poses, mirror)))
            starts.append(state.take(torch.zeros(len(poses), dtype=torch.long)).updated(rotations=rotations))
    return BodyState.join(starts)
