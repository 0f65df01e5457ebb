"""`lightning-fit fit multiview`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, Json, Out, run_fit

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def command(
    source: Annotated[Path, typer.Argument(help="A folder with each camera's keypoints or video, named after it.")],
    cameras: Annotated[
        Path,
        typer.Option(metavar="FILE", help="The calibration: Pose2Sim or anipose TOML, or OpenCV YAML."),
    ],
    out: Out,
    refine_cameras: Annotated[
        bool, typer.Option("--refine-cameras", help="Also correct where each camera stands and points.")
    ] = False,
    person: Annotated[int | None, typer.Option(help="Whom to follow. By default, the most prominent person.")] = None,
    fps: Annotated[float | None, typer.Option(help="The frame rate. By default the videos', or else 30.")] = None,
    unit: Annotated[
        str | None, typer.Option(help="Of the calibration: m, cm, mm, or a number of metres. By default, judged.")
    ] = None,
    up: Annotated[
        str | None, typer.Option(help="The calibration's upward axis, such as z or -y. By default, judged.")
    ] = None,
    layout: Annotated[str | None, typer.Option(help="Of the keypoints, such as body25b, if asked for.")] = None,
    min_confidence: Annotated[float, typer.Option(help="Points below this count as missing.")] = 0.3,
    smoothing: Annotated[float, typer.Option(help="More for a calmer motion, 0 to follow each frame.")] = 1.0,
    model: Annotated[
        str | None, typer.Option(help="Track the videos with this landmark model, even where there are keypoints.")
    ] = None,
    body: Body = None,
    as_json: Json = False,
) -> None:
    """Fit a body to keypoints or videos from calibrated cameras. An .mp4 draws it over the videos."""

    def fit() -> "FitResult":
        from lightning_fit.exporting.outputs import check_outputs
        from lightning_fit.formats.camera_folders import find_camera_files
        from lightning_fit.formats.cameras import read_cameras

        rig = read_cameras(cameras)
        for found in find_camera_files(source, rig.names, videos_only=model is not None):
            check_outputs(out, found.keypoints)
            check_outputs(out, found.video)

        from lightning_fit.fitting.multiview.fit import fit_multiview

        return fit_multiview(
            source,
            rig,
            model=model,
            body=body,
            layout=layout,
            person=person,
            fps=fps,
            unit=unit,
            up=up,
            refine_cameras=refine_cameras,
            min_confidence=min_confidence,
            smoothing=smoothing,
        )

    run_fit(fit, source, out, as_json)
