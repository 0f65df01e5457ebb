"""`lightning-fit npm`: new meshes from the codes of depth fits."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lightning_fit.cli.fit.shared import Json, Out, run_fit

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult

app = typer.Typer(help="Transfer and blend the shapes and poses that 'fit depth' found.", no_args_is_help=True)

Model = Annotated[str, typer.Option("--model", help="The model that made the fits: a name, run folder or checkpoint.")]


@app.command()
def transfer(
    shape: Annotated[Path, typer.Argument(help="The .npz fit that gives the identity.")],
    pose: Annotated[Path, typer.Argument(help="The .npz fit that gives the poses.")],
    out: Out,
    model: Model = "npm",
    as_json: Json = False,
) -> None:
    """Put one fit's identity in another fit's poses."""
    from lightning_fit.exporting.outputs import check_outputs

    def make() -> "FitResult":
        from lightning_fit.tools.npm import transfer_npm

        return transfer_npm(shape, pose, model=model)

    check_outputs(out, shape, skeleton=False)
    run_fit(make, pose, out, as_json, skeleton=False)


@app.command()
def interpolate(
    first: Annotated[Path, typer.Argument(help="The .npz fit to start from.")],
    second: Annotated[Path, typer.Argument(help="The .npz fit to end at. It may be the same.")],
    out: Out,
    frames: Annotated[tuple[int, int], typer.Option(help="The frame of each fit; -1 is the last.")] = (0, -1),
    steps: Annotated[int, typer.Option(help="Meshes, counting both ends.")] = 8,
    vary: Annotated[Literal["shape", "pose", "both"], typer.Option(help="The rest stays the first's.")] = "both",
    model: Model = "npm",
    as_json: Json = False,
) -> None:
    """Blend between two fitted frames, in the shape space, the pose space or both."""
    from lightning_fit.exporting.outputs import check_outputs

    def make() -> "FitResult":
        from lightning_fit.tools.npm import interpolate_npm

        return interpolate_npm(first, second, frames=frames, steps=steps, vary=vary, model=model)

    check_outputs(out, first, skeleton=False)
    run_fit(make, second, out, as_json, skeleton=False)
