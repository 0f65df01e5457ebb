"""What `convert` and all `fit` commands share: their options, the order of their work, and their report.

A command is a function from its own options to a result. `fit_command` adds the rest:

    @fit_command()
    def command(source: Annotated[Path, typer.Argument(...)], job: Job, body: Body = None) -> "FitResult":
        return fit_mesh(source, body=body, **job.keywords)
"""

import filecmp
import inspect
import json
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, get_args

import typer

from lightning_fit.cli.fit.each import TAKES, Batch, Takes, file_state, find_takes
from lightning_fit.cli.options import AsJson
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.wording import counted

if TYPE_CHECKING:
    from lightning_fit.fitting.result import FitResult

FORMATS = ".npz, .glb, .bvh, .fbx, .usdc, .mot, .trc, .csv, .obj, .ply, .png or .mp4"

Out = Annotated[
    list[Path],
    typer.Option(
        "--out", "-o", metavar="FILE", help=f"Where to write: {FORMATS}. Repeat it for several.", show_default=False
    ),
]
Height = Annotated[
    float | None, typer.Option(metavar="METRES", help="The person's height. By default, it is estimated.")
]
CameraFile = Annotated[
    Path | None,
    typer.Option("--camera", metavar="FILE", help="The camera's calibration. By default, its lens is guessed."),
]
Person = Annotated[
    str | None,
    typer.Option(metavar="N|all", help="Whom to follow, or all for everyone. By default, the most prominent person."),
]
Smoothing = Annotated[float, typer.Option(help="More for a calmer motion, 0 to follow each frame.")]
Body = Annotated[
    str | None,
    typer.Option(
        "--body",
        metavar="BODY",
        help="open, open-reduced, or the path of a downloaded body model.",
        show_default=False,
    ),
]
Embedding = Annotated[
    str | None,
    typer.Option("--model", help="Fit a body embedding, such as acap, in place of the body. It gives bare meshes."),
]
Json = AsJson


def refuse_body(body: str | None) -> None:
    if body is not None:
        raise InputError("A body embedding has its own mesh, so --body does not apply to it. Leave one of them out.")


def parse_person(text: str | None) -> int | Literal["all"] | None:
    if text is None or re.fullmatch(r"-?[0-9]{1,18}", text):
        return None if text is None else int(text)
    if text.lower() != "all":
        raise InputError(f"--person is {text!r}. Give a person's number, or all.")
    return "all"


def parse_size(text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"\s*([1-9]\d{0,5})\s*[xX,]\s*([1-9]\d{0,5})\s*", text)
    if match is None:
        raise InputError(f"--image-size is {text!r}. Give the width and height in pixels, such as 1920x1080.")
    return int(match[1]), int(match[2])


def parse_joints(flag: str, pairs: Sequence[str] | None) -> dict[str, str]:
    for pair in pairs or ():
        if "=" not in pair:
            raise InputError(f"{flag} {pair} has no '='. Write the body's name, then the file's: left_elbow=Bone.012.")
    return dict(pair.split("=", 1) for pair in pairs or ())


