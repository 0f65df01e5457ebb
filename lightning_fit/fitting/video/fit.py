"""A body's motion from one video, by tuning the `mocap` network to it.

fit = fit_video("take.mov")
fit.save("take.glb", "overlay.mp4")
"""

import math
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from lightning_fit.bodies.keypoints import keypoint_set
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import list_frames
from lightning_fit.datasets.video.crops import Evidence
from lightning_fit.datasets.video.masks_and_flow import Cut, as_evidence, cut_shots
from lightning_fit.experiment.checkpoints import find_model, save_weights
from lightning_fit.experiment.model_card import portable
from lightning_fit.exporting.clip import Footage
from lightning_fit.exporting.outputs import check_writable
from lightning_fit.fitting.keypoints.fit import reprojection_metrics
from lightning_fit.fitting.keypoints.world import in_chunks
from lightning_fit.fitting.result import FitResult, Observations, records_warnings
from lightning_fit.fitting.video.inputs import Keypoints, VideoInputs, detect_track, flow_files, mask_files, read_track
from lightning_fit.fitting.video.motion import Part, in_world, steady_capture
from lightning_fit.formats.video import open_video
from lightning_fit.geometry.cameras import Camera
from lightning_fit.methods.mocap.estimate import decode
from lightning_fit.methods.mocap.module import Mocap

_PART, _OVERLAP = 120, 8
"""Frames that are adapted to at once, which bounds the memory, and frames that neighbouring parts share."""


@records_warnings
@torch.no_grad()
def fit_video(
    source: str | Path,
    *,
    keypoints: str | Path | None = None,
    masks: str | Path | None = None,
    flow: str | Path | None = None,
    layout: str | None = None,
    person: int | None = None,
    fps: float | None = None,
    steps: int | None = None,
    smoothing: float = 1.0,
    model: str | Path = "mocap",
    detector: str | Path = "landmarks",
    save_model: str | Path | None = None,
) -> FitResult:
    """Fit one person in a video file or a folder of frames. Keypoints, masks and flow are computed unless given.

    `save_model` keeps the adapted weights in a `.safetensors` file, which `model` takes for the next video.
    """
    if not ((steps is None or steps >= 0) and 0 <= smoothing <= 1000):
        raise InputError("--steps must be 0 or more, and --smoothing between 0 and 1000.")
    if keypoints is None and (layout is not None or person is not None):
        raise InputError("--layout and --person describe a keypoint file. Give --keypoints too, or leave them out.")
    kept = None if save_model is None else _check_model_path(Path(save_model).expanduser())
    video = open_video(source, fps)
    mask_paths = () if masks is None else mask_files(Path(masks), video)
    flow_paths = () if flow is None else flow_files(Path(flow), video)

    stored = find_model(model)
    config = stored.configure()
    method = stored.build(config)
    if not isinstance(method, Mocap):
        raise InputError(f"{model} is a model for {config.method.name}, not for video. Try --model mocap.")
    if steps is not None:
        method.config = replace(method.config, adapt=replace(method.config.adapt, steps=steps))

    track = detect_track(video, detector) if keypoints is None else read_track(Path(keypoints), video, layout, person)
    inputs = VideoInputs.of(video, track, mask_paths, flow_paths)
    if not inputs.seen.all():
        gaps = list_frames(np.flatnonzero(~inputs.seen))
        warnings.warn(f"{source}: nobody is seen in {gaps}. The motion is interpolated.", InputWarning, stacklevel=2)
    parts, weights = _adapt_in_parts(method, inputs)
    motion, camera = in_world(steady_capture(parts, inputs.seen, video, smoothing), method.body, video)
    if kept is not None:
        method.network.load_state_dict(weights, strict=False)
        save_weights(kept, method.state_dict(), portable(config) | {"name": kept.stem})

    given = {"keypoints": keypoints, "masks": masks, "flow": flow}
    protocol = {cue: "computed" if path is None else "given" for cue, path in given.items()}
    protocol["steps"] = str(method.config.adapt.steps)
    return _compared(FitResult(motion, method.body, str(model), {}, protocol), camera, track, inputs)


def _compared(fit: FitResult, camera: Camera, track: Keypoints, inputs: VideoInputs) -> FitResult:
    """The fit, with its own keypoints, their distance from the detected ones, and what an overlay draws."""
    assert isinstance(fit.motion, Motion) and fit.body is not None
    numbers, points = inputs.video.steady(), keypoint_set(fit.body, track.names)
    in_space = in_chunks(fit.motion, fit.body, lambda posed: posed.points(points))
    pixels = camera.project(torch.from_numpy(in_space)).numpy()
    extras = {"keypoints": pixels, "keypoint_names": np.array(track.names), "frame_numbers": np.array(numbers)}
    observed, seen, rows = track.points[numbers, :, :2], track.points[numbers, :, 2] > 0, inputs.seen[numbers]
    shown = np.where(seen[..., None], observed, np.nan)
    return replace(
        fit,
        motion=replace(fit.motion, extras=extras | {"focal_px": camera.focal[0, 0].numpy()}),
        metrics=reprojection_metrics(pixels[rows], observed[rows], seen[rows]) if rows.any() else {},
        observations=Observations(shown, footage=[Footage(camera, inputs.video, numbers, shown)]),
    )


def _adapt_in_parts(method: Mocap, inputs: VideoInputs) -> tuple[list[Part], dict[str, Tensor]]:
    """Every part's capture, and the mean of the weights that they ended with.

    Each part starts from the model's own weights: carried through a long video, weights would drift from what
    pretraining taught. The first part that shows someone settles the shape and the focal length.
    """
    parts: list[Part] = []
    mean: dict[str, Tensor] = {}
    for first, evidence in _in_parts(cut_shots(inputs.shots(), method.config.network.side), len(inputs.video)):
        if evidence.seen.any():
            earlier = parts[0].capture if parts else None
            capture, weights = method.adapt(evidence, earlier)
            up = decode(method.network(evidence), evidence, earlier).up  # no loss speaks of it, so it only drifts
            parts.append(Part(first, capture._replace(up=up)))
            mean = {name: mean.get(name, weight).lerp(weight, 1 / len(parts)) for name, weight in weights.items()}
    return parts, mean


def _in_parts(cuts: Iterable[Cut], frames: int) -> Iterator[tuple[int, Evidence]]:
    """Parts of nearly equal length, each with the number of its first frame."""
    cuts, held = iter(cuts), list[Cut]()
    for start, end in pairwise(np.linspace(0, frames, math.ceil(frames / _PART) + 1).astype(int).tolist()):
        held = [*held[-_OVERLAP:], *islice(cuts, end - start)]
        yield end - len(held), as_evidence(held)


def _check_model_path(path: Path) -> Path:
    if path.suffix != ".safetensors":
        raise InputError(f"{path}: adapted weights go in a .safetensors file. Give such a name.")
    if path.resolve().parent == asset("checkpoints").resolve():
        raise InputError(f"{path} is among the shipped models, which are never altered. Choose another folder.")
    check_writable(path)
    return path
