"""`lightning-fit view`."""

from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from lightning_fit.cli.fit.shared import Body
from lightning_fit.common.errors import require


def view(
    source: Annotated[
        Path, typer.Argument(metavar="FILE", help="A fit's .npz, a .bvh, .amc or AMASS motion, or meshes.")
    ],
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The true motion or meshes, for error colours.")
    ] = None,
    body: Body = None,
    fps: Annotated[float | None, typer.Option(help="FILE's frame rate, if it has none or a wrong one.")] = None,
    port: Annotated[int, typer.Option(min=0, max=65000, help="If it is taken, the next free one is used.")] = 8080,
) -> None:
    """Play a motion, a fit or a mesh sequence in the browser. Only this machine can connect."""
    require("viser", "view")  # before the wait for torch
    from lightning_fit.viewer.server import open_viewer

    with open_viewer(source, truth=truth, body=body, fps=fps, port=port) as viewer, suppress(KeyboardInterrupt):
        typer.echo(f"Open {viewer.url} in a browser. Ctrl-C stops the viewer.")
        viewer.run()
