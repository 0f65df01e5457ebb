"""Generated pictures for training, rendered once into the cache and memory-mapped.

Row i depends only on the settings and i. So an interrupted set carries on where it stopped, a larger one adds to a
smaller one, and methods that ask for the same settings share their pictures.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int, UInt8
from torch import Tensor

from lightning_fit.bodies.model import BodyModel, PosedBody
from lightning_fit.bodies.motion import Motion
from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.common.progress import with_progress
from lightning_fit.datasets.base import DataConfig, fingerprint
from lightning_fit.datasets.rendered.row_store import Rows, ensure_rows, map_rows
from lightning_fit.datasets.rendered.source import RenderSource
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.rotations import from_rotvec
from lightning_fit.synth.animated_person import frames_of
from lightning_fit.synth.crops import LabelledCrop, person_crops
from lightning_fit.synth.generator import Generator
from lightning_fit.synth.workers import run_jobs

HELD_OUT_PEOPLE = {"val": 42, "test": 84}
"""Or `people`, if that is fewer."""

_SIDES = (16, 2048)

Index = Int[np.ndarray, " chosen"] | slice


@dataclass
class SynthConfig(DataConfig):
    """The keys under ``data`` that choose generated pictures. `num_workers` processes render them."""

    motion: str = "sampled"
    """Where poses come from: sampled, or cmu or amass in the folder `root`."""
    assets: str | None = None
    """A folder of your own environment maps, backgrounds, textures and garments."""
    people: int = 256
    """In the training split. Each gives 12 pictures of their body, 3 of their left hand and 3 of their head."""
    size: int = 160
    closeup: int = 80
    """The side of the pictures of hands and heads, or 0 for none."""
    renderer: str = "embree"
    varied: float | None = None
    """The share of training pictures whose pose goes beyond what was recorded. The other splits keep the default."""
    people_seed: int = 0
    """Another number gives other training people, for a model that is trained on."""

    def source(self, split: str) -> RenderSource:
        same = RenderSource(split=split, motion=self.motion, root=self.root, assets=self.assets, renderer=self.renderer)
        return replace(same, seed=self.people_seed, varied=self.varied) if split == "train" else same


class Crops:
    """A table with a row for each picture. Cameras are pinholes, and parameters are those of the unclothed body."""

    images: UInt8[np.ndarray, "rows side side 3"]
    masks: UInt8[np.ndarray, "rows side side"]
    """The share of each pixel that the person covers, in 0..255."""
    flow: Float[np.ndarray, "rows side side 2"]
    """Of clips only: to the next frame, in half precision."""
    intrinsics: Float[np.ndarray, "rows 3 3"]
    camera_from_world: Float[np.ndarray, "rows 4 4"]
    poses: Float[np.ndarray, "rows joints 3"]
    translation: Float[np.ndarray, "rows 3"]
    betas: Float[np.ndarray, "rows betas"]
    face_identity: Float[np.ndarray, "rows face_identity"]
    expression: Float[np.ndarray, "rows expression"]
    person: Int[np.ndarray, " rows"]
    fps: Float[np.ndarray, " rows"]

    def __init__(self, folder: Path, jobs: int, kind: str, digest: str) -> None:
        self._arguments = folder, jobs, kind, digest
        self.fingerprint = digest
        """Changes whenever the pictures do, and is the same on every machine."""
        self.person = np.zeros(0, np.int64)
        for name, values in map_rows(folder, jobs).items():
            if name.startswith(f"{kind}."):
                setattr(self, name.removeprefix(f"{kind}."), values)

    def __len__(self) -> int:
        return len(self.person)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # A loader's worker maps the files again, and is not sent a copy of them.
        return type(self), self._arguments

    def posed(self, body: BodyModel, rows: Index) -> PosedBody:
        fields = (self.poses, self.translation, self.betas, self.face_identity, self.expression)
        poses, *others = (torch.tensor(values[rows]).to(body.joint_template) for values in fields)
        return body.pose(from_rotvec(poses), *others)

    def cameras(self, rows: Index) -> Camera:
        matrix, rigid = torch.tensor(self.intrinsics[rows]), torch.tensor(self.camera_from_world[rows])
        focal, size = matrix.diagonal(dim1=-2, dim2=-1)[..., :2], self.images.shape[2:0:-1]
        return Camera.create(size, focal, matrix[..., :2, 2], rigid[..., :3, :3], rigid[..., :3, 3])

    def project(self, points: Float[Tensor, "chosen points 3"], rows: Index) -> Float[Tensor, "chosen points 2"]:
        return self.cameras(rows).to(points.device).project(points)


class Stills(NamedTuple):
    bodies: Crops
    hands: Crops
    """All are left hands."""
    faces: Crops


def open_stills(config: SynthConfig, body: BodyModel, split: str, people: int | None = None) -> Stills:
    """Pictures of the first `people` people of a split, whatever the run's seed. Missing ones are rendered now."""
    if people is None:
        people = min(config.people, HELD_OUT_PEOPLE.get(split, config.people))
    _check(people=people, size=config.size, closeup=config.closeup or _SIDES[0])
    crops = partial(person_crops, size=config.size, closeup=config.closeup)
    return Stills(*_open(config, body, split, people, crops, ("rgb", "alpha"), Stills._fields))


