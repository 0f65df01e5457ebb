"""`lightning-fit fit video`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, CameraFile, Height, Job, Person, Smoothing, fit_command, parse_person

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[Path, typer.Argument(help="A video file, a folder of frames, or one photograph.")],
    job: Job,
    person: Person = None,
    height: Height = None,
    camera: CameraFile = None,
    body: Body = None,
    fps: Annotated[float | None, typer.Option(help="Replaces the video's own times. A folder defaults to 30.")] = None,
    smoothing: Smoothing = 1.0,
    detector: Annotated[
        str, typer.Option(help="blazepose or a folder of its models, landmarks or a run of it, or a plug-in.")
    ] = "blazepose",
    keypoints: Annotated[Path | None, typer.Option(help="A keypoint file or folder, in place of the detector.")] = None,
    layout: Annotated[str | None, typer.Option(help="The order of the keypoints, if asked for.")] = None,
    masks: Annotated[
        Path | None, typer.Option(help="A folder with a PNG for each frame. By default, they are computed.")
    ] = None,
    flow: Annotated[
        Path | None, typer.Option(help="A folder of .flo files, from each frame to the next. By default, DIS flow.")
    ] = None,
    steps: Annotated[int | None, typer.Option(help="Steps of adaptation; 0 starts from the pretrained fit.")] = None,
    model: Annotated[str, typer.Option(help="mocap, a run folder, a checkpoint or saved weights.")] = "mocap",
    save_model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep the adapted weights, as .safetensors, for --model.")
    ] = None,
) -> "FitResult":
    """Capture people's motion from a video. An .mp4 or .png output shows the bodies over the frames."""
    from lightning_fit.fitting.video.fit import fit_video

    return fit_video(
        source,
        keypoints=keypoints,
        masks=masks,
        flow=flow,
        layout=layout,
        person=parse_person(person),
        fps=fps,
        steps=steps,
        smoothing=smoothing,
        model=model,
        detector=detector,
        save_model=save_model,
        camera=camera,
        height=height,
        body=body,
        **job.keywords,
    )
