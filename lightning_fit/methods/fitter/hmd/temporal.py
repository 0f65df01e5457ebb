"""`hmd-temporal`: the learned fitter with a memory of the last second, and a causal filter on what it finds.

Two things pass from frame to frame. Recent signals are extra input to the networks, which tells them the phase of
a stride and where a lost hand went. And the body itself passes through a filter, after which one more Gauss-Newton
step puts its head and hands back on the sensors.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.motion.base import MotionBatch
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.methods.fitter.hmd.base import HmdPrediction
from lightning_fit.methods.fitter.hmd.filter import CausalFilter, SteadyConfig
from lightning_fit.methods.fitter.hmd.history import FEATURES_PER_LAG, History, Recent, encode_past
from lightning_fit.methods.fitter.hmd.module import CHUNK, HmdConfig, HmdFitter, frames_at
from lightning_fit.methods.fitter.hmd.signals import Signals, read_sites
from lightning_fit.methods.fitter.task import Parameters

YOUNG_SHARE = 0.2
"""The share of training samples taken anywhere in their window, not at its end, as at the start of a recording."""
_LEGS = [place for place, name in enumerate(BODY_JOINTS) if name.endswith(("hip", "knee", "ankle", "foot"))]


@dataclass
class TemporalHmdConfig(HmdConfig):
    lags: list[float] = field(default_factory=lambda: [n / 30 for n in (1, 2, 4, 6, 9, 12, 16, 21, 27)])
    """How many seconds ago the signals that the networks see were read. `data.window` spans these and `lead`."""
    lead: float = 0.067
    """The networks learn where the legs will be this many seconds from now, which cancels the filter's delay."""
    steady: SteadyConfig = field(default_factory=SteadyConfig)


class TemporalHmdFitter(HmdFitter):
    """Follows a wearer through time, and through the moments when a hand is out of view."""

    Config = TemporalHmdConfig
    config: TemporalHmdConfig
    lags: Float[Tensor, " present_and_lags"]
    legs: Bool[Tensor, "joints 1"]

    def __init__(self, config: TemporalHmdConfig, body: BodyModel) -> None:
        if not config.lags or not all(earlier < later for earlier, later in pairwise([0, *config.lags])):
            raise InputError(f"method.lags is {config.lags}; give rising, positive numbers of seconds.")
        if config.compile:
            raise InputError("method.compile is for hmd. hmd-temporal is compiled live: HeadsetTracker(compile=True).")
        super().__init__(config, body, FEATURES_PER_LAG * len(config.lags))
        self.register_buffer("lags", torch.tensor([0.0, *config.lags]), persistent=False)
        self.register_buffer(
            "legs", torch.tensor([[joint in _LEGS] for joint in range(len(BODY_JOINTS))]), persistent=False
        )

    @property
    def iterates(self) -> int:
        """The fitter's, and then the steadied one."""
        return super().iterates + 1

    def frames_spanned(self, fps: float) -> int:
        return round(fps * self.config.lags[-1]) + 1

    def predict(self, batch: MotionBatch) -> HmdPrediction:
        pieces = []
        for clip, length in enumerate(_frames_needed(batch)):
            stream = HeadsetStream(self, batch.betas[clip])
            for start in range(0, length, CHUNK):
                numbers = torch.arange(start, min(start + CHUNK, length), device="cpu")
                frames = frames_at(batch, batch.sequence.new_tensor([clip]), numbers[None])
                fit = stream(self.signals(frames).at(0), numbers.double() / float(frames.fps))
                pieces.append(HmdPrediction(*(field[:, frames.scored[0]] for field in fit)))
        return HmdPrediction.joined(pieces)

    def predicted_samples(self, batch: MotionBatch) -> int:
        return sum(_frames_needed(batch))

    def losses(self, batch: MotionBatch) -> dict[str, Float[Tensor, ""]]:
        """Each window is one sample: a frame, and those at the lags before it."""
        last, fps = batch.scored.sum(dim=1, keepdim=True) - 1, batch.fps[:, None]
        lead = (fps * self.config.lead).round().long()
        young, anywhere = torch.rand(2, *last.shape, device=last.device)
        now = torch.where(young < YOUNG_SHARE, (anywhere * last).long(), (last - lead).clamp(min=0))
        places = now - (fps * self.lags).round().long()
        clips, body = torch.arange(len(places), device=places.device)[:, None], slice(len(BODY_JOINTS))
        frames = clips, places.clamp(min=0)
        poses, translation, betas = batch.poses[frames], batch.translation[frames], batch.betas[:, None]
        ahead = batch.poses[:, :, body][clips, torch.minimum(now + lead, last)]
        poses[:, :1, body] = ahead.where(self.legs, poses[:, :1, body])
        poses = self.perturbed(poses)

        # Only the present has fingertips, so the past is posed without its fingers.
        true = Parameters(from_rotvec(poses[:, 0, : self.task.joints]), translation[:, 0])
        present = self.headset.read(*true, batch.betas)
        trail = read_sites(self.task.trunk, from_rotvec(poses[:, :, body]), translation, betas)
        trail = self.occluded(trail._replace(visible=present.visible[:, None] & (places >= 0)[..., None]), betas)
        observation = self.task.observe(present._replace(visible=trail.visible[:, 0]), batch.betas)
        return self.losses_on(observation._replace(past=encode_past(trail, self.lags[1:])), true, batch.betas)


class HeadsetStream:
    """Fits one recording in order. The result is the same whether frames come one at a time or all at once."""

    def __init__(self, method: TemporalHmdFitter, betas: Float[Tensor, " betas"]) -> None:
        self.method, self.betas = method, betas
        self.history, self.filter = History(method.config.lags), CausalFilter(method.task, method.config.steady)

    def __call__(self, signals: Signals, seconds: Float[Tensor, " frames"]) -> HmdPrediction:
        """`seconds` rise, and are float64 on the CPU."""
        return self.fit(signals, self.history.extend(signals, seconds))

    def fit(self, signals: Signals, recent: Recent) -> HmdPrediction:
        """All that follows the look into the history: its shapes never change, so it compiles as one graph."""
        method, past = self.method, encode_past(recent.trail, self.method.config.lags)
        observation = method.task.observe(signals, self.betas.expand(len(past), -1))._replace(past=past)
        fit = method.fit(observation)
        steadied = self.filter(Parameters(fit.rotations[-1], fit.translation[-1]), observation, recent.gaps)
        return HmdPrediction(*(torch.cat([iterates, last[None]]) for iterates, last in zip(fit, steadied, strict=True)))


def _frames_needed(batch: MotionBatch) -> list[int]:
    """Each clip is followed up to its last scored frame."""
    counts = torch.arange(1, batch.scored.shape[1] + 1, device=batch.scored.device)
    return (batch.scored * counts).amax(dim=1).tolist()
