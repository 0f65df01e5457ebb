"""Eq. 5 over a sequence by Gauss-Newton, for the part decoder.

ICP finds only the nearest minimum, so each frame is solved from several starts: the encoder's hypotheses, and the
solutions of the frames before and after it. Dynamic programming then picks the path of least energy through them.
Between these passes the shape code is solved jointly with the poses of a few frames. Time is linear in the number of
frames, and only a few poses of each are kept.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import cycle, islice, pairwise
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial import KDTree
from torch import Tensor

from lightning_fit.datasets.base import spread
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.rotations import from_6d
from lightning_fit.methods.npm.config import NewtonConfig
from lightning_fit.methods.npm.latents import NpmFit
from lightning_fit.methods.npm.model import Encoding, NeuralParametricModel
from lightning_fit.methods.npm.pose import VARIANCE_FLOOR, PartPose, levers
from lightning_fit.methods.npm.prior import CodeMixture
from lightning_fit.methods.npm.surface import surface_points
from lightning_fit.methods.npm.tracking import FrameSolver, Pose, TrackedSurface
from lightning_fit.solvers.linear import shared_step

_KEYFRAMES = 10
_PROBE = 0.1  # the step of the finite differences in the shape code, in standard deviations
_DISTINCT = 0.08  # hypotheses nearer to each other than this lead to the same minimum
_POLISH = 3  # iterations for a frame that is already near its minimum
_LOST, _LOST_SHARE = 0.03, 0.01  # with this share of the points this far from the surface, a limb is lost
_RESTART_STRIDE, _RESTART_ROUNDS, _DRAWS, _SOLVED = 8, 3, 200, 4
_SPREAD, _LIMB_REACH = 1.5, (0.1, 0.25)  # of the prior's draws, in standard deviations; of the parts redrawn


class Candidate(NamedTuple):
    pose: Pose
    energy: float
    source: Pose | None = None
    """The neighbouring frame's pose that it was tracked from."""


