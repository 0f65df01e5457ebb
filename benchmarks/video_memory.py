"""The memory that `fit video` takes for a long video: `python -m benchmarks.video_memory --help`.

The video is two seconds of a generated person, played forwards and backwards. The detector runs on those two seconds,
and its sightings are then replayed, since it holds one frame at a time. All the rest is the default fit and its export.
"""

import copy
import itertools
import json
import resource
import sys
import tempfile
import tracemalloc
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputWarning
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.fitting.detectors.base import Detector, Sighting
from lightning_fit.fitting.detectors.load import load_detector
from lightning_fit.fitting.video.fit import fit_video
from lightning_fit.formats.video import write_video

_FRAMES, _STRIDE, _SIZE = 15, 4, (360, 480)
_TRACED_FRAMES = 200


class Replay(Detector):
    """Gives copies of recorded sightings, and traces how much of them the fit keeps."""

    def __init__(self, frames: Sequence[dict[int, Sighting]]) -> None:
        self.frames, self.kept_bytes = frames, 0.0

    def find(self, *_: Any) -> list[Sighting]:
        return []

    def track_people(self, frames: Any, *_: Any) -> Iterator[dict[int, Sighting]]:
        for number, (_image, people) in enumerate(zip(frames, itertools.cycle(self.frames))):
            if number == 0:
                tracemalloc.start()
            elif number == _TRACED_FRAMES:
                self.kept_bytes = -tracemalloc.get_traced_memory()[0] / _TRACED_FRAMES
            elif number == 2 * _TRACED_FRAMES:
                self.kept_bytes += tracemalloc.get_traced_memory()[0] / _TRACED_FRAMES
                tracemalloc.stop()
            yield {key: replace(copy.deepcopy(one), landmarks=one.landmarks) for key, one in people.items()}


def main(minutes: float = 10.0, fps: float = 30.0, steps: int | None = None) -> None:
    frames, source = round(60 * minutes * fps), RenderSource(seed=5, split="val")
    if frames <= 2 * _TRACED_FRAMES:
        raise typer.BadParameter(f"Give more than {2 * _TRACED_FRAMES} frames.")
    shot = source.generator(load_body()).shot(1, _FRAMES, 1, _SIZE, _STRIDE)
    with source.rendering() as renderer:
        pictures = [renderer.render(scene, ("rgb",)).rgb for _, _, scene in shot.scenes()]
    detector = load_detector()
    seen = list(detector.track_people(pictures, 1, parts=True))
    replay = Replay(seen + seen[-2:0:-1])
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore", category=InputWarning):
        path = Path(folder) / "long.mp4"
        write_video(itertools.islice(itertools.cycle(pictures + pictures[-2:0:-1]), frames), _SIZE, fps, path)
        fit = fit_video(path, detector=replay, steps=steps)
        fit.save(path.with_suffix(".glb"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(json.dumps({"frames": len(fit.motion), "peak_mb": peak / 1e6, "kept_kb_a_frame": replay.kept_bytes / 1e3}))


if __name__ == "__main__":
    typer.run(main)
