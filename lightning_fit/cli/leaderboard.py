"""The `leaderboard` command."""

from pathlib import Path
from typing import Annotated

import typer

from lightning_fit.cli.options import Overrides
from lightning_fit.common.errors import InputError


def leaderboard(
    folder: Annotated[str, typer.Argument(metavar="[DIR]", help="The folder to search for results.")] = "runs",
    overrides: Overrides = None,
    suite: Annotated[
        str | None, typer.Option(metavar="FILE", help="First evaluate the models of this suite file into DIR.")
    ] = None,
    metric: Annotated[str | None, typer.Option(metavar="NAME", help="Rank by this metric where there is one.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the files here, not beside the results.")
    ] = None,
    wandb: Annotated[bool, typer.Option(help="Also log the table to wandb (offline unless you are logged in).")] = True,
) -> None:
    """Rank results within each protocol, and write them as HTML, Markdown and CSV."""
    from lightning_fit.experiment.leaderboard import publish
    from lightning_fit.experiment.leaderboard.suite import run_suite

    overrides = overrides or []
    if "=" in folder and not Path(folder).exists():
        folder, overrides = "runs", [folder, *overrides]
    if any(word.removeprefix("--").startswith("out=") for word in overrides):
        raise InputError("Results go to DIR, and the leaderboard's files to --out DIR. Leave out=... off.")
    if suite is None and overrides:
        raise InputError(f"Cannot use {overrides[0]!r}. Give one folder; overrides need --suite FILE.")
    failed = [] if suite is None else run_suite(suite, folder, overrides)
    publish.leaderboard(folder, out, metric, wandb)
    if failed:
        raise InputError(f"The leaderboard lacks {', '.join(failed)} of the suite {suite}. See the warnings above.")
