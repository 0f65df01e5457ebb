"""Arrays on disk that only grow, by numbered jobs. A kill loses the last few seconds, and readers never wait."""

import json
import math
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.text import read_json

FORMAT_VERSION = 1

Rows = Mapping[str, np.ndarray]
"""What one job adds to each array. Every job adds as many rows as the first."""

_SAVE_SECONDS = 2.0


def ensure_rows(folder: Path, jobs: int, work: Callable[[range], Iterable[Rows]]) -> None:
    """Have `work` do whichever of the first `jobs` jobs the folder lacks. Of several processes, one works."""
    if _index(folder)["jobs"] >= jobs:
        return
    folder.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{folder}.lock"), ExitStack() as stack:
        index, saved = _index(folder), time.monotonic()
        if index["jobs"]:
            map_rows(folder, index["jobs"])  # refuses files that were cut short
        files: dict[str, Any] = {}
        stack.callback(_save, folder, index)
        for rows in work(range(index["jobs"], jobs)):
            for name, values in rows.items():
                if name not in files:
                    index["arrays"][name] = {"dtype": values.dtype.str, "shape": values.shape}
                    files[name] = stack.enter_context((folder / f"{name}.bin").open("ab"))
                    files[name].truncate(index["jobs"] * values.nbytes)
                files[name].write(values.tobytes())
                files[name].flush()
            index["jobs"] += 1
            if time.monotonic() - saved > _SAVE_SECONDS:
                _save(folder, index)
                saved = time.monotonic()


def map_rows(folder: Path, jobs: int) -> dict[str, np.ndarray]:
    """The rows of the first `jobs` jobs, memory-mapped and read-only."""
    arrays = {}
    try:
        for name, entry in _index(folder)["arrays"].items():
            rows, *row = entry["shape"]
            shape, dtype = (jobs * rows, *row), np.dtype(entry["dtype"])
            if dtype.kind not in "fiu":
                raise ValueError(f"{name} does not hold numbers")
            mapped = np.memmap(folder / f"{name}.bin", dtype, "r", shape=shape) if math.prod(shape) else None
            arrays[name] = np.zeros(shape, dtype) if mapped is None else np.asarray(mapped)
    except (KeyError, TypeError, ValueError, OSError) as error:
        raise _damaged(folder, error) from None
    return arrays


def _index(folder: Path) -> dict[str, Any]:
    path = folder / "index.json"
    if not path.exists():
        return {"format_version": FORMAT_VERSION, "jobs": 0, "arrays": {}}
    try:
        index = read_json(path)
        check_version(index["format_version"], FORMAT_VERSION, path)
        return {"format_version": FORMAT_VERSION, "jobs": int(index["jobs"]), "arrays": dict(index["arrays"])}
    except (InputError, KeyError, TypeError, ValueError) as error:
        raise _damaged(folder, error) from None


def _save(folder: Path, index: dict[str, Any]) -> None:
    with atomic_path(folder / "index.json") as staged:
        staged.write_text(json.dumps(index))


def _damaged(folder: Path, error: Exception) -> InputError:
    return InputError(f"The cache {folder} is damaged ({error}). Delete it, and it is built again.")
