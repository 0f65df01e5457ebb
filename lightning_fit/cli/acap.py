"""`lightning-fit acap`: making meshes with the body embedding, and making data for it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lightning_fit.cli.fit.scan import Landmarks, Model
from lightning_fit.cli.fit.shared import Json, Out, run_fit

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult

app = typer.Typer(help="Transfer, blend and sample body meshes, and build data sets of them.", no_args_is_help=True)

Target = Annotated[str, typer.Option("--body", help="Whose mesh to use: open, open-reduced or a downloaded model.")]


@app.command()
def transfer(
    shape: Annotated[Path, typer.Argument(help="A mesh of the person.")],
    pose: Annotated[Path, typer.Argument(help="A mesh in the pose, or a folder of them.")],
    out: Out,
    model: Model = "acap",
    as_json: Json = False,
) -> None:
    """Put one mesh's person in another mesh's pose."""

    def make() -> "FitResult":
        from lightning_fit.fitting.embedding.meshes import transfer_pose

        return transfer_pose(shape, pose, model=model)

    _keep(shape, out)
    run_fit(make, pose, out, as_json, skeleton=False)


@app.command()
def interpolate(
    first: Annotated[Path, typer.Argument(help="The mesh to start from.")],
    second: Annotated[Path, typer.Argument(help="The mesh to end at.")],
    out: Out,
    steps: Annotated[int, typer.Option(help="Meshes, counting both ends.")] = 8,
    bilinear: Annotated[bool, typer.Option("--bilinear", help="A grid: shape by rows, pose by columns.")] = False,
    overshoot: Annotated[float, typer.Option(help="Go on past each end, by this share of the way.")] = 0.0,
    model: Model = "acap",
    as_json: Json = False,
) -> None:
    """Blend between two meshes."""

    def make() -> "FitResult":
        from lightning_fit.fitting.embedding.meshes import interpolate_meshes

        return interpolate_meshes(first, second, steps=steps, bilinear=bilinear, overshoot=overshoot, model=model)

    _keep(first, out)
    run_fit(make, second, out, as_json, skeleton=False)


@app.command()
def sample(
    out: Out,
    count: Annotated[int, typer.Option(help="How many bodies.")] = 8,
    seed: Annotated[int, typer.Option(help="The same seed gives the same bodies.")] = 0,
    neutral: Annotated[bool, typer.Option("--neutral", help="Vary the shape alone.")] = False,
    model: Model = "acap",
    as_json: Json = False,
) -> None:
    """Generate random people in random poses."""

    def make() -> "FitResult":
        from lightning_fit.fitting.embedding.meshes import sample_bodies

        return sample_bodies(count, seed=seed, neutral=neutral, model=model)

    run_fit(make, Path(model), out, as_json, skeleton=False)


@app.command()
def register(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="An .obj or .ply mesh or cloud, of any scale.")],
    out: Out,
    landmarks: Landmarks = None,
    region: Annotated[Literal["body", "head"], typer.Option(help="What the scan shows.")] = "body",
    body: Target = "open",
    as_json: Json = False,
) -> None:
    """Move the body's own mesh onto a scan, with no trained model."""

    def make() -> "FitResult":
        from lightning_fit.fitting.embedding.registration import register_scan

        return register_scan(source, landmarks, body=body, region=region)

    run_fit(make, source, out, as_json, skeleton=False)


@app.command()
def build(
    source: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="CAPE, D-FAUST, FAUST, or a folder for each person.")
    ],
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FOLDER", help="A new folder for the data set.")],
    landmarks: Landmarks = None,
    body: Target = "open-reduced",
    scale: Annotated[float, typer.Option(help="Metres to the files' unit.")] = 1.0,
    stride: Annotated[int, typer.Option(help="Use every n-th mesh of each sequence.")] = 1,
) -> None:
    """Convert meshes to the body's connectivity, and give each person a neutral mesh."""
    from lightning_fit.tools.mesh_dataset import build_mesh_dataset

    built = build_mesh_dataset(
        source, out, landmarks, body=body, scale=scale, stride=stride, progress=lambda name: typer.echo(name, err=True)
    )
    typer.echo(f"Wrote {built.meshes:,} meshes of {built.people:,} people to {out}. Train on them with data=meshes.")


def _keep(source: Path, out: list[Path]) -> None:
    """Refuse to write over a command's other input."""
    from lightning_fit.exporting.outputs import check_outputs

    check_outputs(out, source, skeleton=False)
