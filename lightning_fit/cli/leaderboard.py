"""The `leaderboard` and `score` commands."""

from pathlib import Path
from typing import Annotated

import typer

from lightning_fit.cli.options import Overrides
from lightning_fit.cli.runs import show_result
from lightning_fit.cli.sweep import Slurm, Workers
from lightning_fit.common.errors import InputError


def leaderboard(
    folder: Annotated[str, typer.Argument(metavar="[DIR]", help="The folder to search for results.")] = "runs",
    overrides: Overrides = None,
    suite: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="First run the rows of this suite into DIR. `all` has every shipped model."),
    ] = None,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="Rank by this metric where there is one.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the files here, not beside the results.")
    ] = None,
    wandb: Annotated[bool, typer.Option(help="Also log the table to wandb (offline unless you are logged in).")] = True,
    baseline: Annotated[
        str | None, typer.Option(metavar="NAME", help="Test every other row against the model of this name.")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check the suite's files, and estimate its time and disk.")
    ] = False,
    slurm: Slurm = None,
    workers: Workers = None,
) -> None:
    """Rank results within each protocol, and write them as HTML, Markdown, CSV and LaTeX."""
    from lightning_fit.experiment.leaderboard import publish
    from lightning_fit.experiment.leaderboard.suite import run_suite

    overrides = overrides or []
    if "=" in folder and not Path(folder).exists():
        folder, overrides = "runs", [folder, *overrides]
    if any(word.removeprefix("--").startswith("out=") for word in overrides):
        raise InputError("Results go to DIR, and the leaderboard's files to --out DIR. Leave out=... off.")
    if suite is None and overrides:
        raise InputError(f"Cannot use {overrides[0]!r}. Give one folder; overrides need --suite FILE.")
    if suite is None and (dry_run or slurm is not None or workers is not None):
        raise InputError("--dry-run, --slurm and --workers apply to a suite. Add --suite FILE.")
    if suite is not None and dry_run:
        from lightning_fit.experiment.jobs.resources import read_resources
        from lightning_fit.experiment.leaderboard import dry_run as estimating

        if slurm is not None:
            read_resources(slurm)
        estimating.dry_run(suite, folder, overrides)
        return
    failed = [] if suite is None else run_suite(suite, folder, overrides, slurm, workers)
    publish.leaderboard(folder, out, metric, wandb, baseline)
    if failed:
        raise InputError(f"The leaderboard lacks {', '.join(failed)} of the suite {suite}. See the warnings above.")


def score(
    scorer: Annotated[str, typer.Argument(help="What a suite names under `score:`.", show_default=False)],
    overrides: Overrides = None,
) -> None:
    """Run one scored row of a suite, and save its results for the leaderboard."""
    from lightning_fit.experiment.leaderboard import scorers

    for result in scorers.score(scorer, overrides or ()):
        show_result(result)
