"""`fit hmd`: a recording of a headset and two hands, to a motion."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Literal

import numpy as np
import torch
from jaxtyping import Bool
from torch import Tensor

from lightning_fit.bodies.motion import Motion
from lightning_fit.fitting.hmd.calibration import calibrate
from lightning_fit.fitting.hmd.network import Wearer, load_network
from lightning_fit.fitting.hmd.offline import CHUNK, HeadsetConfig, fit_offline
from lightning_fit.fitting.hmd.streaming import StreamingFit
from lightning_fit.fitting.inputs import BodySpec, Changes, DeviceSpec, as_body, check_options, configured
from lightning_fit.fitting.result import Diagnostics, FitResult, Observations, records_warnings
from lightning_fit.fitting.sequence_networks import load_sequence_network
from lightning_fit.formats.headset import HeadsetRecording, read_take
from lightning_fit.formats.headset_poses import Axes, Hands
from lightning_fit.geometry.rotations import to_rotvec
from lightning_fit.methods.fitter.hmd.history import History
from lightning_fit.methods.fitter.hmd.sequence import HeadsetSequenceNetwork
from lightning_fit.methods.fitter.hmd.signals import TRACKED_JOINTS, Signals
from lightning_fit.methods.fitter.task import Parameters

_ADVICE = "The headset may have been taken off there. If not, check --height, --axes and --hands."


@records_warnings
@torch.no_grad()
def fit_hmd(
    source: str | Path,
    *,
    model: str | Path = "hmd-temporal",
    height: float | None = None,
    axes: Axes | Literal["auto"] = "auto",
    hands: Hands | Literal["auto"] = "auto",
    fps: float | None = None,
    body: BodySpec = None,
    unit: str | float | None = None,
    causal: bool = False,
    device: DeviceSpec = None,
    config: HeadsetConfig | Changes = None,
) -> FitResult:
    """Fit a whole body to a recording of a headset and two hands.

    Args:
        source: CSV, JSON Lines, a Beat Saber `.bsor` replay, or A-Frame's JSON.
        model: `hmd-temporal`, `hmd`, a run folder or a checkpoint.
        height: The wearer's, in metres. By default it is estimated.
        axes: The file's axes. `auto` takes those that make the likeliest person.
        hands: Whether hand poses are tracked wrists, or controllers' grip or aim poses. `auto` decides likewise.
        fps: The frame rate of a file that has no times.
        body: The open body by default, or an SMPL, SMPL+H or SMPL-X model.
        unit: Of positions whose headings state none, such as `cm`. By default it is told from the hands.
        causal: Fit each frame from the past alone, as `HeadsetTracker` does.
        device: Where to compute.
        config: Changes to `HeadsetConfig`, such as `{"contact.weight": 0}`.

    Returns:
        A motion at the recording's frame rate, on an even clock. `protocol` holds what was chosen and estimated.
    """
    check_options(fps=fps, height=height)
    settings = configured(HeadsetConfig() if model == "hmd-temporal" else HeadsetConfig(sequence_share=0.0), config)
    take = read_take(source, axes, hands, fps, unit)
    network, rate = load_network(model, body, device), take.recording.fps
    fingers = np.isfinite(take.recording.fingertips).any()
    controllers = take.reading.hands != "wrist" or (None if hands == "auto" and not fingers else False)
    recording, wearer, seated, report = calibrate(
        take.recording.resampled(),
        network,
        source,
        height=height,
        controllers=controllers,
        offsets=settings.offsets and not causal,
        reach=not causal,
    )

    sequence = load_sequence_network(settings.sequence, HeadsetSequenceNetwork, "hmd-sequence", wearer.betas.device)
    pieces, cuts = [], np.searchsorted(recording.times, take.cuts - 0.5 / rate)
    for start, stop in pairwise(np.unique([0, *cuts, len(recording)])):
        part = HeadsetRecording(recording.times[start:stop], *recording[start:stop])
        fits = _fit_causal(part, wearer, settings) if causal else fit_offline(part, wearer, sequence, seated, settings)
        for fit, signals, planted in fits:
            posed = network.body.pose(*fit, wearer.betas)
            distances = (posed.joints[:, TRACKED_JOINTS] - signals.positions[:, :3]).norm(dim=-1)
            fields = (
                to_rotvec(posed.rotations),
                fit.vector,
                planted,
                distances.where(signals.visible[:, :3], torch.nan),
            )
            pieces.append([field.numpy(force=True) for field in fields])

    poses, translation, contacts, errors = map(np.concatenate, zip(*pieces, strict=True))
    data = network.body.data
    motion = Motion(
        poses=poses,
        translation=translation,
        betas=wearer.betas.numpy(force=True),
        fps=rate,
        body=data.name,
        gender=data.gender,
        contacts=contacts,
    )
    points = np.concatenate([recording.positions, recording.fingertips.reshape(-1, 10, 3)], axis=1)
    chosen = {
        "task": "hmd",
        "axes": take.reading.axes,
        "hands": take.reading.hands,
        "causal": "yes" if causal else "no",
    }
    return FitResult(
        motion,
        network.body if device is None else as_body(network.body, "cpu"),
        str(model),
        {"sensor_mm": 1000 * float(np.nanmean(errors))},
        chosen | report,
        Observations(points=points),
        diagnostics=Diagnostics(errors=np.nanmedian(errors, axis=1), advice=_ADVICE, height=height),
    )


def _fit_causal(
    recording: HeadsetRecording, wearer: Wearer, config: HeadsetConfig
) -> Iterator[tuple[Parameters, Signals, Bool[Tensor, "frames 4"]]]:
    stream, history = StreamingFit(wearer, lock_feet=config.contact.weight > 0), History(wearer.network.lags)
    for start in range(0, len(recording), CHUNK):
        signals, times = wearer.signals_of(recording[start : start + CHUNK]), recording.times[start : start + CHUNK]
        fit, contacts = stream(signals, history.extend(signals, torch.tensor(times)))
        yield fit, signals, contacts > 0.5
