"""A whole body from a live headset, one frame a call.

tracker = HeadsetTracker(height=1.80)
for seconds, head, left, right in device:       # poses are x y z qx qy qz qw; None for a hand out of view
    frame = tracker.step(seconds, head, left, right)
"""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.stature import betas_for_height
from lightning_fit.common.compiling import compiled
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import load_model
from lightning_fit.formats.headset_poses import Axes, Hands, HeadsetFrame, Pose, headset_frame
from lightning_fit.geometry.rotations import rotate, to_rotvec
from lightning_fit.methods.fitter.hmd.history import Recent
from lightning_fit.methods.fitter.hmd.module import HmdFitter
from lightning_fit.methods.fitter.hmd.signals import OWNERS, Signals
from lightning_fit.methods.fitter.hmd.temporal import Stream, TemporalHmdFitter

HEIGHTS = (1.0, 2.4)


class TrackedBody(NamedTuple):
    """Parameters as `Motion` has them, and the joints that they give. Right-handed and Y up, whatever the input."""

    poses: Float[np.ndarray, "*frames joints 3"]
    translation: Float[np.ndarray, "*frames 3"]
    joints: Float[np.ndarray, "*frames joints 3"]


class HeadsetTracker:
    """Follows one wearer. Positions are in metres over a floor at y = 0, and the head's is the device's own.

    `height` is the wearer's, in metres; unset, the body is an average one. `hands` says whether hand poses are those
    of a tracked wrist or of a controller's grip. With `compile`, making the tracker takes minutes the first time,
    and each step is several times faster.
    """

    def __init__(
        self,
        model: str | Path = "hmd-temporal",
        *,
        height: float | None = None,
        axes: Axes = "openxr",
        hands: Hands = "wrist",
        body: str | Path | None = None,
        compile: bool = False,
    ) -> None:
        self._method, self._axes, self._hands = load_fitter(model, body), axes, hands
        self.body = self._method.body
        self.betas = wearer_shape(self.body, height).numpy()
        self._fit = compiled(Follower.fit) if compile else Follower.fit
        self.reset()
        if compile:  # now, and not while the first frame waits
            self.step(0.0, [0, 1.6, 0, 0, 0, 0, 1])
            self.reset()

    def reset(self) -> None:
        """Forget the past, before a new recording."""
        self._follower, self._seconds = Follower(self._method, torch.tensor(self.betas), self._fit), -math.inf

    def step(
        self,
        seconds: float,
        head: Pose,
        left: Pose | None = None,
        right: Pose | None = None,
        fingertips: Float[np.ndarray, "2 5 3"] | None = None,
    ) -> TrackedBody:
        """The body at time `seconds`. Fingertips are the left hand's first, thumb first, and NaN where unknown."""
        if not self._seconds < seconds < math.inf:
            raise InputError(f"Time must rise, but {seconds} follows {self._seconds}. To start again, call reset().")
        frame = headset_frame(head, left, right, fingertips, axes=self._axes, hands=self._hands)
        if not frame.tracked[0]:
            raise InputError(f"The frame at {seconds} s has no head pose. Skip such frames: the tracker bridges them.")
        self._seconds = seconds
        signals = self._follower.signals(HeadsetFrame(*(field[None] for field in frame)))
        return TrackedBody(*(field[0] for field in self._follower(signals, np.array([seconds]))))


class Follower:
    """Fits the frames of one recording in order, any number at a time."""

    @torch.inference_mode()
    def __init__(self, method: HmdFitter, betas: Float[Tensor, " betas"], fit: "Fit | None" = None) -> None:
        """`fit` stands in for `Follower.fit`."""
        self.method, self.betas, self._fit = method, betas, fit or Follower.fit
        self.device_offset = method.headset.offset(betas)
        self.stream = Stream(method, betas) if isinstance(method, TemporalHmdFitter) else None

    def signals(self, frames: HeadsetFrame) -> Signals:
        """What the fitter sees of frames that all have a head pose."""
        points = np.concatenate([frames.positions, frames.fingertips.reshape(-1, 10, 3)], axis=1)
        visible = frames.tracked[:, OWNERS] & np.isfinite(points).all(axis=-1)
        positions = torch.tensor(np.where(visible[..., None], points, points[:, :1])).float()
        orientations = torch.tensor(np.where(frames.tracked[..., None, None], frames.orientations, np.eye(3))).float()
        positions[:, 0] -= rotate(orientations[:, 0], self.device_offset)
        return Signals(positions, orientations, torch.from_numpy(visible))

    @torch.inference_mode()
    def __call__(self, signals: Signals, seconds: Float[np.ndarray, " frames"]) -> TrackedBody:
        times = torch.tensor(seconds, dtype=torch.float64)
        recent = None if self.stream is None else self.stream.history.extend(signals, times)
        rotations, translation, joints = self._fit(self, signals, recent)
        return TrackedBody(to_rotvec(rotations).numpy(), translation.numpy(), joints.numpy())

    def fit(self, signals: Signals, recent: Recent | None) -> tuple[Tensor, Tensor, Tensor]:
        """Rotations, translation and joints."""
        if self.stream is None or recent is None:
            fit = self.method.fit(self.method.task.observe(signals, self.betas.expand(len(signals.visible), -1)))
        else:
            fit = self.stream.fit(signals, recent)
        posed = self.method.body.pose(fit.rotations[-1], fit.translation[-1], self.betas)
        return posed.rotations, fit.translation[-1], posed.joints


Fit = Callable[[Follower, Signals, Recent | None], tuple[Tensor, Tensor, Tensor]]


def load_fitter(model: str | Path, body: str | Path | None) -> HmdFitter:
    method = load_model(model, [] if body is None else [f"body={body}"])
    if not isinstance(method, HmdFitter):
        raise InputError(f"{model} is not a learned headset fitter. Use hmd-temporal, hmd, or a run of either.")
    return method


def wearer_shape(body: BodyModel, height: float | None) -> Float[Tensor, " betas"]:
    if height is None:
        return torch.zeros(body.num_betas)
    if not HEIGHTS[0] <= height <= HEIGHTS[1]:
        raise InputError(f"The height {height:g} is not between {HEIGHTS[0]} and {HEIGHTS[1]}. Give it in metres.")
    return betas_for_height(body, height)
