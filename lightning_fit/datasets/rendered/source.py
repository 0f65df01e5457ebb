"""From a few plain settings to a generator of people, posed by one split of a motion data set."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from lightning_fit.bodies.model import BodyModel
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.base import fingerprint
from lightning_fit.datasets.motion.amass import AmassData
from lightning_fit.datasets.motion.base import MotionData
from lightning_fit.datasets.motion.cmu import CmuData
from lightning_fit.datasets.motion.store import MotionStore, body_stamp, file_stamps
from lightning_fit.datasets.sampled import SampledData
from lightning_fit.synth.embree import EmbreeRenderer
from lightning_fit.synth.generator import SPLITS, VERSION, Generator
from lightning_fit.synth.people.population import Population
from lightning_fit.synth.people.poses import PoseLibrary
from lightning_fit.synth.scene import Renderer
from lightning_fit.synth.scenery import Scenery

MOTIONS: dict[str, type[MotionData]] = {"sampled": SampledData, "cmu": CmuData, "amass": AmassData}
RENDERERS = ("embree", "cycles")


@dataclass(frozen=True, kw_only=True)
class RenderSource:
    """Everything that decides what sample i looks like, apart from the body and the framing."""

    seed: int = 0
    split: str = "train"
    motion: str = "sampled"
    root: str | None = None
    """The folder of that motion."""
    assets: str | None = None
    renderer: str = "embree"
    samples: int = 16
    """Cycles' samples per pixel."""
    varied: float | None = None
    """The share of stills whose pose goes beyond what was recorded. By default, the pose library's own."""

    def __post_init__(self) -> None:
        for key, choices in (("split", SPLITS), ("motion", MOTIONS), ("renderer", RENDERERS)):
            if getattr(self, key) not in choices:
                raise InputError(f"The {key} is {getattr(self, key)!r}; use one of {', '.join(choices)}.")
        if self.seed < 0:
            raise InputError(f"The seed is {self.seed}; use 0 or more.")
        if self.varied is not None and not 0 <= self.varied <= 1:
            raise InputError(f"The share of varied poses is {self.varied}; it must lie between 0 and 1.")
        if self.motion == "sampled" and self.root:
            raise InputError(f"Sampled motion reads no folder, but {self.root} was given. Choose cmu or amass motion.")

    def generator(self, body: BodyModel) -> Generator:
        return Generator(Population(body, self.assets), self.poses(body), Scenery(self.assets), self.seed, self.split)

    def poses(self, body: BodyModel) -> PoseLibrary:
        store = self._store(body)
        motions = map(store.motion, store.members(self.split))
        return PoseLibrary(body, motions) if self.varied is None else PoseLibrary(body, motions, varied=self.varied)

    @contextmanager
    def rendering(self) -> Iterator[Renderer]:
        renderer: Renderer
        if self.renderer == "cycles":
            from lightning_fit.synth.cycles.renderer import CyclesRenderer

            renderer = CyclesRenderer(samples=self.samples)
        else:
            renderer = EmbreeRenderer()
        with closing(renderer):
            yield renderer

    def describe(self, body: BodyModel) -> dict[str, int | str]:
        """The settings, with digests in place of paths: equal on any machine that has the same files."""
        store = self._store(body)
        members = store.members(self.split)
        return {
            "generator": VERSION,
            "seed": self.seed,
            "split": self.split,
            "body": f"{body.data.family} {body.data.gender} {body.num_vertices}",
            "motion": f"{self.motion} {fingerprint([store.names[take] for take in members], store.lengths[members])}",
            "assets": fingerprint(*((name, path.stat().st_size) for name, path in self._files().items())),
            "renderer": f"cycles {self.samples}" if self.renderer == "cycles" else self.renderer,
            **({} if self.varied is None else {"varied": f"{self.varied:g}"}),
        }

    def stamp(self, body: BodyModel) -> tuple[object, ...]:
        """What changes on this machine whenever the samples would."""
        return self.describe(body), body_stamp(body), self._store(body).folder.name, file_stamps(self._files().values())

    def _files(self) -> dict[str, Path]:
        if self.assets is None:
            return {}
        folder = Path(self.assets).expanduser()
        if not folder.is_dir():
            raise InputError(f"The assets {folder} are not a folder. docs/synth.md shows how to lay one out.")
        found = (path for pattern in ("*", "*/**/*") for path in folder.glob(pattern) if path.is_file())
        return dict(sorted((path.relative_to(folder).as_posix(), path) for path in found if path.name[0] != "."))

    def _store(self, body: BodyModel) -> MotionStore:
        kind = MOTIONS[self.motion]
        store = kind(kind.Config(name=self.motion, root=self.root), body).store
        if not len(store.members(self.split)):
            raise InputError(
                f"The {self.motion} motion at {self.root or 'the default place'} has nothing in its {self.split} "
                "split. Add that split's files (docs/data.md lists them), or use the split `all`."
            )
        return store
