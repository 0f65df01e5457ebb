"""Workers on a SLURM cluster. submitit sends each job, and `squeue` is asked how they do.

submitit would ask `sacct`, which needs an accounting database and lags behind a requeue.
"""

import json
import os
import re
import shutil
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from lightning_fit.common.errors import InputError, InputWarning, require
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.text import read_json
from lightning_fit.experiment.config_files import flatten, parse_overrides
from lightning_fit.experiment.jobs import scheduler
from lightning_fit.experiment.jobs.resources import read_resources
from lightning_fit.experiment.jobs.scheduler import NOT_INHERITED, RunningJob, last_words
from lightning_fit.experiment.jobs.slurm_task import SlurmTask, ask_slurm, status_file
from lightning_fit.experiment.report.tables import plain_console, printable

FORMAT_VERSION = 1

_QUERY_SECONDS = 1.0, 30.0
"""The least and the most time between two calls of `squeue`. It grows while nothing changes."""
_FILE_LAG_SECONDS = 60.0
"""How long a network file system may take to show what a node wrote."""
_FORGOTTEN = "no longer listed"
_NOT_ITS_FAULT = ("BOOT_FAIL", "NODE_FAIL", "PREEMPTED")
_ENDED = (*_NOT_ITS_FAULT, "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "OUT_OF_MEMORY", "TIMEOUT", _FORGOTTEN)
_OF_A_JOB = re.compile(r"SLURM_(?!CONF)\w+|(SLURMD|SUBMITIT)_\w+|MASTER_(ADDR|PORT)")


class SlurmWorkers:
    """Keeps up to `count` jobs in the queue, each with the resources that a file describes."""

    def __init__(self, file: str | Path, count: int) -> None:
        self.resources = read_resources(file)
        self.count = count
        self._submitit = require("submitit", "slurm")
        if missing := [name for name in ("sbatch", "srun", "squeue", "scancel") if shutil.which(name) is None]:
            raise InputError(f"--slurm needs {missing[0]}, which is not on PATH. Run this on the cluster's login node.")
        self._states: dict[str, str] = {}
        self._asked = self._changed = time.monotonic()

    def check(self, overrides: list[str]) -> None:
        """Refuse, before anything waits in the queue, a number of devices that the tasks do not match."""
        given = flatten(parse_overrides(overrides))
        for key, count in self.resources.placement.items():
            if str(given.get(f"trainer.{key}", count)) != str(count):
                raise InputError(
                    f"trainer.{key} is {given[f'trainer.{key}']}, but {self.resources.path} makes it {count}. "
                    "Leave it out, and set nodes and ntasks_per_node in that file."
                )

    def start(self, job: RunningJob, slot: int) -> "SlurmProcess":
        """Submit the job, or follow the one that an earlier scheduler left in the queue."""
        record = _folder(job) / "job.json"
        if record.exists():
            stored = read_json(record)
            if not isinstance(stored, dict) or not str(stored.get("id")).isdecimal():
                raise InputError(f"{record} is damaged. Check with squeue that its job has ended, and delete it.")
            check_version(stored.get("format_version"), FORMAT_VERSION, record)
            job_id = str(stored["id"])
            if (states := _queue()) is None:
                raise InputError(f"squeue fails, so job {job_id} of {job.name} may still be running. Try again later.")
            if states.get(job_id, _FORGOTTEN) not in _ENDED:
                if stored.get("words") != _essential(job):
                    raise InputError(f"SLURM job {job_id} still uses {job.log}. Wait for it, or run: scancel {job_id}")
                self._states[job_id] = states[job_id]
                plain_console().print(printable(f"{job.name}: following SLURM job {job_id}; output in {job.log}"))
                return SlurmProcess(self, job, job_id)
        return SlurmProcess(self, job, self.submit(job))

    def submit(self, job: RunningJob) -> str:
        """Put the job in the queue, and return its id, or an empty string if it must be tried again later."""
        resources, folder = self.resources, _folder(job).absolute()
        if re.search(r"[%\\\x00-\x1f]", str(folder)):
            raise InputError(f"SLURM cannot write to {folder}: it reads % and \\ as patterns. Choose another folder.")
        options = {"job_name": re.sub(r"[^\w.=-]+", "-", job.name)[:80], **resources.options}
        words = list(job.words)
        if words[0] in ("train", "eval"):
            words += [f"trainer.{key}={count}" for key, count in resources.placement.items()]
        else:
            options |= {"nodes": 1, "ntasks_per_node": 1}
        environment = {**resources.environment, **job.environment}
        command = [*scheduler.PROGRAM, *words]
        task = SlurmTask(
            command, environment, job.log.absolute(), folder, resources.signal_delay_s, resources.max_requeues
        )
        executor = self._submitit.SlurmExecutor(folder)
        executor.update_parameters(
            **options,
            stderr_to_stdout=True,
            srun_args=["--kill-on-bad-exit=1", *(f"--cpus-per-task={n}" for n in [options.get("cpus_per_task")] if n)],
            additional_parameters={**resources.sbatch, "signal": f"USR1@{resources.signal_delay_s}", "requeue": True},
        )
        try:
            with _own_environment():
                job_id: str = executor.submit(task).job_id
        except RuntimeError as error:
            if not any(folder.glob("*_submission.sh")):
                shutil.rmtree(folder, ignore_errors=True)
            cause = " ".join(str(error).replace("sbatch: error: ", "").split())
            if not self._states:
                raise InputError(f"SLURM refused the job: {cause}. Check {resources.path}.") from None
            # It took these resources before, so the queue is full or the controller is down.
            warnings.warn(f"SLURM takes no more jobs for now, and is asked again: {cause}", InputWarning, stacklevel=2)
            return ""
        with atomic_path(folder / "job.json") as temporary:
            record = {"format_version": FORMAT_VERSION, "id": job_id, "words": _essential(job)}
            temporary.write_text(json.dumps(record) + "\n", encoding="utf-8")
        self._states[job_id] = "PENDING"
        self.expect_change()
        plain_console().print(printable(f"{job.name}: SLURM job {job_id}; output in {job.log}"))
        return job_id

    def state(self, job_id: str) -> str:
        """The job's state at the last look. One look serves all jobs."""
        least, most = _QUERY_SECONDS
        if time.monotonic() - self._asked > min(most, max(least, (self._asked - self._changed) / 10)):
            listed = _queue()
            self._asked = time.monotonic()
            if listed is not None:
                states = {each: listed.get(each, _FORGOTTEN) for each in self._states}
                if states != self._states:
                    self._states = states
                    self.expect_change()
        return self._states[job_id]

    def expect_change(self) -> None:
        self._changed = time.monotonic()


class SlurmProcess:
    def __init__(self, workers: SlurmWorkers, job: RunningJob, job_id: str) -> None:
        self.seconds = 0.0
        """Time in the queue does not count."""
        self._workers = workers
        self._job = job
        self._id = job_id
        self._state = "PENDING"
        self._polled = self._alive = time.monotonic()
        self._cancelled = False
        self._resubmissions = 0

    def poll(self) -> int | None:
        now = time.monotonic()
        if not self._id:
            if not self._cancelled and now - self._polled > _QUERY_SECONDS[1]:
                self._id, self._polled = self._workers.submit(self._job), now
            return 1 if self._cancelled else None
        state = self._workers.state(self._id)
        self.seconds += (now - self._polled) * (state == "RUNNING")
        if state == "PENDING" != self._state:
            plain_console().print(printable(f"{self._job.name}: SLURM job {self._id} was requeued"))
        self._polled, self._state = now, state
        if state not in _ENDED:
            self._alive = now
            return None
        if (status := self._status()) is not None:
            return status or int(state not in ("COMPLETED", _FORGOTTEN))
        if self._cancelled:
            return 1
        if state in _NOT_ITS_FAULT and self._resubmissions < self._workers.resources.max_requeues:
            self._resubmissions += 1
            self._id, self._state = self._workers.submit(self._job), "PENDING"
            return None
        return None if state == "COMPLETED" and now - self._alive < _FILE_LAG_SECONDS else 1

    def failure(self) -> str:
        tasks = sorted(_folder(self._job).glob(f"{self._id}_*_log.out"))
        if self._state not in ("FAILED", _FORGOTTEN):
            return f"SLURM job {self._id} ended as {self._state}"
        if not tasks:
            return f"SLURM job {self._id} wrote nothing. Use a folder that the compute nodes share"
        return last_words(self._job.log, *tasks[1:], tasks[0]) or f"SLURM job {self._id} failed"

    def stop(self) -> None:
        """SLURM sends SIGTERM, and kills what is left after the cluster's KillWait."""
        if not self._cancelled and self._state not in _ENDED:
            self._cancelled = True
            if self._id:
                ask_slurm("scancel", self._id)
            self._workers.expect_change()

    kill = stop

    def _status(self) -> int | None:
        with suppress(OSError, ValueError):
            return int(status_file(_folder(self._job), self._id).read_text(encoding="utf-8"))
        return None


def _folder(job: RunningJob) -> Path:
    """Where submitit keeps the job's script and its tasks' logs."""
    return job.log.with_suffix(".slurm")


def _essential(job: RunningJob) -> list[str]:
    return [word for word in job.words if not word.startswith(("out=", "resume="))]


def _queue() -> dict[str, str] | None:
    """The state of each of the user's jobs, by id."""
    listing = ask_slurm("squeue", "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "--format=%i %T")
    if listing is None:
        return None
    return {words[0]: words[1] for words in map(str.split, listing.splitlines()) if len(words) == 2}


@contextmanager
def _own_environment() -> Iterator[None]:
    """A job inherits the environment, in which the variables of an enclosing job would override its resources."""
    inside = "SLURM_JOB_ID" in os.environ
    names = [name for name in os.environ if name in NOT_INHERITED or (inside and _OF_A_JOB.fullmatch(name))]
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
