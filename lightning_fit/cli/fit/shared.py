"""What all `fit` commands share: their options, the order of their work, and their report."""

import json
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.options import AsJson
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult

Out = Annotated[
    list[Path],
    typer.Option(
        "--out",
        "-o",
        metavar="FILE",
        help="Where to write: .npz, .bvh, .glb, .obj, .ply, .png or .mp4. Repeat it for several formats.",
        show_default=False,
    ),
]
Body = Annotated[
    str | None,
    typer.Option(
        "--body",
        metavar="BODY",
        help="open, open-reduced, or the path of a downloaded body model.",
        show_default=False,
    ),
]
Embedding = Annotated[
    str | None,
    typer.Option("--model", help="Fit a body embedding, such as acap, in place of the body. It gives bare meshes."),
]
Json = AsJson


def refuse_body(body: str | None) -> None:
    if body is not None:
        raise InputError("A body embedding has its own mesh, so --body does not apply to it. Leave one of them out.")


def run_fit(
    fit: Callable[[], "FitResult"], source: Path, out: Sequence[Path], as_json: bool, *, skeleton: bool = True
) -> None:
    """Check the outputs, fit, write and report. A fit that gives bare meshes says `skeleton=False`."""
    from lightning_fit.exporting.outputs import check_outputs

    paths = check_outputs(out, source, skeleton=skeleton)

    from lightning_fit.fitting.result import noted_warnings

    # Whatever a library prints must not get into the JSON.
    with redirect_stdout(sys.stderr):
        with noted_warnings() as while_fitting:
            result = fit()
        with noted_warnings() as while_writing:
            written = result.save(*paths)
    result = replace(result, warnings=tuple(dict.fromkeys([*result.warnings, *while_fitting, *while_writing])))
    if as_json:
        typer.echo(json.dumps(result.summary() | {"outputs": list(map(str, written))}, indent=2, allow_nan=False))
        return
    frames = len(result.motion)
    typer.echo(f"Fitted {frames:,} frame{'s' * (frames != 1)} with {result.model}.")
    for name, value in result.metrics.items():
        typer.echo(f"  {name:<{max(map(len, result.metrics))}}  {value:,.2f}")
    for path in written:
        typer.echo(f"Wrote {path}")
