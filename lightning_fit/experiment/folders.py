"""Run folders: what is in one, and choosing one without ever overwriting another run."""

import glob
import itertools
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version, natural_key
from lightning_fit.common.text import read_json, yaml_text
from lightning_fit.experiment.config_files import FORMAT_VERSION, Tree, flatten, read_tree

RUNS = Path("runs")

_MAY_CHANGE_ON_RESUME = re.compile(
    r"trainer\..*|wandb\..*|name|evaluate|checkpoint_every|early_stopping"
    r"|data\.(root|num_workers|prefetch|split|max_samples|val_samples)"
)


@dataclass(frozen=True)
class RunFolder:
    """The files of one training run."""

    path: Path

    @property
    def config(self) -> Path:
        return self.path / "config.yaml"

    @property
    def record(self) -> Path:
        """How the run was made: command, commit, hardware, time and wandb id."""
        return self.path / "run.json"

    @property
    def log(self) -> Path:
        return self.path / "metrics.csv"

    @property
    def checkpoint(self) -> Path:
        """The whole training state, to resume from."""
        return self.path / "last.ckpt"

    @property
    def best(self) -> Path:
        """With ``keep=best``, the weights of the best validation so far."""
        return self.path / "best.ckpt"

    @property
    def weights(self) -> Path:
        """The finished model."""
        return self.path / "model.safetensors"

    @property
    def result(self) -> Path:
        return self.path / "result.json"

    def is_taken(self) -> bool:
        files = (self.config, self.record, self.log, self.checkpoint, self.weights, self.result)
        return any(path.exists() for path in files)

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Keep other processes out, by a lock that ends with this one however it ends.

        A run that fails with nothing to show is given up, so that the corrected command can use the folder.
        """
        lock = FileLock(self.path / ".lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path} is in use by a run that is still going. Wait for it, stop it, or choose another out=DIR."
            ) from None
        try:
            yield
        except Exception:
            if not any(path.exists() for path in (self.log, self.checkpoint, self.weights)):
                self.config.unlink(missing_ok=True)
                self.record.unlink(missing_ok=True)
            raise
        finally:
            with suppress(OSError):
                Path(lock.lock_file).unlink()
            lock.release()
            with suppress(OSError):
                self.path.rmdir()

    def write_config(self, tree: Tree) -> None:
        text = yaml_text({"format_version": FORMAT_VERSION, **tree})
        with atomic_path(self.config) as temporary:
            temporary.write_text(text, encoding="utf-8")

    def read_record(self) -> dict[str, Any]:
        if not self.record.exists():
            return {}
        record = read_json(self.record)
        if not isinstance(record, dict):
            raise InputError(f"{self.record} is damaged. Restore or delete it.")
        check_version(record.get("format_version"), FORMAT_VERSION, self.record)
        return record

    def update_record(self, **facts: Any) -> None:
        record = {"format_version": FORMAT_VERSION, **self.read_record(), **facts}
        with atomic_path(self.record) as temporary:
            temporary.write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")

    def differences(self, tree: Tree, body: str | None = None) -> list[str]:
        """The keys in which ``tree`` describes another experiment than this run's. ``body`` is its body's identity."""
        old, new = flatten(read_tree(self.config)), flatten(tree)
        if body is not None and (recorded := self.read_record().get("body")):
            old["body"], new["body"] = recorded, body
        changed = [key for key in old if key in new and old[key] != new[key]]
        return [key for key in changed if not _MAY_CHANGE_ON_RESUME.fullmatch(key)]


def find_run(out: str | None, name: str, tree: Tree, body: str | None = None) -> RunFolder | None:
    """The run that ``resume=true`` continues: the one in ``out``, or the latest of this experiment."""
    if out is not None:
        run = RunFolder(Path(out).expanduser())
        if not run.config.exists():
            if run.is_taken():
                raise InputError(
                    f"{run.config} is missing, so the run beside it cannot be resumed. "
                    "Restore that file, or choose another out=DIR."
                )
            return None
        if changed := run.differences(tree, body):
            raise InputError(
                f"{run.path} holds a run with other values for {', '.join(changed)}. "
                "Repeat its command to resume it, or choose another folder with out=DIR."
            )
        return run
    numbered = re.compile(rf"{re.escape(name)}(-\d+)?")
    paths = [path for path in RUNS.glob(f"{glob.escape(name)}*") if numbered.fullmatch(path.name)]
    runs = [RunFolder(path) for path in sorted(paths, key=lambda path: natural_key(path.name), reverse=True)]
    return next((run for run in runs if run.config.exists() and not run.differences(tree, body)), None)


def new_run(out: str | None, name: str) -> RunFolder:
    """Create ``out``, or the first of ``runs/NAME``, ``runs/NAME-2``... that no other process has."""
    if out is not None:
        run = RunFolder(Path(out).expanduser())
        if run.is_taken():
            raise InputError(
                f"{run.path} already holds a run. Add resume=true to continue it, or choose another out=DIR."
            )
        run.path.mkdir(parents=True, exist_ok=True)
        return run
    RUNS.mkdir(exist_ok=True)
    for number in itertools.count(1):
        path = RUNS / (name if number == 1 else f"{name}-{number}")
        try:
            path.mkdir()
            break
        except FileExistsError:
            continue
    return RunFolder(path)


def file_name(label: str) -> str:
    """A label reduced to what is safe in a file name."""
    return re.sub(r"[^\w.=-]+", "-", label).strip(".-")[:80] or "model"
