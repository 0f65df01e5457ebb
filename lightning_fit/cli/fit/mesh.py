"""`lightning-fit fit mesh`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.fit.shared import Body, Embedding, Json, Out, refuse_body, run_fit

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult


def command(
    source: Annotated[
        Path, typer.Argument(metavar="INPUT", help="An .obj or .ply file, a folder of them, or an .npy.")
    ],
    out: Out,
    body: Body = None,
    model: Embedding = None,
    shared_shape: Annotated[
        bool | None,
        typer.Option(
            "--shared-shape/--separate-shapes", help="One person or several. By default, whichever the meshes show."
        ),
    ] = None,
    up: Annotated[str, typer.Option(help="The vertical axis, y or z.")] = "y",
    fps: Annotated[float | None, typer.Option(help="The frame rate to record. 30 by default.")] = None,
    as_json: Json = False,
) -> None:
    """Recover pose, shape and expression from vertices in the body's topology."""

    def fit() -> "FitResult":
        from lightning_fit.fitting.mesh.fit import fit_mesh

        if model is not None:
            from lightning_fit.fitting.embedding.meshes import fit_mesh_embedding

            refuse_body(body)
            return fit_mesh_embedding(source, model=model, shared_shape=bool(shared_shape), up=up, fps=fps)
        return fit_mesh(source, body=body, shared_shape=shared_shape, up=up, fps=fps)

    run_fit(fit, source, out, as_json, skeleton=model is None)
