"""Workers on this machine: a process for each job, or one job after another in this process."""

import contextlib
import os
import signal
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.jobs import scheduler
from lightning_fit.experiment.jobs.scheduler import NOT_INHERITED, RunningJob, last_words

GRACE_SECONDS = 60.0
"""How long a job has to save and exit before it is killed."""


@dataclass(frozen=True)
class LocalWorkers:
    count: int = 1

    def start(self, job: RunningJob, slot: int) -> "LocalProcess":
        environment = {name: value for name, value in os.environ.items() if name not in NOT_INHERITED}
        environment |= {**job.environment, **share_of_machine(slot, self.count)}
        return LocalProcess([*scheduler.PROGRAM, *job.words], environment, job.log)


class LocalProcess:
    def __init__(self, command: Sequence[str], environment: Mapping[str, str], log: Path) -> None:
        self.log = log
        log.parent.mkdir(parents=True, exist_ok=True)
        with log.open("ab") as output:
            _wait_for_last_writer(output)
            # A process group of its own keeps Ctrl-C from reaching the job before it is asked to save.
            self._process = subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=0
            )
        self._started = time.monotonic()
        self._asked_to_stop: float | None = None

    @property
    def seconds(self) -> float:
        return time.monotonic() - self._started

    def poll(self) -> int | None:
        if self._asked_to_stop is not None and time.monotonic() - self._asked_to_stop > GRACE_SECONDS:
            self.kill()
        return self._process.poll()

    def failure(self) -> str:
        status = self._process.returncode
        return f"killed by signal {-status}" if status < 0 else last_words(self.log) or f"exit status {status}"

    def stop(self) -> None:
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


@dataclass(frozen=True)
class InProcess:
    """Calls `execute` with each job's words, which saves importing torch again and shows the job's progress."""

    execute: Callable[[Sequence[str]], object]
    count: int = 1

    def start(self, job: RunningJob, slot: int) -> "_Ended":
        started, error = time.monotonic(), ""
        try:
            self.execute(job.words)
        except InputError as refusal:
            error = str(refusal)
        return _Ended(time.monotonic() - started, error)


@dataclass(frozen=True)
class _Ended:
    seconds: float
    error: str

    def poll(self) -> int:
        return 2 if self.error else 0

    def failure(self) -> str:
        return self.error

    def stop(self) -> None:
        """There is nothing left to stop."""

    kill = stop


def _wait_for_last_writer(log: IO[bytes]) -> None:
    """A job inherits the lock on its log, so one that outlived a killed scheduler is never started a second time."""
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            warnings.warn(f"Waiting for the process that is still writing {log.name}.", InputWarning, stacklevel=2)
            fcntl.flock(log, fcntl.LOCK_EX)


def share_of_machine(slot: int, workers: int) -> dict[str, str]:
    """Environment variables that give each worker its share of the cores and of the GPUs."""
    if workers == 1:
        return {}
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = {"OMP_NUM_THREADS": os.environ.get("OMP_NUM_THREADS", str(max(1, cores // workers)))}
    if devices := _visible_gpus():
        each = max(1, len(devices) // workers)
        first = slot * each % len(devices)
        share["CUDA_VISIBLE_DEVICES"] = ",".join(devices[first : first + each])
    return share


def _visible_gpus() -> list[str]:
    if (listed := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [device for device in listed.split(",") if device]
    import torch

    return [str(index) for index in range(torch.cuda.device_count())]
