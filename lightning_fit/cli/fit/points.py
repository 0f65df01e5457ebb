"""`lightning-fit fit points`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lightning_fit.cli.fit.shared import Body, Embedding, Height, Job, fit_command, refuse_body
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="A .c3d, .trc, .csv, .json, .npz or .npy file, or EasyMocap's folder."),
    ],
    job: Job,
    body: Body = None,
    model: Embedding = None,
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="MINE=KNOWN", help="Say where a point is, as in MyKnee=LKNE. Repeat it for several."),
    ] = None,
    layout: Annotated[str | None, typer.Option(help="The order of unnamed points, such as smpl or coco17.")] = None,
    subject: Annotated[str | None, typer.Option(help="Whose markers to fit, where labels start with NAME:.")] = None,
    up: Annotated[str | None, typer.Option(help="The vertical axis, such as z or -y.")] = None,
    unit: Annotated[str | None, typer.Option(help="The unit of length, such as m or mm.")] = None,
    mirror: Annotated[bool, typer.Option("--mirror", help="The axes are left-handed, as in Unity.")] = False,
    fps: Annotated[float | None, typer.Option(help="The frame rate, in place of the file's.")] = None,
    smoothing: Annotated[float, typer.Option(help="More is smoother. 0 fits frames as unrelated poses.")] = 1.0,
    offsets: Annotated[bool, typer.Option(help="Let markers move from their standard sites.")] = True,
    static: Annotated[
        Path | None, typer.Option(metavar="TRIAL", help="Take the shape and the markers' places from this trial.")
    ] = None,
    height: Height = None,
) -> "FitResult":
    """Fit a body to optical markers or named 3D joints, with gaps."""
    options: dict[str, Any] = {"layout": layout, "subject": subject, "up": up, "unit": unit, "fps": fps}
    options |= {"mirror": mirror, "labels": dict(map(_pair, label or [])), "smoothing": smoothing, **job.keywords}
    if model is not None:
        refuse_body(body)
        if static is not None or height is not None:
            raise InputError("--static and --height do not apply to a body embedding. Leave them or --model out.")
        job.protect(skeleton=False)
        from lightning_fit.fitting.embedding.points import fit_marker_embedding

        return fit_marker_embedding(source, model=model, **options)

    from lightning_fit.fitting.points.fit import fit_points

    return fit_points(source, body=body, offsets=offsets, static=static, height=height, **options)


def _pair(text: str) -> tuple[str, str]:
    mine, _, known = text.rpartition("=")
    if not mine or not known:
        raise InputError(f"--label {text} is not of the form MINE=KNOWN, as in --label MyKnee=LKNE.")
    return mine, known
