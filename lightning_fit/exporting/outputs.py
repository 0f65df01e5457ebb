"""Which files an export writes, and whether it may. No torch here: a bad `--out` is refused at once."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from lightning_fit.common.errors import InputError
from lightning_fit.formats.meshes import MESH_SUFFIXES

SUFFIXES = (".npz", ".bvh", ".glb", *MESH_SUFFIXES, ".png", ".mp4")
"""The formats that the core writes by itself, for any body."""
USD_SUFFIXES = (".usdc", ".usda", ".usd", ".usdz")
RIG_SUFFIXES = (".bvh", ".glb", ".fbx", *USD_SUFFIXES)
"""The formats that hold a skeleton, and so take a user's character."""
ANATOMY_SUFFIXES = (".csv", ".mot", ".trc", ".svg", ".pdf")
"""Joint angles, virtual markers and plots, which need a whole body."""
ALL_SUFFIXES = tuple(dict.fromkeys([*SUFFIXES, *RIG_SUFFIXES, *ANATOMY_SUFFIXES]))

PREVIEW_MARK = ("Software", "lightning_fit")
"""The text chunk by which a PNG is known to be our preview, and not somebody's picture."""
EVENTS_HEADER = "time,frame,side,event"

_FOUND_IN_FOLDERS = (".png", ".mp4", ".csv", ".trc", *MESH_SUFFIXES)


def check_outputs(
    paths: Iterable[str | Path], source: str | Path | None = None, *, skeleton: bool = True
) -> list[Path]:
    """The paths without repeats, once each is known to be writable, of a known format, and no part of the `source`."""
    checked: dict[Path, Path] = {}
    for path in map(Path, paths):
        suffix = path.suffix.lower()
        if suffix not in ALL_SUFFIXES:
            raise InputError(f"{path} has no suffix that can be written. Use one of {', '.join(ALL_SUFFIXES)}.")
        if not skeleton and (suffix == ".bvh" or suffix not in SUFFIXES):
            raise InputError(
                f"{path}: {suffix[1:].upper()} needs a skeleton, and these are bare meshes. "
                "Use .glb, .npz, .obj or .ply."
            )
        check_writable(path)
        if source is not None:
            protect(path, [Path(source)])
        if suffix in MESH_SUFFIXES:
            _check_sequence_folder(path)
        if (events := events_path(path)) and events.exists() and not _starts_with(events, EVENTS_HEADER.encode()):
            raise InputError(
                f"The foot contacts of {path} go in {events}, which is something else. Move it or choose another name."
            )
        checked.setdefault(path.resolve(), path)
    return list(checked.values())


def protect(path: Path, inputs: Iterable[Path]) -> None:
    """Refuse an output that would replace one of these files, or what a fit may have read from one of these folders."""
    suffix = path.suffix.lower()
    companion = sequence_folder(path) if suffix in MESH_SUFFIXES else events_path(path)
    targets = [target for target in (path, companion) if target and target.exists()]
    for source in (source for source in inputs if targets and source.exists()):
        if any(target.samefile(source) for target in targets):
            raise InputError(f"{path} would overwrite the input, {source}. Choose another name.")
        inside = path.is_file() and path.resolve().is_relative_to(source.resolve())
        if inside and suffix in _FOUND_IN_FOLDERS and not is_preview(path):
            raise InputError(f"{path} would overwrite a file of the input, {source}. Choose another name.")


def is_preview(path: Path) -> bool:
    """Whether this is a PNG that an export wrote."""
    if path.suffix.lower() != ".png" or not path.is_file():
        return False
    with path.open("rb") as file:
        return b"tEXt" + "\0".join(PREVIEW_MARK).encode() in file.read(128)


def events_path(path: Path) -> Path | None:
    """Where the foot contacts go that belong to a table of angles: `walk_events.csv` for `walk.mot`."""
    return path.with_name(f"{path.stem}_events.csv") if path.suffix.lower() in (".csv", ".mot") else None


def person_path(path: Path, name: str) -> Path:
    """Where one of several people goes, in a format that holds one: `walk_person0.bvh`."""
    return path.with_stem(f"{path.stem}_" + re.sub(r"[^\w-]", "_", name))


def _starts_with(path: Path, start: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(start)) == start


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of a file to write.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written, as {folder} is not a writable folder. Choose another place.")


def sequence_folder(path: Path) -> Path:
    """Where the frames of `walk.obj` go when there are several: `walk_obj/`."""
    return path.with_name(f"{path.stem}_{path.suffix[1:].lower()}")


def frame_name(path: Path, frame: int) -> str:
    return f"{path.stem}_{frame:06d}{path.suffix}"


def _check_sequence_folder(path: Path) -> None:
    """An earlier export is replaced, as any output file is, but never a folder with anything else in it."""
    folder, ours = sequence_folder(path), re.compile(rf"{re.escape(path.stem)}_\d{{6,}}{re.escape(path.suffix)}")
    if folder.exists() and not (
        folder.is_dir() and all(ours.fullmatch(p.name) and p.is_file() for p in folder.iterdir())
    ):
        raise InputError(
            f"The frames of {path} go in {folder}, which holds something else. Move it or choose another name."
        )
