"""The data set: a folder of BVH, ASF/AMC, C3D, TRC, AMASS or packed files, in any mix."""

import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np
from jaxtyping import Float, Int

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.common.text import read_json
from lightning_fit.common.wording import counted
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.motion.augment import Poses
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.cmu import RETARGETING_VERSION
from lightning_fit.datasets.motion.store import MotionStore, Take, file_stamps
from lightning_fit.synth.preview import Picture, contact_sheet, render_meshes
from lightning_fit.tools.corpus.manifest import FILE_NAME, Manifest, matches, read_manifest, spread_splits
from lightning_fit.tools.corpus.takes import SUFFIXES, MotionFile, find_files, read_takes, twisted_joint

_VERSION = 1
_SHEET_COLUMNS, _SHEET_ROWS, _SHEET_PIXELS = 8, 24, 192


@dataclass
class CorpusConfig(MotionConfig):
    manifest: str | None = None
    """Splits, weights and joints to ignore. By default, corpus.yaml in the root, if it is there."""
    fps: float = 30.0
    """Every take is resampled to this rate."""
    include: list[str] = field(default_factory=list)
    """Patterns of the takes to use, which narrow the manifest's."""
    exclude: list[str] = field(default_factory=list)


class CorpusData(MotionData):
    """Everything is put on the body once, and cached. Broken takes are reported and left out."""

    Config = CorpusConfig
    config: CorpusConfig

    @cached_property
    def root(self) -> Path:
        if not self.config.root:
            raise MissingDataError("data=corpus needs a folder of motion. Give one with data.root=DIR.")
        return Path(self.config.root).expanduser()

    @cached_property
    def manifest(self) -> Manifest:
        if self.config.manifest:
            return read_manifest(Path(self.config.manifest).expanduser())
        return read_manifest(self.root / FILE_NAME) if (self.root / FILE_NAME).is_file() else Manifest()

    @property
    def skipped(self) -> dict[str, str]:
        """What is wrong with each take that was left out."""
        return _skipped(self.store)

    def open_store(self) -> MotionStore:
        config, manifest = self.config, self.manifest
        if not 1 <= config.fps <= 1000:
            raise InputError(f"data.fps is {config.fps:g}; it must lie between 1 and 1,000.")
        files = [file for file in find_files(self.root) if self._may_hold_takes(file)]
        if not files:
            found = f"holds no {', '.join(SUFFIXES)} files to use" if self.root.is_dir() else "is not a folder"
            raise MissingDataError(f"Looked for motion in {self.root.absolute()}, which {found}. Check data.root.")
        stamps = file_stamps([*(file.path for file in files), *sorted(self.root.rglob("*.[aA][sS][fF]"))])
        chosen = manifest.include, manifest.exclude, manifest.splits, config.include, config.exclude
        skipped: dict[str, str] = {}
        store = MotionStore.open(
            "corpus",
            self.body,
            (str(self.root.resolve()), stamps, chosen, *self.variant()),
            lambda: self._takes(files, skipped),
            hands=not config.random_hands,
        )
        if skipped:
            with atomic_path(store.folder / "skipped.json") as staged:
                staged.write_text(json.dumps(skipped))
        self._report(store)
        return store

    def variant(self) -> tuple[object, ...]:
        return _VERSION, RETARGETING_VERSION, self.config.fps

    def protocol(self) -> dict[str, str]:
        sources = dict.fromkeys(self._source(take) for take in self.store.members(self.config.split))
        chosen = [*self.config.include, *(f"not {pattern}" for pattern in self.config.exclude)]
        return super().protocol() | {"corpus": ", ".join([*list(sources)[:6], *chosen])}

    def sequence_weights(self, sequences: Int[np.ndarray, " sequences"]) -> Float[np.ndarray, " sequences"]:
        return np.array([self.manifest.weight(self.store.names[sequence]) for sequence in sequences])

    def repaired(self, poses: Poses, sequences: Int[np.ndarray, " clips"], rng: np.random.Generator) -> Poses:
        """Joints that a source did not capture move as they do in another clip of the batch, whose source did."""
        ignored = self._ignored[sequences]
        for joint in np.flatnonzero(ignored.any(axis=0) & ~ignored.all(axis=0)):
            needy, donors = np.flatnonzero(ignored[:, joint]), np.flatnonzero(~ignored[:, joint])
            poses[needy, :, joint] = poses[rng.choice(donors, len(needy)), :, joint]
        return poses

    def sources(self) -> dict[str, Int[np.ndarray, " takes"]]:
        """The store's takes, by the folder that holds their subject."""
        names = np.array([self._source(take) for take in range(len(self.store.names))])
        return {str(name): np.flatnonzero(names == name) for name in dict.fromkeys(names)}

    def contact_sheet(self) -> Picture:
        """A row for each source: evenly spread frames of what retargeting made of it, and last the lowest pose."""
        store, pictures, labels = self.store, [], []
        for source, takes in list(self.sources().items())[:_SHEET_ROWS]:
            owners = np.repeat(takes, store.lengths[takes])
            rows = np.concatenate([store.starts[take] + np.arange(store.lengths[take]) for take in takes])
            spread = np.linspace(0, len(rows), _SHEET_COLUMNS, endpoint=False, dtype=int)[1:]
            for place in (*spread, store.translation[rows, 1].argmin()):
                take, frame = owners[place], int(rows[place] - store.starts[owners[place]])
                vertices = self.body.play(store.motion(take), slice(frame, frame + 1)).vertices()[0]
                pictures.append(render_meshes([(vertices, self.body.data.faces, "tan")], size=_SHEET_PIXELS))
                labels.append(f"{source} {PurePosixPath(store.names[take]).name}"[:30])
        return contact_sheet(pictures, _SHEET_COLUMNS, labels)

    @cached_property
    def _ignored(self) -> np.ndarray:
        ignored = np.zeros((len(self.store.names), self.store.poses.shape[1]), bool)
        for row, name in zip(ignored, self.store.names, strict=True):
            row[self.manifest.ignored(name)] = True
        return ignored

    def _source(self, take: int) -> str:
        """The folder that holds its subject."""
        return PurePosixPath(self.store.subjects[take]).parent.name or self.root.resolve().name

    def _uses(self, name: str) -> bool:
        config = self.config
        return self.manifest.uses(name) and matches(name, config.include or ["*"]) and not matches(name, config.exclude)

    def _may_hold_takes(self, file: MotionFile) -> bool:
        """A packed file's takes are not known until it is read, but most patterns rule it in or out by its path."""
        if not file.packed:
            return self._uses(file.name)
        if matches(file.name, [*self.manifest.exclude, *self.config.exclude]):
            return False

        def reaches(pattern: str) -> bool:
            """Whether its literal beginning agrees with the file's name."""
            head, name = re.split(r"[*?\[]", pattern.lower())[0], f"{file.name}/".lower()
            return name.startswith(head) or head.startswith(name)

        return all(any(map(reaches, patterns)) for patterns in (self.manifest.include, self.config.include or ["*"]))

    def _takes(self, files: list[MotionFile], skipped: dict[str, str]) -> Iterator[Take]:
        manifest, test_only = self.manifest, Manifest().split(self.root.resolve().name)

        def stated(name: str, file: MotionFile) -> str | None:
            return manifest.split(name) or test_only or file.usual_split or ("train" if manifest.splits else None)

        unplaced = [file for file in files if not stated(file.name, file)]
        by_subject = len({file.subject for file in unplaced}) >= 3
        drawn, kept = spread_splits([file.subject if by_subject else file.name for file in unplaced]), 0
        for file in files:
            for name, motion in read_takes(file, self.body, self.config.fps, skipped.__setitem__):
                if not self._uses(name):
                    continue
                split = stated(name, file) or drawn[file.subject if by_subject else file.name]
                # Implausible takes are dropped from training only, so that evaluation is not made easier.
                if split == "train" and (fault := twisted_joint(motion)):
                    skipped[name] = fault
                    continue
                kept += 1
                yield Take(name, file.subject, split, motion)
        if not kept:
            first = next((f" The first, {name}: {fault}" for name, fault in skipped.items()), "")
            raise InputError(f"{self.root} has no take that can be used, and {len(skipped)} broken ones.{first}")

    def _report(self, store: MotionStore) -> None:
        notes = []
        if skipped := _skipped(store):
            name, fault = next(iter(skipped.items()))
            notes.append(f"left out {counted(len(skipped), 'broken take')}, which `data corpus` lists. {name}: {fault}")
        if not (self.config.include or self.config.exclude):
            names = [*store.names, *skipped]
            unmatched = [p for p in self.manifest.patterns() if not any(matches(name, [p]) for name in names)]
            notes += [f"the manifest's pattern '{pattern}' matches no take." for pattern in unmatched]
        trained = set(store.subjects[store.splits == "train"])
        if not self.manifest.splits and trained & set(store.subjects[store.splits == "test"]):
            notes.append(
                "with under three subjects, the splits are by take. Give each subject a folder, or a manifest."
            )
        for note in notes:
            warnings.warn(f"{self.root}: {note}", InputWarning, stacklevel=2)


def _skipped(store: MotionStore) -> dict[str, str]:
    path = store.folder / "skipped.json"
    return dict(read_json(path)) if path.is_file() else {}
