"""One frame's share of Eq. 5, and its minimisation by Gauss-Newton, for the part decoder.

A posed point is linear in the parts' rotations, so the Jacobian of a distance is one cross product for each part.
A step turns each part in its own frame, and shifts the whole. This is NumPy, on the CPU, beside the k-d trees.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.partial_sdf import DepthFrame, Points
from lightning_fit.methods.npm.config import NewtonConfig
from lightning_fit.methods.npm.prior import CodeMixture

Vector = Float[np.ndarray, " values"]
Matrix = Float[np.ndarray, "rows columns"]

_TRUNCATION = 0.1  # of Eq. 3
_TRACERS = 64  # points whose motion Eq. 8 measures
_GRAZING = 0.15  # how far a normal may point away from the camera, as a cosine, for ICP to match its point
_TANGENT_REACH = 0.012  # beyond this from a surface point, its tangent plane no longer stands for the surface
_DAMPING = 3.0
_CONVERGED = 7e-4
_GENERATORS = np.cross(np.eye(3)[:, None], np.eye(3)).transpose(0, 2, 1).astype(np.float32)


class Pose(NamedTuple):
    """In the frame's coordinates."""

    rotations: Float[np.ndarray, "parts 3 3"]
    translation: Float[np.ndarray, " 3"]

    @property
    def stacked(self) -> Float[np.ndarray, "axes_by_parts 3"]:
        return self.rotations.transpose(2, 0, 1).reshape(-1, 3)

    def moved(self, step: Vector) -> "Pose":
        turns = Rotation.from_rotvec(step[:-3].reshape(3, -1).T).as_matrix()
        return Pose((self.rotations @ turns).astype(np.float32), (self.translation + step[-3:]).astype(np.float32))


class TrackedSurface(NamedTuple):
    """Points of one shape in random order. Times a pose's `stacked` rotations, these give positions and normals."""

    levers: Float[np.ndarray, "points axes_by_parts"]
    normal_levers: Float[np.ndarray, "points axes_by_parts"]

    def posed(self, pose: Pose, count: int | None = None) -> Points:
        return self.levers[:count] @ pose.stacked + pose.translation


class Rows(NamedTuple):
    """Distances, each of one surface point along one direction, with their reweighted least-squares weights."""

    point: Int[np.ndarray, " rows"]
    direction: Float[np.ndarray, "rows 3"]
    residual: Float[np.ndarray, " rows"]
    weight: Float[np.ndarray, " rows"]
    energy: float


