"""Tightening the learned fitter's answers by least squares, with those answers as the prior.

The network settles what one view leaves open. These solves then use every point of the user's layout, and for a
video they add what single frames cannot know: one shape, and continuity. Each term is divided by its deviation.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.fitter.keypoints.weak_perspective import CAMERA, JOINTS, Unknowns, WeakPerspective
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.robust import Cauchy
from lightning_fit.solvers.smoothing import smooth_sequence, windows
from lightning_fit.solvers.terms import Residuals, Ridge, Term

_POINT_METRES = 0.012
_OUTLIER = Cauchy(0.05)
# Radians about X, Y and Z by which a joint may leave the network's answer. Knees and elbows keep to their hinges.
_LEEWAY = {
    **dict.fromkeys(("pelvis", "spine1", "spine2", "spine3", "neck", "collar"), (0.05, 0.05, 0.05)),
    **dict.fromkeys(("hip", "shoulder", "head", "ankle", "wrist"), (0.12, 0.12, 0.12)),
    **{"knee": (0.12, 0.02, 0.02), "elbow": (0.02, 0.15, 0.02), "foot": (0.02, 0.02, 0.02)},
}
_CAMERA_LEEWAY, _BETA_LEEWAY = (1.0, 1.0, 0.05, 1.0, 1.0), 0.4
# Usual speeds and accelerations of a joint (rad), the pelvis (m) and the logarithm of the scale.
_SPEEDS, _ACCELERATIONS = (4.0, 4.0, 0.2), (12.0, 4.0, 0.3)

_MOVING = 3 * JOINTS + 3
_ROWS, _SHAPE_ROWS, _WINDOW, _OVERLAP = 256, 96, 512, 32


@dataclass(frozen=True, eq=False)
class Problem:
    """Keypoints in one frame of reference, and the estimate to stay near."""

    camera: WeakPerspective
    points: Float[Tensor, "rows points 2"]
    confidence: Float[Tensor, "rows points"]
    prior: Parameters
    trust: Float[Tensor, "rows 1"]
    """The weight of each row's prior."""

    def at(self, rows: slice) -> "Problem":
        return Problem(self.camera, self.points[rows], self.confidence[rows], _at(self.prior, rows), self.trust[rows])

    def terms(self, state: Parameters, columns: int | None = None) -> list[Term]:
        """The energy, in the first `columns` degrees of freedom."""
        projection, per_unit = self.camera(state), (-Unknowns.of(self.prior).log_scale).exp()
        turns = [angle for name in BODY_JOINTS for angle in _LEEWAY[name.split("_")[-1]]]
        leeway = state.vector.new_tensor([*turns, *_CAMERA_LEEWAY, *[_BETA_LEEWAY] * (state.vector.shape[1] - CAMERA)])
        return [
            Residuals(
                (projection.points() - self.points) * per_unit[..., None],
                lambda: projection.jacobian(per_unit)[..., :columns],
                weights=(self.confidence / _POINT_METRES).square(),
                loss=_OUTLIER,
            ),
            Ridge(_between(self.prior, state)[:, :columns], self.trust / leeway[:columns].square()),
        ]


def refine_rows(problem: Problem) -> Parameters:
    """Each row on its own, with its own shape."""
    return _join([_solve(problem.at(slice(start, start + _ROWS))) for start in range(0, len(problem.points), _ROWS)])


def refine_video(problem: Problem, fps: float, smoothing: float) -> Parameters:
    """One shape from a spread of frames, then all frames together, a window at a time. The prior has one shape."""
    frames, prior = len(problem.points), Unknowns.of(problem.prior)
    spread = problem.at(slice(None, None, -(-frames // _SHAPE_ROWS)))
    solved = Unknowns.of(_solve(spread, shared=prior.betas.shape[1]))
    resized = (solved.log_scale - Unknowns.of(spread.prior).log_scale).mean()
    shaped = prior._replace(betas=solved.betas[0].expand(frames, -1), log_scale=prior.log_scale + resized)
    problem = replace(problem, prior=Parameters(problem.prior.rotations, shaped.vector()))

    def penalty(usual: tuple[float, float, float], power: int) -> Float[Tensor, " freedoms"]:
        joint, pelvis, scale = usual
        return smoothing * (fps**power / prior.betas.new_tensor([*[joint] * 3 * JOINTS, pelvis, pelvis, scale])) ** 2

    state = Parameters(*(part.clone() for part in problem.prior))
    for rows, pinned in windows(frames, _WINDOW, _OVERLAP):
        window = problem.at(rows)
        state.rotations[rows], state.vector[rows] = smooth_sequence(
            lambda state, window=window: window.terms(state, _MOVING),  # type: ignore[misc]
            _at(state, rows),
            retract=_retract,
            differences=lambda state: _between(_at(state, slice(-1)), _at(state, slice(1, None)))[:, :_MOVING],
            velocity=penalty(_SPEEDS, 1),
            acceleration=penalty(_ACCELERATIONS, 2),
            pinned=pinned,
            iterations=5,
        )
    return state


def _solve(problem: Problem, shared: int = 0) -> Parameters:
    freedoms = 3 * JOINTS + problem.prior.vector.shape[1]
    return levenberg_marquardt(
        problem.terms, problem.prior, parameters=freedoms, retract=_retract, iterations=8, tolerance=1e-3, shared=shared
    ).state


def _retract(state: Parameters, step: Float[Tensor, "rows columns"]) -> Parameters:
    turns, rest = step[:, : 3 * JOINTS].unflatten(1, (JOINTS, 3)), step[:, 3 * JOINTS :]
    rest = pad(rest, (0, state.vector.shape[1] - rest.shape[1]))
    return Parameters(state.rotations @ from_rotvec(turns), state.vector + rest)


def _between(start: Parameters, end: Parameters) -> Float[Tensor, "rows freedoms"]:
    """The step that `_retract` needs from one to the other."""
    return torch.cat([to_rotvec(start.rotations.mT @ end.rotations).flatten(1), end.vector - start.vector], dim=1)


def _at(state: Parameters, rows: slice) -> Parameters:
    return Parameters(state.rotations[rows], state.vector[rows])


def _join(pieces: list[Parameters]) -> Parameters:
    return Parameters(*(torch.cat(parts) for parts in zip(*pieces, strict=True)))
