"""The whole of `fit video`, against its detector alone, on two seconds of a generated person."""

import tempfile
import warnings
from pathlib import Path

import torch

from benchmarks.timing import Bench, Comparison, Timing
from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputWarning
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.fitting.detectors.load import load_detector
from lightning_fit.fitting.video.fit import VideoConfig, fit_video
from lightning_fit.formats.video import write_video
from lightning_fit.metrics.body import PAMPJPE

_FRAMES, _SIZE = 60, (480, 640)


def video_vs_detector(bench: Bench) -> Comparison:
    """One call each, since a call takes seconds. Both decode the video, and the fit also loads its own models."""
    body, source, detector, config = load_body(), RenderSource(seed=5, split="val"), load_detector(), VideoConfig()
    shot, fits = source.generator(body).shot(1, frames=_FRAMES, size=_SIZE), []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=InputWarning):
        path = Path(folder) / "clip.mp4"
        with source.rendering() as renderer:
            pictures = (renderer.render(shot.scene(frame), ("rgb",)).rgb for frame in range(_FRAMES))
            write_video(pictures, _SIZE, shot.motion.fps, path)
        alone = bench.time(lambda: list(detector.track_people(path, config.max_people, config.parts)))
        whole = bench.time(lambda: fits.append(fit_video(path, detector=detector, device=bench.device)))
    with torch.no_grad():
        found, true = (body.play(motion).joints[:, :22] for motion in (fits[0].motion, shot.motion))
    error = 1000 * PAMPJPE().measure(found, true).mean().item()
    return Comparison(
        f"{_FRAMES} frames of {_SIZE[0]} x {_SIZE[1]}",
        "PA-MPJPE, mm",
        Timing("fit video", 1000 * whole, 1, None, error),
        Timing(f"{detector.name} alone, which gives no body", 1000 * alone, 1, None, 0.0),
        target=0.5,
        accurate=error < 100,
    )
