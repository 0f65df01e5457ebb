"""What a board looks like: its title, tables, charts and pictures."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from lightning_fit.experiment.leaderboard.ranking import Board, Entry
from lightning_fit.experiment.leaderboard.references import Reference
from lightning_fit.experiment.leaderboard.statistics import LEVEL
from lightning_fit.experiment.report.charts import COLOURS, Chart, Series
from lightning_fit.experiment.report.meanings import higher_is_better
from lightning_fit.experiment.report.tables import Cell, Code, MeanWithInterval, Table, format_number
from lightning_fit.experiment.results import Result

_RANGES = 12
_PICTURED = 3
_IN_OVERVIEW = 5
_NAMED = 4


@dataclass(frozen=True)
class Range:
    """An estimate placed between 0 and 100 on a scale that its board shares."""

    model: str
    estimate: MeanWithInterval
    low: float
    centre: float
    high: float


@dataclass(frozen=True)
class BoardView:
    board: Board

    @property
    def title(self) -> str:
        protocol = self.board.protocol
        title = f"{protocol.get('task', 'Results')} on {protocol.get('data', 'unnamed data')}"
        title += f", {protocol['split']} split" if "split" in protocol else ""
        return title + " (generated data)" * (protocol.get("generated") == "yes")

    @property
    def facts(self) -> dict[str, str]:
        """The rest of the protocol."""
        in_title = ("task", "data", "split", "generated")
        rest = {key: value for key, value in self.board.protocol.items() if key not in in_title}
        return {**rest, "samples": f"{self.board.samples:,}"}

    @property
    def order(self) -> str:
        metric = self.board.metrics[0]
        return f"Ranked by {metric}, {'highest' if higher_is_better(metric) else 'lowest'} first."

    @property
    def outcome(self) -> str:
        """Who leads and by how much, and which rows differ from the baseline."""
        metric = self.board.metrics[0]
        scores = [(e.result.model, e.result.metrics[metric]) for e in self.board.entries if e.rank is not None]
        if not scores:
            return f"No model has a finite {metric}."
        leader, best = scores[0]
        if len(scores) == 1:
            return f"{leader} is the only model with a score here: {metric} is {format_number(best)}."
        (second, next_best), higher = scores[1], higher_is_better(metric)
        most = f"the {'highest' if higher else 'lowest'} {metric}, {format_number(best)}"
        if best == next_best:
            sentence = f"{_listed([name for name, score in scores if score == best])} share {most}."
        else:
            share = abs(best / next_best - 1) if min(best, next_best) > 0 else None
            margin = (
                "ahead of" if share is None else f"{100 * share:.{int(share < 0.1)}f}% {'above' if higher else 'below'}"
            )
            sentence = f"{leader} has {most}, which is {margin} {second} at {format_number(next_best)}."
        return " ".join([sentence, *self._findings(higher)])

    def _findings(self, higher: bool) -> list[str]:
        verdicts = defaultdict(list)
        for entry in self.board.entries:
            if entry.difference is not None and entry.difference.p_value is not None:
                side = "better" if (entry.difference.mean > 0) == higher else "worse"
                verdicts[side if entry.difference.p_value < LEVEL else "not shown to differ"].append(entry.result.model)
        if self.board.baseline is None or not verdicts:
            return []
        clauses = [f"{_listed(names)} {'is' if len(names) == 1 else 'are'} {word}" for word, names in verdicts.items()]
        return [f"Against {self.board.baseline.result.model}, at p < {LEVEL}: {'; '.join(clauses)}."]

    @property
    def has_seeds(self) -> bool:
        return any(len(entry.runs) > 1 for entry in self.board.entries)

    @property
    def notes(self) -> list[str]:
        """How to read the spreads and differences, where the board has them."""
        notes = ["± is the standard deviation between seeds."] * self.has_seeds
        if self.board.baseline is not None:
            notes.append(
                f"The difference in {self.board.metrics[0]} from {self.board.baseline.result.model} is paired by "
                "sequence and has a 95% interval. Its p_value has Holm's correction for the number of rows."
            )
        return notes

    def table(self, brief: bool = False) -> Table:
        """A brief table, for the terminal, has only the ranking metric's interval, and no command."""
        board, has_seeds = self.board, self.has_seeds
        best = {name: self._best(name) for name in board.metrics}
        rows = []
        for entry in board.entries:
            result, difference = entry.result, entry.difference
            first, *rest = (_estimate(entry, name, best[name], not brief or name == board.metrics[0]) for name in best)
            row: list[Cell] = [entry.rank, result.model, first]
            if board.baseline is not None:
                row.append(None if difference is None else MeanWithInterval(difference.mean, difference.interval))
                row.append(
                    None if difference is None or difference.p_value is None else MeanWithInterval(difference.p_value)
                )
            row += [len(entry.runs)] * has_seeds
            row += [None if (time := milliseconds(result)) is None else MeanWithInterval(time), *rest]
            rows.append(row if brief else [*row, result.hardware, Code(_commands(entry))])
        compared = ["difference", "p_value"] * (board.baseline is not None)
        columns = [
            "rank",
            "model",
            board.metrics[0],
            *compared,
            *["seeds"] * has_seeds,
            "ms/sample",
            *board.metrics[1:],
        ]
        return Table(columns if brief else [*columns, "hardware", "command"], rows)

    def paper_table(self) -> Table:
        """For print: no ranks, and a spread in place of the ranking metric's interval where there is one."""
        table = self.table(brief=True)
        rows = [
            [
                cell._replace(interval=None) if isinstance(cell, MeanWithInterval) and cell.spread is not None else cell
                for cell in row[1:]
            ]
            for row in table.rows
        ]
        return Table(table.columns[1:], rows)

    def beside(self, references: Sequence[Reference]) -> list[tuple[Reference, Table]]:
        """The published tables of this protocol, with the figures of the rows of the same name beside them."""
        ours = {entry.result.model: entry for entry in reversed(self.board.entries)}
        tables = []
        for reference in references:
            published = reference.table
            if reference.describes(self.board.protocol) and any(row[0] in ours for row in published.rows):
                rows = []
                for name, *figures in published.rows:
                    entry, row = ours.get(str(name)), [name]
                    for metric, figure in zip(published.columns[1:], figures, strict=True):
                        row += [_estimate(entry, metric, None, with_interval=False) if entry else None, figure]
                    rows.append(row)
                columns = [f"{metric}{source}" for metric in published.columns[1:] for source in ("", " (paper)")]
                tables.append((reference, Table(["model", *columns], rows)))
        return tables

    def _best(self, metric: str) -> float | None:
        """None where there is nothing to compare."""
        values = set(filter(math.isfinite, (each.result.metrics.get(metric, math.nan) for each in self.board.entries)))
        return (max if higher_is_better(metric) else min)(values) if len(values) > 1 else None

    @property
    def ranges(self) -> list[Range]:
        """The leaders' intervals side by side."""
        metric = self.board.metrics[0]
        results = [entry.result for entry in self.board.entries[:_RANGES] if entry.rank is not None]
        estimates = [MeanWithInterval(result.metrics[metric], result.intervals.get(metric)) for result in results]
        spans = [[value, *filter(math.isfinite, interval or ())] for value, interval, *_ in estimates]
        if len(spans) < 2:
            return []
        start, end = min(map(min, spans)), max(map(max, spans))
        return [
            Range(result.model, estimate, *(100 * (x - start) / (end - start or 1) for x in (min(s), s[0], max(s))))
            for result, estimate, s in zip(results, estimates, spans, strict=True)
        ]

    @property
    def plotted(self) -> list[Result]:
        return [entry.result for entry in self.board.entries if entry.result.curves][:COLOURS]

    @property
    def curves(self) -> list[Chart]:
        """Each metric against the fitter's iteration, for the leaders that iterate."""
        charts = []
        plotted = self.plotted
        for metric in self.board.metrics:
            series = [
                Series(result.model, range(len(curve)), curve, colour, dots=len(curve) <= 16)
                for colour, result in enumerate(plotted)
                if (curve := result.curves.get(metric))
            ]
            if series:
                charts.append(Chart(metric, "iteration", series))
        return charts

    @property
    def pictured(self) -> list[Result]:
        return [entry.result for entry in self.board.entries if entry.result.previews][:_PICTURED]


