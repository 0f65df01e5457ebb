"""`mocap-keypoints`: the learned keypoint fitter, scored on clips. It joins two methods, so it lives above both."""

from dataclasses import dataclass
from typing import ClassVar

import torch

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.video.base import ClipBatch, level
from lightning_fit.datasets.video.crops import KEYPOINTS
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.methods.base import MethodConfig
from lightning_fit.methods.fitter.keypoints.module import KeypointFitter
from lightning_fit.methods.fitter.keypoints.task import KeypointObservation
from lightning_fit.methods.fitter.keypoints.weak_perspective import Unknowns
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.methods.mocap.estimate import WindowEstimate, decode
from lightning_fit.methods.mocap.task import Batch, ClipTask, Prediction

_TRUST = 0.9
"""Multiplies the confidence. The fitter knows neither perspective nor faces, and on validation clips did best so."""


@dataclass
class KeypointBaselineConfig(MethodConfig):
    model: str = "keypoints"
    """A shipped name, run folder or checkpoint."""


class KeypointBaseline(ClipTask):
    """Fits each frame's keypoints alone, and gives the clip their mean shape."""

    Config = KeypointBaselineConfig
    trainable: ClassVar[bool] = False

    def __init__(self, config: KeypointBaselineConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        fitter = load_model(config.model)
        if not isinstance(fitter, KeypointFitter) or fitter.body.data.family != body.data.family:
            raise InputError(f"method.model is {config.model}, which is not a keypoint fitter for {body.name}.")
        self.fitter = fitter

    def predict(self, batch: Batch) -> Prediction:
        assert isinstance(batch, ClipBatch)
        evidence = batch.evidence
        observation = KeypointObservation.of(
            evidence.keypoints[..., :2], _TRUST * evidence.keypoints[..., 2], KEYPOINTS
        )
        fit = Parameters(*(part[-1] for part in self.fitter.fit(observation)))
        unknowns, crop, rotations = Unknowns.of(fit), observation.crop, fit.rotations.clone()
        rotations[:, 0, 1:] *= -1  # the fitter's Y is up, and its Z towards the camera
        shift = evidence.in_window(crop.to_pixels(unknowns.shift[:, None]))[:, 0]
        log_scale = unknowns.log_scale + (crop.unit[:, 0, :1] / evidence.windows[:, 2:]).log()
        # Its camera has no focal length, so the usual one turns its view along the ray into the camera's axes.
        log_focal, up = torch.zeros_like(log_scale), level(rotations[:, 0, 0])
        estimate = WindowEstimate(rotations, unknowns.betas, shift, log_scale, log_focal, up)
        return Prediction(decode(estimate, evidence).rows(batch.scored))
