"""`lightning-fit fit multiview`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, Height, Job, Person, Smoothing, fit_command, parse_person

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[Path, typer.Argument(help="A folder with each camera's keypoints or video, named after it.")],
    job: Job,
    cameras: Annotated[
        Path,
        typer.Option(
            "--cameras",
            "--camera",
            metavar="FILE",
            help="The calibration: Pose2Sim, anipose or Caliscope TOML, OpenCV or EasyMocap YAML, or JSON.",
        ),
    ],
    refine_cameras: Annotated[
        bool, typer.Option("--refine-cameras", help="Also correct where each camera stands and points.")
    ] = False,
    person: Person = None,
    height: Height = None,
    fps: Annotated[float | None, typer.Option(help="The frame rate. By default the videos', or else 30.")] = None,
    unit: Annotated[
        str | None, typer.Option(help="Of the calibration: m, cm, mm, or a number of metres. By default, judged.")
    ] = None,
    up: Annotated[
        str | None, typer.Option(help="The calibration's upward axis, such as z or -y. By default, judged.")
    ] = None,
    layout: Annotated[str | None, typer.Option(help="Of the keypoints, such as body25b, if asked for.")] = None,
    min_confidence: Annotated[float, typer.Option(help="Points below this count as missing.")] = 0.3,
    smoothing: Smoothing = 1.0,
    model: Annotated[
        str | None,
        typer.Option(
            "--detector",
            "--model",
            help="Track the videos with blazepose, landmarks or your own run, even where there are keypoints.",
        ),
    ] = None,
    body: Body = None,
) -> "FitResult":
    """Fit bodies to keypoints or videos from calibrated cameras. An .mp4 draws them over the videos."""
    from lightning_fit.formats.camera_folders import find_camera_files
    from lightning_fit.formats.cameras import read_cameras

    rig, whom = read_cameras(cameras), parse_person(person)
    for found in find_camera_files(source, rig.names, videos_only=model is not None):
        job.protect(found.keypoints, found.video)

    from lightning_fit.fitting.multiview.fit import fit_multiview

    return fit_multiview(
        source,
        rig,
        model=model,
        body=body,
        layout=layout,
        person=whom,
        fps=fps,
        unit=unit,
        up=up,
        refine_cameras=refine_cameras,
        min_confidence=min_confidence,
        smoothing=smoothing,
        height=height,
        **job.keywords,
    )