def fit_newton(
    model: NeuralParametricModel, frames: Sequence[DepthFrame], start: Encoding, config: NewtonConfig
) -> NpmFit:
    """`start` has one shape code, and hypotheses for every frame."""
    decoder = model.pose
    assert isinstance(decoder, PartPose)
    rotations = _array(start.placement.rotation[:, :, None] @ decoder.rotations(start.pose_code))
    starts = [list(map(Pose, *each)) for each in zip(rotations, _array(start.placement.translation), strict=True)]
    shape = ShapeState(model, decoder, start.shape_code[0], config)

    keys = spread(len(frames), _KEYFRAMES)
    best = {key: min(_candidates(shape.tracker, frames[key], starts[key]), key=_energy) for key in keys}
    trusted = sorted(best, key=lambda key: best[key].energy)[: (len(keys) + 1) // 2]
    shape.refine([frames[key] for key in trusted], [best[key].pose for key in trusted])

    pools = [_candidates(shape.tracker, frame, poses) for frame, poses in zip(frames, starts, strict=True)]
    for order in (slice(None), slice(None, None, -1)):
        _propagate(shape.tracker, frames[order], pools[order])
    if config.restarts and _restart(shape.tracker, frames, pools):
        for order in (slice(None), slice(None, None, -1)):
            _propagate(shape.tracker, frames[order], pools[order])
    poses = cheapest_path(shape.tracker, pools)

    shape.refine([frames[key] for key in keys], [poses[key] for key in keys])
    polish = min(_POLISH, config.iterations)
    for number in (*range(len(frames)), *reversed(range(len(frames)))):
        neighbours = [poses[other] for other in (number - 1, number + 1) if 0 <= other < len(frames)]
        poses[number] = shape.tracker.solve(frames[number], poses[number], neighbours, polish)

    found, translation = (torch.as_tensor(np.stack(values)).to(shape.code) for values in zip(*poses, strict=True))
    return NpmFit(shape.code, decoder.code(found), found[:, 0], translation)


def _candidates(tracker: FrameSolver, frame: DepthFrame, starts: Sequence[Pose]) -> list[Candidate]:
    """The minima from those hypotheses that differ."""
    distinct: list[Pose] = []
    for pose in sorted(starts, key=lambda pose: tracker.energy(frame, pose)):
        if all(tracker.separation(pose, other) > _DISTINCT for other in distinct):
            distinct.append(pose)
    solved = (tracker.solve(frame, pose) for pose in distinct)
    return [Candidate(pose, tracker.energy(frame, pose)) for pose in solved]


def _propagate(tracker: FrameSolver, frames: Sequence[DepthFrame], pools: Sequence[list[Candidate]]) -> None:
    """Add to each frame's candidates the one that is tracked from the best of the frame before."""
    for frame, before, pool in zip(frames[1:], pools, pools[1:], strict=False):
        best = min(before, key=_energy)
        if best.source is not min(pool, key=_energy).pose:  # otherwise it would only retrace its steps
            pose = tracker.solve(frame, best.pose, [best.pose])
            pool.append(Candidate(pose, tracker.energy(frame, pose), source=best.pose))


def _restart(tracker: FrameSolver, frames: Sequence[DepthFrame], pools: Sequence[list[Candidate]]) -> bool:
    """Search anew in frames whose points are not all explained, as when the encoder has not seen such a pose."""
    rng, searched = np.random.default_rng(0), False
    for frame, pool in zip(frames[::_RESTART_STRIDE], pools[::_RESTART_STRIDE], strict=True):
        for _ in range(_RESTART_ROUNDS):
            best = [each.pose for each in sorted(pool, key=_energy)[:2]]
            if np.mean(KDTree(tracker.surface.posed(best[0])).query(frame.points)[0] > _LOST) < _LOST_SHARE:
                break
            starts = sorted(_with_a_limb_redrawn(tracker, best, rng), key=partial(_distance, tracker, frame))
            pool += _candidates(tracker, frame, starts[:_SOLVED])
            searched = True
    return searched


def _with_a_limb_redrawn(tracker: FrameSolver, poses: Sequence[Pose], rng: np.random.Generator) -> Iterator[Pose]:
    """Copies of the poses, in each of which the prior draws the parts that lie near a random one."""
    surface, parts = tracker.surface, len(poses[0].rotations)
    shares = np.abs(surface.normal_levers).reshape(-1, 3, parts).sum(axis=1)
    at_rest = surface.posed(Pose(np.tile(np.eye(3, dtype=np.float32), (parts, 1, 1)), np.zeros(3, np.float32)))
    centres, basis = shares.T @ at_rest / shares.sum(axis=0)[:, None], np.linalg.inv(tracker.whitening)
    for pose in islice(cycle(poses), _DRAWS):
        drawn = from_6d(torch.from_numpy(tracker.mean + _SPREAD * rng.standard_normal(len(basis)) @ basis).view(-1, 6))
        near = np.linalg.norm(centres[1:] - centres[rng.integers(parts)], axis=1) < rng.uniform(*_LIMB_REACH)
        others = np.where(near[:, None, None], pose.rotations[0] @ drawn.numpy(), pose.rotations[1:])
        moved = pose._replace(rotations=np.concatenate([pose.rotations[:1], others]).astype(np.float32))
        shift = np.median(surface.posed(pose) - surface.posed(moved), axis=0)  # the rest of the body stays put
        yield moved._replace(translation=pose.translation + shift)


def _distance(tracker: FrameSolver, frame: DepthFrame, pose: Pose) -> float:
    """From the points to the surface, with no truncation, so that coming nearer to a distant limb counts."""
    points = frame.points[:: max(len(frame.points) // 300, 1)]
    return float(KDTree(tracker.surface.posed(pose, 600), balanced_tree=False).query(points)[0].mean())


def cheapest_path(tracker: FrameSolver, pools: Sequence[list[Candidate]]) -> list[Pose]:
    """Viterbi's algorithm, with Eq. 8 as the cost of going from one frame's candidate to the next one's."""
    totals, sources = np.array([each.energy for each in pools[0]]), []
    for before, pool in pairwise(pools):
        costs = totals + np.array([[tracker.transition(b.pose, a.pose) for a in before] for b in pool])
        sources.append(costs.argmin(1))
        totals = costs.min(1) + [each.energy for each in pool]
    chosen = [int(totals.argmin())]
    for source in reversed(sources):
        chosen.append(int(source[chosen[-1]]))
    return [pool[index].pose for pool, index in zip(pools, reversed(chosen), strict=True)]


class ShapeState:
    """The shape code as it stands, with a tracker for points on its surface."""

    def __init__(
        self, model: NeuralParametricModel, decoder: PartPose, code: Float[Tensor, " size"], config: NewtonConfig
    ) -> None:
        self.model, self.decoder, self.config = model, decoder, config
        self.axes = model.shape_codes.axes()
        poses = _array(decoder.code(decoder.rotations(model.pose_codes.weight)))
        self.prior = CodeMixture.fit(poses, _array(decoder.basis), VARIANCE_FLOOR, config.prior_components)
        self._adopt(code)

    def refine(self, frames: Sequence[DepthFrame], poses: Sequence[Pose]) -> None:
        """Joint steps in the shape code and these frames' poses. Between steps the surface is sampled anew."""
        size = len(self.code)
        for _ in range(self.config.shape_rounds):
            slopes = self._slopes()
            systems = [self._normal_equations(frame, pose, *slopes) for frame, pose in zip(frames, poses, strict=True)]
            hessian, gradient = (np.stack(values) for values in zip(*systems, strict=True))
            whitened = np.linalg.solve(_array(self.axes).T, _array(self.code - self.model.shape_codes.mean))
            hessian[:, -size:, -size:] += self.config.shape_prior * np.eye(size)
            gradient[:, -size:] += self.config.shape_prior * whitened
            steps = shared_step(torch.from_numpy(hessian), torch.from_numpy(gradient), size).numpy()
            self._adopt(self.code + torch.from_numpy(steps[0, -size:]).to(self.code) @ self.axes)
            moved = (pose.moved(step[:-size]) for pose, step in zip(poses, steps, strict=True))
            poses = [self.tracker.solve(*each, iterations=1) for each in zip(frames, moved, strict=True)]

    def _adopt(self, code: Float[Tensor, " size"]) -> None:
        self.code = code
        self.points, normals = surface_points(self.model.shape, code, self.config.surface_points)
        anchors = self.model.shape.anchors(code[None], self.points[None])
        bound = self.decoder.bind(code[None], self.points[None], anchors)
        surface = TrackedSurface(_array(bound.features[0]), _array(levers(self.decoder.weights(anchors)[0], normals)))
        mean, whitening = _array(self.decoder.mean), _array(self.decoder.whitening)
        self.tracker = FrameSolver(self.config, surface, mean, whitening, self.prior)

    def _slopes(self) -> tuple[Float[np.ndarray, "points size axes_by_parts"], Float[np.ndarray, "points size"]]:
        """How each point's levers and signed distance change with the whitened shape code."""
        codes = torch.cat([self.code[None], self.code + _PROBE * self.axes])
        points = self.points.expand(len(codes), -1, -1)
        values = self.model.bind(codes, points).features, self.model.shape(codes, points)
        of_levers, of_distance = (
            _array(((each[1:] - each[0]) / _PROBE).transpose(0, 1).contiguous()) for each in values
        )
        return of_levers, of_distance

    def _normal_equations(
        self, frame: DepthFrame, pose: Pose, of_levers: np.ndarray, of_distance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A rise in the signed distance moves the surface inwards, along its normal."""
        tracker = self.tracker
        rows = tracker.data_rows(frame, pose)
        pulled = rows.direction @ pose.stacked.T
        along_normal = (pulled * tracker.surface.normal_levers[rows.point]).sum(1, keepdims=True)
        by_shape = (of_levers[rows.point] @ pulled[..., None])[..., 0] - along_normal * of_distance[rows.point]
        return tracker.normal_equations(pose, rows, np.concatenate([tracker.jacobian(pose, rows), by_shape], axis=1))


def _energy(candidate: Candidate) -> float:
    return candidate.energy


def _array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()
