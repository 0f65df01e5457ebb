"""The recent past of a headset: how it is kept, read at any frame rate, and shown to the networks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.geometry.precision import full_precision
from lightning_fit.geometry.rotations import to_6d
from lightning_fit.methods.fitter.hmd.signals import TRACKED, Signals
from lightning_fit.methods.fitter.hmd.task import HeadFrame
from lightning_fit.methods.fitter.networks import asinh

FEATURES_PER_LAG = len(TRACKED) * (3 + 6 + 1)
LONGEST_GAP = 0.5
"""Signals are not interpolated across more seconds than this."""
_ROUNDING = 1e-3
"""Times this close count as the same."""
_FASTEST_RATE = 160


class Recent(NamedTuple):
    """What led up to each of some frames."""

    trail: Signals
    """The signals now and at every lag, on a second axis."""
    gaps: Float[Tensor, " frames"]
    """Seconds since the frame before; infinite at the start of a recording."""


class History:
    """The frames of one recording that the longest lag can still reach. Times are float64 and stay on the CPU."""

    def __init__(self, lags: Sequence[float]) -> None:
        self.lags = torch.tensor([0.0, *lags], dtype=torch.float64, device="cpu")
        self.seconds = self.lags[:0]
        self.frames: Signals | None = None

    def extend(self, signals: Signals, seconds: Float[Tensor, " frames"]) -> Recent:
        """Add some frames."""
        gaps = seconds.diff(prepend=self.seconds[-1:] if len(self.seconds) else seconds.new_tensor([-math.inf]))
        tracked = len(TRACKED)
        frames = Signals(signals.positions[:, :tracked], signals.orientations, signals.visible[:, :tracked])
        if self.frames is not None:
            frames = Signals(*(torch.cat(pair) for pair in zip(self.frames, frames, strict=True)))
        times, wanted = torch.cat([self.seconds, seconds]), seconds[:, None] - self.lags
        needed = slice(max(int(torch.searchsorted(times, wanted[-1, -1])) - 1, 0), None)
        self.frames, self.seconds = frames.at(needed), times[needed]

        after = torch.searchsorted(times, wanted - _ROUNDING)
        before = torch.where(times[after] <= wanted + _ROUNDING, after, (after - 1).clamp(min=0))
        gap = times[after] - times[before]
        known = ((wanted >= times[0] - _ROUNDING) & (gap <= LONGEST_GAP)).to(frames.visible)
        share = ((wanted - times[before]) / gap.clamp(min=_ROUNDING)).to(frames.positions)[..., None, None]
        earlier, later = frames.at(before), frames.at(after)
        trail = Signals(
            torch.lerp(earlier.positions, later.positions, share),
            torch.lerp(earlier.orientations, later.orientations, share[..., None]),
            earlier.visible & later.visible & known[..., None],
        )
        return Recent(trail, gaps.to(frames.positions))


class FixedHistory:
    """`History` for one frame at a time, in arrays of fixed size, so that it can be part of a graph.

    A row holds one frame's signals. Empty rows are zero, which makes them older than any lag and not visible.
    """

    STATE = ("rows", "lifetimes")

    def __init__(self, lags: Sequence[float], like: Tensor) -> None:
        self.lags, self.span = like.new_tensor([0.0, *lags])[:, None], max(lags, default=0) + 2 * LONGEST_GAP
        size = math.ceil(max(lags, default=0) * _FASTEST_RATE) + 3
        self.rows, self.lifetimes = like.new_zeros(size, 13 * len(TRACKED)), like.new_zeros(size)

    def extend(self, signals: Signals, seconds: Float[Tensor, " 1"]) -> Recent:
        """Add a frame that comes `seconds` after the one before."""
        tracked, lifetimes = len(TRACKED), self.lifetimes
        parts = signals.positions[:, :tracked], signals.orientations, signals.visible[:, :tracked].to(seconds)
        row = torch.cat([part.flatten(1) for part in parts], dim=1)
        gap = torch.where(lifetimes[:1] > 0, seconds, self.span)
        # A device that is faster than the rows allow for replaces the newest one.
        crowded = (lifetimes[:1] - lifetimes[1:2]) * _FASTEST_RATE < 1
        self.rows = torch.cat([row, torch.where(crowded, self.rows[1:], self.rows[:-1])])
        older = (torch.where(crowded, lifetimes[1:], lifetimes[:-1]) - seconds).clamp(min=0)
        self.lifetimes = torch.cat([torch.full_like(seconds, self.span), older])

        early = self.span - self.lifetimes - self.lags
        reached = (early > -_ROUNDING).to(row)
        before = reached - torch.nn.functional.pad(reached[:, :-1], (1, 0))
        after = torch.nn.functional.pad(before[:, 1:], (0, 1))
        ahead, behind = (before * early).sum(1, keepdim=True), (after * early).sum(1, keepdim=True)
        share = torch.where(ahead > _ROUNDING, ahead / (ahead - behind).clamp(min=_ROUNDING), 0)
        values = torch.lerp(before, after, share) @ self.rows
        known = (share == 0) | (ahead - behind <= LONGEST_GAP)
        positions, orientations, seen = values[None].split([3 * tracked, 9 * tracked, tracked], dim=-1)
        trail = positions.unflatten(-1, (tracked, 3)), orientations.unflatten(-1, (tracked, 3, 3))
        return Recent(Signals(*trail, (seen > 1 - _ROUNDING) & known), gap)


def encode_past(trail: Signals, lags: Sequence[float] | Float[Tensor, " lags"]) -> Float[Tensor, "batch features"]:
    """How the head and wrists changed from each lag to the next, seen from where the head is now.

    `trail` has the present first. A sensor that is out of view counts as staying where it was last seen, so the
    change up to the present still tells where it was lost.
    """
    with full_precision(trail.positions):
        positions, seen = trail.positions[:, :, : len(TRACKED)], trail.visible[:, :, : len(TRACKED), None]
        frame = HeadFrame.of(trail.at((slice(None), 0)))
        head = positions[:, :, :1]
        places = torch.cat([head - head[:, :1], positions[:, :, 1:] - head], dim=2)
        vectors = torch.cat([3 * places, to_6d(trail.orientations)], dim=-1)
        values = (vectors.reshape(len(vectors), -1, 3) @ frame.turn).view_as(vectors) * seen

    steps = torch.arange(len(lags) + 1, device=seen.device)[:, None, None]
    held = values.gather(1, (steps * seen).cummax(dim=1).values.expand_as(values))
    times = lags if isinstance(lags, Tensor) else values.new_tensor(lags)
    spans = times.diff(prepend=times.new_zeros(1))[:, None, None]
    # Without a reading of the present, the first change is the whole of the last reading: keep it at that scale.
    scale = torch.where(seen.cummax(dim=1).values[:, :-1], 0.75 * spans.rsqrt(), 1.0)
    return torch.cat([asinh(held.diff(dim=1) * scale), seen[:, 1:].to(values.dtype)], dim=-1).flatten(1)