def open_clips(
    config: SynthConfig, body: BodyModel, split: str, clips: int, frames: int, size: int, stride: int = 1
) -> Crops:
    """`clips` times `frames` rows, in order. Each clip is another person, before a camera that stands still."""
    _check(clips=clips, frames=frames, stride=stride, size=size)
    crops = partial(_clip_crops, frames=frames, size=size, stride=stride)
    return _open(config, body, split, clips, crops, ("rgb", "alpha", "flow"), ("clips",))[0]


def _check(**counts: int) -> None:
    for key, value in counts.items():
        low, high = _SIDES if key in ("size", "closeup") else (1, 10_000_000)
        if not low <= value <= high:
            raise InputError(f"data.{key} is {value}; it must lie between {low} and {high:,}.")


def _open(
    config: SynthConfig,
    body: BodyModel,
    split: str,
    jobs: int,
    crops: "partial[Iterator[LabelledCrop]]",
    passes: tuple[str, ...],
    kinds: tuple[str, ...],
) -> list[Crops]:
    source = config.source(split)
    folder = cache_dir() / "synth" / f"{kinds[0]}-{split}-{fingerprint(*source.stamp(body), crops.keywords)}"

    def work(missing: range) -> Iterable[Rows]:
        done = run_jobs(partial(_start, source, body, crops, passes), missing, config.num_workers)
        return with_progress(done, len(missing), f"Rendering {split} pictures, once")

    ensure_rows(folder, jobs, work)
    return [Crops(folder, jobs, kind, fingerprint(source.describe(body), crops.keywords, jobs, kind)) for kind in kinds]


def _clip_crops(generator: Generator, index: int, frames: int, size: int, stride: int) -> Iterator[LabelledCrop]:
    shot = generator.shot(index, frames, 1, (size, size), stride)
    for frame, _, scene in shot.scenes():
        yield LabelledCrop("clips", scene, frames_of(shot.motion, slice(frame, frame + 1)))


@contextmanager
def _start(
    source: RenderSource,
    body: BodyModel,
    crops: Callable[[Generator, int], Iterator[LabelledCrop]],
    passes: tuple[str, ...],
) -> Iterator[Callable[[int], Rows]]:
    with source.rendering() as renderer:
        generator = source.generator(body)

        def render(index: int) -> Rows:
            columns: dict[str, list[np.ndarray]] = {}
            for kind, scene, motion in crops(generator, index):
                made = renderer.render(scene, passes)
                assert made.rgb is not None and made.alpha is not None
                row = {
                    "images": made.rgb,
                    "masks": (255 * made.alpha.clip(0, 1) + 0.5).astype(np.uint8),
                    **({} if made.flow is None else {"flow": made.flow.astype(np.float16)}),
                    "intrinsics": scene.view.intrinsics.astype(np.float32),
                    "camera_from_world": scene.view.camera_from_world.astype(np.float32),
                    "person": np.array(index, np.int64),
                    **_parameters(motion),
                }
                for name, values in row.items():
                    columns.setdefault(f"{kind}.{name}", []).append(values)
            return {name: np.stack(values) for name, values in columns.items()}

        yield render


def _parameters(still: Motion) -> dict[str, np.ndarray]:
    values = {
        "poses": still.poses[0],
        "translation": still.translation[0],
        "betas": still.betas,
        "face_identity": () if still.face_identity is None else still.face_identity,
        "expression": () if still.expression is None else still.expression[0],
        "fps": still.fps,
    }
    return {name: np.asarray(value, np.float32) for name, value in values.items()}