@dataclass(frozen=True)
class Job:
    """One input on its way to its outputs, with the options that all commands share."""

    source: Path
    out: Sequence[Path]
    keywords: Mapping[str, Any] = field(default_factory=dict)
    """`device` and `config`, where they were given, for the fitting function."""
    writing: Mapping[str, Any] = field(default_factory=dict)
    """The keywords of `FitResult.save` that were given."""
    strict: bool = False
    doubtful: Sequence[Path] = ()
    """Outputs that exist and may be inputs that a shell pattern listed. Only a copy of each may replace it."""

    def protect(self, *inputs: str | Path | None, skeleton: bool = True) -> None:
        """Refuse outputs that would replace any of `inputs`, or that need a skeleton where the fit gives none."""
        from lightning_fit.exporting.outputs import check_outputs

        for path in (self.source, *filter(None, inputs)):
            check_outputs(self.out, path, skeleton=skeleton)

    def run(self, fit: Callable[[], "FitResult"]) -> tuple["FitResult", list[Path]]:
        """Check the outputs, fit and write. The result holds every warning on the way."""
        self.protect(self.writing.get("rig"))

        from lightning_fit.exporting.write import check_export
        from lightning_fit.fitting.result import noted_warnings

        # Whatever a library prints must not get into the JSON.
        with redirect_stdout(sys.stderr):
            with noted_warnings() as while_fitting:
                check_export(self.out, **self.writing)
                result = fit()
            notes = tuple(dict.fromkeys([*result.warnings, *while_fitting]))
            if self.strict and notes:
                raise self._too_strict(notes[0])
            self._spare_other_takes(result)
            try:
                with noted_warnings() as while_writing:
                    warnings.simplefilter("error" if self.strict else "always", InputWarning)
                    written = result.save(*self.out, **self.writing)
            except InputWarning as warning:
                raise self._too_strict(str(warning)) from None
        return replace(result, warnings=tuple(dict.fromkeys([*notes, *while_writing]))), written

    def _too_strict(self, note: str) -> InputError:
        return InputError(f"{self.source} gave a warning, so under --strict nothing was written: {note}")

    def _spare_other_takes(self, result: "FitResult") -> None:
        for path in self.doubtful:
            with tempfile.TemporaryDirectory() as scratch:
                again = result.save(Path(scratch, path.name), **self.writing)[0]
                if not filecmp.cmp(again, path, shallow=False):
                    raise InputError(
                        f"{path} exists and is of the same kind as the input, so it may be another take. "
                        "To convert several, add --each and a folder for the results. To replace it, name it with -o."
                    )


def _panel(*names: str, **settings: Any) -> Any:
    return typer.Option(*names, rich_help_panel="Options of every fit", show_default=False, **settings)


def _run(
    command: Callable[[Job], "FitResult"],
    paths: Sequence[Path],
    takes: Takes,
    own_options: Mapping[str, Any],
    bare_outputs: bool,
    *,
    out: Annotated[list[Path] | None, *get_args(Out)[1:]] = None,
    each: Annotated[
        Path | None,
        _panel(
            metavar="DIR",
            help="Do every take in this folder; -o is then a folder, or such as 'out/{name}.glb'. "
            "Or list the takes, and this folder gets the results.",
        ),
    ] = None,
    device: Annotated[str | None, _panel(help="Where to compute: cpu (the default), auto, cuda or cuda:1.")] = None,
    config: Annotated[
        list[str] | None, _panel(metavar="KEY=VALUE", help="Change a weight or another setting. Repeatable.")
    ] = None,
    strict: Annotated[bool, _panel("--strict", help="Fail on any warning, and write nothing.")] = False,
    rig: Annotated[
        Path | None, _panel(metavar="FILE", help="Put the motion on this character: .glb, .vrm, .fbx or .bvh.")
    ] = None,
    rig_joint: Annotated[
        list[str] | None, _panel(metavar="OURS=THEIRS", help="Name a joint of the rig. Repeatable.")
    ] = None,
    smpl_layout: Annotated[bool, _panel("--smpl-layout", help="Write an .npz as SMPL's own tools expect it.")] = False,
    as_json: Json = False,
) -> None:
    """The keywords of this function are the shared options."""
    keywords = {"device": device, "config": config}
    writing = {"rig": rig, "rig_joints": parse_joints("--rig-joint", rig_joint), "smpl_layout": smpl_layout}
    out, doubtful = list(out or ()), list[Path]()

    def job(source: Path, outputs: Sequence[Path]) -> tuple["FitResult", list[Path]]:
        one = Job(source, outputs, _given(keywords), _given(writing), strict, doubtful)
        return one.run(lambda: command(one))

    if each is not None:
        inputs = [path for path in paths if not bare_outputs or _holds_takes(path, takes)]
        options = {**own_options, **writing, "config": config, "strict": strict}
        files = [file_state(value) for value in options.values() if isinstance(value, Path) and value.is_file()]
        batch = Batch(each, inputs, [*out, *(path for path in paths if path not in inputs)], takes)
        batch.run(lambda *take: _summary(*job(*take)), (options, files), as_json)
        return
    if not paths:
        raise InputError("There is no input. Name a file, or a folder of takes with --each.")
    source, *others = paths
    if others and not bare_outputs:
        raise InputError(f"There are {len(paths)} inputs. Give one, name outputs with -o, or do many with --each.")
    if not out and not others:
        raise InputError(f"There is no output. Name one with -o: {FORMATS}.")
    doubtful += [path for path in others if path.is_file() and path.suffix.lower() == source.suffix.lower()]
    report(*job(source, [*others, *out]), as_json)


