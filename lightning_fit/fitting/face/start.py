"""A fitter's answer for each frame of a recording, whatever the camera and the detector's errors.

A network knows the distances and the noise that it was trained on. So it sees each face as if from such a distance,
without its outliers, and is trusted as far as the recording's noise is like that noise.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize, pad

from lightning_fit.bodies.head import LANDMARKS
from lightning_fit.datasets.faces import DISTANCES, FOCAL
from lightning_fit.geometry.rotations import rotate
from lightning_fit.methods.fitter.face.base import FaceMethod
from lightning_fit.methods.fitter.face.task import PIXEL, TYPICAL_DISTANCE, UNIT, FaceObservation, FaceTask
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.problem import BodyState

_OUTLIER_METRES = 0.04
"""No identity or expression takes a landmark this far from the mean head's."""
_TRAINED_NOISE = TYPICAL_DISTANCE / FOCAL
_MEDIAN_NORM = 1.177
"""Of a standard normal vector in two dimensions."""
_FRAMES_AT_ONCE = 96


class FaceStart(NamedTuple):
    state: BodyState
    """Of the method's head, with one identity, in the camera's frame with Y up."""
    noise: float
    """The landmarks' standard deviation, in metres on the face."""


def estimate_faces(method: FaceMethod, seen: FaceObservation) -> FaceStart:
    """Every frame must have enough points."""
    task = FaceTask(method.task.head, points=seen.rays.shape[1])
    chunks = zip(seen.rays.split(_FRAMES_AT_ONCE), seen.weights.split(_FRAMES_AT_ONCE), strict=True)
    pieces = [_estimate(method, task, FaceObservation(*chunk)) for chunk in chunks]
    rotations, vector, errors = map(torch.cat, zip(*pieces, strict=True))
    noise = float(errors.median()) / _MEDIAN_NORM
    state, trust = task.state(Parameters(rotations, vector)), (_TRAINED_NOISE / max(noise, _TRAINED_NOISE)) ** 2
    identity = trust * state.betas.mean(dim=0, keepdim=True)
    return FaceStart(state.updated(betas=identity, expression=trust * state.expression), noise)


def _estimate(method: FaceMethod, task: FaceTask, seen: FaceObservation) -> tuple[Tensor, Tensor, Tensor]:
    """The method's rotations and vector, and each frame's median error in metres on the face."""

    def errors(parameters: Parameters) -> tuple[Float[Tensor, "frames points"], Float[Tensor, "frames 1"]]:
        distance = UNIT * parameters.vector[:, :3].norm(dim=-1, keepdim=True)
        residuals = task.residuals(parameters, FaceObservation(seen.rays, torch.ones_like(seen.weights)))
        metres = residuals.unflatten(1, (-1, 2)).norm(dim=-1) * distance / (PIXEL * FOCAL)
        return metres.where(seen.weights > 0, torch.nan), distance

    weights = (seen.weights > 0).to(seen.rays.dtype)
    for _ in range(2):
        misses, distance = errors(task.first_guess(FaceObservation(seen.rays, weights)))
        weights = (misses <= (2 * misses.nanmedian(dim=1, keepdim=True).values).clamp_min(_OUTLIER_METRES)).to(weights)

    zoom, shares = distance / distance.clamp(*DISTANCES), normalize(weights, p=1)[..., None]
    centre = (shares * seen.rays).sum(dim=1, keepdim=True)
    absent = len(LANDMARKS) - weights.shape[1]
    nearer = FaceObservation(pad(centre.lerp(seen.rays, zoom[..., None]), (0, 0, 0, absent)), pad(weights, (0, absent)))
    rotations, vector = (field[-1] for field in method.fit_in_chunks(nearer))
    middle = vector[:, :3] + rotate(rotations[:, 0], (shares * task.landmarks.template).sum(dim=1)) / UNIT
    vector[:, :3] += (zoom - 1) * middle
    return rotations, vector, errors(Parameters(rotations, vector))[0].nanmedian(dim=1).values
