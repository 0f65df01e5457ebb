"""`lightning-fit body`: tools for body models."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lightning_fit.cli.options import AsJson
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.bodies.model import BodyModel

app = typer.Typer(help="Make new body models, and map shapes between models.", no_args_is_help=True)

Body = Annotated[str, typer.Argument(help="open, open-reduced, or the path of a body model.")]
Out = Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The .npz to write.", show_default=False)]


@app.command()
def template(
    body: Body,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="An .obj or .ply.", show_default=False)],
) -> None:
    """Write a body's mean shape at rest, to model a new mesh around."""
    from lightning_fit.bodies.load import load_body
    from lightning_fit.formats.meshes import write_mesh

    data = load_body(body).data
    write_mesh(data.template, data.faces, out)
    typer.echo(f"Wrote {out}")


@app.command()
def transfer(
    body: Body,
    mesh: Annotated[Path, typer.Argument(help="An .obj or .ply that lies on the body's template.")],
    out: Out,
    only: Annotated[str | None, typer.Option(metavar="GROUP", help="Read from this vertex group alone.")] = None,
    rigid: Annotated[
        list[str] | None,
        typer.Option(metavar="GROUP", help="The betas move this group but keep its shape. Repeatable."),
    ] = None,
) -> None:
    """Put a body's skeleton, blend shapes, skinning weights and labels on another mesh."""
    from lightning_fit.tools.bodies import transfer_body

    _report(transfer_body(body, mesh, out, only=only, rigid=rigid or ()), out)


@app.command()
def graft(body: Body, face: Annotated[str, typer.Argument(help="FLAME's model file.")], out: Out) -> None:
    """Replace a body's head with a face model."""
    from lightning_fit.tools.bodies import graft_face

    _report(graft_face(body, face, out), out)


@app.command()
def shapes(
    source: Body,
    target: Body,
    betas: Annotated[str, typer.Option(help="The source's first betas, such as 1.5,-0.3. The rest are zero.")] = "0",
    as_json: AsJson = False,
) -> None:
    """Print the TARGET's betas for a shape of the SOURCE, such as a gendered model. --json adds the whole map."""
    try:
        given = [float(value) for value in betas.split(",")]
    except ValueError:
        given = [math.nan]
    if not all(abs(value) < 1e3 for value in given):
        raise InputError(f"--betas {betas} is not a list of shape coefficients. Write it like 1.5,-0.3,0.")

    import numpy as np

    from lightning_fit.tools.bodies import map_shapes

    found = map_shapes(source, target)
    arrays = {"betas": found(np.array(given)), "offset": found.offset, "matrix": found.matrix}
    if as_json:
        typer.echo(json.dumps({"format_version": 1} | {name: values.tolist() for name, values in arrays.items()}))
    else:
        typer.echo(",".join(f"{value:z.4f}" for value in arrays["betas"].tolist()))


def _report(body: "BodyModel", out: Path) -> None:
    typer.echo(
        f"Wrote {out}: {body.num_vertices:,} vertices, {body.num_joints} joints, {body.num_betas} betas, "
        f"{body.num_face_identity} face identity coefficients and {body.num_expression} expressions."
    )
    typer.echo(f"Use it with: body={out}")
