"""`lightning-fit fit hmd`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from lightning_fit.cli.fit.shared import Body, Height, Job, fit_command

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="Head and hand poses: CSV, JSON Lines, .bsor or A-Frame's JSON.")
    ],
    job: Job,
    model: Annotated[str, typer.Option(help="hmd-temporal, hmd, a run folder or a checkpoint.")] = "hmd-temporal",
    height: Height = None,
    axes: Annotated[
        Literal["auto", "openxr", "unity", "unreal", "ros", "z-up"], typer.Option(help="The file's coordinate system.")
    ] = "auto",
    hands: Annotated[
        Literal["auto", "wrist", "grip", "aim"],
        typer.Option(help="Hand poses are tracked wrists, or controllers' grip or aim poses."),
    ] = "auto",
    unit: Annotated[
        str | None, typer.Option(help="Of the positions, such as cm. By default, the hands tell it.")
    ] = None,
    fps: Annotated[float | None, typer.Option(help="The frame rate of a file that has no times.")] = None,
    causal: Annotated[bool, typer.Option("--causal", help="Use only the past, as the live tracker does.")] = False,
    body: Body = None,
) -> "FitResult":
    """Fit a whole body to a recording of a headset and two hands."""
    from lightning_fit.fitting.hmd.recording import fit_hmd

    conventions: dict[str, Any] = {"axes": axes, "hands": hands, "unit": unit, "fps": fps}
    return fit_hmd(source, model=model, height=height, body=body, causal=causal, **conventions, **job.keywords)