def _estimate(entry: Entry, metric: str, best: float | None, with_interval: bool) -> MeanWithInterval | None:
    if (value := entry.result.metrics.get(metric)) is None:
        return None
    interval = entry.result.intervals.get(metric) if with_interval else None
    return MeanWithInterval(value, interval, value == best, entry.spreads.get(metric))


def _commands(entry: Entry) -> str:
    return "; ".join(dict.fromkeys(run.command for run in entry.runs))


def _listed(names: list[str]) -> str:
    if len(names) > _NAMED:
        names = [*names[: _NAMED - 1], f"{len(names) - _NAMED + 1} others"]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} and {names[-1]}"


def overview(views: list[BoardView]) -> Table:
    """The leaders of every board, each with its own board's ranking metric."""
    rows: list[list[Cell]] = []
    for number, (view, distinction) in enumerate(zip(views, distinctions(views), strict=True), start=1):
        metric, protocol = view.board.metrics[0], view.title + f"; {distinction}" * bool(distinction)
        for entry in view.board.entries[:_IN_OVERVIEW]:
            time = milliseconds(entry.result)
            score = _estimate(entry, metric, None, with_interval=False)
            rows.append(
                [entry.result.model, score, metric, None if time is None else MeanWithInterval(time), number, protocol]
            )
    return Table(["model", "score", "metric", "ms/sample", "board", "protocol"], rows)


