"""``train``, ``eval``, ``pack`` and ``list``."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lightning_fit.cli.options import AsJson, Overrides
from lightning_fit.cli.sweep import Slurm, Workers
from lightning_fit.common.errors import InputError

if TYPE_CHECKING:
    from lightning_fit.experiment.results import Result


def train(
    experiment: Annotated[str, typer.Argument(help="A name from 'list', or a YAML file.", show_default=False)],
    overrides: Overrides = None,
    slurm: Slurm = None,
    workers: Workers = None,
) -> None:
    """Train an experiment into a new run folder, then evaluate it. seed=0,1,2 trains each seed."""
    from lightning_fit.experiment.folders import RunFolder
    from lightning_fit.experiment.jobs import launch
    from lightning_fit.experiment.results import Result

    seeds = launch.listed_seeds(overrides or ())
    if seeds is None and slurm is None:
        from lightning_fit.experiment import training

        run = RunFolder(training.train(experiment, overrides or ()))
        if not _is_first_rank():
            return
    else:
        run = RunFolder(launch.launch(experiment, overrides or (), slurm, workers))
    if seeds is not None:
        launch.print_seeds(run.path)
    elif run.result.exists():
        show_result(Result.load(run.result))
    typer.echo(f"Run folder: {run.path}")


def evaluate(
    model: Annotated[
        str,
        typer.Argument(
            help="A shipped model or baseline, a run folder, a checkpoint, or predictions (.npz).", show_default=False
        ),
    ],
    overrides: Overrides = None,
    save_predictions: Annotated[Path | None, typer.Option(help="Also write the predictions to this .npz file.")] = None,
    as_json: AsJson = False,
    export_inputs: Annotated[
        Path | None, typer.Option(help="Also write all that a method may see to this .npz file.")
    ] = None,
) -> None:
    """Score a model, and save the result for the leaderboard."""
    from lightning_fit.experiment import evaluation

    result = evaluation.evaluate(model, overrides or (), save_predictions, export_inputs=export_inputs)
    if _is_first_rank():
        if as_json:
            typer.echo(result.to_json(previews=False))
        else:
            show_result(result)


def pack(
    run: Annotated[Path, typer.Argument(help="The folder of a finished run; for ONNX, any model.", show_default=False)],
    out: Annotated[Path, typer.Argument(help="NAME.safetensors or NAME.onnx", show_default=False)],
    overrides: Overrides = None,
    body: Annotated[str | None, typer.Option(help="A body in place of the model's own.")] = None,
    height: Annotated[float | None, typer.Option(help="ONNX, headsets: the wearer's, in metres.")] = None,
    axes: Annotated[
        Literal["openxr", "unity", "unreal", "ros", "z-up"], typer.Option(help="ONNX, headsets: of the given poses.")
    ] = "openxr",
    hands: Annotated[
        Literal["wrist", "grip", "aim"], typer.Option(help="ONNX, headsets: what the hand poses are.")
    ] = "wrist",
) -> None:
    """Make a run into one half-precision file to share, with a card beside it, or a model into an ONNX graph."""
    if out.suffix.lower() == ".onnx":
        from lightning_fit.tools.engines import pack_onnx

        if overrides:
            raise InputError(f"An ONNX graph takes no overrides, such as {overrides[0]}. See 'pack --help'.")
        typer.echo(f"Wrote {pack_onnx(run, out, height, axes, hands, body)}")
        return
    if (height, axes, hands) != (None, "openxr", "wrist"):
        raise InputError(f"--height, --axes and --hands are built into ONNX graphs only. Leave them out for {out}.")
    from lightning_fit.experiment import model_card

    show_result(model_card.pack(run, out, [*(overrides or ()), *([] if body is None else [f"body={body}"])]))
    typer.echo(f"Wrote {out} and {out.with_suffix('.md')}")


def list_names(as_json: AsJson = False) -> None:
    """Show the experiments, checkpoints, baselines, data sets and methods."""
    from lightning_fit.experiment.catalogue import catalogue

    names = catalogue()
    if as_json:
        typer.echo(json.dumps({kind: list(entries) for kind, entries in names.items()}, indent=2))
        return
    width = max(len(name) for entries in names.values() for name in entries)
    for kind, entries in names.items():
        typer.secho(kind.replace("_", " ").capitalize(), bold=True)
        lines = [f"  {name:<{width}}  {about}".rstrip() for name, about in entries.items()]
        typer.echo("\n".join(lines) if any(entries.values()) else f"  {', '.join(entries) or '(none)'}")
        typer.echo()


def _is_first_rank() -> bool:
    from lightning.pytorch.utilities import rank_zero_only

    return getattr(rank_zero_only, "rank", 0) == 0


def show_result(result: "Result") -> None:
    from rich.console import Console

    from lightning_fit.experiment.report.tables import Table, format_interval, format_number, printable

    protocol = ", ".join(f"{key}={value}" for key, value in result.protocol.items())
    typer.echo(printable(f"{result.model}: {result.samples:,} samples; {protocol}") + "\n")
    columns = ["metric", "mean", "95% interval", "per iteration"][: 4 if result.curves else 3]
    rows = [
        [
            name,
            format_number(value),
            format_interval(result.intervals.get(name)),
            " ".join(map(format_number, result.curves.get(name, ()))),
        ][: len(columns)]
        for name, value in result.metrics.items()
    ]
    Table(columns, rows).print(Console())
    if result.seconds_per_sample is not None:
        typer.echo(f"{format_number(result.seconds_per_sample * 1000)} ms per sample on {result.hardware}")
