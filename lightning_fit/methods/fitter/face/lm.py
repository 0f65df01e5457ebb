"""`face-lm`: the paper's baseline for faces, Levenberg-Marquardt on the landmarks with a quadratic prior (Eq. 9)."""

from dataclasses import dataclass, field

from lightning_fit.bodies.model import BodyModel
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.methods.fitter.face.base import FaceMethod, FaceProtocolConfig
from lightning_fit.methods.fitter.face.task import PIXEL, FaceObservation, FaceTask
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.solvers.levenberg_marquardt import levenberg_marquardt
from lightning_fit.solvers.robust import RobustLoss
from lightning_fit.solvers.state import Articulation
from lightning_fit.solvers.terms import Residuals, Ridge, Term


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
    """Starts from the same closed-form guess as the learned fitter, and uses the same analytic Jacobian."""

    Config = FaceLmConfig
    config: FaceLmConfig
    trainable = False

    def __init__(self, config: FaceLmConfig, body: BodyModel) -> None:
        super().__init__(config, body)

    def fit(self, observation: FaceObservation) -> Parameters:
        config = self.config
        with full_precision(observation.rays):
            start = Articulation(*self.task.first_guess(observation))
            solution = levenberg_marquardt(
                lambda state: face_energy(self.task, state, observation, config.prior),
                start,
                parameters=start.freedoms,
                retract=Articulation.retract,
                iterations=config.iterations,
                damping=config.damping,
                tolerance=config.tolerance,
            )
        return Parameters.stack([Parameters(*solution.state)])


def face_energy(
    task: FaceTask, state: Articulation, observation: FaceObservation, prior: FacePrior, loss: RobustLoss | None = None
) -> list[Term]:
    """The terms of Eq. 9, in the task's units."""
    parameters = Parameters(*state)
    _, identity, expression = state.vector.split(task.sizes, dim=-1)
    errors, first = task.residuals(parameters, observation).unflatten(1, (-1, 2)), 3 * task.joints + 3
    return [
        Residuals(errors, lambda: task.linearise(parameters, observation)[1].unflatten(1, (-1, 2)), loss=loss),
        Ridge(to_rotvec(state.rotations[:, 1:]).flatten(1), prior.pose * PIXEL**2, start=3),
        Ridge(identity, prior.identity * PIXEL**2, start=first),
        Ridge(expression, prior.expression * PIXEL**2, start=first + identity.shape[-1]),
    ]