def milliseconds(result: Result) -> float | None:
    return None if result.seconds_per_sample is None else 1000 * result.seconds_per_sample


def flat_table(boards: list[Board]) -> Table:
    """Every row with its protocol, a column for each number, for programs and spreadsheets."""
    metrics = list(dict.fromkeys(name for board in boards for name in board.metrics))
    keys = list(dict.fromkeys(key for board in boards for key in board.protocol))

    compared = any(board.baseline is not None for board in boards)

    def row(number: int, board: Board, entry: Entry) -> list[Cell]:
        result = entry.result
        cells: list[Cell] = [number, entry.rank, result.model]
        for name in metrics:
            figures = [result.metrics.get(name), *result.intervals.get(name, (None, None))]
            cells += [figure if figure is not None and math.isfinite(figure) else None for figure in figures]
        cells += [milliseconds(result), result.hardware, board.samples, *map(board.protocol.get, keys)]
        cells += [_commands(entry), result.created, entry.file]
        cells += [" ".join(str(run.seed) for run in entry.runs if run.seed is not None)]
        cells += map(entry.spreads.get, metrics)
        if not compared:
            return cells
        cells.append(None if board.baseline is None else board.baseline.result.model)
        if (difference := entry.difference) is None:
            return [*cells, *[None] * 5]
        low, high = difference.interval or (None, None)
        return [*cells, difference.mean, low, high, difference.p_value, difference.p_uncorrected]

    columns = ["board", "rank", "model", *(name + end for name in metrics for end in ("", "_low", "_high"))]
    columns += ["ms_per_sample", "hardware", "samples", *(f"protocol.{key}" for key in keys)]
    rows = [row(number, board, entry) for number, board in enumerate(boards, start=1) for entry in board.entries]
    columns += ["command", "created", "file", "seeds", *(f"{name}_std" for name in metrics)]
    tests = ["baseline", "difference", "difference_low", "difference_high", "p_value", "p_uncorrected"]
    return Table(columns + tests * compared, rows)


def distinctions(views: list[BoardView]) -> list[str]:
    """For each board, the facts that tell it from the others with its title."""
    seen = defaultdict(set)
    for view in views:
        for key, value in view.facts.items():
            seen[view.title, key].add(value)
    return [
        "; ".join(f"{key}: {value}" for key, value in view.facts.items() if len(seen[view.title, key]) > 1)
        for view in views
    ]
