"""Sorts results into boards. Two results share a board only if they were measured on the same samples the same way."""

import bisect
import math
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.experiment.results import RESULT_PATTERN, Result

_HIGHER_IS_BETTER = {"iou", "pck", "auc", "fscore", "accuracy"}


def higher_is_better(metric: str) -> bool:
    return not _HIGHER_IS_BETTER.isdisjoint(metric.split("_"))


@dataclass(frozen=True)
class Entry:
    result: Result
    file: str
    rank: int | None = None
    """Equal scores share a rank. A result without the board's metric has none."""


@dataclass(frozen=True)
class Board:
    """The results of one protocol, best first."""

    protocol: dict[str, str]
    samples: int
    metrics: list[str]
    """Every metric that an entry has. The first decides the ranks."""
    entries: list[Entry]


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


def rank(entries: Iterable[Entry], metric: str | None = None) -> list[Board]:
    """A board for each protocol, the fullest first. Each is ranked by `metric` if it has it, else by its headline."""
    groups: dict[object, list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[frozenset(entry.result.protocol.items()), entry.result.samples].append(entry)
    boards = [_board(_without_repeats(group), metric) for group in groups.values()]
    if metric is not None and all(board.metrics[0] != metric for board in boards):
        known = ", ".join(sorted({name for board in boards for name in board.metrics}))
        raise InputError(f"No result has the metric '{metric}'. Use one of: {known}.")
    return sorted(boards, key=lambda board: -len(board.entries))


def _without_repeats(entries: list[Entry]) -> list[Entry]:
    """Of evaluations that differ only in their timing, keep the latest."""
    by_age = sorted(entries, key=lambda entry: entry.result.created)
    return list({(each.result.model, each.result.command, repr(each.result.metrics)): each for each in by_age}.values())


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
    ranked = [Entry(entry.result, entry.file, place) for entry, place in zip(entries, ranks, strict=True)]
    names.remove(metric)
    return Board(results[0].protocol, results[0].samples, [metric, *names], ranked)
