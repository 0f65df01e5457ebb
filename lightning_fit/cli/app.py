"""The ``lightning-fit`` command: its sub-commands, and how they all report bad input.

Command modules import torch inside their functions, so that ``--help`` answers at once.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import typer
from typer.core import TyperGroup

from lightning_fit.cli import acap, body, convert, data, demo, fit, leaderboard, npm, runs, sweep, synth, view
from lightning_fit.cli.options import TAKES_OVERRIDES
from lightning_fit.common.errors import InputWarning, explain

BAD_INPUT = 2


class _Commands(TyperGroup):
    """Shows a user's mistake as a short message. Any other exception is a bug, with a traceback."""

    def invoke(self, ctx: Any) -> Any:
        with _one_line_warnings():
            try:
                return super().invoke(ctx)
            except Exception as error:
                if (message := explain(error)) is None:
                    raise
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
app.command("demo", context_settings=TAKES_OVERRIDES)(demo.demo)
app.command("list")(runs.list_names)
app.command("train", context_settings=TAKES_OVERRIDES)(runs.train)
app.command("eval", context_settings=TAKES_OVERRIDES)(runs.evaluate)
app.command("pack", context_settings=TAKES_OVERRIDES)(runs.pack)
app.command("sweep", context_settings=TAKES_OVERRIDES)(sweep.sweep)
app.command("leaderboard", context_settings=TAKES_OVERRIDES)(leaderboard.leaderboard)
app.command("score", context_settings=TAKES_OVERRIDES)(leaderboard.score)
app.command("convert")(convert.convert)
app.command("synth")(synth.synth)
app.command("view")(view.view)
app.add_typer(fit.app, name="fit")
app.add_typer(data.app, name="data")
app.add_typer(body.app, name="body")
app.add_typer(acap.app, name="acap")
app.add_typer(npm.app, name="npm")


def main() -> None:
    """The console entry point."""
    app(prog_name="lightning-fit")
