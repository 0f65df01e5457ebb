"""A suite file lists the rows of a table: models to evaluate, experiments to train, and scorers to call.

A row may have `dry_run: {overrides: [...], data: 100, evaluation: 10}`. A dry run then measures the smaller form that
those overrides give, and scales the cost of its data and of its evaluation by the two factors.
"""

import re
import shlex
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.experiment.config_files import flatten, parse_overrides
from lightning_fit.experiment.folders import file_name
from lightning_fit.experiment.jobs.launch import checked_config, listed_seeds, training_jobs, without
from lightning_fit.experiment.jobs.scheduler import RunningJob
from lightning_fit.experiment.jobs.workers import choose_workers, launches_processes, refuse_launchers, run_jobs
from lightning_fit.experiment.yaml_schema import Section, locate

RUN = "run:"
"""With the name that an earlier row gave under `as`, this stands for that row's run folder."""

_ROW_REMEDY = "Write each model as the words that would follow `lightning-fit eval`, or as `train:` or `score:` words."


@dataclass(frozen=True)
class TimedSample:
    """A cheaper form of a row for the dry run, and the factors from what it costs to what the row costs."""

    overrides: list[str] = field(default_factory=list)
    data: float = 1.0
    evaluation: float = 1.0


@dataclass(frozen=True)
class Row:
    command: Literal["eval", "train", "score"]
    subject: str
    """The model, experiment or scorer."""
    overrides: list[str]
    label: str
    alias: str | None = None
    sample: TimedSample = field(default_factory=TimedSample)
    missing: dict[str, str] = field(default_factory=dict)
    """The inputs that it uses and was not given, with what each is."""

    @property
    def needs(self) -> list[str]:
        """The aliases of the rows whose runs it uses."""
        values = [self.subject, *(word.partition("=")[2] for word in self.overrides)]
        return list(dict.fromkeys(value.removeprefix(RUN) for value in values if value.startswith(RUN)))

    def with_runs(self, folders: dict[str, Path]) -> tuple[str, list[str]]:
        """Its subject and overrides, with the run folders in place of their aliases."""
        paths = {f"{RUN}{alias}": str(folder.absolute()) for alias, folder in folders.items()}
        pairs = [word.partition("=")[::2] for word in self.overrides]
        return paths.get(self.subject, self.subject), [f"{key}={paths.get(value, value)}" for key, value in pairs]


def read_suite(spec: str | Path, overrides: Iterable[str] = ()) -> list[Row]:
    """A suite's rows. A row's own overrides beat the suite's, and the caller's beat both."""
    top = Section.read(locate(spec, "configs/suites"))
    top.allow("inputs", "overrides", "models", "shipped")
    overrides = [word.removeprefix("--") for word in overrides]
    parse_overrides(overrides)
    inputs = _inputs(top, overrides)
    shared = [str(word) for word in top.get("overrides", list, [])]
    overrides = without(overrides, "resume", *inputs)
    entries = top.get("models", list, [])
    if top.get("shipped", bool, False):
        entries = [*sorted(path.stem for path in asset("checkpoints").glob("*.safetensors")), *entries]
    if not entries:
        raise top.error("has no models", "List them under `models`.")

    rows: list[Row] = []
    for entry in entries:
        row = _row(top, entry, shared, overrides, inputs)
        aliases = [other.alias for other in rows]
        for alias in row.needs:
            if alias not in aliases:
                raise top.error(f"uses {RUN}{alias}", f"Give an earlier `train` row `as: {alias}`.")
        if row.command == "train" and _folder_name(row) in (_folder_name(o) for o in rows if o.command == "train"):
            raise top.error(f"trains two rows into {_folder_name(row)}", "Give each its own `as` or name=.")
        rows.append(row)
    return rows


def _inputs(top: Section, overrides: list[str]) -> dict[str, tuple[str, str | None]]:
    """What each input is, and its value."""
    if top.entries.get("inputs") is None:
        return {}
    section, given, inputs = top.section("inputs"), dict(word.split("=", 1) for word in overrides), {}
    for name, entry in section.entries.items():
        if isinstance(entry, dict):
            (described := section.section(name)).allow("about", "default")
            about, default = described.get("about", str), described.get("default", str, None)
        else:
            about, default = section.get(name, str), None
        inputs[str(name)] = about, given.get(str(name), default)
    return inputs


