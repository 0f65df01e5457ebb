"""`face`: the learned fitter on the 2D landmarks of one face."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.datasets.faces import FaceBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.face.base import FaceMethod, FaceProtocolConfig
from lightning_fit.methods.fitter.face.task import FaceLossConfig, FaceObservation
from lightning_fit.methods.fitter.model import LearnedFitter
from lightning_fit.methods.fitter.task import Parameters


@dataclass
class FaceConfig(FaceProtocolConfig):
    fitter: FitterConfig = field(default_factory=lambda: FitterConfig(iterations=2, damping=2e-6, gamma=0.1))
    loss: FaceLossConfig = field(default_factory=FaceLossConfig)
    sparse_share: float = 0.15
    """The share of training samples that show only 68 or 70 points, so that one model serves every detector."""


class FaceFitter(FaceMethod):
    """Recovers a head's pose, identity and expression from dense or sparse landmarks."""

    Config = FaceConfig
    config: FaceConfig
    has_unused_parameters = False

    def __init__(self, config: FaceConfig, body: BodyModel) -> None:
        super().__init__(config, body, config.loss)
        self.fitter = LearnedFitter(self.task, config.fitter)
        self.iterates = config.fitter.iterations + 1

    def fit(self, observation: FaceObservation) -> Parameters:
        with full_precision(observation.rays):
            start = self.task.first_guess(observation).flat()
        return self.fitter(observation, start)

    def losses(self, batch: FaceBatch) -> dict[str, Float[Tensor, ""]]:
        sparse, pupils = torch.rand(2, len(batch.sequence), 1, device=batch.sequence.device)
        counts = torch.where(sparse < self.config.sparse_share, 68 + 2 * (pupils < 0.5), self.config.landmarks)
        return self.task.losses(
            self.fit(self.observe(batch, counts.clamp(max=self.config.landmarks))), self.truth(batch)
        )
