"""A sweep's plan: it chooses trials, follows their logged metrics, stops the weak ones and records how each ended."""

import csv
import math
from collections.abc import Callable
from pathlib import Path

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.folders import RunFolder
from lightning_fit.experiment.jobs.scheduler import Process, RunningJob
from lightning_fit.experiment.sweep.file import SweepFile
from lightning_fit.experiment.sweep.search import next_trial
from lightning_fit.experiment.sweep.state import SweepState, Trial
from lightning_fit.experiment.tracking import TRIAL_VARIABLE


class Trials:
    """Goes on until the sweep has `total` trials. `notify` is called when a trial starts and when it ends."""

    def __init__(
        self, sweep: SweepFile, state: SweepState, folder: Path, total: int, notify: Callable[[Trial], None]
    ) -> None:
        self.sweep = sweep
        self.state = state
        self.folder = folder
        self.total = total
        self.notify = notify
        self._unfinished = [trial for trial in state.trials if trial.status == "running"]
        self._trials: dict[RunningJob, Trial] = {}
        self._logs: dict[RunningJob, _GrowingLog] = {}

    def next_job(self) -> RunningJob | None:
        if self._unfinished:
            trial = self._unfinished.pop(0)
        elif len(self.state.trials) < self.total and not self._target_reached():
            self.state.trials.append(trial := next_trial(self.sweep, self.state))
        else:
            return None
        self.state.save(self.folder)
        name, run = f"{self.sweep.name}-{trial.number:03d}", RunFolder(self.folder / trial.name)
        overrides = [f"name={name}", *self.sweep.overrides(trial.values), *self.state.overrides]
        environment = {
            TRIAL_VARIABLE: "1",
            "WANDB_RUN_GROUP": self.folder.resolve().name,
            "WANDB_PROJECT": self.sweep.project,
            "WANDB_ENTITY": self.sweep.entity,
        }
        job = RunningJob(
            name,
            ["train", self.sweep.experiment, *overrides, f"out={run.path}", "resume=true"],
            self.folder / f"{trial.name}.log",
            {key: value for key, value in environment.items() if value},
        )
        self._trials[job], self._logs[job] = trial, _GrowingLog(run.log)
        self.notify(trial)
        return job

    def follow(self, job: RunningJob, process: Process, status: int | None) -> None:
        trial, logged = self._trials[job], self._logs[job].read(afresh=status is not None)
        values = logged.get(self.sweep.objective.name, [])
        finite = [value for value in values if math.isfinite(value)]
        # A resumed run first cuts its log back to its checkpoint.
        if trial.status == "running" and (len(finite) >= len(trial.history) or status == 0):
            trial.history = finite
            if status is None and self._is_weak(trial):
                trial.status = "stopped"
                process.stop()
        if status is None:
            return

        del self._logs[job]
        trial.seconds += process.seconds
        if trial.status == "running":
            if status:
                trial.error = process.failure()
            elif (kept := self._kept_value(RunFolder(self.folder / trial.name))) is not None:
                trial.kept = kept
            elif not values or not math.isfinite(values[-1]):
                trial.error = f"it ended without a finite {self.sweep.objective.name}"
            trial.status = "failed" if trial.error else "finished"
        self.state.save(self.folder)
        self.notify(trial)
        if status == 0 and not values and not any(other.history for other in self.state.trials):
            raise InputError(
                f"{self.sweep.path}: a whole trial ran without logging the metric '{self.sweep.objective.name}'. "
                f"Check that it validates, or use one of: {', '.join(logged) or 'none were logged'}."
            )

    def interrupted(self, job: RunningJob, process: Process) -> None:
        self._trials[job].seconds += process.seconds
        self.state.save(self.folder)

    def _kept_value(self, run: RunFolder) -> float | None:
        record = run.read_record()
        if (kept := record.get("kept_step")) in (None, record.get("steps")):
            return None
        by_step = _by_step(run.log).get(self.sweep.objective.name, {})
        value = by_step.get(str(kept - 1), math.nan)  # the log counts steps from zero
        return value if math.isfinite(value) else None

    def _target_reached(self) -> bool:
        objective = self.sweep.objective
        best = self.state.best(objective)
        if best is None or objective.target is None:
            return False
        return objective.loss(best.score) <= objective.loss(objective.target)

    def _is_weak(self, trial: Trial) -> bool:
        if self.sweep.hyperband is None:
            return False
        losses = [[self.sweep.objective.loss(value) for value in other.history] for other in self.state.trials]
        return self.sweep.hyperband.should_stop(losses[trial.number], losses)


class _GrowingLog:
    """Parses a run's log only when it has changed, which spares a login node and its shared file system."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._stamp: tuple[int, int] | None = None
        self._columns: dict[str, list[float]] = {}

    def read(self, afresh: bool) -> dict[str, list[float]]:
        try:
            stat = self.path.stat()
        except OSError:
            return self._columns
        if afresh or (stat.st_size, stat.st_mtime_ns) != self._stamp:
            self._stamp, self._columns = (stat.st_size, stat.st_mtime_ns), read_metrics(self.path)
        return self._columns


def read_metrics(path: Path) -> dict[str, list[float]]:
    """The columns of a CSV log that may still be growing. A step logged again after a resume counts once."""
    return {name: list(values.values()) for name, values in _by_step(path).items()}


def _by_step(path: Path) -> dict[str, dict[object, float]]:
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
    return columns
