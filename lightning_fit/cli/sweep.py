"""The `sweep` command."""

from pathlib import Path
from typing import Annotated

import typer

from lightning_fit.cli.options import Overrides

Slurm = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Run the jobs on SLURM, each with the resources in this YAML file.")
]
Workers = Annotated[
    int | None, typer.Option(min=1, help="Jobs that run at the same time.", show_default="1, or all on SLURM")
]


def sweep(
    file: Annotated[str, typer.Argument(help="A wandb sweep file, or the name of a shipped one, such as hmd.")],
    overrides: Overrides = None,
    trials: Annotated[
        int | None,
        typer.Option(
            min=1, help="Trials in all, earlier ones included.", show_default="run_cap, the whole grid, or 20"
        ),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Trials that run at the same time.", show_default="1, or 4 on SLURM")
    ] = None,
    slurm: Slurm = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Run nothing, but write the file with the overrides in it, for wandb sweep."),
    ] = None,
) -> None:
    """Run a wandb sweep file on this machine or on SLURM, with no server or account."""
    from lightning_fit.experiment.sweep import runner

    if export is None:
        runner.sweep(file, overrides or (), trials, workers, slurm)
    else:
        runner.export(file, overrides or (), export)
        typer.echo(f"Wrote {export}")
