"""The ``lightning-fit`` command: its sub-commands, and how they all report bad input.

Command modules import torch inside their functions, so that ``--help`` answers at once.
"""

import importlib
import importlib.util
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperGroup

from lightning_fit.cli.options import TAKES_OVERRIDES
from lightning_fit.common.errors import InputError, InputWarning

BAD_INPUT = 2


class _Commands(TyperGroup):
    """Shows a user's mistake as a short message. Any other exception is a bug, with a traceback."""

    def invoke(self, ctx: Any) -> Any:
        with _one_line_warnings():
            try:
                return super().invoke(ctx)
            except InputError as error:
                message = str(error)
            except OSError as error:
                if error.filename is None:
                    raise
                message = f"{error.filename}: {error.strerror}. Check the path, its permissions and the free space."
        typer.echo(f"error: {message}", err=True)
        raise typer.Exit(BAD_INPUT)


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if issubclass(category, InputWarning):
                typer.echo(f"warning: {message}", err=True)
            else:
                show_others(message, category, *where, **more)

        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = show
        yield


app = typer.Typer(
    cls=_Commands,
    help="Fit 3D humans to observations.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.callback()
def _root() -> None:
    pass


for _name, _module, _attribute in (
    ("demo", "demo", "demo"),
    ("list", "runs", "list_names"),
    ("train", "runs", "train"),
    ("eval", "runs", "evaluate"),
    ("pack", "runs", "pack"),
    ("sweep", "sweep", "sweep"),
    ("leaderboard", "leaderboard", "leaderboard"),
    ("convert", "convert", "convert"),
    ("fit", "fit", "app"),
    ("data", "data", "app"),
    ("acap", "acap", "app"),
):
    try:
        _command = getattr(importlib.import_module(f"lightning_fit.cli.{_module}"), _attribute)
    except (ImportError, AttributeError):
        continue
    if isinstance(_command, typer.Typer):
        app.add_typer(_command, name=_name)
    else:
        app.command(_name, context_settings=TAKES_OVERRIDES if _name != "convert" else None)(_command)


def main() -> None:
    """The console entry point."""
    app(prog_name="lightning-fit")
