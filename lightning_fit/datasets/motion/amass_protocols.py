"""Which files of an AMASS download each published protocol trains and tests on."""

import re
import zlib
from pathlib import Path
from typing import NamedTuple

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import natural_key
from lightning_fit.common.text import read_text

PROTOCOLS = ("standard", "fitter", "hmd1", "hmd2")
AT_60_HZ = ("hmd1", "hmd2")
HMD_FPS = 60.0
HMD2_FRAMES = 10
"""Protocol 2 drops a take with fewer frames than this, counted before its first is dropped."""

# The SMPL+H release's folder names, and what the download page and the SMPL-X release call the same subsets.
_RENAMED = {
    "biomotionlabntroje": "bmlrub",
    "mpihdm05": "hdm05",
    "mpilimits": "poseprior",
    "mpimosh": "mosh",
    "transitionsmocap": "transitions",
    "ssmsynced": "ssm",
    "eyesjapandataset": "eyesjapan",
}
_STANDARD = {"val": ("humaneva", "hdm05", "sfu", "mosh"), "test": ("transitions", "ssm")}
_HMD2 = {
    "test": ("humaneva", "transitions"),
    "train": (
        *("accad", "bmlrub", "bmlmovi", "cmu", "ekut", "eyesjapan"),
        *("kit", "hdm05", "poseprior", "mosh", "sfu", "totalcapture"),
    ),
}
_FITTER: dict[str, tuple[str, ...]] = {"train": ("cmu", "kit", "hdm05")}
_VALIDATION_EVERY = 50
_TEST_EVERY = 20


class Recording(NamedTuple):
    """A file's place in AMASS, spelt the same for both releases."""

    subset: str
    subject: str
    take: str

    @classmethod
    def of(cls, path: str | Path) -> "Recording":
        subset, subject, name = ["", "", *re.split(r"[/\\]", str(path))][-3:]
        take = re.sub(r"(_poses|_stageii)?\.npz$", "", name.lower())
        return cls(subset_name(subset), subject.lower().replace(" ", "_"), take.replace(" ", "_"))

    def __str__(self) -> str:
        return "/".join(self)


def subset_name(folder: str) -> str:
    """One spelling for each subset."""
    name = re.sub(r"[\W_]", "", folder.lower())
    return _RENAMED.get(name, name)


def assign_splits(recordings: list[Recording], protocol: str, lists: Path | None) -> dict[Recording, str]:
    """The split of every recording that the protocol names, including listed ones that are not in `recordings`.

    The head-and-hands protocols have no validation set, so every 50th of their training files is kept for one.
    The learned fitter's paper names its subsets but not its files: without lists, one take in twenty is tested.
    """
    if protocol == "standard":
        return {recording: _split_of(recording, _STANDARD) or "train" for recording in recordings}
    if protocol == "hmd1" or (protocol == "fitter" and lists is not None):
        splits = _read_lists(lists)
    elif protocol == "fitter":  # by name, so that a take keeps its split whatever else was downloaded
        members = (recording for recording in recordings if _split_of(recording, _FITTER))
        codes = {recording: zlib.crc32(str(recording).encode(errors="replace")) for recording in members}
        splits = {recording: "train" if code % _TEST_EVERY else "test" for recording, code in codes.items()}
    else:
        splits = {recording: split for recording in recordings if (split := _split_of(recording, _HMD2))}
    training = sorted((r for r in recordings if splits.get(r) == "train"), key=lambda r: natural_key(str(r)))
    return splits | dict.fromkeys(training[1::_VALIDATION_EVERY], "val")


def absent_subsets(recordings: list[Recording], protocol: str) -> list[str]:
    """The subsets that a protocol defined by subsets needs, and the download lacks."""
    needed = {"standard": _STANDARD, "fitter": _FITTER, "hmd2": _HMD2}.get(protocol, {})
    return sorted({subset for subsets in needed.values() for subset in subsets} - {r.subset for r in recordings})


def _split_of(recording: Recording, subsets: dict[str, tuple[str, ...]]) -> str | None:
    return next((split for split, names in subsets.items() if recording.subset in names), None)


def _read_lists(folder: Path | None) -> dict[Recording, str]:
    """Lists name files by paths on their authors' machines, of which the last three parts count."""
    splits: dict[Recording, str] = {}
    for split in ("train", "test"):
        files = sorted(folder.rglob(f"{split}_split.txt")) if folder else []
        if not files:
            looked = f"there is no {split}_split.txt under {folder}" if folder else "data.lists is not set"
            raise InputError(
                f"The protocol needs its file lists, but {looked}. "
                "Set data.lists to the data_split folder of github.com/eth-siplab/AvatarPoser."
            )
        for path in files:
            for line in filter(None, map(str.strip, read_text(path).split("\n"))):
                recording = Recording.of(line)
                if recording.take != "shape" and splits.setdefault(recording, split) != split:
                    raise InputError(f"{path} lists {line}, which a training list has too. Remove one of them.")
    return splits
