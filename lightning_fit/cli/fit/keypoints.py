"""`lightning-fit fit keypoints`."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lightning_fit.cli.fit.shared import Body, Json, Out, refuse_body, run_fit
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def command(
    source: Annotated[Path, typer.Argument(help="A JSON file, or a folder with one for each frame.")],
    out: Out,
    layout: Annotated[
        str | None,
        typer.Option(help="coco17, coco18, body25, body25b, halpe26, mediapipe33 or wholebody133, if asked for."),
    ] = None,
    person: Annotated[int | None, typer.Option(help="Whom to follow. By default, the most prominent person.")] = None,
    fps: Annotated[float | None, typer.Option(help="The video's frame rate. By default, 30.")] = None,
    image_size: Annotated[
        str | None, typer.Option(metavar="WxH", help="Needed where points are fractions of the image.")
    ] = None,
    independent: Annotated[
        bool | None,
        typer.Option(
            "--independent/--video",
            help="Unrelated photographs, or frames of a video. By default, their names decide.",
            show_default=False,
        ),
    ] = None,
    min_confidence: Annotated[float, typer.Option(help="Points below this count as missing.")] = 0.2,
    smoothing: Annotated[float, typer.Option(help="More for a calmer motion, 0 to follow each frame.")] = 1.0,
    model: Annotated[str, typer.Option(help="keypoints, acap, a run folder or a checkpoint.")] = "keypoints",
    body: Body = None,
    as_json: Json = False,
) -> None:
    """Fit a body to 2D keypoints from OpenPose, COCO, AlphaPose, MMPose or MediaPipe."""
    size = None if image_size is None else parse_size(image_size)

    def fit() -> "FitResult":
        from lightning_fit.experiment.checkpoints import find_model
        from lightning_fit.exporting.outputs import check_outputs
        from lightning_fit.fitting.keypoints.fit import fit_keypoints

        options: dict[str, Any] = {
            "model": model,
            "layout": layout,
            "person": person,
            "fps": fps,
            "image_size": size,
            "independent": independent,
            "min_confidence": min_confidence,
            "smoothing": smoothing,
        }
        if find_model(model).configure().method.name != "acap":
            return fit_keypoints(source, body=body, **options)

        from lightning_fit.fitting.embedding.points import fit_joint_embedding

        refuse_body(body)
        check_outputs(out, source, skeleton=False)
        return fit_joint_embedding(source, **options)

    run_fit(fit, source, out, as_json)


def parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*([1-9]\d{0,5})\s*[xX,]\s*([1-9]\d{0,5})\s*", text)
    if match is None:
        raise InputError(f"--image-size is {text!r}. Give the width and height in pixels, such as 1920x1080.")
    return int(match[1]), int(match[2])
