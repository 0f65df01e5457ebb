"""`face-lm`: the paper's baseline for faces, Levenberg-Marquardt on the landmarks with a quadratic prior (Eq. 9)."""

from dataclasses import dataclass, field
from typing import cast

import torch

from lightning_fit.bodies.head import LANDMARKS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.datasets.faces import FOCAL
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import OPENCV_FLIP
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.fitter.face.base import FaceMethod, FaceProtocolConfig
from lightning_fit.methods.fitter.face.task import UNIT, FaceObservation
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.problem import BodyState, FitConfig, Keypoints2D, NearEstimate, Posed
from lightning_fit.problem.config import PriorConfig
from lightning_fit.problem.priors import expression_scale, shape_prior
from lightning_fit.problem.state import Freedoms
from lightning_fit.problem.terms import FitStage
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.terms import Term

_NO_OUTLIERS = 1e4
"""Eq. 9 is plain least squares, which the robust loss is this far out."""


@dataclass
class FacePrior:
    """Eq. 9's w: the price of each squared parameter, in squared pixels. The root's pose is free."""

    pose: float = 30.0
    identity: float = 0.25
    expression: float = 1.0


@dataclass
class FaceLmConfig(FaceProtocolConfig):
    prior: FacePrior = field(default_factory=FacePrior)
    iterations: int = 4
    damping: float = 1e-4
    tolerance: float = 1e-3


class FaceLm(FaceMethod):
    """Starts from the same closed-form guess as the learned fitter. It has none of the other fits' priors."""

    Config = FaceLmConfig
    config: FaceLmConfig
    trainable = False

    def __init__(self, config: FaceLmConfig, body: BodyModel) -> None:
        super().__init__(config, body)

    def fit(self, observation: FaceObservation) -> Parameters:
        config, head, like = self.config, self.task.head, observation.rays
        with full_precision(like):
            start, frames = self.task.state(self.task.first_guess(observation)), torch.arange(len(like))
            # In pixels of the data set's camera, which is what the prior's weights are for.
            camera = Camera.create((1, 1), FOCAL, (0, 0), torch.diag(like.new_tensor(OPENCV_FLIP)))
            landmarks = Keypoints2D(FOCAL * like, LANDMARKS[: like.shape[1]], camera, 1.0, observation.weights)
            free = Freedoms(range(self.task.joints), {"expression": head.num_expression, "betas": head.num_identity})
            prior = config.prior
            joints = like.new_tensor([0, *[prior.pose] * (self.task.joints - 1)]).rsqrt()
            rest = BodyState.of(head.model, torch.eye(3).expand(len(like), 1, 3, 3))
            expression = float(like.new_tensor(prior.expression).rsqrt()) / expression_scale(head.model)
            terms = (landmarks, NearEstimate(rest, joints, expression=expression), shape_prior)
            weights = FitConfig(PriorConfig(shape=prior.identity), outlier=_NO_OUTLIERS)

            def energy(state: BodyState) -> list[Term]:
                posed = Posed(head.model, state, frames, FitStage(free), weights, 1.0, frames >= 0)
                return cast(list[Term], posed.evaluate(terms))

            state = levenberg_marquardt(
                energy,
                start,
                parameters=len(free),
                retract=free.retract,
                iterations=config.iterations,
                damping=config.damping,
                tolerance=config.tolerance,
            ).state
        vector = torch.cat([state.translation / UNIT, state.betas, state.expression], dim=-1)
        return Parameters(state.rotations[None], vector[None])
