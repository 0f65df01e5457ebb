"""The CMU motion capture database, as its site serves it (ASF/AMC) or packed into one npz a subject.

A packed file holds `joint_names` (J,), `parents` (J,), `offsets` (J, 3), `end_site_parents` (E,), `end_site_offsets`
(E, 3), `fps` (30), `trials`, and for each trial `<trial>_trans` (T, 3) and `<trial>_rotvec` (T, J, 3). They are in
metres and radians, with Y up.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lightning_fit.bodies.retarget.animation import Animation
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.common.pickles import load_npz
from lightning_fit.formats.amass import checked_array
from lightning_fit.formats.asf_amc import DEFAULT_FPS, find_skeleton, read_amc, read_asf

FPS = 30.0
SUBJECTS_AT_60_FPS = frozenset({33, 34, 42, 60, 61, 62, 74, 75, 77, 79, 80, 87, 88, 89, 136})

_PACKED = re.compile(r"subject_(\d+)\.npz", re.IGNORECASE)
_TRIAL = re.compile(r"(\d+)_\d+\.amc", re.IGNORECASE)


@dataclass(frozen=True)
class CmuSubject:
    """One capture session: a packed npz, or its AMC trials."""

    number: int
    files: tuple[Path, ...]

    @property
    def packed(self) -> bool:
        return self.files[0].suffix.lower() == ".npz"

    def inputs(self) -> tuple[Path, ...]:
        """Every file that `read` opens."""
        return self.files if self.packed else (*self.files, find_skeleton(self.files[0]))

    def read(self) -> dict[str, Animation]:
        """The trials by name, at 30 frames a second. Packed files are in metres, AMC files in CMU's unit."""
        if self.packed:
            return read_packed(self.files[0])
        bones, rate = read_asf(find_skeleton(self.files[0])), trial_fps(self.files[0])
        return {path.stem: read_amc(path, bones, rate, stride=round(rate / FPS)) for path in self.files}


def find_subjects(root: Path) -> list[CmuSubject]:
    """The subjects anywhere under a folder. One that is there in both forms is read from its packed file."""
    packed: dict[int, dict[str, Path]] = {}
    loose: dict[int, dict[str, Path]] = {}
    for path in sorted(root.rglob("*"), key=natural_key):
        for pattern, found in ((_PACKED, packed), (_TRIAL, loose)):
            if match := pattern.fullmatch(path.name):
                found.setdefault(int(match[1]), {}).setdefault(path.name.lower(), path)
    return [CmuSubject(number, tuple(files.values())) for number, files in sorted((loose | packed).items())]


def trial_fps(path: Path) -> float:
    """The rate of an AMC file, going by the CMU subject in its name."""
    match = _TRIAL.fullmatch(path.name)
    return 60.0 if match and int(match[1]) in SUBJECTS_AT_60_FPS else DEFAULT_FPS


def read_packed(path: Path) -> dict[str, Animation]:
    """The trials of a `subject_NNN.npz`, by name."""
    arrays = load_npz(path)

    def numbers(key: str, *shape: int) -> np.ndarray:
        return checked_array(arrays, key, shape, path)

    joints, ends = len(numbers("parents", 0)), len(numbers("end_site_parents", 0))
    parents = tuple(map(int, (*arrays["parents"], *arrays["end_site_parents"])))
    names = (*map(str, np.ravel(arrays.get("joint_names", []))), *[""] * ends)
    trials = list(map(str, np.ravel(arrays.get("trials", []))))
    ordered = parents[0] == -1 and all(0 <= parent < joint for joint, parent in enumerate(parents[1:], start=1))
    if len(names) != len(parents) or not ordered or not trials or numbers("fps") != FPS:
        raise InputError(
            f"{path} lacks its joint names, its tree, or trials at {FPS:g} frames a second. Copy it again."
        )
    offsets = np.concatenate([numbers("offsets", joints, 3), numbers("end_site_offsets", ends, 3)])

    animations = {}
    for trial in trials:
        root = numbers(f"{trial}_trans", 0, 3)
        rotations = np.pad(numbers(f"{trial}_rotvec", len(root), joints, 3), ((0, 0), (0, ends), (0, 0)))
        animations[trial] = Animation.rigid(str(path), names, parents, offsets, root, rotations, FPS)
    return animations
