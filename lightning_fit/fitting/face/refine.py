"""From a fitter's answer for each frame to one face that moves smoothly, whatever the detector's errors.

A network knows the distances and the noise that it was trained on. So it sees each face as if from such a distance,
and is trusted as far as the recording's noise is like that noise. A robust solve in the true camera does the rest.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from lightning_fit.bodies.head import LANDMARKS
from lightning_fit.datasets.faces import DISTANCES, FOCAL
from lightning_fit.fitting.keypoints.sequence import bridge
from lightning_fit.geometry.rotations import rotate
from lightning_fit.methods.fitter.face.base import FaceMethod
from lightning_fit.methods.fitter.face.task import PIXEL, TYPICAL_DISTANCE, UNIT, FaceObservation, FaceTask
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.robust import Cauchy
from lightning_fit.solvers.smoothing import smooth_sequence, windows
from lightning_fit.solvers.state import Articulation
from lightning_fit.solvers.terms import Residuals, Ridge, Term

_WILD_METRES = 0.04
"""No identity or expression takes a landmark this far from the mean head's."""
_TRAINED_NOISE = TYPICAL_DISTANCE / FOCAL
_LEAST_NOISE, _MOST_NOISE = 2e-4, 1.5e-3
"""In metres on the face. A larger misfit is mostly bias, and taking it for noise would mute blinks and speech."""
_MEDIAN_NORM = 1.177
"""Of a standard normal vector in two dimensions."""
_OUTLIER = Cauchy(3.0)

# Each for the root's turn, the other joints' turns, translation (m), and expression.
_LEEWAY = (0.3, 0.15, 1.0, 0.2)
_SPEEDS = (1.0, 3.0, 0.5, 5.0)
_ACCELERATIONS = (10.0, 40.0, 3.0, 100.0)
_OUT_OF_RANGE = 0.03
_COMPONENT_SCALE = 5.0
"""Principal components vary this many times as much as blend shapes do."""
_SHAPE_FRAMES, _WINDOW, _OVERLAP = 32, 96, 12


