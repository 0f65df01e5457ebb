"""`mocap-direct`: the paper's baseline, which minimises the same three losses over the parameters themselves."""

from dataclasses import dataclass, field
from typing import ClassVar, Literal

import torch

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.priors import PRIOR_JOINTS, load_gmm
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.video.base import ClipBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import about_y, from_rotvec
from lightning_fit.methods.base import MethodConfig
from lightning_fit.methods.mocap.adaptation import SelfSupervision, descend
from lightning_fit.methods.mocap.config import DescentConfig
from lightning_fit.methods.mocap.estimate import WindowEstimate, decode, encode
from lightning_fit.methods.mocap.task import Batch, ClipTask, Prediction


@dataclass
class DirectConfig(MethodConfig):
    start: Literal["random", "rotation", "rotation-translation"] = "random"
    """What is true at the start. The translation comes with the true focal length."""
    betas: int = 16
    adapt: DescentConfig = field(default_factory=lambda: DescentConfig(steps=200, lr=0.03))


class DirectOptimisation(ClipTask):
    """Starts from the mean pose and shape: upright, in the middle of the window, and facing a random way."""

    Config = DirectConfig
    config: DirectConfig
    trainable: ClassVar[bool] = False
    neutral: torch.Tensor

    def __init__(self, config: DirectConfig, body: BodyModel) -> None:
        super().__init__(config, body, config.adapt.vertices)
        if not 1 <= config.betas <= body.num_betas:
            raise InputError(f"method.betas is {config.betas}; {body.name} has from 1 to {body.num_betas}.")
        neutral = WindowEstimate.neutral(config.betas)
        neutral.rotations[:, PRIOR_JOINTS] = from_rotvec(load_gmm().mean)
        self.register_buffer("neutral", neutral.vector(), persistent=False)

    def predict(self, batch: Batch) -> Prediction:
        assert isinstance(batch, ClipBatch)
        evidence = batch.evidence
        with full_precision(evidence.keypoints):
            # What all frames have in common moves as one, which finds a pose far sooner than each frame alone.
            own = self._start(batch).vector().requires_grad_()
            common = torch.zeros_like(self.neutral, requires_grad=True)
            losses = SelfSupervision(self.figure, evidence, self.config.adapt)
            descend(lambda: decode(WindowEstimate.of(own + common), evidence), [own, common], losses)
            return Prediction(decode(WindowEstimate.of((own + common).detach()), evidence).rows(batch.scored))

    def _start(self, batch: ClipBatch) -> WindowEstimate:
        start = WindowEstimate.of(self.neutral.repeat(len(batch.scored), 1))
        if self.config.start == "random":
            angle = torch.rand((), generator=torch.Generator().manual_seed(int(batch.sequence[0]))) * 2 * torch.pi
            start.rotations[:, 0] = start.rotations[:, 0] @ about_y(angle.to(self.neutral.device))
            return start
        if batch.truth.capture is None:
            raise InputError("These clips come without the body's true rotation. Use method.start=random.")
        true = encode(batch.truth.capture, batch.evidence)
        start.rotations[:, 0] = true.rotations[:, 0]
        if self.config.start == "rotation":
            return start
        return start._replace(shift=true.shift, log_scale=true.log_scale, log_focal=true.log_focal)
