"""Starts trials, follows them, stops the weak ones and records how each ended."""

import math
import os
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from lightning_fit.common.errors import InputError
from lightning_fit.experiment.sweep.file import SweepFile
from lightning_fit.experiment.sweep.process import TrialProcess, share_of_machine
from lightning_fit.experiment.sweep.search import next_trial
from lightning_fit.experiment.sweep.state import SweepState, Trial

TRAIN = (sys.executable, "-m", "lightning_fit", "train")
POLL_SECONDS = 0.25

# Left by an enclosing agent or run, these would put every trial into one wandb run.
_NOT_INHERITED = ("WANDB_RUN_ID", "WANDB_SWEEP_ID", "WANDB_SWEEP_PARAM_PATH", "WANDB_SERVICE")


@dataclass
class Scheduler:
    sweep: SweepFile
    state: SweepState
    folder: Path
    workers: int = 1
    notify: Callable[[Trial], None] = lambda trial: None
    """Called when a trial starts and when it ends."""
    train: Sequence[str] = TRAIN
    _running: dict[int, tuple[Trial, TrialProcess]] = field(default_factory=dict, init=False)

    def run(self, total: int) -> None:
        """Go on until the sweep has `total` trials. If interrupted, trials save themselves and can be resumed."""
        unfinished = [trial for trial in self.state.trials if trial.status == "running"]
        try:
            while True:
                for slot in sorted(set(range(self.workers)) - self._running.keys()):
                    if unfinished:
                        self._start(unfinished.pop(0), slot)
                    elif len(self.state.trials) < total and not self._target_reached():
                        self.state.trials.append(next_trial(self.sweep, self.state))
                        self._start(self.state.trials[-1], slot)
                if not self._running:
                    return
                time.sleep(POLL_SECONDS)
                for slot in list(self._running):
                    self._follow(slot)
        finally:
            self._wind_down()

    def _target_reached(self) -> bool:
        objective = self.sweep.objective
        best = self.state.best(objective)
        if best is None or objective.target is None:
            return False
        return objective.loss(best.history[-1]) <= objective.loss(objective.target)

    def _start(self, trial: Trial, slot: int) -> None:
        self.state.save(self.folder)
        folder = self.folder / trial.name
        overrides = [f"name={self.sweep.name}-{trial.number:03d}", *self.sweep.overrides(trial.values)]
        overrides += [*self.state.overrides, f"out={folder}", *["resume=true"] * folder.exists()]
        wandb = {
            "WANDB_RUN_GROUP": self.folder.resolve().name,
            "WANDB_PROJECT": self.sweep.project,
            "WANDB_ENTITY": self.sweep.entity,
        }
        environment = {name: value for name, value in os.environ.items() if name not in _NOT_INHERITED}
        environment |= {name: value for name, value in wandb.items() if value} | share_of_machine(slot, self.workers)
        self._running[slot] = trial, TrialProcess([*self.train, self.sweep.experiment, *overrides], environment, folder)
        self.notify(trial)

    def _follow(self, slot: int) -> None:
        trial, process = self._running[slot]
        exit_status = process.poll()
        logged = process.logged()
        values = logged.get(self.sweep.objective.name, [])
        finite = [value for value in values if math.isfinite(value)]
        if trial.status == "running" and len(finite) >= len(trial.history):  # The log is briefly short when rewritten.
            trial.history = finite
            if exit_status is None and self._is_weak(trial):
                trial.status = "stopped"
                process.stop()
        if exit_status is None:
            return

        del self._running[slot]
        trial.seconds += process.seconds
        if trial.status == "running":
            trial.error = self._failure(exit_status, values, process)
            trial.status = "failed" if trial.error else "finished"
        self.state.save(self.folder)
        self.notify(trial)
        if exit_status == 0 and not values and not any(other.history for other in self.state.trials):
            raise InputError(
                f"{self.sweep.path}: a whole trial ran without logging the metric '{self.sweep.objective.name}'. "
                f"Check that it validates, or use one of: {', '.join(logged) or 'none were logged'}."
            )

    def _is_weak(self, trial: Trial) -> bool:
        if self.sweep.hyperband is None:
            return False
        losses = [[self.sweep.objective.loss(value) for value in other.history] for other in self.state.trials]
        return self.sweep.hyperband.should_stop(losses[trial.number], losses)

    def _failure(self, exit_status: int, values: list[float], process: TrialProcess) -> str:
        if exit_status < 0:
            return f"killed by signal {-exit_status}"
        if exit_status > 0:
            return process.last_words() or f"exit status {exit_status}"
        if not values or not math.isfinite(values[-1]):
            return f"it ended without a finite {self.sweep.objective.name}"
        return ""

    def _wind_down(self) -> None:
        """Let trials save and exit. A second interruption kills them."""
        processes = [process for _, process in self._running.values()]
        try:
            for process in processes:
                process.stop()
            while [process for process in processes if process.poll() is None]:
                time.sleep(POLL_SECONDS)
        finally:
            for trial, process in self._running.values():
                process.kill()
                trial.seconds += process.seconds
            self._running.clear()
            self.state.save(self.folder)
