"""How a sweep ends: a table of trials, a page of plots, and the best config."""

import itertools
import math
import shlex
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from rich.console import Console

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import read_yaml, yaml_text
from lightning_fit.experiment.config_files import read_tree
from lightning_fit.experiment.folders import RunFolder
from lightning_fit.experiment.report.charts import Chart, Series
from lightning_fit.experiment.report.pages import render_page, write_files
from lightning_fit.experiment.report.tables import Cell, MeanWithInterval, Table, format_cell, format_number, printable
from lightning_fit.experiment.results import Result
from lightning_fit.experiment.sweep.file import SweepFile, unrepeated
from lightning_fit.experiment.sweep.space import Distribution
from lightning_fit.experiment.sweep.state import SweepState, Trial

_ORDER = ("finished", "stopped", "running", "failed")


def print_progress(console: Console, spec: SweepFile, trial: Trial) -> None:
    if trial.status == "running":
        detail = " ".join(f"{key}={format_cell(_cell(value))}" for key, value in trial.values.items())
    elif trial.status == "failed":
        detail = trial.error
    else:
        detail = f"{spec.objective.name} {format_number(trial.score)} at report {len(trial.history)}"
    console.print(printable(f"{trial.name} {trial.status}: {detail}"))


def summarise(console: Console, spec: SweepFile, state: SweepState, folder: Path) -> None:
    """Print the trials, and write `trials.csv`, `report.html` and `best.yaml`."""
    best = state.best(spec.objective)
    table = _table(spec, state.trials, best)
    texts = {"trials.csv": table.csv()}
    command = None
    if best is not None:
        overrides = unrepeated([*spec.overrides(best.values), *state.overrides])
        command = shlex.join(["lightning-fit", "train", spec.experiment, *overrides])
        config = RunFolder(folder / best.name).config
        if config.exists():
            texts["best.yaml"] = _portable(config, overrides)
    scored = [trial for trial in state.trials if trial.status in ("finished", "stopped")]
    data = _data(folder, state.trials)
    texts["report.html"] = render_page(
        "sweep.html",
        title=f"Sweep: {spec.name}",
        spec=spec,
        data=data,
        counts=Counter(trial.status for trial in state.trials),
        best=best,
        command=command,
        table=table,
        overview=[_progress_chart(spec, scored, best), _history_chart(spec, scored, best)] if scored else [],
        parameters=[_parameter_chart(spec, key, scored, best) for key in _varied(scored)],
    )
    write_files(folder, texts)

    console.print()
    Table(table.columns[:-1], [row[:-1] for row in table.rows]).print(console)
    if data:
        console.print(printable(f"Data: {data}"))
    if best is not None and command is not None:
        console.print(f"Best: {folder / best.name}, with {spec.objective.name} {format_number(best.score)}")
        console.print(f"  {printable(command)}")
    console.print(f"Wrote {', '.join(str(folder / name) for name in texts)}")


def _portable(config: Path, overrides: list[str]) -> str:
    """A trial's config without the nodes and devices of its SLURM job, for which a run elsewhere would wait."""
    tree, given = read_yaml(config), {word.partition("=")[0] for word in overrides}
    if "num_nodes" in tree.get("trainer", {}) and "trainer.num_nodes" not in given:
        del tree["trainer"]["num_nodes"]
        if "trainer.devices" not in given:
            tree["trainer"].pop("devices", None)
    return yaml_text(tree)


def _data(folder: Path, trials: list[Trial]) -> str:
    """What the trials trained and validated on, as their own folders record it."""
    names: dict[str, bool] = {}
    for run in (RunFolder(folder / trial.name) for trial in trials):
        with suppress(InputError, KeyError):
            data = read_tree(run.config)["data"]
            name = data["name"] + (f" with {data['motion']} motion" if isinstance(data.get("motion"), str) else "")
            name += f" in {data['root']}" if data.get("root") else ""
            if run.result.exists():
                names[name] = Result.load(run.result).protocol.get("generated") == "yes"
            names.setdefault(name, False)
    return ", ".join(name + " (generated data)" * generated for name, generated in names.items())


def _table(spec: SweepFile, trials: list[Trial], best: Trial | None) -> Table:
    def order(trial: Trial) -> tuple[int, float]:
        return _ORDER.index(trial.status), spec.objective.loss(trial.score) if trial.history else math.inf

    rows: list[list[Cell]] = [
        [
            trial.name,
            "interrupted" if trial.status == "running" else trial.status,
            MeanWithInterval(trial.score, best=trial is best) if trial.history else None,
            *(_cell(trial.values.get(key)) for key in spec.parameters),
            len(trial.history),
            round(trial.seconds),
            trial.error,
        ]
        for trial in sorted(trials, key=order)
    ]
    return Table(["trial", "status", spec.objective.name, *spec.parameters, "reports", "seconds", "error"], rows)


def _cell(value: Any) -> str | float:
    return value if type(value) in (int, float) else str(value)


def _varied(trials: list[Trial]) -> list[str]:
    keys = trials[0].values if trials else {}
    return [key for key in keys if len({str(trial.values[key]) for trial in trials}) > 1]


def _series(trial: Trial, best: Trial | None, x: list[float], y: list[float], line: bool = False) -> Series:
    style = 1 if trial is best else 0
    return Series(trial.name, x, y, "muted" if trial.status == "stopped" else style, line=line, dots=not line)


def _progress_chart(spec: SweepFile, trials: list[Trial], best: Trial | None) -> Chart:
    finished = [trial for trial in trials if trial.status == "finished"]
    record = itertools.accumulate((trial.score for trial in finished), max if spec.objective.maximize else min)
    so_far = Series("best so far", [trial.number for trial in finished], list(record), style=1, dots=False)
    dots = [_series(trial, best, [trial.number], [trial.score]) for trial in trials]
    return Chart(spec.objective.name, "trial", [so_far, *dots])


def _history_chart(spec: SweepFile, trials: list[Trial], best: Trial | None) -> Chart:
    drawn = sorted(trials, key=lambda trial: (trial is best, trial.status == "finished"))
    lines = [_series(trial, best, list(range(1, len(trial.history) + 1)), trial.history, line=True) for trial in drawn]
    return Chart(f"{spec.objective.name} during training", "report", lines)


def _parameter_chart(spec: SweepFile, key: str, trials: list[Trial], best: Trial | None) -> Chart:
    parameter = spec.parameters[key]
    values = [_cell(trial.values[key]) for trial in trials]
    numbers = [value for value in values if not isinstance(value, str)]
    categories = []
    if len(numbers) < len(values) or (not isinstance(parameter, Distribution) and len(set(numbers)) <= 6):
        distinct = sorted(set(values), key=lambda value: (isinstance(value, str), value))
        numbers, categories = [distinct.index(value) for value in values], [format_cell(value) for value in distinct]
    dots = [_series(trial, best, [x], [trial.score]) for trial, x in zip(trials, numbers, strict=True)]
    logarithmic = isinstance(parameter, Distribution) and parameter.logarithmic
    return Chart(spec.objective.name, key, dots, logarithmic, categories)
