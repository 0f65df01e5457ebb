"""What a file or folder holds, and what is wrong with it."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.common.text import read_json, read_text
from lightning_fit.datasets.meshes.sources import find_people
from lightning_fit.datasets.motion.amass_protocols import Recording, assign_splits
from lightning_fit.datasets.motion.cmu import split_of
from lightning_fit.formats.cmu import find_subjects
from lightning_fit.formats.keypoints.openpose import is_frame
from lightning_fit.formats.synthbody import SynthBody
from lightning_fit.formats.video import IMAGE_SUFFIXES
from lightning_fit.synth.folder import MANIFEST
from lightning_fit.tools.check.formats import (
    AMASS,
    AMC,
    ANIME,
    CAPE,
    DEPTH,
    DFAUST,
    H36M,
    KEYPOINTS,
    MESH,
    PACKED_CMU,
    PICTURES,
    POINTS,
    SURREAL,
    SYNTH,
    SYNTHBODY,
    THREEDPW,
    Format,
    identify,
)
from lightning_fit.tools.check.media import is_depth

OTHER = "other file"

_YOLO_ROW = re.compile(r"\s*\d+( [-+.e\d]+){38,}")
"""A class, a box, and at least 17 points."""


@dataclass(frozen=True)
class FileFinding:
    """One file, or one folder that is a single input, such as a video's frames."""

    path: Path
    kind: str
    summary: str = ""
    warnings: tuple[str, ...] = ()
    """What would be repaired or assumed in reading it, and which options it needs."""
    problem: str | None = None
    """Why it cannot be used."""


@dataclass(frozen=True)
class Report:
    findings: list[FileFinding]
    datasets: dict[str, str]
    """For each `data=` name that could read the folder, what it would find."""

    @property
    def problems(self) -> list[str]:
        return [finding.problem for finding in self.findings if finding.problem]


def check(path: str | Path) -> Report:
    """Read a file, or everything under a folder, and change nothing."""
    path = Path(path).expanduser()
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    findings = [_examine(*entry) for entry in (_entries(path) if path.is_dir() else [(path, None)])]
    if all(finding.kind == OTHER for finding in findings):
        raise InputError(
            f"{path} {'holds nothing' if path.is_dir() else 'is not a file'} that lightning-fit reads. "
            "docs/data.md lists what it does."
        )
    try:
        return Report(findings, _datasets(path, findings) if path.is_dir() else {})
    except InputError as error:
        known = str(error) in (finding.problem for finding in findings)
        return Report(findings if known else [*findings, FileFinding(path, "folder", problem=str(error))], {})


def _entries(root: Path) -> Iterator[tuple[Path, Format | None]]:
    """Visible files in natural order. A folder comes, with its format, in place of the files that make one input."""
    for top, folders, names in os.walk(root):
        folder = Path(top)
        folders[:] = sorted((name for name in folders if not name.startswith(".")), key=natural_key)
        files = [folder / name for name in sorted(names, key=natural_key) if not name.startswith(".")]
        if MANIFEST in names or SynthBody.holds(folder):
            yield folder, SYNTH if MANIFEST in names else SYNTHBODY
            folders[:] = [] if MANIFEST in names else [name for name in folders if name != "synth_body"]
            continue
        for suffix in (".json", ".txt"):
            if (frames := _numbered(files, (suffix,))) and (kind := _format_of_frames(frames[0])):
                yield folder, kind
                files = [file for file in files if file.suffix.lower() != suffix]
        if frames := _numbered(files, IMAGE_SUFFIXES):
            yield folder, DEPTH if is_depth(frames[0]) else PICTURES
            files = [file for file in files if file.suffix.lower() not in IMAGE_SUFFIXES]
        yield from ((file, None) for file in files if file.is_file() or not file.exists())


def _numbered(files: list[Path], suffixes: tuple[str, ...]) -> list[Path]:
    """The files with these suffixes, if there are several and only numbers tell them apart."""
    frames = [file for file in files if file.suffix.lower() in suffixes]
    return frames if len(frames) > 1 and len({re.sub(r"\d+", "", file.name) for file in frames}) == 1 else []


def _format_of_frames(path: Path) -> Format | None:
    """The format of a folder, if this file is one frame of it."""
    try:
        if path.suffix.lower() == ".txt":
            return KEYPOINTS if _YOLO_ROW.match(read_text(path)) else None
        content = read_json(path)
    except InputError:
        return None
    if is_frame(content) or (isinstance(content, dict) and "annots" in content):
        return KEYPOINTS
    first = content[0] if isinstance(content, list) and content else None
    return POINTS if isinstance(first, dict) and "keypoints3d" in first else None


def _examine(path: Path, found: Format | None) -> FileFinding:
    kind, summary, problem = f"{path.suffix.lower()} file", "", None
    with warnings.catch_warnings(record=True, action="always", category=InputWarning) as caught:
        try:
            found = found or identify(path)
            if found is None:
                return FileFinding(path, OTHER)
            kind = found.name
            summary = found.describe(path)
        except InputError as error:
            problem = str(error)
        except OSError as error:
            problem = f"{path} cannot be read: {error.strerror}. Check its permissions."
    notes = [str(warning.message) for warning in caught if warning.category is InputWarning]
    # If the reader only asks for an option, the file is ambiguous and not damaged.
    if problem and re.search(r" --[a-z]", problem.replace(str(path), "")):
        notes, summary, problem = [*notes, problem], "needs an option", None
    return FileFinding(path, kind, summary, tuple(dict.fromkeys(notes)), problem)


def _datasets(root: Path, findings: list[FileFinding]) -> dict[str, str]:
    def paths(*formats: Format) -> list[Path]:
        return [finding.path.absolute() for finding in findings if finding.kind in [each.name for each in formats]]

    def tally(what: str, groups: Iterable[str]) -> str:
        return f"{what}: " + ", ".join(f"{group} {count:,}" for group, count in Counter(groups).items())

    def below(kind: Format, *depths: int) -> list[Path]:
        """A data set finds its files only at these depths under its root."""
        return [path for path in paths(kind) if len(path.relative_to(root.absolute()).parts) in depths]

    found = {}
    if paths(AMC, PACKED_CMU) and (subjects := find_subjects(root)):
        found["cmu"] = tally("Subjects", (split_of(subject.number) for subject in subjects))
    if motions := paths(AMASS):
        found["amass"] = tally("Motions", assign_splits(list(map(Recording.of, motions)), "standard", None).values())
    if sequences := paths(THREEDPW):
        found["3dpw"] = tally("Sequences", (path.parent.name for path in sequences))
    if len(paths(MESH, CAPE)) > 1 or paths(DFAUST):
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            collection = find_people(root)
        found["meshes"] = f"Layout: {collection.layout}; people: {len(collection.people):,}"
        found["cape" if collection.layout == "cape" else "deforming"] = found["meshes"]
    if animations := below(ANIME, 2, 3, 4):
        found["deforming4d"] = tally("Animations", (path.parts[-3] for path in animations))
    if clips := below(SURREAL, 4, 5, 6):
        found["surreal"] = tally("Clips", (path.parts[-4] for path in clips))
    if takes := [path for path in below(H36M, 4) if path.parent.name != "D2_Positions"]:
        found["h36m"] = tally("Videos", (path.parts[-4] for path in takes))
    if below(SYNTH, 0) or below(SYNTHBODY, 0):
        found["landmark-folder"] = f"Contents: {findings[0].summary or 'damaged'}"
    return found
