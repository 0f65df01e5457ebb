"""What all observations share: a clock, a noise level, unknowns of their own, and a way to start a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.geometry.procrustes import best_rotation
from lightning_fit.problem.config import FitConfig
from lightning_fit.problem.priors import typical_poses
from lightning_fit.problem.sites import Sites
from lightning_fit.problem.state import BodyState, Frames
from lightning_fit.problem.terms import PointResiduals, Posed
from lightning_fit.solvers.terms import Ridge, Term

Array = Any
"""A tensor, a NumPy array, a memory map, or anything else with a `shape` that an array of frame numbers can index."""

_CLOCK_SIGMA = 1.0  # seconds


class SoughtPerson(NamedTuple):
    """Who is being looked for, and when."""

    body: BodyModel
    state: BodyState
    """One row, with the identity."""
    frames: Frames
    fps: float
    config: FitConfig

    def posed_as(self, rotations: Float[Tensor, "rows leading_joints 3 3"]) -> BodyState:
        rest = self.state.take(torch.zeros(len(rotations), dtype=torch.long))
        return rest.updated(rotations=torch.cat([rotations, rest.rotations[:, rotations.shape[1] :]], dim=1))

    def typical(self, sites: Sites) -> tuple[BodyState, Float[Tensor, "poses points 3"], Float[Tensor, " points"]]:
        """The prior's typical poses, their sites about the pelvis, and how much each site says about the root.

        Hands and feet can be anywhere. The trunk, whose points vary least from pose to pose, says where the root is.
        """
        state = self.posed_as(typical_poses(self.body, self.config.prior.pose_blur))
        posed = state.pose(self.body)
        shapes = sites.positions(posed) - posed.joints[:, :1]
        return state, shapes, 1 / (shapes.var(dim=0).sum(-1) + 0.1**2)

    def laid_on(
        self, sites: Sites, targets: Float[Tensor, "frames points 3"], roots: Float[Tensor, "frames 3 3"] | None = None
    ) -> BodyState:
        """The typical pose that lies best on each frame's targets, which are NaN where unseen."""
        state, shapes, weights = self.typical(sites)
        sources, goals = torch.broadcast_tensors(shapes, targets.nan_to_num()[:, None])
        weights = (weights * (targets[:, None, :, 0].isfinite() + 1e-9)).expand(goals.shape[:-1])
        turns = best_rotation(sources, goals, weights) if roots is None else roots[:, None]
        turns, weights = turns.expand(*goals.shape[:2], 3, 3), (weights / weights.sum(-1, keepdim=True))[..., None]
        gaps = goals - sources @ turns.mT
        shifts = (weights * gaps).sum(2)
        best = (weights * (gaps - shifts[:, :, None]).square()).sum((2, 3)).argmin(dim=1)
        rows, state = torch.arange(len(best), device=best.device), state.take(best)
        return state.updated(
            rotations=torch.cat([turns[rows, best, None], state.rotations[:, 1:]], dim=1),
            translation=shifts[rows, best] - self.body.rest_joints(self.state.betas)[:, 0],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Observation(ABC):
    """One sensor's recording.

    Args:
        name: For messages and reports. By default its kind and its place in the list.
        fps: Its frame rate, if that is not the fit's. It is then interpolated.
        clock_offset: The seconds by which it is late: it shows at time t + offset what happened at time t.
        noise: Multiplies its stated standard deviations.
        noise_limits: The range within which a fit may estimate `noise`.
    """

    name: str = ""
    fps: float | None = None
    clock_offset: float = 0.0
    noise: float = 1.0
    noise_limits: tuple[float, float] = (0.25, 20.0)

    enough: ClassVar[int] = 1
    """With fewer points than this, a frame has no say in its own pose."""
    labelled: ClassVar[bool] = True
    """Whether it knows which point of the body each of its points is."""

    @abstractmethod
    def __len__(self) -> int:
        """The number of its own frames."""

    @abstractmethod
    def read(self, frames: Frames) -> Float[Tensor, "frames points channels"]:
        """Some of its own frames, with NaN for a point that was not seen."""

    @abstractmethod
    def sites(self, body: BodyModel) -> Sites:
        """The points of the body that it observes."""

    @abstractmethod
    def residuals(self, posed: Posed) -> PointResiduals:
        """How far the body is from it, in standard deviations."""

    @classmethod
    def guesses(cls, group: Sequence[Self], subject: SoughtPerson) -> Iterator[BodyState]:
        """Starts for a fit, from all the observations of this kind."""
        yield from ()

    def unknowns(self) -> dict[str, int]:
        """The sizes of what it needs solved once for the whole recording, by their `key`s."""
        return {}

    def calibrated(self, extras: Mapping[str, Float[Tensor, " size"]]) -> Self:
        """With those of its unknowns that are among `extras` folded in. They stay open, and start again at zero."""
        clock = extras.get(self.key("clock"))
        return self if clock is None else replace(self, clock_offset=self.clock_offset + float(clock))

    def __call__(self, posed: Posed) -> Iterator[PointResiduals | Term]:
        yield self.residuals(posed)
        if columns := posed.free.columns(self.key("clock")):
            yield Ridge(posed.state.extras[self.key("clock")], _CLOCK_SIGMA**-2, columns.start)

    def key(self, unknown: str) -> str:
        """The name of one of its unknowns among a state's extras."""
        return f"{self.name}.{unknown}"

    def sample(self, frames: Frames, fps: float) -> Float[Tensor, "frames points channels"]:
        """What it shows of some frames of the fit. NaN outside its own span."""
        times = self._own_times(frames, fps, 0.0)
        values = self._interpolate(times)
        return values.where(((times > -0.5) & (times < len(self) - 0.5)).to(values.device)[:, None, None], torch.nan)

    def coverage(self, frames: Frames, fps: float) -> Float[Tensor, " frames"]:
        """The points seen in each frame, as a multiple of `enough`."""
        return self.sample(frames, fps)[..., 0].isfinite().sum(-1).cpu() / self.enough

    def targets(
        self, posed: Posed
    ) -> tuple[Float[Tensor, "frames points channels"], Callable[[], Float[Tensor, "frames points channels"]]]:
        """What it shows of the posed frames, and how fast that changes with the clock's offset.

        While the clock is sought, neighbouring frames are averaged, which widens the minimum and keeps noise from
        favouring offsets of half a frame.
        """
        like, clock = posed.state.translation, posed.state.extras.get(self.key("clock"))
        if clock is None:
            values = self.sample(posed.frames, posed.fps).to(like)
            return values, lambda: torch.zeros_like(values)
        rate = self.fps or posed.fps
        times, step = self._own_times(posed.frames, posed.fps, float(clock[0])), max(rate / 30, 1)
        before, now, after = (self._interpolate(times + lag).to(like) for lag in (-step, 0, step))
        return (before + 2 * now + after) / 4, lambda: ((after - before) * rate / (2 * step)).nan_to_num()

    def share(self, posed: Posed) -> float:
        """The weight of a frame. A slow sensor's frames are each read several times."""
        return min(1.0, (self.fps or posed.fps) / posed.fps)

    def require(self, holds: bool, what: str) -> None:
        if not holds:
            raise InputError(f"{self.name or type(self).__name__}: {what}.")

    def _own_times(self, frames: Frames, fps: float, shift: float) -> Float[Tensor, " frames"]:
        return (frames.double() / fps + self.clock_offset + shift) * (self.fps or fps)

    def _interpolate(self, times: Float[Tensor, " frames"]) -> Float[Tensor, "frames points channels"]:
        times = times.clamp(0, len(self) - 1)
        if (times - times.round()).abs().max() < 1e-3:
            return self.read(times.round().long())
        before, after = self.read(times.floor().long()), self.read(times.ceil().long())
        share = times.frac().to(before)[:, None, None]
        between = before.lerp(after, share)
        return between.where(between.isfinite(), before.where(share < 0.5, after))


def rows_of(values: Array, frames: Int[Tensor, " frames"]) -> Float[Tensor, "frames ..."]:
    """Some frames of an array, as single-precision numbers of their own."""
    if isinstance(values, Tensor):
        return values[frames.to(values.device)].float()
    return torch.from_numpy(np.array(values[frames.numpy()], dtype=np.float32))


def missing_as_nan(values: Float[Tensor, "frames points channels"]) -> Float[Tensor, "frames points channels"]:
    """A point with any channel that is not finite is NaN in all."""
    return values.where(values.isfinite().all(dim=-1, keepdim=True), torch.nan)
