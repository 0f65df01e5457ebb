"""What a suite lacks, and what it would cost. Time and disk are measured on a few steps of each row, and scaled up."""

import math
import shutil
import statistics
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback

from lightning_fit.common.assets import cache_dir
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.checkpoints import find_model
from lightning_fit.experiment.config import Experiment
from lightning_fit.experiment.evaluation import evaluate
from lightning_fit.experiment.jobs.launch import checked_config, listed_seeds, without
from lightning_fit.experiment.leaderboard import scorers
from lightning_fit.experiment.leaderboard.suite import Row, missing_inputs, read_suite
from lightning_fit.experiment.report.tables import Cell, Table, format_number, plain_console, printable
from lightning_fit.experiment.training import train

_STEPS = 4
_LIGHTNING_EPOCHS = 1000
"""What Lightning trains for when it is given no limit."""
_BRIEFLY = ("trainer.devices=1", "trainer.num_nodes=1", "trainer.enable_progress_bar=false", "wandb.mode=disabled")
_UNSCORED = ("trainer.limit_val_batches=0", "keep=last", "early_stopping=null", "evaluate=false")


@dataclass
class Cost:
    """Of a row with all its seeds, on one device of this machine. Times are in seconds, and None is unknown."""

    row: Row
    runs: int = 1
    preparing: float = 0.0
    training: float = 0.0
    evaluating: float | None = None
    disk_bytes: float = 0.0
    problem: str = ""

    @property
    def seconds(self) -> float:
        return self.preparing + self.training + (self.evaluating or 0)


def dry_run(spec: str | Path, out: str | Path, overrides: Iterable[str] = ()) -> list[Cost]:
    """Print each row's cost, and raise an `InputError` that names all that is missing. Nothing is written to `out`."""
    rows = read_suite(spec, overrides)
    costs = [Cost(row) for row in rows]
    trained: dict[str, tuple[Path, int]] = {}
    console = plain_console()
    with tempfile.TemporaryDirectory() as scratch:
        for number, cost in enumerate(costs, start=1):
            console.print(printable(f"[{number}/{len(costs)}] checking {cost.row.label}"))
            if cost.row.missing or not trained.keys() >= set(cost.row.needs):
                continue
            try:
                _measure(cost, trained, Path(scratch, str(number)))
            except InputError as error:
                cost.problem = str(error)

    def ready(cost: Cost) -> bool:
        return not (cost.problem or cost.row.missing) and trained.keys() >= set(cost.row.needs)

    table: list[list[Cell]] = []
    for cost in costs:
        figures = [*map(_duration, (cost.preparing, cost.training, cost.evaluating)), _size(cost.disk_bytes)]
        table.append([cost.row.label, *(["ready", cost.runs, *figures] if ready(cost) else ["blocked", *[None] * 5])])
    console.print()
    Table(["row", "status", "runs", "preparing", "training", "evaluating", "disk"], table).print(console)
    if counted := list(filter(ready, costs)):
        folder = Path(out).expanduser().absolute()
        free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
        console.print(
            f"The rows that are ready take about {_duration(sum(cost.seconds for cost in counted))} on one device of "
            f"this machine, without validation, and {_size(sum(cost.disk_bytes for cost in counted))} of disk. "
            f"{_size(free)} is free."
        )
    if problems := [*missing_inputs(rows), *dict.fromkeys(cost.problem for cost in costs if cost.problem)]:
        raise InputError(f"The suite {spec} cannot run in full.\n" + "\n".join(f"  {line}" for line in problems))
    return costs


def _measure(cost: Cost, trained: dict[str, tuple[Path, int]], folder: Path) -> None:
    row = cost.row
    subject, words = row.with_runs({alias: run for alias, (run, _) in trained.items()})
    if row.command == "score":
        scorers.check(subject, words)
        return
    if row.command == "train":
        cost.runs = len(listed_seeds(words) or [0])
        words = without(words, "seed")
    else:
        cost.runs = max((trained[alias][1] for alias in row.needs), default=1)
    words += row.sample.overrides
    config = checked_config(subject, words) if row.command == "train" else find_model(subject).configure(words)

    started, cached = time.monotonic(), _bytes_in(cache_dir())
    data = config.build_data()
    training_samples = data.train_samples() * row.sample.data if row.command == "train" else 0
    test_samples = data.test_set().samples * (row.sample.data if config.data.max_samples is None else 1)
    cost.preparing = (time.monotonic() - started) * row.sample.data
    cost.disk_bytes = max(0, _bytes_in(cache_dir()) - cached) * row.sample.data

    if row.command == "train":
        clock = _StepClock()
        brief = [f"trainer.max_steps={_STEPS}", *_UNSCORED, f"out={folder}"]
        subject = str(train(subject, [*without(words, "trainer.max_epochs"), *_BRIEFLY, *brief], callbacks=[clock]))
        batch_seconds = statistics.median([end - start for start, end in pairwise(clock.ends)] or [0])
        cost.training = cost.runs * _batches(config, training_samples) * batch_seconds
        cost.disk_bytes += cost.runs * _bytes_in(folder)
        if row.alias is not None:
            trained[row.alias] = folder, cost.runs
        if not config.evaluate:
            cost.evaluating = 0.0
            return
        words = []
    result = evaluate(subject, [*words, *_BRIEFLY, "trainer.limit_test_batches=1", f"out={folder}"])
    cost.evaluating = cost.runs * test_samples * (result.seconds_per_sample or 0) * row.sample.evaluation


def _batches(config: Experiment, samples: float) -> float:
    """How many batches the run trains on, over all its devices."""
    trainer = config.trainer
    if (steps := trainer.get("max_steps", -1)) >= 0:
        devices = trainer.get("devices", 1)
        world = trainer.get("num_nodes", 1) * (devices if isinstance(devices, int) and devices > 0 else 1)
        return steps * trainer.get("accumulate_grad_batches", 1) * world
    each_epoch = math.ceil((config.data.epoch_samples or samples) / config.data.batch_size)
    return (trainer.get("max_epochs") or _LIGHTNING_EPOCHS) * each_epoch


class _StepClock(Callback):
    def __init__(self) -> None:
        self.ends: list[float] = []

    def on_train_batch_end(self, *_: Any) -> None:
        self.ends.append(time.monotonic())


def _bytes_in(folder: Path) -> int:
    total = 0
    for path in folder.rglob("*"):
        with suppress(OSError):  # another process may be building a cache
            total += path.stat().st_size * path.is_file()
    return total


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "unknown"
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{math.ceil(seconds)} s" if seconds else ""


def _size(count: float) -> str:
    return f"{format_number(count / 1e9)} GB" if count >= 1e9 else f"{math.ceil(count / 1e6)} MB"
