"""`lightning-fit fit KIND`: one module for each kind of input, with a function named `command`."""

import importlib
import importlib.util

import typer

app = typer.Typer(help="Fit a body to your own file, and export it.", no_args_is_help=True)

for _kind in ("hmd", "keypoints", "face", "points", "mesh", "scan"):
    if importlib.util.find_spec(f"{__name__}.{_kind}"):
        app.command(_kind)(importlib.import_module(f"{__name__}.{_kind}").command)


@app.callback()
def _group() -> None:
    pass
