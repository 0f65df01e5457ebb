"""`lightning-fit fit mesh`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, Embedding, Height, Job, fit_command, refuse_body
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


@fit_command()
def command(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An .obj or .ply file, a folder of them, or an .npy.")
    ],
    job: Job,
    body: Body = None,
    model: Embedding = None,
    shared_shape: Annotated[
        bool | None,
        typer.Option(
            "--shared-shape/--separate-shapes", help="One person or several. By default, whichever the meshes show."
        ),
    ] = None,
    up: Annotated[str, typer.Option(help="The vertical axis, such as z or -y.")] = "y",
    fps: Annotated[float | None, typer.Option(help="The frame rate to record. 30 by default.")] = None,
    smoothing: Annotated[float, typer.Option(help="Above 0, smooth a noisy motion and plant its feet.")] = 0.0,
    height: Height = None,
) -> "FitResult":
    """Recover pose, shape and expression from vertices in the body's topology."""
    if model is not None:
        refuse_body(body)
        if smoothing or height:
            raise InputError("--smoothing and --height need the body model. Leave them out, or --model.")
        job.protect(skeleton=False)
        from lightning_fit.fitting.embedding.meshes import fit_mesh_embedding

        return fit_mesh_embedding(source, model=model, shared_shape=bool(shared_shape), up=up, fps=fps, **job.keywords)

    from lightning_fit.fitting.mesh.fit import fit_mesh

    return fit_mesh(
        source, body=body, shared_shape=shared_shape, up=up, fps=fps, smoothing=smoothing, height=height, **job.keywords
    )
