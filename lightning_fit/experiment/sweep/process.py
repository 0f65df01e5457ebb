"""One trial's process, watched from outside as `wandb agent` watches it: by its logged metrics and its exit status."""

import contextlib
import csv
import math
import os
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import IO

from lightning_fit.common.errors import InputWarning

GRACE_SECONDS = 60.0
"""How long a trial has to save and exit before it is killed."""


class TrialProcess:
    def __init__(self, command: Sequence[str], environment: Mapping[str, str], folder: Path) -> None:
        self.folder = folder
        self.log = folder.with_name(f"{folder.name}.log")
        with self.log.open("ab") as output:
            _wait_for_last_writer(output)
            # A process group of its own keeps Ctrl-C from reaching the trial before it is asked to save.
            self._process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=0
            )
        self._started = time.monotonic()
        self._asked_to_stop: float | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def stop(self) -> None:
        """Ask it to save and exit."""
        if self._asked_to_stop is None:
            self._asked_to_stop = time.monotonic()
            self._process.terminate()

    def kill(self) -> None:
        """End it now, with its DDP ranks and data loaders."""
        if self._process.poll() is None:
            if sys.platform == "win32":
                self._process.kill()
            else:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.wait()

    def poll(self) -> int | None:
        """The exit status, once there is one."""
        if self._asked_to_stop is not None and time.monotonic() - self._asked_to_stop > GRACE_SECONDS:
            self.kill()
        return self._process.poll()

    def logged(self) -> dict[str, list[float]]:
        return read_metrics(self.folder / "metrics.csv")

    def last_words(self) -> str:
        """The last line of its output that reports an error, or else the very last."""
        with self.log.open("rb") as output:
            output.seek(max(0, self.log.stat().st_size - 8192))
            lines = [line.strip() for line in output.read().decode(errors="replace").splitlines() if line.strip()]
        return next((line for line in reversed(lines) if "error" in line.lower()), lines[-1] if lines else "")


def read_metrics(path: Path) -> dict[str, list[float]]:
    """The columns of a CSV log that may still be growing. A step logged again after a resume counts once."""
    try:
        whole_lines = path.read_text(encoding="utf-8", errors="replace").split("\n")[:-1]
    except FileNotFoundError:
        return {}
    columns: dict[str, dict[object, float]] = {}
    for line, row in enumerate(csv.DictReader(whole_lines)):
        for name, text in row.items():
            if name and text:
                try:
                    value = float(text)
                except ValueError:
                    value = math.nan
                columns.setdefault(name, {})[row.get("step", line)] = value
    return {name: list(values.values()) for name, values in columns.items()}


def _wait_for_last_writer(log: IO[bytes]) -> None:
    """A trial inherits the lock on its log, so one that outlived a killed sweep is never started a second time."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            warnings.warn(f"Waiting for the process that is still writing {log.name}.", InputWarning, stacklevel=2)
            fcntl.flock(log, fcntl.LOCK_EX)


def share_of_machine(slot: int, workers: int) -> dict[str, str]:
    """Environment variables that give each worker its share of the cores and of the listed GPUs."""
    if workers == 1:
        return {}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(1, cores // workers)))}
    if listed := os.environ.get("CUDA_VISIBLE_DEVICES"):
        devices = listed.split(",")
        each = max(1, len(devices) // workers)
        first = slot * each % len(devices)
        share["CUDA_VISIBLE_DEVICES"] = ",".join(devices[first : first + each])
    return share
