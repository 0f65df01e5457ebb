"""The CMU motion capture database, retargeted onto the body at 30 frames a second."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputWarning
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.downloads.cmu import default_root
from lightning_fit.datasets.motion.base import MotionConfig, MotionData
from lightning_fit.datasets.motion.store import MotionStore, Take, file_stamps
from lightning_fit.formats.cmu import CmuSubject, find_subjects

HELD_OUT = {"test": (5, 10, 13, 16, 55), "val": (3, 9, 17)}

RETARGETING_VERSION = 3
"""Raise this whenever retargeting changes, so that caches and fingerprints do."""


@dataclass
class CmuConfig(MotionConfig):
    trials: Literal["all", "standard"] = "all"
    """`standard` keeps only the 326 trials of the project's figures, each cut as it was there."""


class CmuData(MotionData):
    """Reads CMU's own folders of ASF and AMC files, or packed `subject_NNN.npz` files, split by subject."""

    Config = CmuConfig
    config: CmuConfig
    fallback = ("data=sampled",)

    def open_store(self) -> MotionStore:
        root = Path(self.config.root).expanduser() if self.config.root else default_root()
        subjects = find_subjects(root)
        if not subjects:
            found = "holds no NN_NN.amc or subject_NNN.npz files" if root.is_dir() else "is not a folder"
            raise MissingDataError(
                f"Looked for the CMU motion database in {root.absolute()}, which {found}. "
                "Fetch it with `lightning-fit data download cmu`, point data.root at your copy, "
                "or use data=sampled, which needs no download."
            )
        cuts = standard_trials() if getattr(self.config, "trials", "all") == "standard" else None
        stamps = file_stamps(path for subject in subjects for path in subject.inputs())
        key = (RETARGETING_VERSION, stamps, cuts is None)
        store = MotionStore.open("cmu", self.body, key, lambda: retargeted(subjects, self.body, cuts))
        wanted = {name for name in cuts or () if self.config.split in ("all", split_of(int(name.split("_")[0])))}
        if absent := sorted(wanted - set(store.names)):
            message = f"{root} lacks {len(absent)} of the standard {self.config.split} trials, such as {absent[0]}."
            warnings.warn(f"{message} Results will not be those of the standard protocol.", InputWarning, stacklevel=2)
        return store

    def variant(self) -> tuple[object, ...]:
        return (RETARGETING_VERSION,)


def standard_trials() -> dict[str, slice]:
    """The frames, at 30 a second, of each trial that the project's figures come from."""
    rows = (line.split() for line in asset("data/cmu_trials.txt").read_text().splitlines()[1:])
    return {name: slice(int(first) // 4, int(first) // 4 + int(frames)) for name, first, frames in rows}


def split_of(subject: int) -> str:
    """The split that a subject's trials are in."""
    return next((split for split, numbers in HELD_OUT.items() if subject in numbers), "train")


def retargeted(
    subjects: Sequence[CmuSubject], body: BodyModel, cuts: Mapping[str, slice] | None = None
) -> Iterator[Take]:
    """Every trial on the body, or those in `cuts`. A subject's trials share one shape."""
    for subject in subjects:
        trials = subject.read()
        if cuts is not None:
            trials = {n: trial if subject.packed else trial[cuts[n]] for n, trial in trials.items() if n in cuts}
        if not trials:
            continue
        options = RetargetOptions(up="y", unit="m" if subject.packed else "cmu", rest="zero")
        for name, motion in zip(trials, Retargeter(body, list(trials.values()), options).motions(), strict=True):
            yield Take(name, str(subject.number), split_of(subject.number), motion)
