"""Sorts results into boards. Two results share a board only if they were measured on the same samples the same way."""

import bisect
import math
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from fnmatch import fnmatch
from pathlib import Path

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.experiment.leaderboard.statistics import Difference, errors_of, holm, paired_test, pool
from lightning_fit.experiment.registry import suggest
from lightning_fit.experiment.report.meanings import higher_is_better
from lightning_fit.experiment.results import RESULT_PATTERN, Result


@dataclass(frozen=True)
class Entry:
    """A row: one result, or the mean of several that differ in their seed."""

    result: Result
    file: str
    rank: int | None = None
    """Equal scores share a rank. A result without the board's metric has none."""
    runs: tuple[Result, ...] = ()
    """On a board, the result of each seed."""
    spreads: dict[str, float] = field(default_factory=dict)
    """Each metric's standard deviation between the seeds."""
    difference: Difference | None = None
    """From the board's baseline, in the metric that decides the ranks."""


@dataclass(frozen=True)
class Board:
    """The results of one protocol, best first."""

    protocol: dict[str, str]
    samples: int
    metrics: list[str]
    """Every metric that an entry has. The first decides the ranks."""
    entries: list[Entry]
    baseline: Entry | None = None


def gather(folder: Path) -> tuple[list[Entry], list[str]]:
    """The results at any depth under a folder, and a message for each damaged file, also given as a warning."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that holds your runs, such as runs/.")
    entries, skipped = [], []
    for path in _result_files(folder):
        try:
            result = Result.load(path)
            if not result.metrics:
                raise InputError(f"{path} has no metrics. Evaluate the model again.")
            entries.append(Entry(result, path.relative_to(folder).as_posix()))
        except InputError as error:
            skipped.append(str(error))
            warnings.warn(f"Skipped a result: {error}", InputWarning, stacklevel=2)
    if not entries:
        raise InputError(
            f"{folder} holds no readable {RESULT_PATTERN} file. Make one with: lightning-fit eval MODEL out={folder}"
        )
    return entries, skipped


def _result_files(folder: Path) -> list[Path]:
    """Hidden folders hold half-written files, and wandb's hold copies."""
    found: list[Path] = []
    for parent, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".") and name != "wandb"]
        found += [Path(parent, name) for name in files if fnmatch(name, RESULT_PATTERN)]
    return sorted(found, key=natural_key)


def rank(entries: Iterable[Entry], metric: str | None = None, baseline: str | None = None) -> list[Board]:
    """A board for each protocol, the fullest first. Each is ranked by `metric` if it has it, else by its headline.

    On the boards that have a model called `baseline`, the other rows are tested against it.
    """
    groups: dict[object, list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[frozenset(entry.result.protocol.items()), entry.result.samples].append(entry)
    boards = [_board(_by_method(_without_repeats(group)), metric) for group in groups.values()]
    if metric is not None and all(board.metrics[0] != metric for board in boards):
        known = ", ".join(sorted({name for board in boards for name in board.metrics}))
        raise InputError(f"No result has the metric '{metric}'. Use one of: {known}.")
    if baseline is not None:
        boards = [_compared(board, baseline) for board in boards]
        if all(board.baseline is None for board in boards):
            names = dict.fromkeys(entry.result.model for board in boards for entry in board.entries)
            raise InputError(f"No result is of a model called '{baseline}'. {suggest(baseline, names)}")
    return sorted(boards, key=lambda board: -len(board.entries))


def _without_repeats(entries: list[Entry]) -> list[Entry]:
    """Of evaluations that differ only in their timing, keep the latest."""
    by_age = sorted(entries, key=lambda entry: entry.result.created)
    keyed = {(e.result.model, e.result.seed, e.result.command, repr(e.result.metrics)): e for e in by_age}
    return list(keyed.values())


def _by_method(entries: list[Entry]) -> list[Entry]:
    """One row for the results with one name and different seeds. An older run of a seed starts another row."""
    groups: dict[object, list[Entry]] = defaultdict(list)
    seen: Counter[tuple[str, int | None]] = Counter()
    for entry in sorted(entries, key=lambda entry: entry.result.created, reverse=True):
        name, seed = entry.result.model, entry.result.seed
        seen[name, seed] += 1
        groups[name, seed is None, seen[name, seed]].append(entry)
    rows = []
    for group in groups.values():
        group.sort(key=lambda entry: entry.result.seed or 0)
        runs = tuple(entry.result for entry in group)
        result, spreads = pool(runs)
        rows.append(Entry(result, " ".join(entry.file for entry in group), runs=runs, spreads=spreads))
    return rows


def _compared(board: Board, name: str) -> Board:
    named = [entry for entry in board.entries if entry.result.model == name]
    if not named:
        return board
    baseline, metric = max(named, key=lambda entry: entry.result.created), board.metrics[0]
    if len(named) > 1:
        message = f"{len(named)} rows are called {name}. The baseline is the latest, {baseline.file}."
        warnings.warn(message, InputWarning, stacklevel=3)
    reference, differences, untested = errors_of(baseline.runs, metric), {}, []
    for index, entry in enumerate(board.entries):
        if entry is baseline or None in (entry.rank, baseline.rank):
            continue
        errors = errors_of(entry.runs, metric)
        if errors is not None and reference is not None and errors.names == reference.names:
            differences[index] = paired_test(errors, reference)
        else:
            differences[index] = Difference(entry.result.metrics[metric] - baseline.result.metrics[metric])
            untested.append(entry.result.model)
    tested = {index: each.p_uncorrected for index, each in differences.items() if each.p_uncorrected is not None}
    for index, p_value in zip(tested, holm(list(tested.values())), strict=True):
        differences[index] = differences[index]._replace(p_value=p_value)
    if untested:
        message = (
            f"{', '.join(untested[:5])}{' and others' * (len(untested) > 5)} cannot be tested against {name}: "
            f"both need {metric} for each of the same two or more sequences. Evaluate older results again."
        )
        warnings.warn(message, InputWarning, stacklevel=3)
    entries = [replace(entry, difference=differences.get(index)) for index, entry in enumerate(board.entries)]
    return replace(board, entries=entries, baseline=entries[[e is baseline for e in board.entries].index(True)])


def _board(entries: list[Entry], wanted: str | None) -> Board:
    results = [entry.result for entry in entries]
    names = list(dict.fromkeys(name for result in results for name in result.metrics))
    headline = Counter(next(iter(result.metrics)) for result in results).most_common(1)[0][0]
    metric = wanted if wanted is not None and wanted in names else headline

    def loss(entry: Entry) -> float:
        value = entry.result.metrics.get(metric, math.nan)
        return math.inf if not math.isfinite(value) else -value if higher_is_better(metric) else value

    entries = sorted(entries, key=lambda entry: (loss(entry), natural_key(entry.result.model)))
    losses = [loss(entry) for entry in entries]
    ranks = [1 + bisect.bisect_left(losses, value) if value < math.inf else None for value in losses]
    ranked = [replace(entry, rank=place) for entry, place in zip(entries, ranks, strict=True)]
    names.remove(metric)
    return Board(results[0].protocol, results[0].samples, [metric, *names], ranked)
