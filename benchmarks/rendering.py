"""Pictures a second from the fast renderer: alone, and with everything else that `lightning-fit synth` does.

python -m benchmarks.rendering [--workers 2] [--pictures 200]
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import NamedTuple

from lightning_fit.bodies.load import load_body
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.synth.embree import EmbreeRenderer
from lightning_fit.synth.folder_writer import ALWAYS, write_sample
from lightning_fit.synth.scene import PASSES, Passes, Scene
from lightning_fit.synth.workers import run_jobs
from lightning_fit.tools.synthesize import DEFAULT_PASSES


class Work(NamedTuple):
    frames: int = 1
    views: int = 1
    passes: tuple[str, ...] = tuple(DEFAULT_PASSES)


WORK = {
    "the defaults": Work(),
    "`--passes rgb`": Work(passes=()),
    "`--frames 12`": Work(frames=12),
    "`--frames 4 --views 4`": Work(frames=4, views=4),
}


class _Stopwatch(EmbreeRenderer):
    seconds = 0.0

    def render(self, scene: Scene, passes: Collection[str] = PASSES) -> Passes:
        start = time.perf_counter()
        made = super().render(scene, passes)
        self.seconds += time.perf_counter() - start
        return made


@contextmanager
def _start(work: Work, folder: Path) -> Iterator[Callable[[int], tuple[float, float]]]:
    generator = RenderSource().generator(load_body())

    def job(index: int) -> tuple[float, float]:
        """The seconds in the renderer, and in all."""
        start, renderer = time.perf_counter(), _Stopwatch()
        write_sample(folder, index, generator.shot(index, work.frames, work.views), renderer, (*ALWAYS, *work.passes))
        return renderer.seconds, time.perf_counter() - start

    yield job


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--pictures", type=int, default=200)
    args = parser.parse_args()

    print("| Options | Rendered | Drawn, rendered and written |\n|---|---:|---:|")
    for name, work in WORK.items():
        each = work.frames * work.views
        with tempfile.TemporaryDirectory() as folder:
            numbers = range(args.workers + max(args.pictures // each, 1))
            # Each worker's first sample fills its caches.
            times = list(run_jobs(partial(_start, work, Path(folder)), numbers, args.workers))[args.workers :]
        alone, whole = (args.workers * each * len(times) / sum(column) for column in zip(*times, strict=True))
        print(f"| {name} | {alone:.1f} | {whole:.1f} |")


if __name__ == "__main__":
    main()
