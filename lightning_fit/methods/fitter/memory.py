"""A causal memory of a headset's past, and the clock that lets it serve any frame rate."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import from_6d, to_6d
from lightning_fit.methods.fitter.headset import Signals
from lightning_fit.methods.fitter.hmd_task import HmdTask
from lightning_fit.methods.fitter.model import Hint
from lightning_fit.methods.fitter.networks import output_layer

LstmState = tuple[Tensor, Tensor]

LONGEST_PAUSE = 1.0
"""A longer pause between two frames counts as this many seconds."""


@dataclass
class MemoryConfig:
    width: int = 256
    layers: int = 2
    dropout: float = 0.1
    fps: float = 30.0
    """The rate at which the memory steps. The training data must have it too."""


class Memory(nn.Module):
    """An LSTM over the signals and their velocities. It gives a first pose of the body joints, and its own state."""

    start: Float[Tensor, " size"]

    def __init__(self, task: HmdTask, config: MemoryConfig) -> None:
        super().__init__()
        self.task, self.config = task, config
        self.register_buffer("start", task.start().flat(), persistent=False)
        self.embed = nn.Sequential(nn.Linear(task.num_features + 21, config.width), nn.SiLU())
        self.lstm = nn.LSTM(config.width, config.width, config.layers, batch_first=True)
        self.dropout = nn.Dropout(config.dropout)
        self.mix = nn.Sequential(nn.Linear(2 * config.width, config.width), nn.SiLU())
        self.estimate = output_layer(config.width, 6 * len(BODY_JOINTS) + 3)

    def forward(
        self, signals: Signals, betas: Float[Tensor, "clips betas"], state: LstmState | None = None
    ) -> tuple[Hint, LstmState]:
        """Hints for all but the first frame of each clip, which only gives the second its velocity."""
        with full_precision(betas):
            inputs = self._encode(signals, betas)
        present = self.embed(inputs)
        past, state = self.lstm(present, state)
        features = self.mix(self.dropout(torch.cat([present, past], dim=-1))).float()
        body, shift = self.estimate(features).float().split([6 * len(BODY_JOINTS), 3], dim=-1)
        fingers = body.new_zeros(*body.shape[:-1], 6 * (self.task.joints - len(BODY_JOINTS)))
        assert state is not None
        return Hint(features, self.start + torch.cat([body, fingers, shift], dim=-1)), state

    def _encode(self, signals: Signals, betas: Float[Tensor, "clips betas"]) -> Float[Tensor, "clips frames inputs"]:
        before, now = signals.at((slice(None), slice(-1))), signals.at((slice(None), slice(1, None)))
        observation = self.task.observe(now.hiding(tips=True), betas[:, None])
        moving = (before.visible & now.visible)[..., :3, None].to(betas.dtype)
        shifts = (now.positions - before.positions)[..., :3, :]
        turns = torch.linalg.cross(before.orientations, now.orientations, dim=-2).sum(dim=-1) / 2
        velocities = torch.cat([2 * shifts * moving, 0.5 * turns * moving], dim=-2) * self.config.fps
        velocities = (velocities @ observation.frame.turn).asinh()
        return torch.cat([self.task.encode(observation), velocities.flatten(-2), moving[..., 0]], dim=-1)


class Recall:
    """Runs a `Memory` along one recording, given in pieces of any length, with the same result for any pieces.

    The memory steps on ticks of its own rate, on signals interpolated from the frames so far. Frames that come
    faster than the ticks get hints that glide from the last tick but one to the last.
    """

    def __init__(self, memory: Memory, betas: Float[Tensor, " betas"]) -> None:
        self.memory, self.betas = memory, betas
        self.state: LstmState | None = None
        self.seconds = math.nan
        self.clock = -1.0
        """The latest frame's time, in ticks since the first frame."""
        self.ticks = 0
        self.frame: Signals | None = None
        self.tick: Signals | None = None
        self.hints: Hint | None = None
        """Those of the latest two ticks."""

    def __call__(self, signals: Signals, seconds: Float[Tensor, " frames"]) -> Hint:
        """`seconds` increase, and are float64 on the CPU, since they may be a clock's large readings."""
        fps = self.memory.config.fps
        gaps = (seconds.diff(prepend=seconds.new_tensor([self.seconds])).clamp(max=LONGEST_PAUSE) * fps).nan_to_num(1.0)
        clock = self.clock + gaps.cumsum(0)
        # A tick that is nearly due is taken now, so that rounded time stamps do not cost a whole tick of delay.
        reached = (clock + 0.25 * gaps.clamp(max=1)).floor().cummax(0).values.clamp(min=self.ticks - 1)
        frames = _joined(self.frame or signals.at(slice(1)), signals)

        ticks = torch.arange(self.ticks, int(reached[-1]) + 1, dtype=clock.dtype)
        hints = self.hints
        if len(ticks):
            later = torch.searchsorted(reached, ticks)
            share = 1 + (ticks - clock[later]) / gaps[later]
            hints = self._step(_between(frames.at(later), frames.at(later + 1), share.to(self.betas)))
        assert hints is not None

        first = self.ticks - 2
        place = torch.minimum(clock + gaps.clamp(max=1) - 1, reached).clamp(min=first) - first
        above = place.ceil().clamp(min=1).long()
        weight = (place - above + 1).to(self.betas)[:, None]
        self.seconds, self.clock, self.ticks = float(seconds[-1]), float(clock[-1]), self.ticks + len(ticks)
        self.frame, self.hints = signals.at(slice(-1, None)), Hint(*(field[-2:] for field in hints))
        return Hint(*(torch.lerp(field[above - 1], field[above], weight) for field in hints))

    def _step(self, ticks: Signals) -> Hint:
        """The hints of the last two ticks and of these new ones."""
        before = self.tick or unseen(ticks.at(slice(1)))
        new, self.state = self.memory(_joined(before, ticks).at(None), self.betas[None], self.state)
        self.tick = ticks.at(slice(-1, None))
        old = self.hints or Hint(*(field[0, :1].expand(2, -1) for field in new))
        return Hint(*(torch.cat([earlier, later[0]]) for earlier, later in zip(old, new, strict=True)))


def unseen(signals: Signals) -> Signals:
    """What stands before a recording's first frame."""
    return signals._replace(visible=torch.zeros_like(signals.visible))


def _joined(first: Signals, second: Signals) -> Signals:
    return Signals(*(torch.cat(pair) for pair in zip(first, second, strict=True)))


def _between(earlier: Signals, later: Signals, share: Float[Tensor, " ticks"]) -> Signals:
    """A sensor that has just come into view has only its later reading."""
    weight = torch.where(earlier.visible, share[:, None], 1.0)[..., None]
    orientations = torch.lerp(to_6d(earlier.orientations), to_6d(later.orientations), weight[:, :3])
    return Signals(torch.lerp(earlier.positions, later.positions, weight), from_6d(orientations), later.visible)
