"""The one loop that starts jobs and follows them. A `Plan` says what to run, and `Workers` where."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import filelock

from lightning_fit.common.errors import InputError

PROGRAM = (sys.executable, "-m", "lightning_fit")
POLL_SECONDS = 0.25

# Left by an enclosing agent or run, these would put every job into one wandb run.
NOT_INHERITED = ("WANDB_RUN_ID", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH", "WANDB_SERVICE")


@dataclass(frozen=True, eq=False)
class RunningJob:
    """One `lightning-fit` command. It may be started again at any time, so it must continue where it stopped."""

    name: str
    words: Sequence[str]
    """What follows `lightning-fit`."""
    log: Path
    environment: Mapping[str, str] = field(default_factory=dict)
    after: Sequence["RunningJob"] = ()
    """Jobs that must succeed first."""


class Process(Protocol):
    """A job that has been started."""

    @property
    def seconds(self) -> float:
        """How long it has run."""

    def poll(self) -> int | None:
        """The exit status, once there is one."""

    def failure(self) -> str:
        """One line on why it failed."""

    def stop(self) -> None:
        """Ask it to save and exit."""

    def kill(self) -> None:
        """End it now."""


class Workers(Protocol):
    """Somewhere to run `count` jobs at a time."""

    @property
    def count(self) -> int: ...

    def start(self, job: RunningJob, slot: int) -> Process: ...


class Plan(Protocol):
    def next_job(self) -> RunningJob | None:
        """A job to start now, if there is one."""

    def follow(self, job: RunningJob, process: Process, status: int | None) -> None:
        """Called again and again while the job runs, and once with its exit status."""

    def interrupted(self, job: RunningJob, process: Process) -> None:
        """The job was stopped because the scheduler was."""


def run(plan: Plan, workers: Workers) -> None:
    """Keep the workers busy until the plan has nothing left. At Ctrl-C or SIGTERM, jobs save and exit first."""
    running: dict[int, tuple[RunningJob, Process]] = {}
    with _terminate_as_interrupt():
        try:
            while True:
                while len(running) < workers.count and (job := plan.next_job()) is not None:
                    slot = next(slot for slot in range(workers.count) if slot not in running)
                    running[slot] = job, workers.start(job, slot)
                if not running:
                    return
                time.sleep(POLL_SECONDS)
                for slot, (job, process) in list(running.items()):
                    if (status := process.poll()) is not None:
                        del running[slot]
                    plan.follow(job, process, status)
        finally:
            _wind_down(plan, list(running.values()))


def _wind_down(plan: Plan, running: list[tuple[RunningJob, Process]]) -> None:
    """Let jobs save and exit. A second interruption kills them."""
    try:
        for _, process in running:
            process.stop()
        while [process for _, process in running if process.poll() is None]:
            time.sleep(POLL_SECONDS)
    finally:
        for job, process in running:
            process.kill()
            plan.interrupted(job, process)


class JobList:
    """The plan of a fixed list of jobs. A failure costs only the jobs that wait for it."""

    def __init__(
        self,
        jobs: Sequence[RunningJob],
        announce: Callable[[RunningJob], None],
        report: Callable[[RunningJob, str], None],
    ) -> None:
        self.waiting = list(jobs)
        self.errors: dict[RunningJob, str] = {}
        """For each job that has ended, why it failed, or an empty string."""
        self._announce = announce
        self._report = report

    def next_job(self) -> RunningJob | None:
        for job in list(self.waiting):
            if broken := [other.name for other in job.after if self.errors.get(other)]:
                self.waiting.remove(job)
                self._end(job, f"it needs {broken[0]}, which failed")
            elif all(other in self.errors for other in job.after):
                self.waiting.remove(job)
                self._announce(job)
                return job
        return None

    def follow(self, job: RunningJob, process: Process, status: int | None) -> None:
        if status is not None:
            self._end(job, process.failure() if status else "")

    def interrupted(self, job: RunningJob, process: Process) -> None:
        """The jobs keep their own progress."""

    def _end(self, job: RunningJob, error: str) -> None:
        self.errors[job] = error
        self._report(job, error)


def last_words(*logs: Path) -> str:
    """The last line that reports an error, in the first log that has one; or else the first log's last line."""
    tails = []
    for log in filter(Path.exists, logs):
        with log.open("rb") as output:
            output.seek(max(0, log.stat().st_size - 8192))
            tails.append([line.strip() for line in output.read().decode(errors="replace").splitlines() if line.strip()])
    errors = [line for lines in tails for line in reversed(lines) if "error" in line.lower()]
    errors.sort(key=lambda line: line.startswith("srun:"))  # srun only repeats the exit status
    return errors[0] if errors else tails[0][-1] if tails and tails[0] else ""


@contextmanager
def sole_use(lock: Path, what: str) -> Iterator[None]:
    """Create the lock's folder, and keep other schedulers out of it."""
    folder = lock.parent
    folder.mkdir(parents=True, exist_ok=True)
    try:
        held = filelock.FileLock(lock).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{what} is already running in {folder}. For parallel jobs, use --workers.") from None
    with held:
        yield


@contextmanager
def _terminate_as_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, earlier)
