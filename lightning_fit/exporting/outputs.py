"""Which files an export writes, and whether it may. No torch here: a bad `--out` is refused at once."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from lightning_fit.common.errors import InputError
from lightning_fit.formats.meshes import MESH_SUFFIXES

SUFFIXES = (".npz", ".bvh", ".glb", *MESH_SUFFIXES, ".png", ".mp4")


def check_outputs(
    paths: Iterable[str | Path], source: str | Path | None = None, *, skeleton: bool = True
) -> list[Path]:
    """The paths without repeats, once each is known to be writable, of a known format, and not the `source`."""
    checked: dict[Path, Path] = {}
    for path in map(Path, paths):
        suffix = path.suffix.lower()
        if suffix not in SUFFIXES:
            raise InputError(f"{path} has no suffix that can be written. Use one of {', '.join(SUFFIXES)}.")
        if suffix == ".bvh" and not skeleton:
            raise InputError(f"{path}: BVH needs a skeleton, and these are bare meshes. Use .glb, .npz, .obj or .ply.")
        check_writable(path)
        targets = [path, sequence_folder(path)] if suffix in MESH_SUFFIXES else [path]
        if source is not None and Path(source).exists():
            for target in targets:
                if target.exists() and target.samefile(source):
                    raise InputError(f"{path} would overwrite the input, {source}. Choose another name.")
        if suffix in MESH_SUFFIXES:
            _check_sequence_folder(path)
        checked.setdefault(path.resolve(), path)
    return list(checked.values())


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