def fit_recording(
    method: FaceMethod, seen: FaceObservation, known: Bool[Tensor, " frames"], fps: float, smoothing: float
) -> Parameters:
    """The task's parameters in every frame. Frames that are not `known` are filled in from their neighbours."""
    task = FaceTask(method.task.head, points=seen.rays.shape[1])
    chunks = zip(seen.rays[known].split(_WINDOW), seen.weights[known].split(_WINDOW), strict=True)
    pieces = [_estimate(method, task, FaceObservation(*chunk)) for chunk in chunks]
    rotations, vector, errors, distances = map(torch.cat, zip(*pieces, strict=True))
    noise = max(float(errors.median()) / _MEDIAN_NORM, _LEAST_NOISE)

    rows = (known.cumsum(0) - 1).clamp_min(0)
    rotations, vector = bridge(Parameters(rotations[rows], vector[rows]), known)
    translation, identity, expression = vector.split(task.sizes, dim=-1)
    trust = min(1.0, (_TRAINED_NOISE / noise) ** 2)
    identity = identity[known].mean(dim=0).expand_as(identity)
    prior = Articulation(rotations, torch.cat([translation, trust * expression, trust * identity], dim=-1))
    in_deviations = distances[rows, None] / (min(noise, _MOST_NOISE) * PIXEL * FOCAL) * known[:, None]
    problem = _Problem(task, FaceObservation(seen.rays, seen.weights * in_deviations), prior)

    spread = known.nonzero()[:: -(-int(known.sum()) // _SHAPE_FRAMES), 0]
    some = problem.take(spread)
    shared = task.head.num_identity
    solved = levenberg_marquardt(
        some.terms, some.prior, parameters=prior.freedoms, retract=Articulation.retract, shared=shared, tolerance=1e-3
    ).state
    if len(known) > 1:
        prior.vector[:, -shared:] = solved.vector[0, -shared:]
        # A larger head is further off: all frames move in depth as the solved ones did.
        prior.vector[:, :3] *= (solved.vector[:, 2] / some.prior.vector[:, 2]).median()
        solved = _smooth(problem, fps, smoothing)
    return problem.parameters(solved)


def _estimate(method: FaceMethod, task: FaceTask, seen: FaceObservation) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The method's rotations and vector; each frame's median error, in metres on the face; and its distance."""

    def errors(parameters: Parameters) -> tuple[Float[Tensor, "frames points"], Float[Tensor, "frames 1"]]:
        distance = UNIT * parameters.vector[:, :3].norm(dim=-1, keepdim=True)
        residuals = task.residuals(parameters, FaceObservation(seen.rays, torch.ones_like(seen.weights)))
        metres = residuals.unflatten(1, (-1, 2)).norm(dim=-1) * distance / (PIXEL * FOCAL)
        return metres.where(seen.weights > 0, torch.nan), distance

    weights = (seen.weights > 0).to(seen.rays.dtype)
    for _ in range(2):
        misses, distance = errors(task.first_guess(FaceObservation(seen.rays, weights)))
        weights = (misses <= (2 * misses.nanmedian(dim=1, keepdim=True).values).clamp_min(_WILD_METRES)).to(weights)

    zoom, shares = distance / distance.clamp(*DISTANCES), normalize(weights, p=1)[..., None]
    centre = (shares * seen.rays).sum(dim=1, keepdim=True)
    absent = len(LANDMARKS) - weights.shape[1]
    nearer = FaceObservation(pad(centre.lerp(seen.rays, zoom[..., None]), (0, 0, 0, absent)), pad(weights, (0, absent)))
    rotations, vector = (field[-1] for field in method.fit_in_chunks(nearer))
    middle = vector[:, :3] + rotate(rotations[:, 0], (shares * task.landmarks.template).sum(dim=1)) / UNIT
    vector[:, :3] += (zoom - 1) * middle
    misses, distance = errors(Parameters(rotations, vector))
    return rotations, vector, misses.nanmedian(dim=1).values, distance[:, 0]


@dataclass(frozen=True)
class _Problem:
    """A state's vector is translation, expression and then identity, since the solver shares the last columns."""

    task: FaceTask
    seen: FaceObservation
    prior: Articulation

    def take(self, rows: slice | Tensor) -> "_Problem":
        return replace(self, seen=FaceObservation(*(field[rows] for field in self.seen)), prior=self.prior.take(rows))

    def parameters(self, state: Articulation) -> Parameters:
        translation, expression, identity = state.vector.tensor_split([3, 3 + self.task.head.num_expression], dim=-1)
        return Parameters(state.rotations, torch.cat([translation, identity, expression], dim=-1))

    def precisions(self, usual: tuple[float, float, float, float]) -> Float[Tensor, " moving"]:
        """For every column but identity's."""
        head, (root, joint, metres, expression) = self.task.head, usual
        expression *= 1 if head.model.data.expression_names else _COMPONENT_SCALE
        columns = [root] * 3 + [joint] * 3 * (self.task.joints - 1) + [metres / UNIT] * 3
        return self.prior.vector.new_tensor(columns + [expression] * head.num_expression) ** -2

    def terms(self, state: Articulation, with_identity: bool = True) -> list[Term]:
        task, parameters, leeway = self.task, self.parameters(state), self.precisions(_LEEWAY)
        first, moving = 3 * task.joints + 3, len(leeway)

        def jacobian() -> Float[Tensor, "frames points 2 columns"]:
            _, whole = task.linearise(parameters, self.seen)
            rigid, identity, expression = whole.split([first, *task.sizes[1:]], dim=-1)
            return torch.cat([rigid, expression, identity][: 2 + with_identity], dim=-1).unflatten(1, (-1, 2))

        change = self.prior.step_to(state)
        terms: list[Term] = [
            Residuals(task.residuals(parameters, self.seen).unflatten(1, (-1, 2)), jacobian, loss=_OUTLIER),
            Ridge(change[:, :moving], leeway),
        ]
        if with_identity:
            terms.append(Ridge(change[:, moving:], 1 / len(change), start=moving))
        if task.head.model.data.expression_names:
            expression = parameters.vector[:, -task.head.num_expression :]
            excess = expression - expression.clamp(0, 1)
            terms.append(Ridge(excess, (excess != 0) / _OUT_OF_RANGE**2, start=first))
        return terms


def _smooth(problem: _Problem, fps: float, smoothing: float) -> Articulation:
    """All frames with the identity held, a window at a time."""
    state, fixed = Articulation(*(field.clone() for field in problem.prior)), problem.task.head.num_identity
    for rows, pinned in windows(len(state.vector), _WINDOW, _OVERLAP):
        state.rotations[rows], state.vector[rows] = smooth_sequence(
            partial(problem.take(rows).terms, with_identity=False),
            state.take(rows),
            retract=lambda state, step: state.retract(pad(step, (0, fixed))),
            differences=lambda state: state.differences()[:, :-fixed],
            velocity=smoothing * fps**2 * problem.precisions(_SPEEDS),
            acceleration=smoothing * fps**4 * problem.precisions(_ACCELERATIONS),
            pinned=pinned,
            iterations=5,
        )
    return state
