"""Fills the HTML templates. A page is one file: its styles, script, charts and pictures are all inside it."""

import base64
import functools
import hashlib
from pathlib import Path

import jinja2

from lightning_fit.common.files import atomic_path
from lightning_fit.experiment.report import charts, meanings, tables


def render_page(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values)


def write_files(folder: Path, texts: dict[str, str]) -> None:
    """Write each text under its file name, atomically."""
    for name, text in texts.items():
        with atomic_path(folder / name) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="backslashreplace", newline="\n")


@functools.cache
def _environment() -> jinja2.Environment:
    loader = jinja2.PackageLoader(__package__)
    environment = jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    script = loader.get_source(environment, "tables.js")[0]
    environment.globals.update(
        layout=charts,
        script=script,
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )
    environment.filters.update(
        meaning=meanings.meaning,
        base64=_base64,
        cell=tables.format_cell,
        figure=tables.format_number,
        interval=tables.format_interval,
    )
    environment.tests.update(
        estimate=lambda cell: isinstance(cell, tables.MeanWithInterval), explained=meanings.meaning
    )
    return environment


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()
