"""`keypoints`: the learned fitter on one person's 2D keypoints, with the shape and the camera unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.pose_augment import PoseAugmentConfig, augment_poses, jitter_deviations
from lightning_fit.bodies.retarget.transfer import require_whole_body
from lightning_fit.common.errors import InputError
from lightning_fit.common.hashed_random import Draws
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.datasets.threedpw.protocols import METRICS, ThreeDPWBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec, to_rotvec
from lightning_fit.methods.base import FIT_COLOUR, TRUE_COLOUR, Method, MethodConfig, Preview, SavedRows
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.keypoints.simulate import (
    PIXELS_PER_METRE,
    CorruptionConfig,
    SimulatedDetector,
    ViewConfig,
    viewpoint,
)
from lightning_fit.methods.fitter.keypoints.task import NAMES, KeypointLossConfig, KeypointObservation, KeypointTask
from lightning_fit.methods.fitter.keypoints.weak_perspective import JOINTS, Unknowns
from lightning_fit.methods.fitter.model import LearnedFitter
from lightning_fit.methods.fitter.task import Parameters
from lightning_fit.metrics.base import SequenceMean
from lightning_fit.metrics.body import MPJPE, PAMPJPE

Batch = MotionBatch | ThreeDPWBatch

_CHUNK = 256
_CURVES = {"pa_mpjpe_mm": PAMPJPE, "mpjpe_mm": MPJPE, "reprojection_px": SequenceMean}


@dataclass
class KeypointConfig(MethodConfig):
    betas: int = 10
    """How many shape coefficients are estimated."""
    detector_trust: float = 0.6
    """Multiplies the confidences of real detectors and labels. The networks take a confidence of 1 for exact."""
    view: ViewConfig = field(default_factory=ViewConfig)
    fitter: FitterConfig = field(default_factory=FitterConfig)
    loss: KeypointLossConfig = field(default_factory=KeypointLossConfig)
    corruption: CorruptionConfig = field(default_factory=CorruptionConfig)
    augment: PoseAugmentConfig = field(default_factory=PoseAugmentConfig)


class _Example(NamedTuple):
    observation: KeypointObservation
    truth: Parameters


class KeypointFitter(Method[Batch, Parameters]):
    """Trains on projected motion. Its prediction is every iterate, for the scored samples of a batch in order."""

    Config = KeypointConfig
    config: KeypointConfig
    has_unused_parameters = False
    deviations: Float[Tensor, "joints 3"]

    def __init__(self, config: KeypointConfig, body: BodyModel) -> None:
        super().__init__(config, body)
        require_whole_body(body)
        _check(config, body)
        self.detector = SimulatedDetector()
        self.task = KeypointTask(body, config.betas, config.loss)
        self.fitter = LearnedFitter(self.task, config.fitter)
        self.register_buffer("deviations", jitter_deviations(), persistent=False)

    def observe(
        self, pixels: Float[Tensor, "batch points 2"], confidence: Float[Tensor, "batch points"], names: Sequence[str]
    ) -> KeypointObservation:
        """A real detector's points, as the fitter takes them."""
        return KeypointObservation.of(pixels, self.config.detector_trust * confidence, names)

    def fit(self, observation: KeypointObservation) -> Parameters:
        """Every iterate, a few samples at a time."""
        starts = range(0, len(observation.points), _CHUNK)
        pieces = [self.fitter(observation.at(slice(start, start + _CHUNK))) for start in starts]
        return Parameters(*(torch.cat(parts, dim=1) for parts in zip(*pieces, strict=True)))

    def losses(self, batch: Batch) -> dict[str, Float[Tensor, ""]]:
        assert isinstance(batch, MotionBatch), "3DPW gives no training batches"
        observation, truth = self._example(batch, training=True)
        iterates = self.fitter(observation)
        with full_precision(truth.vector):
            return self.task.losses(iterates, truth)

    def predict(self, batch: Batch) -> Parameters:
        return self.fit(self._observation(batch))

    def _observation(self, batch: Batch) -> KeypointObservation:
        if isinstance(batch, ThreeDPWBatch):
            return self.observe(batch.keypoints, batch.confidence, LAYOUTS["coco18"])
        return self._example(batch).observation

    @torch.no_grad()
    def _example(self, batch: MotionBatch, training: bool = False) -> _Example:
        """Photograph the frames. In evaluation, the view and the noise depend on the frame's number alone."""
        config, frames = self.config, batch.index.shape[1]
        index, poses = batch.index.flatten(), batch.poses[:, :, :JOINTS].flatten(0, 1)
        betas = batch.betas[:, None].expand(-1, frames, -1).flatten(0, 1)
        if not training:  # selecting by a mask makes the host wait for a GPU, and training needs none
            index, poses, betas = (rows[batch.scored.flatten()] for rows in (index, poses, betas))
        draws = Draws(torch.randint_like(index, 2**31) if training else index)
        with full_precision(batch.poses):
            rotations = from_rotvec(poses)
            if training:
                rotations = augment_poses(rotations, draws, config.augment, self.deviations)
            view = viewpoint(draws, varied=training)
            rotations[:, 0] = view.view_from_world @ rotations[:, 0]
            points = self.task.camera.pose(rotations, betas).sites

            if training:
                detected = self.detector.varied(points, draws, config.corruption, config.view)
            else:
                detected = self.detector.stated(points, draws, config.view)
            observation = KeypointObservation.of(*detected, NAMES)
            shift = observation.crop.from_pixels(torch.zeros_like(observation.crop.centre))[:, 0]
            log_scale = (PIXELS_PER_METRE / observation.crop.unit[:, 0, :1]).log()
        betas = pad(betas, (0, max(config.betas - betas.shape[1], 0)))
        return _Example(observation, Parameters(rotations, Unknowns(shift, log_scale, view.tilt, betas).vector()))

    def protocol(self) -> dict[str, str]:
        view = self.config.view
        return {
            "task": "keypoints",
            "joints": "22, about the pelvis",
            "keypoints": f"{view.layout} projected, {view.faults}",
        }

    def configure_metrics(self) -> dict[str, SequenceMean]:
        steps = range(self.config.fitter.iterations + 1)
        curves = {f"{name}/{step}": kind() for name, kind in _CURVES.items() for step in steps}
        return curves | {name: SequenceMean() for name in METRICS}

    def update_metrics(self, metrics: dict[str, SequenceMean], batch: Batch, prediction: Parameters) -> None:
        sequence = _sequence(batch)
        if isinstance(batch, MotionBatch):
            observation, truth = self._example(batch)
            true_joints = self.task.pose(truth).joints[:, :JOINTS]
        else:
            observation = self._observation(batch)
        seen = observation.confidence > 0

        first = self.config.fitter.iterations + 1 - len(prediction.vector)
        for step, estimate in enumerate(map(Parameters, *prediction), first):
            posed = self.task.pose(estimate)
            if isinstance(batch, MotionBatch):
                for name in ("pa_mpjpe_mm", "mpjpe_mm"):
                    metrics[f"{name}/{step}"].update(posed.joints[:, :JOINTS], true_joints, sequence=sequence)
            offsets = self.task.camera(estimate).points() - observation.points
            pixels = ((offsets * observation.crop.unit).norm(dim=-1) * seen).sum(-1) / seen.sum(-1).clamp_min(1)
            metrics[f"reprojection_px/{step}"].update(pixels, sequence=sequence, scored=seen.any(-1))

        if isinstance(batch, ThreeDPWBatch):
            for name, values in batch.scorer(posed, batch).items():
                metrics[name].update(values, sequence=sequence)

    def update_joint_metrics(self, metrics: dict[str, SequenceMean], batch: Batch, saved: SavedRows) -> None:
        """The joints are in the view frame, anywhere: they are compared about the pelvis."""
        joints = saved("joints", _index(batch))
        joints = joints - joints[:, :1]
        if isinstance(batch, ThreeDPWBatch):
            for name, values in batch.scorer.of_joints(joints, batch).items():
                metrics[name].update(values, sequence=batch.sequence)
            return
        true = self.task.pose(self._example(batch).truth).joints[:, :JOINTS]
        for name in ("pa_mpjpe_mm", "mpjpe_mm"):
            metric = metrics[f"{name}/{self.config.fitter.iterations}"]
            metric.update(joints[:, :JOINTS], true - true[:, :1], sequence=_sequence(batch))

    def previews(self, batch: Batch, prediction: Parameters) -> list[Preview]:
        middle = prediction.vector.shape[1] // 2
        shown = [(Parameters(*(part[-1, middle] for part in prediction)), FIT_COLOUR)]
        if isinstance(batch, MotionBatch):
            shown.append((Parameters(*(part[middle] for part in self._example(batch).truth)), TRUE_COLOUR))
        bodies = [self.task.pose(parameters).vertices().cpu().numpy() for parameters, _ in shown]
        lift = [0, -min(vertices[:, 1].min() for vertices in bodies), 0]
        meshes = [
            (vertices + lift, self.body.data.faces, colour) for vertices, (_, colour) in zip(bodies, shown, strict=True)
        ]
        legend = "fit in yellow, truth in blue" if len(shown) > 1 else "the fit"
        return [Preview(f"frame {int(_index(batch)[middle])}: {legend}", meshes)]

    def export_prediction(self, batch: Batch, prediction: Parameters) -> dict[str, Tensor]:
        final = Parameters(*(part[-1] for part in prediction))
        unknowns, crop = Unknowns.of(final), self._observation(batch).crop
        scale = unknowns.log_scale.exp() * crop.unit[:, 0, :1]
        camera = torch.cat([scale, crop.to_pixels(unknowns.shift[:, None])[:, 0]], dim=-1)
        return {"index": _index(batch), "poses": to_rotvec(final.rotations), "betas": unknowns.betas, "camera": camera}

    def export_inputs(self, batch: Batch) -> dict[str, Tensor]:
        """The points of `NAMES` in pixels, with Y down. A missing one is zero, as is its confidence."""
        points, confidence, crop = self._observation(batch)
        pixels = crop.to_pixels(points).where(confidence[..., None] > 0, 0.0)
        if isinstance(batch, ThreeDPWBatch):
            confidence = confidence / self.config.detector_trust
        return {"index": _index(batch), "sequence": _sequence(batch), "keypoints": pixels, "confidence": confidence}

    def import_prediction(self, batch: Batch, saved: SavedRows) -> Parameters:
        index, crop = _index(batch), self._observation(batch).crop
        scale, pelvis = saved("camera", index).split([1, 2], dim=-1)
        shift, log_scale = crop.from_pixels(pelvis[:, None])[:, 0], (scale / crop.unit[:, 0, :1]).log()
        unknowns = Unknowns(shift, log_scale, torch.zeros_like(shift), saved("betas", index))
        return Parameters(from_rotvec(saved("poses", index))[None], unknowns.vector()[None])


def _index(batch: Batch) -> Tensor:
    return batch.index[batch.scored] if isinstance(batch, MotionBatch) else batch.index


def _sequence(batch: Batch) -> Tensor:
    return batch.sequence[batch.scored.nonzero()[:, 0]] if isinstance(batch, MotionBatch) else batch.sequence


def _check(config: KeypointConfig, body: BodyModel) -> None:
    view = config.view
    if not 1 <= config.betas <= body.num_betas:
        raise InputError(f"method.betas is {config.betas}; {body.name} has from 1 to {body.num_betas}.")
    if not (view.noise_mm >= 0 and 0 <= view.missing < 1 and 0 <= view.swaps <= 1):
        raise InputError("method.view needs noise_mm of 0 or more, and missing and swaps as shares, such as 0.2.")
    if not 0 < config.detector_trust <= 1:
        raise InputError(f"method.detector_trust is {config.detector_trust}; give a number above 0 and up to 1.")
