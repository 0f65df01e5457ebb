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
from lightning_fit.experiment.leaderboard.views import BoardView, distinctions, flat_table, overview
from lightning_fit.experiment.report.latex import latex_table
from lightning_fit.experiment.report.pages import render_page, write_files
from lightning_fit.experiment.report.tables import Table, markdown_text, plain_console, printable

_TERMINAL_ROWS = 25
_PAGE_ROWS = 40
_INTERVALS = "Brackets hold 95% intervals over sequences, and over seeds where a row has several."
_QUOTED = "Quoted from papers, not measured here. Their data and bodies differ, so they do not compare with the above."


def leaderboard(
    folder: str | Path = "runs",
    out: str | Path | None = None,
    metric: str | None = None,
    wandb: bool = True,
    baseline: str | None = None,
) -> list[Board]:
    """Rank results, print them, and write `leaderboard.html`, `.md`, `.csv` and `.tex`, with PDF plots.

    Args:
        folder: Searched at any depth for result files.
        out: Where the files go. By default `folder`.
        metric: Rank by this on the boards that have it, and not by their headline metric.
        wandb: Also log the table to wandb.
        baseline: The name of a model, against which the other rows of its boards are tested.

    Returns:
        A board for each protocol, the fullest first.
    """
    from lightning_fit.experiment.leaderboard import plots  # matplotlib is slow to import

    folder = Path(folder).expanduser()
    out = folder if out is None else Path(out).expanduser()
    entries, skipped = gather(folder)
    boards = rank(entries, metric, baseline)
    tasks = {board.protocol.get("task", "") for board in boards}
    files = [Path(__file__).with_name(REFERENCES_FILE), folder / REFERENCES_FILE]
    references = [reference for path in files if path.exists() for reference in read_references(path, tasks)]

    views, flat = [BoardView(board) for board in boards], flat_table(boards)
    summary = overview(views) if len(views) > 1 else None
    page = render_page(
        "leaderboard.html",
        title="Leaderboard",
        views=views,
        overview=summary,
        distinctions=distinctions(views),
        references=references,
        skipped=skipped,
        intervals=_INTERVALS,
        quoted=_QUOTED,
    )
    texts = {
        "leaderboard.html": page,
        "leaderboard.md": _markdown(views, summary, references),
        "leaderboard.csv": flat.csv(),
        "leaderboard.tex": _latex(views, references),
    }
    write_files(out, texts)
    written = [*texts, *[plots.FOLDER] * bool(plots.write_plots(views, out))]
    console = plain_console()
    print_boards(console, views, references)
    if summary is not None:
        console.print("\nOverview", style="bold")
        summary.print(console)
    console.print(f"Wrote {', '.join(str(out / name) for name in written)}")
    if wandb:
        _log(flat, out)
    return boards


def print_boards(console: Console, views: Sequence[BoardView], references: Sequence[Reference] = ()) -> None:
    for view in views:
        table = view.table(brief=True)
        console.print(printable(view.title), style="bold")
        console.print(printable(_facts(view)), style="dim")
        Table(table.columns, table.rows[:_TERMINAL_ROWS]).print(console, keys=2)
        if len(table.rows) > _TERMINAL_ROWS:
            console.print(f"The files have {len(table.rows) - _TERMINAL_ROWS:,} more rows.")
        console.print(printable(" ".join([view.outcome, *view.notes])) + "\n")
        for reference, beside in view.beside(references):
            console.print(printable(_beside(reference)), style="dim")
            beside.print(console)
    console.print(_INTERVALS, style="dim")


def _facts(view: BoardView) -> str:
    return "; ".join(f"{key}: {value}" for key, value in view.facts.items())


def _beside(reference: Reference) -> str:
    return f"Beside {reference.source}. The paper's protocol: {reference.protocol}"


def _markdown(views: Sequence[BoardView], summary: Table | None, references: Sequence[Reference]) -> str:
    blocks = ["# Leaderboard", f"Rows are ranked only within one protocol. {_INTERVALS}"]
    if summary is not None:
        blocks += ["## Overview", summary.markdown().rstrip()]
    for view in views:
        about = markdown_text(" ".join([view.order, *view.notes, f"Protocol: {_facts(view)}."]))
        outcome = f"Outcome: {markdown_text(view.outcome)}"  # a name at the start of a line could open a list
        blocks += [f"## {markdown_text(view.title)}", outcome, view.table().markdown().rstrip(), about]
        for reference, beside in view.beside(references):
            blocks += [markdown_text(_beside(reference)), beside.markdown().rstrip()]
    if references:
        blocks += ["## Published figures", _QUOTED]
    for reference in references:
        about = markdown_text(f"Source: {reference.source}. {reference.protocol}")
        blocks += [f"### {markdown_text(reference.title)}", about, reference.table.markdown().rstrip()]
    return "\n\n".join(blocks) + "\n"


def _latex(views: Sequence[BoardView], references: Sequence[Reference]) -> str:
    blocks = ["% Put \\usepackage{booktabs} in the preamble, and \\input this file.\n"]
    for number, view in enumerate(views, start=1):
        table = view.paper_table()
        caption = " ".join([f"{view.title} ({_facts(view)}).", *view.notes, _INTERVALS])
        if len(table.rows) > _PAGE_ROWS:
            caption += f" These are the first {_PAGE_ROWS} of {len(table.rows):,} rows."
        blocks.append(latex_table(Table(table.columns, table.rows[:_PAGE_ROWS]), caption, f"tab:board-{number}"))
        for index, (reference, beside) in enumerate(view.beside(references), start=1):
            blocks.append(
                latex_table(beside, f"{view.title}. {_beside(reference)}", f"tab:board-{number}-paper-{index}")
            )
    return "\n".join(blocks)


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
