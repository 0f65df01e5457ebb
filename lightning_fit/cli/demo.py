"""The `demo` command."""

from pathlib import Path
from typing import Annotated

import typer

from lightning_fit.cli.options import Overrides


def demo(
    overrides: Overrides = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder for the run and its report.", show_default="runs/demo"),
    ] = None,
) -> None:
    """Train a small fitter, score it beside the shipped one, and write a report. Needs no download."""
    from lightning_fit.experiment import demo

    demo.demo([*(overrides or ()), *([] if out is None else [f"out={out}"])])
