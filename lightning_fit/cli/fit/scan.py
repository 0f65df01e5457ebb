"""`lightning-fit fit scan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Job, fit_command

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult

Model = Annotated[str, typer.Option(help="A body embedding: acap, a run folder or a checkpoint.")]
Landmarks = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="JSON from names to places. By default, a .json file beside each scan."),
]


@fit_command(skeleton=False)
def command(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An .obj or .ply mesh or cloud, a depth .png, or a folder of them.")
    ],
    job: Job,
    landmarks: Landmarks = None,
    camera: Annotated[
        Path | None, typer.Option(metavar="FILE", help="For depth: JSON with fx, fy, cx, cy and depth_unit_m.")
    ] = None,
    free_vertices: Annotated[
        bool, typer.Option("--free-vertices", help="Follow details that the model cannot make.")
    ] = False,
    shared_shape: Annotated[bool, typer.Option("--shared-shape", help="The scans are of one person.")] = False,
    fps: Annotated[float, typer.Option(help="The frame rate of a sequence.")] = 30.0,
    model: Model = "acap",
) -> "FitResult":
    """Fit a body mesh to scans, point clouds or a depth sequence, from a few landmarks."""
    from lightning_fit.fitting.scan.fit import fit_scan

    return fit_scan(
        source,
        landmarks,
        model=model,
        **job.keywords,
        camera=camera,
        free_vertices=free_vertices,
        shared_shape=shared_shape,
        fps=fps,
    )
