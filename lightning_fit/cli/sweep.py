"""The `sweep` command."""

from typing import Annotated

import typer

from lightning_fit.cli.options import Overrides


def sweep(
    file: Annotated[str, typer.Argument(help="A wandb sweep file, or the name of a shipped one, such as hmd.")],
    overrides: Overrides = None,
    trials: Annotated[
        int | None,
        typer.Option(
            min=1, help="Trials in all, earlier ones included.", show_default="run_cap, the whole grid, or 20"
        ),
    ] = None,
    workers: Annotated[int, typer.Option(min=1, help="Trials that run at the same time.")] = 1,
) -> None:
    """Run a wandb sweep file on this machine, with no server or account."""
    from lightning_fit.experiment.sweep import runner

    runner.sweep(file, overrides or (), trials, workers)