def _holds_takes(path: Path, takes: Takes) -> bool:
    return path.is_file() or (path.is_dir() and not (path / takes.record).exists() and any(find_takes(path, takes)))


def _given(options: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value}


def fit_command(
    *, skeleton: bool = True, bare_outputs: bool = False
) -> Callable[[Callable[..., "FitResult"]], Callable[..., None]]:
    """Make a command of a function that takes `source`, `job` and options of its own, and returns a result.

    No output may replace the source, or the file of any option that is a `Path`. A fit that gives bare meshes says
    `skeleton=False`. With `bare_outputs`, outputs may follow the source without `-o`.
    """

    def decorate(fit: Callable[..., "FitResult"]) -> Callable[..., None]:
        own = dict(inspect.signature(fit).parameters)
        shared = {name: p for name, p in inspect.signature(_run).parameters.items() if p.kind is p.KEYWORD_ONLY}
        source, _ = own.pop("source"), own.pop("job")

        def command(source: list[Path] | None, **options: Any) -> None:
            given = {name: options.pop(name) for name in shared}
            paths = list(source or ())
            for path in paths[1:]:
                if not bare_outputs and re.match(r"[\w.]+=", str(path)) and not path.exists():
                    paths.remove(path)
                    given["config"] = [*(given["config"] or ()), str(path)]

            def work(job: Job) -> "FitResult":
                job.protect(*(value for value in options.values() if isinstance(value, Path)), skeleton=skeleton)
                return fit(job.source, job=job, **options)

            _run(work, paths, TAKES[fit.__module__.rpartition(".")[2]], options, bare_outputs, **given)

        several = Annotated[list[Path] | None, *get_args(source.annotation)[1:]]  # type: ignore[valid-type]
        ordered = [source.replace(annotation=several, default=None), shared["out"], *own.values(), *shared.values()]
        parameters = {p.name: p.replace(kind=p.KEYWORD_ONLY) for p in ordered}
        command.__signature__ = inspect.Signature(list(parameters.values()))  # type: ignore[attr-defined]
        command.__annotations__ = {name: p.annotation for name, p in parameters.items()}
        command.__doc__ = fit.__doc__
        return command

    return decorate


def run_fit(
    fit: Callable[[], "FitResult"], source: Path, out: Sequence[Path], as_json: bool, *, skeleton: bool = True
) -> None:
    """Check the outputs, fit, write and report, for a command without the shared options."""
    job = Job(source, out)
    job.protect(skeleton=skeleton)
    report(*job.run(fit), as_json)


def _summary(result: "FitResult", written: Sequence[Path]) -> dict[str, Any]:
    return result.summary() | {"outputs": list(map(str, written))}


def report(result: "FitResult", written: Sequence[Path], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(_summary(result, written), indent=2, allow_nan=False))
        return
    people = f" of {len(result.people)} people" if len(result.people) > 1 else ""
    frames = max([one.first_frame + len(one.motion) for one in result.people], default=len(result.motion))
    typer.echo(f"Fitted {counted(frames, 'frame')}{people} with {result.model}.")
    for name, value in result.metrics.items():
        typer.echo(f"  {name:<{max(map(len, result.metrics))}}  {value:,.2f}")
    if result.protocol:
        typer.echo(f"Settings: {', '.join(f'{name}={value}' for name, value in result.protocol.items())}")
    if result.quality is not None:
        typer.echo(f"Quality: {result.quality}")
    for path in written:
        typer.echo(f"Wrote {path}")
