"""`hmd`: the learned fitter on one frame of head and hand signals at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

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
    posture_shares: Float[Tensor, "joints 1"]

    def __init__(self, config: HmdConfig, body: BodyModel, past_features: int = 0) -> None:
        super().__init__(config, body)
        self.task = HmdTask(body, self.headset, config.loss, past_features)
        self.fitter = LearnedFitter(self.task, config.fitter)
        shares = torch.zeros(len(BODY_JOINTS), 1)
        shares[TRACKED_JOINTS], shares[_ARMS] = 1, 1 / 3
        self.register_buffer("posture_shares", shares, persistent=False)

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
        frames = batch.poses.shape[1]
        betas = batch.betas[:, None].expand(-1, frames, -1).flatten(0, 1)
        poses = self.perturbed(batch.poses.flatten(0, 1)[:, None])[:, 0, : self.task.joints]
        true = Parameters(from_rotvec(poses), batch.translation.flatten(0, 1))
        signals = self.occluded(self.headset.read(*true, betas).at((slice(None), None)), betas[:, None])
        return self.losses_on(self.task.observe(signals.at((slice(None), 0)), betas), true, betas)

    def perturbed(self, poses: Float[Tensor, "clips frames joints 3"]) -> Float[Tensor, "clips frames joints 3"]:
        """With a constant random turn of each clip's head and arms."""
        shares = pad(self.posture_shares, (0, 0, 0, poses.shape[2] - len(BODY_JOINTS)))
        return poses.addcmul(shares, torch.randn_like(poses[:, :1]), value=self.config.augment.posture)

    def occluded(self, signals: Signals, betas: Float[Tensor, "clips 1 betas"]) -> Signals:
        """The signals of some clips, less the hands and fingertips that each loses at random."""
        augment = self.config.augment
        half_space, tips, hands = torch.rand(len(betas), 1, 4, device=betas.device).split([1, 1, 2], dim=-1)
        half_share = 1.0 if self.config.visibility == "half" else augment.half_space
        lost = (self.headset.behind(signals, betas) & (half_space < half_share)) | (hands < augment.lost_hand)
        return signals.hiding(lost, tips=tips[..., 0] < (augment.no_fingertips if self.config.fingertips else 1))

    def losses_on(
        self, observation: HmdObservation, true: Parameters, betas: Float[Tensor, "batch betas"]
    ) -> dict[str, Float[Tensor, ""]]:
        """`true` is in the world."""
        iterates = self.fitter(observation)
        with full_precision(betas):
            return self.task.losses(iterates, self.body.pose(*self.task.from_world(true, observation), betas))


def frames_at(batch: MotionBatch, clips: Int[Tensor, " rows"], frames: Int[Tensor, "rows frames"]) -> MotionBatch:
    """A new clip for each row: those frames of that clip."""
    per_clip, fields = {"betas", "sequence", "fps"}, batch._asdict().items()
    return MotionBatch(*(v[clips] if name in per_clip else v[clips[:, None], frames] for name, v in fields))
