"""Chooses where a list of jobs runs, and runs it."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.experiment.config_files import Tree
from lightning_fit.experiment.jobs import scheduler
from lightning_fit.experiment.jobs.local import InProcess, LocalWorkers
from lightning_fit.experiment.jobs.scheduler import JobList, RunningJob, Workers
from lightning_fit.experiment.jobs.slurm import SlurmWorkers
from lightning_fit.experiment.report.tables import plain_console, printable

_ALL_AT_ONCE = 256


def choose_workers(slurm: str | Path | None, count: int | None, overrides: Sequence[str], alone: bool) -> Workers:
    """Workers for a fixed list of jobs.

    Args:
        slurm: A resources file, or None for this machine.
        count: Jobs at a time. By default one on this machine, and all of them on SLURM.
        overrides: What every job is given.
        alone: Whether the jobs can run in this process, where they do if there is one worker.
    """
    if count is not None and count < 1:
        raise InputError("There must be at least one worker.")
    if slurm is not None:
        cluster = SlurmWorkers(slurm, count or _ALL_AT_ONCE)
        cluster.check(list(overrides))
        return cluster
    return InProcess(_execute) if alone and count in (None, 1) else LocalWorkers(count or 1)


def launches_processes(trainer: Tree) -> bool:
    """Whether Lightning may start this command again for other devices, which only a job of its own can allow."""
    return (trainer.get("devices", 1), trainer.get("num_nodes", 1)) != (1, 1)


def refuse_launchers(what: str) -> None:
    """Under torchrun or srun every process would schedule all the jobs."""
    in_step = "SLURM_STEP_ID" in os.environ and os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"
    if in_step or os.environ.get("LOCAL_WORLD_SIZE", "1") != "1":
        raise InputError(f"{what} starts its own processes. Run it once, without torchrun or srun.")


def run_jobs(jobs: Sequence[RunningJob], workers: Workers) -> dict[RunningJob, str]:
    """Run the jobs, warn of each that fails, and return those with the reasons."""
    console = plain_console()

    def announce(job: RunningJob) -> None:
        where = f"; output in {job.log}" if isinstance(workers, LocalWorkers) else ""
        if len(jobs) > 1:
            console.print(printable(f"[{jobs.index(job) + 1}/{len(jobs)}] {job.words[0]} {job.name}{where}"))

    def report(job: RunningJob, error: str) -> None:
        if error:
            see = f" (see {job.log})" if job.log.exists() else ""
            warnings.warn(f"{job.name} failed: {error.removeprefix('error: ')}{see}", InputWarning, stacklevel=2)

    plan = JobList(jobs, announce, report)
    scheduler.run(plan, workers)
    return {job: error for job, error in plan.errors.items() if error}


def _execute(words: Sequence[str]) -> None:
    command, subject, *overrides = words
    if command == "train":
        from lightning_fit.experiment.training import train

        train(subject, overrides)
    elif command == "eval":
        from lightning_fit.experiment.evaluation import evaluate

        evaluate(subject, overrides)
    else:
        from lightning_fit.experiment.leaderboard.scorers import score

        score(subject, overrides)
