"""A wandb sweep file, checked and ready to run.

- `command`, `program`: They must spell `lightning-fit train EXPERIMENT`, then overrides and `${args_no_hyphens}`.
  `${envvar:NAME}` is filled in.
- `method`: `grid`, `random` or `bayes`, which is Optuna's TPE after six random trials.
- `metric`: `name` is a column of `metrics.csv`. A trial's score is its last value, or with `keep=best` that of the kept
  weights. No more trials start once one reaches `target`.
- `run_cap`: The number of trials, unless `--trials` is given. Without either it is the whole grid, or 20.
- `name`, `project`, `entity`: They name the folder and the trials, and place their wandb runs, which form one group.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import Any

from lightning_fit.experiment.sweep.hyperband import Hyperband
from lightning_fit.experiment.sweep.space import Choice, Parameter, read_parameters
from lightning_fit.experiment.yaml_schema import Section, locate

_SEARCH_KEYS = ("method", "metric", "parameters", "early_terminate", "command")
_OTHER_KEYS = ("program", "name", "description", "project", "entity", "run_cap", "controller", "apiVersion", "kind")
_VALUES = "${args_no_hyphens}"
_COMMAND_REMEDY = f'Write `command: ["${{env}}", lightning-fit, train, EXPERIMENT, "{_VALUES}"]`, one item a word.'


@dataclass(frozen=True)
class Objective:
    name: str
    maximize: bool = False
    target: float | None = None

    def loss(self, value: float) -> float:
        """The value on a scale where lower is better."""
        return -value if self.maximize else value


@dataclass(frozen=True)
class SweepFile:
    path: Path
    name: str
    method: str
    objective: Objective
    parameters: dict[str, Parameter]
    experiment: str
    arguments: tuple[str, ...]
    """What follows the experiment in `command`: fixed overrides, and the macro for the trial's values."""
    hyperband: Hyperband | None
    run_cap: int | None
    project: str | None
    entity: str | None
    fingerprint: str
    """Changes with anything that would make old trials incomparable with new ones."""

    @property
    def grid_size(self) -> int | None:
        if self.method != "grid":
            return None
        return math.prod(len(choice.values) for choice in self.parameters.values() if isinstance(choice, Choice))

    def overrides(self, values: dict[str, Any]) -> list[str]:
        """A trial's overrides, spelled as `wandb agent` spells them."""
        chosen = [f"{key}={value}" for key, value in values.items()]
        return [word for argument in self.arguments for word in (chosen if argument == _VALUES else [argument])]

    def with_overrides(self, overrides: list[str]) -> dict[str, Any]:
        """The file's content, with these overrides in its command and only the parameters that are still free."""
        content = Section.read(self.path).entries
        command = [str(word) for word in content["command"]]
        start = command.index("train") + 2
        words = unrepeated([word for word in (*command[start:], *overrides) if word != _VALUES])

        def free(parameters: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
            for key, entry in parameters.items():
                if "parameters" in entry:
                    yield from free(entry["parameters"], f"{prefix}{key}.")
                elif f"{prefix}{key}" in self.parameters:
                    yield f"{prefix}{key}", entry

        parameters = dict(free(content["parameters"]))
        return {**content, "command": [*command[:start], *words, _VALUES], "parameters": parameters}


def unrepeated(overrides: list[str]) -> list[str]:
    """The same settings with each key once, at the value that wins."""
    names = {"data.name": "data", "method.name": "method"}
    keys = [word.partition("=")[0] for word in overrides]
    return list({names.get(key, key): word for key, word in zip(keys, overrides, strict=True)}.values())


def read_sweep(spec: str | Path) -> SweepFile:
    """Read a sweep file, given by its path or by the name of a shipped one."""
    path = locate(spec, "sweeps")
    top = Section.read(path)
    top.allow(*_SEARCH_KEYS, *_OTHER_KEYS)
    method = top.choice("method", ["grid", "random", "bayes"])
    experiment, *arguments = _train_arguments(top)
    search = json.dumps([top.entries.get(key) for key in _SEARCH_KEYS], default=str, skipkeys=True)
    return SweepFile(
        path=path,
        name=top.get("name", str, path.stem),
        method=method,
        objective=_objective(top.section("metric")),
        parameters=read_parameters(top.section("parameters"), grid=method == "grid"),
        experiment=experiment,
        arguments=tuple(arguments),
        hyperband=Hyperband.read(top.section("early_terminate")) if "early_terminate" in top.entries else None,
        run_cap=top.number("run_cap", default=None, above=0, kind=int),
        project=top.get("project", str, None),
        entity=top.get("entity", str, None),
        fingerprint=hashlib.sha256(search.encode()).hexdigest()[:16],
    )


def _objective(section: Section) -> Objective:
    section.allow("name", "goal", "target", "impute", "impute_while_running")
    goal = section.choice("goal", ["minimize", "maximize"], default="minimize")
    return Objective(section.get("name", str), goal == "maximize", section.number("target", default=None))


def _train_arguments(top: Section) -> list[str]:
    """The words after `lightning-fit train`. The command is read, never run: a sweep file can start nothing else."""
    if "command" not in top.entries:
        raise top.error("has no `command`", _COMMAND_REMEDY)
    words = [top.get("program", str) if word == "${program}" else str(word) for word in top.get("command", list)]
    words = [_fill_environment(word, top) for word in words if word != "${env}"]
    program = [PurePath(word).name for word in words[:3]]
    is_python = bool(program) and re.fullmatch(r"\$\{interpreter\}|python[\d.]*", program[0]) is not None
    if program[:1] == ["lightning-fit"]:
        words = words[1:]
    elif is_python and program[1:] == ["-m", "lightning_fit"]:
        words = words[3:]
    else:
        words = []
    if len(words) < 2 or words[0] != "train" or words[1].startswith(("-", "${")):
        raise top.error("has a `command` that does not run `lightning-fit train EXPERIMENT`", _COMMAND_REMEDY)
    if _VALUES not in words:
        raise top.error(f"has no {_VALUES} in its `command`, so trials would not get their values", _COMMAND_REMEDY)
    for word in words[2:]:
        if word != _VALUES and ("=" not in word or word.startswith("-")):
            raise top.error(f"has '{word}' in its `command`, which is not a key=value override", _COMMAND_REMEDY)
    return words[1:]


def _fill_environment(word: str, top: Section) -> str:
    def look_up(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise top.error(f"needs the environment variable {match[1]}", "Set it.")
        return os.environ[match[1]]

    return re.sub(r"\$\{envvar:([A-Z0-9_]*)\}", look_up, word)
