"""`lightning-fit convert`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import FORMATS, Body, Job, fit_command, parse_joints

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command(bare_outputs=True)
def convert(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="IN OUT...",
            help=f"A .bvh, .amc, .glb, .fbx or motion .npz file, or SMPL parameters; then outputs: {FORMATS}.",
        ),
    ],
    job: Job,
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
    clean: Annotated[
        bool, typer.Option("--clean", help="Hold planted feet still, and keep the body out of the floor.")
    ] = False,
) -> "FitResult":
    """Convert motion between formats and bodies. Joint names, rest pose, up axis and unit are worked out."""
    joints = parse_joints("--joint", joint)
    job.protect(body, from_body)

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
        clean=clean,
        **job.keywords,
    )
