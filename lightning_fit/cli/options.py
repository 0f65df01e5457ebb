"""Arguments that several commands take."""

from typing import Annotated

import typer

Overrides = Annotated[
    list[str] | None,
    typer.Argument(
        metavar="[KEY=VALUE]...",
        help="Config overrides, such as data=cmu, seed=1, out=DIR or trainer.devices=2.",
        show_default=False,
    ),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

TAKES_OVERRIDES = {"ignore_unknown_options": True}
"""Context settings that let ``--key=value``, as wandb's agent writes it, through as an override."""
