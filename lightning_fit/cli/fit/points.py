"""`lightning-fit fit points`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lightning_fit.cli.fit.shared import Body, Embedding, Json, Out, refuse_body, run_fit
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def command(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A .c3d, .trc, .csv, .json, .npz or .npy file.")],
    out: Out,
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
    fps: Annotated[float | None, typer.Option(help="The frame rate, in place of the file's.")] = None,
    smoothing: Annotated[float, typer.Option(help="More is smoother. 0 fits frames as unrelated poses.")] = 1.0,
    offsets: Annotated[bool, typer.Option(help="Let markers move from their standard sites.")] = True,
    as_json: Json = False,
) -> None:
    """Fit a body to optical markers or named 3D joints, with gaps."""

    def fit() -> "FitResult":
        from lightning_fit.fitting.points.fit import fit_points

        reading: dict[str, Any] = {"layout": layout, "subject": subject, "up": up, "unit": unit, "fps": fps}
        labels = dict(map(_pair, label or []))
        if model is not None:
            from lightning_fit.fitting.embedding.points import fit_marker_embedding

            refuse_body(body)
            return fit_marker_embedding(source, model=model, labels=labels, smoothing=smoothing, **reading)
        return fit_points(source, body=body or "open", labels=labels, smoothing=smoothing, offsets=offsets, **reading)

    run_fit(fit, source, out, as_json, skeleton=model is None)


def _pair(text: str) -> tuple[str, str]:
    mine, _, known = text.rpartition("=")
    if not mine or not known:
        raise InputError(f"--label {text} is not of the form MINE=KNOWN, as in --label MyKnee=LKNE.")
    return mine, known
