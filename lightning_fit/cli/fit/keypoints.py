"""`lightning-fit fit keypoints`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lightning_fit.cli.fit.shared import (
    Body,
    CameraFile,
    Height,
    Job,
    Person,
    Smoothing,
    fit_command,
    parse_person,
    parse_size,
    refuse_body,
)
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[Path, typer.Argument(help="A keypoint file, or a folder with one for each frame.")],
    job: Job,
    layout: Annotated[
        str | None,
        typer.Option(help="coco17, coco18, body25, body25b, halpe26, mediapipe33 or wholebody133, if asked for."),
    ] = None,
    person: Person = None,
    fps: Annotated[float | None, typer.Option(help="The video's frame rate. By default, 30.")] = None,
    image_size: Annotated[
        str | None, typer.Option(metavar="WxH", help="Needed where points are fractions of the image.")
    ] = None,
    camera: CameraFile = None,
    height: Height = None,
    independent: Annotated[
        bool | None,
        typer.Option(
            "--independent/--video",
            help="Unrelated photographs, or frames of a video. By default, their names decide.",
            show_default=False,
        ),
    ] = None,
    min_confidence: Annotated[float, typer.Option(help="Points below this count as missing.")] = 0.2,
    smoothing: Smoothing = 1.0,
    model: Annotated[str, typer.Option(help="keypoints, acap, a run folder or a checkpoint.")] = "keypoints",
    body: Body = None,
) -> "FitResult":
    """Fit a body to 2D keypoints from OpenPose, COCO, AlphaPose, MMPose, MediaPipe, YOLO or DeepLabCut."""
    options: dict[str, Any] = {
        "model": model,
        "layout": layout,
        "person": parse_person(person),
        "fps": fps,
        "image_size": parse_size(image_size),
        "independent": independent,
        "min_confidence": min_confidence,
        "smoothing": smoothing,
        **job.keywords,
    }
    from lightning_fit.experiment.checkpoints import find_model
    from lightning_fit.fitting.keypoints.fit import fit_keypoints

    if find_model(model).configure().method.name != "acap":
        return fit_keypoints(source, body=body, camera=camera, height=height, **options)

    from lightning_fit.fitting.embedding.points import fit_joint_embedding

    refuse_body(body)
    if camera or height or options["person"] == "all":
        raise InputError("--camera, --height and --person all need the body model. Leave them out, or --model.")
    job.protect(skeleton=False)
    return fit_joint_embedding(source, **options)
