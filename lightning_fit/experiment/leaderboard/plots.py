"""A board's charts as PDF figures, sized for one column of a paper."""

import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lightning_fit.common.files import atomic_path
from lightning_fit.experiment.leaderboard.views import BoardView
from lightning_fit.experiment.report.charts import Chart
from lightning_fit.experiment.report.tables import printable

FOLDER = "leaderboard-plots"

_BOARDS = 20
_WIDTH = 3.4
"""In inches."""
_COLOURS = ("#0067a5", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#8064c9")
_STYLE = {
    "font.size": 7,
    "text.parse_math": False,  # a dollar sign in a model's name is text
    "text.usetex": False,
    "pdf.fonttype": 42,  # publishers refuse matplotlib's default, Type 3
    "axes.spines.top": False,
    "axes.spines.right": False,
}


def write_plots(views: Sequence[BoardView], out: Path) -> list[Path]:
    """Write `board-N-ranking.pdf` and `board-N-iterations.pdf` where a board has them, and remove older ones."""
    written = []
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        for number, view in enumerate(views[:_BOARDS], start=1):
            for kind, figure in _figures(view):
                written.append(out / FOLDER / f"board-{number}-{kind}.pdf")
                with atomic_path(written[-1]) as temporary:
                    figure.savefig(temporary, format="pdf", bbox_inches="tight", metadata={"CreationDate": None})
    for path in (out / FOLDER).glob("*.pdf"):
        if re.fullmatch(r"board-\d+-(ranking|iterations)\.pdf", path.name) and path not in written:
            path.unlink()
    return written


def _figures(view: BoardView) -> Iterator[tuple[str, Figure]]:
    metric = view.board.metrics[0]
    if view.ranges:
        yield "ranking", _ranking(view, metric)
    for chart in view.curves:
        if chart.title == metric:
            yield "iterations", _iterations(chart)


def _ranking(view: BoardView, metric: str) -> Figure:
    """Each leader's mean and interval, with a tick for each seed."""
    entries = view.board.entries[: len(view.ranges)]
    figure = Figure((_WIDTH, 0.4 + 0.2 * len(entries)))
    axes = figure.subplots()
    for row, entry in enumerate(entries):
        if (interval := entry.result.intervals.get(metric)) is not None:
            axes.plot(interval, [row, row], color=_COLOURS[0], alpha=0.3, linewidth=5, solid_capstyle="butt")
        if len(entry.runs) > 1:
            axes.plot([run.metrics[metric] for run in entry.runs], [row] * len(entry.runs), "k|", markersize=7)
        axes.plot(entry.result.metrics[metric], row, "o", color=_COLOURS[0], markersize=3.5)
    axes.set_yticks(range(len(entries)), [_label(entry.result.model) for entry in entries])
    axes.set(xlabel=_label(metric), ylim=(len(entries) - 0.5, -0.5))
    return figure


def _iterations(chart: Chart) -> Figure:
    figure = Figure((_WIDTH, 2.2))
    axes = figure.subplots()
    lines = []
    for series, colour in zip(chart.series, _COLOURS, strict=False):
        points = chart.points(series)
        marker = "o" if series.dots else ""
        lines += axes.plot([x for x, _ in points], [y for _, y in points], color=colour, marker=marker, markersize=2.5)
    axes.legend(lines, [_label(series.label) for series in chart.series], frameon=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel=chart.x_label, ylabel=_label(chart.title))
    return figure


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= 48 else f"{text[:23]}…{text[-24:]}"