class FrameSolver:
    """The energy of one shape in any frame and pose. `mean` and `whitening` are the part decoder's."""

    def __init__(
        self, config: NewtonConfig, surface: TrackedSurface, mean: Vector, whitening: Matrix, prior: CodeMixture
    ) -> None:
        self.config, self.surface, self.mean, self.whitening, self.prior = config, surface, mean, whitening, prior

    def solve(
        self, frame: DepthFrame, pose: Pose, neighbours: Sequence[Pose] = (), iterations: int | None = None
    ) -> Pose:
        """The nearest minimum from `pose`."""
        for _ in range(self.config.iterations if iterations is None else iterations):
            rows = _joined([self.data_rows(frame, pose), *(self._temporal_rows(pose, each) for each in neighbours)])
            hessian, gradient = self.normal_equations(pose, rows, self.jacobian(pose, rows))
            before, pose = pose, pose.moved(-np.linalg.solve(hessian, gradient))
            if self.separation(pose, before) < _CONVERGED:
                break
        return pose

    def separation(self, pose: Pose, other: Pose) -> float:
        """The root mean square distance between the surface in two poses."""
        offsets = self.surface.posed(pose, _TRACERS) - self.surface.posed(other, _TRACERS)
        return float(np.sqrt(_dot(offsets, offsets).mean()))

    def energy(self, frame: DepthFrame, pose: Pose) -> float:
        """Without the temporal term."""
        return self.data_rows(frame, pose).energy + self.config.pose_prior * self.prior.best(self._code(pose))[0]

    def transition(self, pose: Pose, neighbour: Pose) -> float:
        """Eq. 8 between two frames."""
        return self._temporal_rows(pose, neighbour).energy

    def data_rows(self, frame: DepthFrame, pose: Pose) -> Rows:
        """Eq. 6 at points of the surface itself, where the shape's distance is zero; ICP; and the floor."""
        points, normals = self.surface.posed(pose), unit(self.surface.normal_levers @ pose.stacked)
        facing = _dot(normals, unit(frame.camera - points))
        count = min(self.config.depth_points, len(points))

        # Behind the depth map lies the far side too, which must not be drawn to the near one.
        (asked,) = np.nonzero((facing[:count] > 0) | frame.is_free(points[:count]))
        distance, gradient, seen = frame.sample(points[asked])
        reconstruction = self._rows(asked[seen], gradient[seen], distance[seen], self.config.reconstruction / count)

        (front,) = np.nonzero(facing >= min(-_GRAZING, facing.max()))
        targets = frame.points[np.linspace(0, len(frame.points) - 1, min(count, len(frame.points))).astype(int)]
        away, nearest = KDTree(points[front], balanced_tree=False, compact_nodes=False).query(targets)
        matched = front[nearest]
        offsets = points[matched] - targets
        direction = np.where((away < _TANGENT_REACH)[:, None], normals[matched], unit(offsets))
        icp = self._rows(matched, direction, _dot(direction, offsets), self.config.icp / len(targets))
        if frame.floor is None:
            return _joined([reconstruction, icp])

        # The floor hides what is under it, so the terms above would let a leg sink into it.
        up = frame.floor[:3].astype(np.float32)
        heights = points @ up + float(frame.floor[3])
        (sunk,) = np.nonzero(heights < -self.config.noise)
        depths, weight = heights[sunk] + self.config.noise, self.config.floor / len(points)
        return _joined([reconstruction, icp, self._rows(sunk, np.tile(up, (len(sunk), 1)), depths, weight)])

    def jacobian(self, pose: Pose, rows: Rows) -> Matrix:
        a, b, c = np.split(self.surface.levers[rows.point], 3, axis=1)
        x, y, z = np.split(rows.direction @ pose.stacked.T, 3, axis=1)
        return np.concatenate([b * z - c * y, c * x - a * z, a * y - b * x, rows.direction], axis=1)

    def normal_equations(self, pose: Pose, rows: Rows, jacobian: Matrix) -> tuple[Matrix, Vector]:
        """Of the rows and the pose code's prior (Eq. 7). The Jacobian may go on with columns for the shape."""
        weighted = rows.weight[:, None] * jacobian
        hessian, gradient = (weighted.T @ jacobian).astype(np.float64), (rows.residual @ weighted).astype(np.float64)
        _, offset, whitening = self.prior.best(self._code(pose))
        slope, turns = self.code_jacobian(pose) @ whitening, len(pose.stacked)
        hessian[:turns, :turns] += self.config.pose_prior * slope @ slope.T
        gradient[:turns] += self.config.pose_prior * slope @ offset
        hessian[np.diag_indices(turns + 3)] += _DAMPING
        return hessian, gradient

    def _temporal_rows(self, pose: Pose, neighbour: Pose) -> Rows:
        offsets = self.surface.posed(pose, _TRACERS) - self.surface.posed(neighbour, _TRACERS)
        count = len(offsets)
        points = np.arange(count)
        whole = self._rows(points, offsets, np.linalg.norm(offsets, axis=1), self.config.temporal / count)
        axes = np.tile(np.eye(3, dtype=np.float32), (count, 1))
        return Rows(points.repeat(3), axes, offsets.ravel(), whole.weight.repeat(3), whole.energy)

    def _rows(self, point: np.ndarray, direction: Points, residual: Vector, weight: float) -> Rows:
        """Under a truncated Huber loss, which is the paper's clamped L1 with its corner rounded."""
        noise = self.config.noise
        size = np.minimum(np.abs(residual), _TRUNCATION) / noise
        energy = weight * float(np.where(size < 1, size**2, 2 * size - 1).sum())
        weights = weight / noise / np.maximum(np.abs(residual), noise)
        return Rows(point, direction, residual, weights, energy)

    def _code(self, pose: Pose) -> Vector:
        return (_relative(pose)[..., :2].mT.ravel() - self.mean) @ self.whitening

    def code_jacobian(self, pose: Pose) -> Float[np.ndarray, "axes_by_parts size"]:
        relative = _relative(pose)
        parts = len(relative)
        own = (relative @ _GENERATORS[:, None])[..., :2].mT.reshape(3, parts, 1, 6)
        root = -(_GENERATORS[:, None] @ relative)[..., :2].mT.reshape(3, 1, -1) @ self.whitening
        others = (own @ self.whitening.reshape(parts, 6, -1))[:, :, 0]
        return np.concatenate([root, others], axis=1).reshape(3 * (parts + 1), -1)


def _relative(pose: Pose) -> Float[np.ndarray, "others 3 3"]:
    return pose.rotations[0].T @ pose.rotations[1:]


def _joined(blocks: Sequence[Rows]) -> Rows:
    *arrays, energies = zip(*blocks, strict=True)
    point, direction, residual, weight = map(np.concatenate, arrays)
    return Rows(point, direction, residual, weight, sum(energies))


def _dot(a: Points, b: Points) -> Vector:
    return np.einsum("ij,ij->i", a, b)