def _row(
    top: Section, entry: object, shared: list[str], overrides: list[str], inputs: dict[str, tuple[str, str | None]]
) -> Row:
    section = Section(entry if isinstance(entry, dict) else {"eval": entry}, top.path, "models")
    section.allow("eval", "train", "score", "overrides", "as", "dry_run")
    commands = [key for key in ("eval", "train", "score") if key in section.entries]
    shared = [*shared, *map(str, section.get("overrides", list, []))]
    missing = {}

    def fill(match: re.Match[str]) -> str:
        about, value = inputs.get(match[1], ("", match[0]))
        if value is None:
            missing[match[1]] = about
        return match[0] if value is None else value

    try:
        if len(commands) != 1 or not isinstance(line := section.entries[commands[0]], str) or not line.strip():
            raise ValueError("It is not one line of words")
        subject, *own = (re.sub(r"<(\w+)>", fill, word) for word in shlex.split(line))
        words = [*(re.sub(r"<(\w+)>", fill, word) for word in shared), *own, *overrides]
        name = flatten(parse_overrides(words)).get("name")
        if commands != ["train"] and listed_seeds(words) is not None:
            words = without(words, "seed")  # a run's seed came with its training
        if commands != ["train"] and "as" in section.entries:
            raise ValueError("Only a `train` row has `as`")
    except (ValueError, InputError) as error:
        raise top.error(f"cannot be used at {entry!r:.80}. {str(error).rstrip('.')}", _ROW_REMEDY) from None

    sample = TimedSample()
    if "dry_run" in section.entries:
        (cheaper := section.section("dry_run")).allow("overrides", "data", "evaluation")
        factors = (cheaper.number(key, default=1.0, above=0) for key in ("data", "evaluation"))
        sample = TimedSample([str(word) for word in cheaper.get("overrides", list, [])], *factors)
    alias = section.get("as", str, None)
    label = name or alias or (Path(subject).stem if commands == ["train"] else shlex.join([subject, *own]))
    return Row(commands[0], subject, words, str(label), alias, sample, missing)  # type: ignore[arg-type]


def _folder_name(row: Row) -> str:
    return file_name(row.alias or row.label)


def missing_inputs(rows: list[Row]) -> list[str]:
    """A sentence for each input that the command line must still give."""
    missing = {name: about for row in rows for name, about in row.missing.items()}
    return [f"Add {name}=PATH: {about.rstrip('.')}." for name, about in missing.items()]


def run_suite(
    spec: str | Path,
    out: str | Path,
    overrides: Iterable[str] = (),
    slurm: str | Path | None = None,
    workers: int | None = None,
) -> list[str]:
    """Run every row into `out`, and return the names of those that failed. The others still run.

    Training that is finished or under way in `out` is not repeated.
    """
    overrides, out = list(overrides), Path(out).expanduser()
    rows = read_suite(spec, overrides)
    if missing := missing_inputs(rows):
        raise InputError(f"The suite {spec} lacks inputs. {' '.join(missing)}")
    jobs, alone = _jobs(rows, out)
    if not alone or slurm is not None or workers not in (None, 1):
        refuse_launchers("This suite")
    failed = run_jobs(jobs, choose_workers(slurm, workers, overrides, alone))
    if "lightning.pytorch" in sys.modules:
        from lightning.pytorch.utilities import rank_zero_only

        if rank_zero_only.rank != 0:  # type: ignore[attr-defined]
            raise SystemExit  # Under DDP every rank runs the whole command, and only the first goes on to publish.
    if len(failed) == len(jobs):
        raise InputError(f"No model of the suite {spec} could be evaluated. See the warnings above.")
    return [job.name for job in failed]


def _jobs(rows: list[Row], out: Path) -> tuple[list[RunningJob], bool]:
    """The rows' jobs, and whether they can all run in this process. A row that uses runs has a job for each seed."""
    jobs: list[RunningJob] = []
    trained: dict[str, dict[Path, RunningJob]] = {}
    alone = True
    for number, row in enumerate(rows, start=1):
        sources = [list(trained[alias].items()) for alias in row.needs]
        runs: dict[Path, RunningJob] = {}
        seeds = listed_seeds(row.overrides)
        for index in range(len(seeds or [0]) if row.command == "train" else max(map(len, sources), default=1)):
            chosen = [source[index % len(source)] for source in sources]
            subject, words = row.with_runs({alias: run for alias, (run, _) in zip(row.needs, chosen, strict=True)})
            after = [job for _, job in chosen]
            if row.command == "train":
                config = checked_config(subject, words)
                alone &= not launches_processes(config.trainer)
                each = training_jobs(subject, words, config, out / _folder_name(row), row.label)
                run, job = list(each.items())[index]
                jobs.append(runs.setdefault(run, RunningJob(job.name, job.words, job.log, after=after)))
            else:
                name = row.label + "".join(f" ({run.name})" for run, _ in chosen[:1] if len(sources[0]) > 1)
                log = out / "logs" / f"{number:02d}-{index}-{file_name(row.label)[:40]}.log"
                jobs.append(RunningJob(name, [row.command, subject, *words, f"out={out}"], log, after=after))
        if row.alias is not None:
            trained[row.alias] = runs
    if any(row.command != "eval" for row in rows):  # Lightning's other ranks would repeat these rows
        given = [flatten(parse_overrides(row.overrides)) for row in rows]
        alone &= all(str(each.get(f"trainer.{key}", 1)) == "1" for each in given for key in ("devices", "num_nodes"))
    return jobs, alone
