"""`hmd`: the learned fitter on one frame of head and hand signals at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.compiling import compiled
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.hmd.base import HmdMethod, HmdPrediction, HmdProtocolConfig
from lightning_fit.methods.fitter.hmd.signals import TRACKED_JOINTS, Signals
from lightning_fit.methods.fitter.hmd.task import HmdLossConfig, HmdObservation, HmdTask
from lightning_fit.methods.fitter.model import LearnedFitter
from lightning_fit.methods.fitter.task import Parameters

CHUNK = 512
"""Frames fitted at once, which bounds the memory."""
COMPILED_CHUNK = 256
"""The one number of frames that the compiled fit takes. Fewer are padded."""
_ARMS = [BODY_JOINTS.index(f"{side}_{joint}") for side in ("left", "right") for joint in ("shoulder", "elbow")]


@dataclass
class AugmentConfig:
    """What is done to training clips, so that one model serves every headset and wearer."""

    half_space: float = 0.25
    """The share that lose the hands while they are behind the headset. With `visibility=half`, all do."""
    lost_hand: float = 0.03
    """The share of hands that are lost for no reason."""
    no_fingertips: float = 0.3
    """The share without fingertips. With `fingertips=false`, none has them."""
    posture: float = 0.0
    """Radians of constant random turn of the head and wrists, and a third of it of the arms' other joints."""


@dataclass
class HmdConfig(HmdProtocolConfig):
    fitter: FitterConfig = field(default_factory=FitterConfig)
    loss: HmdLossConfig = field(default_factory=HmdLossConfig)
    augment: AugmentConfig = field(default_factory=AugmentConfig)
    compile: bool = False
    """Predict through torch.compile, which pays for its start on long evaluations."""


class HmdFitter(HmdMethod):
    """Recovers a whole body, fingers included, from a headset and whichever hands it sees."""

    Config = HmdConfig
    config: HmdConfig
    has_unused_parameters = False

    def __init__(self, config: HmdConfig, body: BodyModel, past_features: int = 0) -> None:
        super().__init__(config, body)
        self.task = HmdTask(body, self.headset, config.loss, past_features)
        self.fitter = LearnedFitter(self.task, config.fitter)

    @property
    def iterates(self) -> int:
        return self.config.fitter.iterations + 1

    def fit(self, observation: HmdObservation) -> HmdPrediction:
        return HmdPrediction(*self.task.to_world(self.fitter(observation), observation))

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        fit: Callable[[MotionBatch], HmdPrediction] = self._fit_frames
        places, size = batch.scored.nonzero(), CHUNK
        count = len(places)
        if self.config.compile:
            fit, size = self._compiled, COMPILED_CHUNK
            places = torch.cat([places, places[-1:].expand(-count % size, -1)])
        pieces = [fit(frames_at(batch, piece[:, 0], piece[:, 1:])) for piece in places.split(size)]
        return HmdPrediction(*(field[:, :count] for field in HmdPrediction.joined(pieces)))

    @cached_property
    def _compiled(self) -> Callable[[MotionBatch], HmdPrediction]:
        return compiled(self._fit_frames)

    def _fit_frames(self, frames: MotionBatch) -> HmdPrediction:
        return self.fit(self.task.observe(self.signals(frames).at((slice(None), 0)), frames.betas))

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        places = torch.cartesian_prod(*(torch.arange(size, device=self.device) for size in batch.scored.shape))
        frames, signals = self.augmented(frames_at(batch, places[:, 0], places[:, 1:]))
        return self.losses_on(self.task.observe(signals.at((slice(None), 0)), frames.betas), frames)

    def augmented(self, batch: MotionBatch) -> tuple[MotionBatch, Signals]:
        """Training clips after `config.augment`, and their signals."""
        augment, (clips, _, joints, _) = self.config.augment, batch.poses.shape
        spread = batch.poses.new_zeros(joints, 1)
        spread[TRACKED_JOINTS], spread[_ARMS] = augment.posture, augment.posture / 3
        batch = batch._replace(poses=batch.poses + spread * torch.randn_like(batch.poses[:, :1]))

        betas = batch.betas[:, None]
        signals = self.headset.read(from_rotvec(batch.poses), batch.translation, betas)
        half_space, tips, hands = torch.rand(clips, 1, 4, device=betas.device).split([1, 1, 2], dim=-1)
        half_share = 1.0 if self.config.visibility == "half" else augment.half_space
        lost = (self.headset.behind(signals, betas) & (half_space < half_share)) | (hands < augment.lost_hand)
        return batch, signals.hiding(lost, tips=tips[..., 0] < (augment.no_fingertips if self.config.fingertips else 1))

    def losses_on(self, observation: HmdObservation, frames: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        """`observation` is of the first frame of each clip."""
        true = Parameters(from_rotvec(frames.poses[:, 0, : self.task.joints]), frames.translation[:, 0])
        iterates = self.fitter(observation)
        with full_precision(frames.betas):
            truth = self.body.pose(*self.task.from_world(true, observation), frames.betas)
            return self.task.losses(iterates, truth)


def frames_at(batch: MotionBatch, clips: Int[Tensor, " rows"], frames: Int[Tensor, "rows frames"]) -> MotionBatch:
    """A new clip for each row: those frames of that clip."""
    per_clip, fields = {"betas", "sequence", "fps"}, batch._asdict().items()
    return MotionBatch(*(v[clips] if name in per_clip else v[clips[:, None], frames] for name, v in fields))
