"""`fit hmd`: a recording of a headset and two hands, to a motion."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float
from torch import Tensor

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.stature import betas_for_height, standing_height
from lightning_fit.common.errors import InputWarning
from lightning_fit.fitting.hmd.live import Follower, load_fitter, wearer_shape
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.formats.headset import HeadsetRecording, read_headset
from lightning_fit.formats.headset_poses import Axes, Hands
from lightning_fit.methods.fitter.hmd.module import CHUNK
from lightning_fit.methods.fitter.hmd.signals import TRACKED_JOINTS

STANDING_EYES = (1.35, 2.0)
"""Heights of a headset, in metres, that are taken for those of someone standing on the floor."""
NO_FLOOR = 0.6
"""A headset that stays below this height was measured from where it started, not from the floor."""


@records_warnings
def fit_hmd(
    source: str | Path,
    *,
    model: str | Path = "hmd-temporal",
    height: float | None = None,
    axes: Axes = "openxr",
    hands: Hands = "wrist",
    fps: float | None = None,
    body: str | Path | None = None,
) -> FitResult:
    """Fit a CSV or JSON Lines recording. The motion has the recording's frame rate, on an even clock.

    Without `height`, the wearer is as tall as the headset's height suggests. `fps` is for files that have no times.
    """
    recording = read_headset(source, axes, hands, fps)
    rate, method = recording.fps, load_fitter(model, body)
    recording, betas = _calibrated(recording.resampled(), method.body, height, source)

    follower, pieces, errors = Follower(method, betas), [], []
    for start in range(0, len(recording), CHUNK):
        frames = slice(start, start + CHUNK)
        signals = follower.signals(recording[frames])
        poses, translation, joints = follower(signals, recording.times[frames])
        pieces.append((poses, translation))
        distances = np.linalg.norm(joints[:, TRACKED_JOINTS] - signals.positions[:, :3].numpy(), axis=-1)
        errors.append(distances[signals.visible[:, :3].numpy()])

    poses, translation = (np.concatenate(field) for field in zip(*pieces, strict=True))
    data = method.body.data
    motion = Motion(
        poses=poses, translation=translation, betas=betas.numpy(), fps=rate, body=data.name, gender=data.gender
    )
    points = np.concatenate([recording.positions, recording.fingertips.reshape(-1, 10, 3)], axis=1)
    protocol = {"task": "hmd", "axes": axes, "hands": hands, "height_m": f"{standing_height(method.body, betas):.2f}"}
    metrics = {"sensor_mm": 1000 * float(np.concatenate(errors).mean())}
    return FitResult(motion, method.body, str(model), metrics, protocol, Observations(points=points))


def _calibrated(
    recording: HeadsetRecording, body: BodyModel, height: float | None, source: str | Path
) -> tuple[HeadsetRecording, Float[Tensor, " betas"]]:
    """The recording over a floor at y = 0, and the wearer's shape."""
    betas = wearer_shape(body, height)
    eyes = float(np.percentile(recording.positions[:, 0, 1], 90))
    if eyes < NO_FLOOR:
        lift = np.array([0, standing_height(body, betas, to_eyes=True) - eyes, 0], dtype=np.float32)
        message = (
            f"{source}: the headset stays near y = {eyes:.2f} m, so y = 0 is not the floor. "
            f"Everything was raised by {lift[1]:.2f} m, taking the wearer to be standing."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
        return replace(recording, positions=recording.positions + lift, fingertips=recording.fingertips + lift), betas
    if height is None and STANDING_EYES[0] <= eyes <= STANDING_EYES[1]:
        return recording, betas_for_height(body, eyes, to_eyes=True)
    if height is None:
        message = (
            f"{source}: the headset is at most about {eyes:.2f} m high, which does not tell how tall the wearer is. "
            "An average body was used; give --height."
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return recording, betas
