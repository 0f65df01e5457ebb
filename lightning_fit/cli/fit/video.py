"""`lightning-fit fit video`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Json, Out, run_fit

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def command(
    source: Annotated[Path, typer.Argument(help="A video file, or a folder of frames.")],
    out: Out,
    keypoints: Annotated[
        Path | None, typer.Option(help="A detector's JSON file or folder. By default, the landmark network finds them.")
    ] = None,
    masks: Annotated[
        Path | None, typer.Option(help="A folder with a PNG for each frame. By default, they are segmented.")
    ] = None,
    flow: Annotated[
        Path | None, typer.Option(help="A folder of .flo files, from each frame to the next. By default, DIS flow.")
    ] = None,
    layout: Annotated[str | None, typer.Option(help="The order of the keypoints, if asked for.")] = None,
    person: Annotated[
        int | None, typer.Option(help="Whom in the keypoint file to follow. By default, the most prominent person.")
    ] = None,
    fps: Annotated[float | None, typer.Option(help="Replaces the video's own times. A folder defaults to 30.")] = None,
    steps: Annotated[int | None, typer.Option(help="Steps of adaptation; 0 gives the pretrained fit.")] = None,
    smoothing: Annotated[float, typer.Option(help="More for a calmer motion, 0 to follow each frame.")] = 1.0,
    model: Annotated[str, typer.Option(help="mocap, a run folder, a checkpoint or saved weights.")] = "mocap",
    detector: Annotated[str, typer.Option(help="landmarks, a run folder or a checkpoint.")] = "landmarks",
    save_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the adapted weights, as .safetensors, for --model.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Capture one person's motion from a video. An .mp4 or .png output shows the body over the frames."""

    def fit() -> "FitResult":
        from lightning_fit.fitting.video.fit import fit_video

        return fit_video(
            source,
            keypoints=keypoints,
            masks=masks,
            flow=flow,
            layout=layout,
            person=person,
            fps=fps,
            steps=steps,
            smoothing=smoothing,
            model=model,
            detector=detector,
            save_model=save_model,
        )

    run_fit(fit, source, out, as_json)
