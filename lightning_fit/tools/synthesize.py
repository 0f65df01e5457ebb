"""Generate a data set: the function behind `lightning-fit synth`."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from lightning_fit.bodies.load import load_body
from lightning_fit.common.errors import InputError
from lightning_fit.common.progress import with_progress
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.synth.folder import IMAGE_FIELDS, LIMITS, SynthFolder, samples_in
from lightning_fit.synth.folder_writer import ALWAYS, claim_folder, finish_folder, write_sample
from lightning_fit.synth.generator import Generator
from lightning_fit.synth.workers import run_jobs

DEFAULT_PASSES = ("parts", "depth", "normals", "albedo", "uv", "flow")

_MOST_WORKERS = 512


def synthesize(
    out: str | Path,
    count: int = 16,
    *,
    frames: int = 1,
    views: int = 1,
    size: int | tuple[int, int] = 256,
    passes: Collection[str] = DEFAULT_PASSES,
    seed: int = 0,
    split: str = "train",
    motion: str = "sampled",
    root: str | Path | None = None,
    assets: str | Path | None = None,
    body: str | Path = "open",
    renderer: str = "embree",
    samples: int = 16,
    shard: tuple[int, int] = (0, 1),
    workers: int = 1,
) -> SynthFolder:
    """Render generated people with exact labels. Samples that the folder already has are kept.

    Args:
        out: The folder to write.
        count: The number of samples, each of one person.
        frames: The frames in a sample.
        views: The cameras of a sample.
        size: One side, or width and height, in pixels.
        passes: What to write beside pictures, masks and landmarks, such as "depth".
        seed: No two seeds share a person.
        split: "train", "val" or "test", which share neither people nor motion.
        motion: The motion data set: "sampled", "cmu" or "amass".
        root: That data set's folder.
        assets: A folder of your own light, backgrounds, textures and garments.
        body: `open`, `open-reduced`, or a model's file.
        renderer: "embree" or "cycles".
        samples: Cycles' paths for each pixel.
        shard: (k, n) takes the samples whose number leaves k when divided by n.
        workers: Processes. With several, a script needs the usual `__main__` guard.
    """
    folder, (width, height) = Path(out).expanduser(), (size, size) if isinstance(size, int) else size
    for key, value in (("count", count), ("frames", frames), ("views", views), ("size", width), ("size", height)):
        low, high = LIMITS[key]
        if not low <= value <= high:
            raise InputError(f"{key} is {value}; it must lie between {low} and {high:,}.")
    if not 1 <= workers <= _MOST_WORKERS:
        raise InputError(f"workers is {workers}; it must lie between 1 and {_MOST_WORKERS}.")
    if not 0 <= shard[0] < shard[1]:
        raise InputError(f"There is no shard {shard[0]}/{shard[1]}. They count from 0: four are 0/4, 1/4, 2/4 and 3/4.")
    known, passes = (*ALWAYS, *IMAGE_FIELDS, "mesh"), [passes] if isinstance(passes, str) else passes
    if unknown := sorted(set(passes) - set(known)):
        raise InputError(f"There is no pass {unknown[0]!r}. Choose from {', '.join(known)}.")
    passes = sorted(set(passes) - set(ALWAYS))

    root, assets = (None if path is None else str(path) for path in (root, assets))
    source = RenderSource(
        seed=seed, split=split, motion=motion, root=root, assets=assets, renderer=renderer, samples=samples
    )
    with source.rendering():  # whatever is at fault is found before anything is written
        generator = source.generator(load_body(body))
        generator.scenery.check()
    framing = {"frames": frames, "views": views, "size": [width, height], "passes": passes}
    claim_folder(folder, {**source.describe(generator.body), **framing})

    present = set(samples_in(folder))
    missing = [sample for sample in range(shard[0], count, shard[1]) if sample not in present]
    # Workers build their own generator, which maps the motion that a pickled one would copy.
    build = (lambda: generator) if workers == 1 else partial(source.generator, generator.body)
    start = partial(_start, folder, source, build, frames, views, (width, height), passes)
    for _ in with_progress(run_jobs(start, missing, workers), len(missing), "Rendering"):
        pass
    return finish_folder(folder)


@contextmanager
def _start(
    folder: Path,
    source: RenderSource,
    build: Callable[[], Generator],
    frames: int,
    views: int,
    size: tuple[int, int],
    passes: list[str],
) -> Iterator[Callable[[int], None]]:
    generator = build()
    with source.rendering() as renderer:
        yield lambda index: write_sample(folder, index, generator.shot(index, frames, views, size), renderer, passes)
