"""`lightning-fit data`: fetching data sets, and checking files."""

import json
import re
import shlex
from collections import Counter
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.text import Text

from lightning_fit.cli.corpus import corpus
from lightning_fit.cli.options import AsJson
from lightning_fit.common.errors import InputError
from lightning_fit.datasets.downloads import cmu as cmu_download

app = typer.Typer(help="Download data sets, write samples, and check files and folders.", no_args_is_help=True)

_LISTED = 40
"""With more files than this, only their kinds are counted."""


class Downloadable(StrEnum):
    """What can be fetched without signing in."""

    cmu = "cmu"
    blender = "blender"
    blazepose = "blazepose"


@app.command()
def download(
    name: Annotated[Downloadable, typer.Argument(help="The other data sets need a licence: see docs/data.md.")],
    root: Annotated[Path | None, typer.Option(help="Where to put it, if not in its default place.")] = None,
    subjects: Annotated[str, typer.Option(help="Which CMU subjects, such as 1-20,55.")] = "1-144",
    url: Annotated[str, typer.Option(help="A mirror of CMU's subjects folder.")] = cmu_download.URL,
) -> None:
    """Fetch the CMU motion database, Blender for Cycles, or the BlazePose detector. If interrupted, run it again."""
    if name is Downloadable.blazepose:
        _set_up_blazepose(root)
        return
    if name is Downloadable.blender:
        _set_up_blender(root)
        return
    numbers, folder = _numbers(subjects), root or cmu_download.default_root()
    with Console(stderr=True).status(Text(f"Asking {url}")) as status:
        files = cmu_download.download(folder, numbers, url, lambda path: status.update(Text(f"Fetched {path.name}")))
    skeletons = sum(path.suffix == ".asf" for path in files)
    typer.echo(f"{len(files) - skeletons:,} trials of {skeletons} subjects are in {folder}.")
    typer.echo(f"Use them with: data={name}" + (f" data.root={root}" if root else ""))
    typer.echo(f'CMU asks for this credit: "{cmu_download.CREDIT}"')


app.command()(corpus)


@app.command()
def samples(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new or empty folder.")],
    frames: Annotated[int, typer.Option(help="The length of each recording, at 30 frames a second.")] = 90,
) -> None:
    """Write a generated input of every kind, to try the commands on."""
    from lightning_fit.tools.samples import SAMPLES, write_samples

    with Console(stderr=True).status("Generating"):
        write_samples(folder, frames)
    typer.echo(f"{folder} holds these generated files:")
    for name, content in SAMPLES.items():
        typer.echo(f"  {name:<15} {content}")


@app.command()
def check(
    path: Annotated[Path, typer.Argument(help="A file, or a folder to search.")],
    as_json: AsJson = False,
) -> None:
    """Say what a file or folder holds and what is wrong with it. The exit status is 2 if anything is."""
    from lightning_fit.tools.check.run import OTHER, check

    with Console(stderr=True).status(Text(f"Reading {path}")):
        report = check(path)
    if as_json:
        typer.echo(json.dumps({"format_version": 1, **asdict(report)}, indent=2, default=str))
    else:
        known = [finding for finding in report.findings if finding.kind != OTHER]
        for finding in known if len(known) <= _LISTED else []:
            typer.echo(f"{finding.path}: {finding.kind}; {finding.summary or 'cannot be used'}")
        for kind, count in Counter(f.kind for f in report.findings).most_common() if path.is_dir() else []:
            typer.echo(f"{count:>8,}  {kind}")
        for name, content in report.datasets.items():
            typer.echo(f"data={name} reads this folder. {content}.")
        for warning in (warning for finding in known for warning in finding.warnings):
            typer.echo(f"warning: {warning}", err=True)
    if report.problems:
        raise InputError("\nerror: ".join(report.problems))


def _set_up_blender(root: Path | None) -> None:
    from lightning_fit.synth.cycles.install import VARIABLE, find_blender, install_blender
    from lightning_fit.synth.cycles.process import BlenderProcess

    with Console(stderr=True).status("Installing Blender, which takes 0.9 GB"):
        folder = install_blender(root)
        BlenderProcess(find_blender(folder)).close()
    typer.echo(f"Blender is in {folder}, and it runs.")
    if root:
        typer.echo(f"Use it with: {VARIABLE}={shlex.quote(str(folder))}")


def _set_up_blazepose(root: Path | None) -> None:
    from lightning_fit.datasets.downloads import blazepose

    with Console(stderr=True).status("Fetching BlazePose, which takes 77 MB"):
        folder = blazepose.download(root or blazepose.default_root())
    typer.echo(f"Google's BlazePose models (Apache-2.0) are in {folder}.")
    if root:
        typer.echo(f"Use them with: {blazepose.VARIABLE}={shlex.quote(str(folder))}")


def _numbers(ranges: str) -> list[int]:
    numbers: set[int] = set()
    for part in ranges.split(","):
        match = re.fullmatch(r"\s*(\d{1,3})(?:-(\d{1,3}))?\s*", part)
        if not match or int(match[1]) > int(match[2] or match[1]):
            raise InputError(f"--subjects {ranges} is not a list of numbers and rising ranges. Write it like 1-20,55.")
        numbers.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(numbers)
