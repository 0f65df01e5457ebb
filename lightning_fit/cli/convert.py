"""`lightning-fit convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, Json, run_fit
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def convert(
    source: Annotated[Path, typer.Argument(metavar="IN", help="A .bvh, .amc, AMASS .npz or motion .npz file.")],
    out: Annotated[list[Path], typer.Argument(metavar="OUT...", help=".npz, .bvh, .glb, .obj, .ply, .png or .mp4.")],
    body: Body = None,
    from_body: Annotated[
        str | None, typer.Option(metavar="BODY", help="The model that an .npz was made on. Its shape is then kept.")
    ] = None,
    fps: Annotated[float | None, typer.Option(help="The input's true frame rate. Nothing is resampled.")] = None,
    skeleton: Annotated[Path | None, typer.Option(help="An .amc file's .asf, if it is not beside it.")] = None,
    up: Annotated[str | None, typer.Option(help="The input's up axis: y, z, x, -y, -z or -x.")] = None,
    unit: Annotated[str | None, typer.Option(help="The input's unit: m, dm, cm, mm, in, ft, cmu, or metres.")] = None,
    rest: Annotated[
        str | None, typer.Option(help="Where the figure stands straight: zero (rotations), first (frame) or mean.")
    ] = None,
    joint: Annotated[
        list[str] | None, typer.Option(metavar="OURS=THEIRS", help="Name a joint: left_elbow=Bone.012. Repeatable.")
    ] = None,
    ground: Annotated[bool, typer.Option(help="Put the feet on the floor.")] = True,
    as_json: Json = False,
) -> None:
    """Convert motion between formats and bodies. Joint names, rest pose, up axis and unit are worked out."""
    for pair in joint or []:
        if "=" not in pair:
            raise InputError(f"--joint {pair} has no '='. Write the body's name, then the file's: left_elbow=Bone.012.")
    joints = dict(pair.split("=", 1) for pair in joint or [])

    def fit() -> "FitResult":
        from lightning_fit.tools.convert import convert

        return convert(
            source,
            body=body,
            from_body=from_body,
            fps=fps,
            skeleton=skeleton,
            up=up,
            unit=unit,
            rest=rest,
            joints=joints,
            ground=ground,
        )

    run_fit(fit, source, out, as_json)
