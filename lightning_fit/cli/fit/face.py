"""`lightning-fit fit face`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, CameraFile, Job, Smoothing, fit_command, parse_size

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[Path, typer.Argument(help="A .json, .npy, .npz, .pts or .txt file, or a folder of frames.")],
    job: Job,
    person: Annotated[int | None, typer.Option(help="Whom to follow. By default, the most prominent face.")] = None,
    fps: Annotated[float | None, typer.Option(help="The video's frame rate. By default, 30.")] = None,
    image_size: Annotated[
        str | None, typer.Option(metavar="WxH", help="Needed with --focal, and where points are fractions.")
    ] = None,
    focal: Annotated[
        float | None, typer.Option(help="The focal length in pixels. By default, the face is about a metre away.")
    ] = None,
    camera: CameraFile = None,
    min_confidence: Annotated[float, typer.Option(help="Points below this count as missing.")] = 0.2,
    smoothing: Smoothing = 1.0,
    model: Annotated[
        str | None, typer.Option(help="A run folder or checkpoint. By default face, or face-lm with your own --body.")
    ] = None,
    body: Body = None,
) -> "FitResult":
    """Fit a head and its expressions to 68, 70 or 669 face landmarks."""
    size = parse_size(image_size)

    from lightning_fit.fitting.face.fit import fit_face

    return fit_face(
        source,
        model=model,
        body=body,
        person=person,
        fps=fps,
        image_size=size,
        focal=focal,
        camera=camera,
        min_confidence=min_confidence,
        smoothing=smoothing,
        **job.keywords,
    )
