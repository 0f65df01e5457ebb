"""What a board looks like: its title, tables, charts and pictures."""

import math
from collections import defaultdict
from dataclasses import dataclass

from lightning_fit.experiment.leaderboard.ranking import Board, Entry, higher_is_better
from lightning_fit.experiment.report.charts import COLOURS, Chart, Series
from lightning_fit.experiment.report.tables import Cell, Code, Estimate, Table
from lightning_fit.experiment.results import Result

_RANGES = 12
_PICTURED = 3


@dataclass(frozen=True)
class Range:
    """An estimate placed between 0 and 100 on a scale that its board shares."""

    model: str
    estimate: Estimate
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

    def table(self, brief: bool = False) -> Table:
        """A brief table, for the terminal, has only the ranking metric's interval, and no command."""
        board = self.board
        best = {name: self._best(name) for name in board.metrics}
        rows = []
        for entry in board.entries:
            result = entry.result
            row: list[Cell] = [entry.rank, result.model]
            for name in board.metrics:
                interval = None if brief and name != board.metrics[0] else result.intervals.get(name)
                value = result.metrics.get(name)
                row.append(None if value is None else Estimate(value, interval, value == best[name]))
            row.insert(3, None if (time := milliseconds(result)) is None else Estimate(time))
            rows.append(row if brief else [*row, result.hardware, Code(result.command)])
        columns = ["rank", "model", board.metrics[0], "ms/sample", *board.metrics[1:]]
        return Table(columns if brief else [*columns, "hardware", "command"], rows)

    def _best(self, metric: str) -> float | None:
        """None where there is nothing to compare."""
        values = set(filter(math.isfinite, (each.result.metrics.get(metric, math.nan) for each in self.board.entries)))
        return (max if higher_is_better(metric) else min)(values) if len(values) > 1 else None

    @property
    def ranges(self) -> list[Range]:
        """The leaders' intervals side by side."""
        metric = self.board.metrics[0]
        results = [entry.result for entry in self.board.entries[:_RANGES] if entry.rank is not None]
        estimates = [Estimate(result.metrics[metric], result.intervals.get(metric)) for result in results]
        spans = [[value, *filter(math.isfinite, interval or ())] for value, interval, _ in estimates]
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


def milliseconds(result: Result) -> float | None:
    return None if result.seconds_per_sample is None else 1000 * result.seconds_per_sample


def flat_table(boards: list[Board]) -> Table:
    """Every result with its protocol, a column for each number, for programs and spreadsheets."""
    metrics = list(dict.fromkeys(name for board in boards for name in board.metrics))
    keys = list(dict.fromkeys(key for board in boards for key in board.protocol))

    def row(number: int, board: Board, entry: Entry) -> list[Cell]:
        result = entry.result
        cells: list[Cell] = [number, entry.rank, result.model]
        for name in metrics:
            figures = [result.metrics.get(name), *result.intervals.get(name, (None, None))]
            cells += [figure if figure is not None and math.isfinite(figure) else None for figure in figures]
        cells += [milliseconds(result), result.hardware, board.samples, *map(board.protocol.get, keys)]
        return [*cells, result.command, result.created, entry.file]

    columns = ["board", "rank", "model", *(name + end for name in metrics for end in ("", "_low", "_high"))]
    columns += ["ms_per_sample", "hardware", "samples", *(f"protocol.{key}" for key in keys)]
    rows = [row(number, board, entry) for number, board in enumerate(boards, start=1) for entry in board.entries]
    return Table([*columns, "command", "created", "file"], rows)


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
