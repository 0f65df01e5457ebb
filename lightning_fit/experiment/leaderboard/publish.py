"""The leaderboard of a folder of runs, in the terminal, in files and in wandb.

>>> boards = leaderboard("runs")
>>> boards[0].entries[0].result.model
"""

from collections.abc import Sequence
from pathlib import Path

from rich.console import Console

from lightning_fit.experiment import tracking
from lightning_fit.experiment.leaderboard.ranking import Board, gather, rank
from lightning_fit.experiment.leaderboard.references import REFERENCES_FILE, Reference, read_references
from lightning_fit.experiment.leaderboard.views import BoardView, distinctions, flat_table
from lightning_fit.experiment.report.pages import render_page, write_files
from lightning_fit.experiment.report.tables import Table, markdown_text, plain_console, printable

_TERMINAL_ROWS = 25
_INTERVALS = "Brackets hold 95% intervals from a bootstrap over sequences."
_QUOTED = "Quoted from papers, not measured here. Their data and bodies differ, so they do not compare with the above."


def leaderboard(
    folder: str | Path = "runs", out: str | Path | None = None, metric: str | None = None, wandb: bool = True
) -> list[Board]:
    """Rank the results under `folder`, print them, and write `leaderboard.html`, `.md` and `.csv` there or to `out`."""
    folder = Path(folder).expanduser()
    out = folder if out is None else Path(out).expanduser()
    entries, skipped = gather(folder)
    boards = rank(entries, metric)
    tasks = {board.protocol.get("task", "") for board in boards}
    files = [Path(__file__).with_name(REFERENCES_FILE), folder / REFERENCES_FILE]
    references = [reference for path in files if path.exists() for reference in read_references(path, tasks)]

    views, flat = [BoardView(board) for board in boards], flat_table(boards)
    page = render_page(
        "leaderboard.html",
        title="Leaderboard",
        views=views,
        distinctions=distinctions(views),
        references=references,
        skipped=skipped,
        intervals=_INTERVALS,
        quoted=_QUOTED,
    )
    texts = {
        "leaderboard.html": page,
        "leaderboard.md": _markdown(views, references),
        "leaderboard.csv": flat.csv(),
    }
    write_files(out, texts)
    console = plain_console()
    print_boards(console, views)
    console.print(f"Wrote {', '.join(str(out / name) for name in texts)}")
    if wandb:
        _log(flat, out)
    return boards


def print_boards(console: Console, views: Sequence[BoardView]) -> None:
    for view in views:
        table = view.table(brief=True)
        console.print(printable(view.title), style="bold")
        console.print(printable(_facts(view)), style="dim")
        Table(table.columns, table.rows[:_TERMINAL_ROWS]).print(console, keys=2)
        if len(table.rows) > _TERMINAL_ROWS:
            console.print(f"The files have {len(table.rows) - _TERMINAL_ROWS:,} more rows.\n")
    console.print(_INTERVALS, style="dim")


def _facts(view: BoardView) -> str:
    return "; ".join(f"{key}: {value}" for key, value in view.facts.items())


def _markdown(views: Sequence[BoardView], references: Sequence[Reference]) -> str:
    blocks = ["# Leaderboard", f"Rows are ranked only within one protocol. {_INTERVALS}"]
    for view in views:
        about = markdown_text(f"{view.order} Protocol: {_facts(view)}.")
        blocks += [f"## {markdown_text(view.title)}", about, view.table().markdown().rstrip()]
    if references:
        blocks += ["## Published figures", _QUOTED]
    for reference in references:
        about = markdown_text(f"Source: {reference.source}. {reference.protocol}")
        blocks += [f"### {markdown_text(reference.title)}", about, reference.table.markdown().rstrip()]
    return "\n\n".join(blocks) + "\n"


def _log(table: Table, folder: Path) -> None:
    with tracking.wandb_run(folder, name="leaderboard", job_type="leaderboard") as run:
        if run is not None:
            import wandb

            rows = [[printable(cell) if isinstance(cell, str) else cell for cell in row] for row in table.rows]
            # Left to infer the types, wandb takes a second for a thousand rows.
            types = [float if numeric else str for numeric in table.numeric]
            optional = [None in column for column in zip(*rows, strict=True)]
            columns: list[str | int] = [printable(column) for column in table.columns]
            run.log({"leaderboard": wandb.Table(columns=columns, data=rows, dtype=types, optional=optional)})
