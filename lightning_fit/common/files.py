"""Writing without losing anything, ordering file names, and checking stored versions."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lightning_fit.common.errors import FULL_DISK, InputError


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path at which to create a file or folder, and move it to `path` once it is whole.

    An error, a kill or a full disk leaves what was at `path` untouched. A folder that holds anything is never replaced.
    """
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = Path(tempfile.mkdtemp(prefix=".partial-", dir=path.parent))
    try:
        staged = scratch / path.name
        yield staged
        if staged.is_file():
            with staged.open("rb+") as file:
                os.fsync(file.fileno())
        staged.replace(path)
    except OSError as error:
        if error.errno in FULL_DISK and not _is_outside(error.filename, scratch):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_outside(name: object, folder: Path) -> bool:
    return isinstance(name, str | Path) and not Path(name).absolute().is_relative_to(folder.absolute())


def natural_key(name: str | Path) -> list[str | int]:
    """A sort key that puts `frame2` before `frame10`."""
    pieces = re.split(r"([0-9]+)", str(name).casefold())
    return [int(piece) if position % 2 else piece for position, piece in enumerate(pieces)]


def check_version(found: object, supported: int, path: str | Path) -> int:
    """The `format_version` of a stored file, unless this release cannot read it."""
    if not re.fullmatch(r"[1-9][0-9]{0,8}", str(found)):
        raise InputError(f"{path} has no valid format_version (found {found!r}): it is damaged, or not our file.")
    version = int(str(found))
    if version > supported:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {supported}. Upgrade lightning_fit."
        )
    return version
