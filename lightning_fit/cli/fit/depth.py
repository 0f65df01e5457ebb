"""`lightning-fit fit depth`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, Height, Job, fit_command

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[
        Path,
        typer.Argument(metavar="INPUT", help="Depth .png or .npy, a .ply, .obj or .npy cloud, or a folder of them."),
    ],
    job: Job,
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="JSON with fx, fy, cx, cy and depth_unit_m.")
    ] = None,
    intrinsics: Annotated[str | None, typer.Option(metavar="FX,FY,CX,CY", help="In place of --camera.")] = None,
    depth_unit: Annotated[
        float | None, typer.Option(metavar="METRES", help="One unit of the files: 0.001 for millimetres.")
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(metavar="PATH", help="A picture of the subject's pixels, or a folder of one a frame.")
    ] = None,
    box: Annotated[
        str | None, typer.Option(metavar="LEFT,TOP,RIGHT,BOTTOM", help="The pixels within which the subject stays.")
    ] = None,
    up: Annotated[
        str | None, typer.Option(metavar="AXIS", help="Roughly where the sky is, such as -y, z or X,Y,Z.")
    ] = None,
    viewpoint: Annotated[
        str | None, typer.Option(metavar="X,Y,Z", help="Where the sensor stands in a cloud, if not at its origin.")
    ] = None,
    upright: Annotated[
        bool, typer.Option("--upright", help="Write with Y up and the floor at 0, not in the input's coordinates.")
    ] = False,
    fps: Annotated[float, typer.Option(help="The frame rate of a sequence.")] = 30.0,
    model: Annotated[
        str,
        typer.Option(help="npm for clothed meshes, depth-skinned for a rigged motion, a run folder or a checkpoint."),
    ] = "npm",
    body: Body = None,
    height: Height = None,
) -> "FitResult":
    """Fit a neural parametric model, or the body, to depth frames or point clouds. It needs no landmarks."""
    from lightning_fit.experiment.checkpoints import find_model
    from lightning_fit.fitting.depth.fit import fit_depth

    job.protect(skeleton=find_model(model).configure().method.name == "depth-skinned")

    return fit_depth(
        source,
        camera=camera,
        intrinsics=intrinsics,
        depth_unit=depth_unit,
        mask=mask,
        box=box,
        up=up,
        viewpoint=viewpoint,
        upright=upright,
        fps=fps,
        model=model,
        body=body,
        height=height,
        **job.keywords,
    )
