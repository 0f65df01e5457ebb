"""The CMU motion capture database, retargeted onto the body at 30 frames a second."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.retarget.options import RetargetOptions
from lightning_fit.bodies.retarget.transfer import Retargeter
from lightning_fit.datasets.base import MissingDataError
from lightning_fit.datasets.downloads.cmu import default_root
from lightning_fit.datasets.motion.base import MotionData
from lightning_fit.datasets.motion.store import MotionStore, Take, file_stamps
from lightning_fit.formats.cmu import Subject, find_subjects

HELD_OUT = {"test": (5, 10, 13, 16, 55), "val": (3, 9, 17)}

RETARGETING_VERSION = 3
"""Raise this whenever retargeting changes, so that caches and fingerprints do."""


class CmuData(MotionData):
    """Reads CMU's own folders of ASF and AMC files, or packed `subject_NNN.npz` files, split by subject."""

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
        stamps = file_stamps(path for subject in subjects for path in subject.inputs())
        return MotionStore.open(
            "cmu", self.body, (RETARGETING_VERSION, stamps), lambda: retargeted(subjects, self.body)
        )

    def variant(self) -> tuple[object, ...]:
        return (RETARGETING_VERSION,)


def split_of(subject: int) -> str:
    """The split that a subject's trials are in."""
    return next((split for split, numbers in HELD_OUT.items() if subject in numbers), "train")


def retargeted(subjects: Sequence[Subject], body: BodyModel) -> Iterator[Take]:
    """Every trial on the body. A subject's trials share one shape."""
    for subject in subjects:
        trials = subject.read()
        options = RetargetOptions(up="y", unit="m" if subject.packed else "cmu", rest="zero")
        for name, motion in zip(trials, Retargeter(body, list(trials.values()), options).motions(), strict=True):
            yield Take(name, str(subject.number), split_of(subject.number), motion)
