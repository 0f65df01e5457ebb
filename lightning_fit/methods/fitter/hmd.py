"""`hmd`: the learned fitter on one frame of head and hand signals at a time."""

from dataclasses import dataclass, field

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.datasets.motion import MotionBatch
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.headset import Signals
from lightning_fit.methods.fitter.hmd_base import HmdMethod, HmdPrediction, HmdProtocolConfig, scored_rows
from lightning_fit.methods.fitter.hmd_task import HmdLossConfig, HmdObservation, HmdTask
from lightning_fit.methods.fitter.model import Hint, LearnedFitter
from lightning_fit.methods.fitter.task import Parameters

CHUNK = 256
"""Frames fitted at once, which bounds the memory and keeps the Jacobians in the processor's cache."""


@dataclass
class OcclusionConfig:
    """Shares of the training clips that lose signals, so that one model serves every headset."""

    half_space: float = 0.25
    """Lose the hands while they are behind the headset."""
    hand: float = 0.03
    """Lose a hand for no reason."""
    fingertips: float = 0.3


@dataclass
class HmdConfig(HmdProtocolConfig):
    fitter: FitterConfig = field(default_factory=FitterConfig)
    loss: HmdLossConfig = field(default_factory=HmdLossConfig)
    occlusion: OcclusionConfig = field(default_factory=OcclusionConfig)


class HmdFitter(HmdMethod):
    """Recovers a whole body, fingers included, from a headset and whichever hands it sees."""

    Config = HmdConfig
    config: HmdConfig

    def __init__(self, config: HmdConfig, body: BodyModel, context: int = 0) -> None:
        super().__init__(config, body)
        self.task = HmdTask(body, self.headset, config.loss)
        self.fitter = LearnedFitter(self.task, config.fitter, context)

    @property
    def iterates(self) -> int:
        return self.config.fitter.iterations + 1

    def fit(self, signals: Signals, betas: Float[Tensor, "frames betas"], hint: Hint | None = None) -> HmdPrediction:
        """Every iterate for these frames, in the world."""
        pieces = []
        for start in range(0, len(betas), CHUNK):
            rows = slice(start, start + CHUNK)
            observation = self.task.observe(signals.at(rows), betas[rows])
            iterates = self.fitter(observation, None if hint is None else Hint(*(field[rows] for field in hint)))
            pieces.append(self.task.to_world(iterates, observation))
        return HmdPrediction(*(torch.cat(field, dim=1) for field in zip(*pieces, strict=True)))

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        frames = each_frame(batch, batch.scored)
        return self.fit(self.signals(frames).at((slice(None), 0)), scored_rows(batch, batch.betas))

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        frames = each_frame(batch, (slice(None),) * 2)
        signals = self.occluded(self.signals(frames), frames.betas).at((slice(None), 0))
        observation, truth = self.example(signals, frames)
        return self.task.losses(self.fitter(observation), truth)

    def occluded(self, signals: Signals, betas: Float[Tensor, "clips betas"]) -> Signals:
        """Training clips, with the losses of `config.occlusion` drawn for each."""
        shares = self.config.occlusion
        half_space, tips, hands = torch.rand(len(betas), 1, 4, device=betas.device).split([1, 1, 2], dim=-1)
        lost = (self.headset.behind(signals, betas[:, None]) & (half_space < shares.half_space)) | (hands < shares.hand)
        return signals.hiding(lost, tips=tips[..., 0] < shares.fingertips)

    def example(self, signals: Signals, frames: MotionBatch) -> tuple[HmdObservation, PosedBody]:
        """What the fitter sees of single frames, and the true bodies in the frame of the fit."""
        observation = self.task.observe(signals, frames.betas)
        with full_precision(frames.betas):
            true = Parameters(from_rotvec(frames.poses[:, 0, : self.task.joints]), frames.translation[:, 0])
            return observation, self.body.pose(*self.task.from_world(true, observation), frames.betas)


def each_frame(batch: MotionBatch, chosen: Tensor | tuple[Tensor | slice, ...]) -> MotionBatch:
    """The chosen frames, each as a clip of its own."""
    clips, frames = batch.scored.shape
    places = torch.arange(clips * frames, device=batch.scored.device).view(clips, frames)[chosen].flatten()
    per_clip = {"betas", "sequence", "fps"}
    fields = batch._asdict().items()
    return MotionBatch(*(v[places // frames] if k in per_clip else v.flatten(0, 1)[places, None] for k, v in fields))
