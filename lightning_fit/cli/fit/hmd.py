"""`lightning-fit fit hmd`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lightning_fit.cli.fit.shared import Body, Json, Out, run_fit

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def command(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="CSV or JSON Lines of head and hand poses.")],
    out: Out,
    model: Annotated[str, typer.Option(help="hmd-temporal, hmd, a run folder or a checkpoint.")] = "hmd-temporal",
    height: Annotated[
        float | None, typer.Option(help="The wearer's height in metres. Unset, it is estimated from the headset's.")
    ] = None,
    axes: Annotated[Literal["openxr", "unity"], typer.Option(help="The file's coordinate system.")] = "openxr",
    hands: Annotated[
        Literal["wrist", "grip"], typer.Option(help="Hand poses are tracked wrists, or controllers' grips.")
    ] = "wrist",
    fps: Annotated[float | None, typer.Option(help="The frame rate of a file that has no times.")] = None,
    body: Body = None,
    as_json: Json = False,
) -> None:
    """Fit a whole body to a recording of a headset and two hands."""

    def fit() -> "FitResult":
        from lightning_fit.fitting.hmd.recording import fit_hmd

        return fit_hmd(source, model=model, height=height, axes=axes, hands=hands, fps=fps, body=body)

    run_fit(fit, source, out, as_json)
