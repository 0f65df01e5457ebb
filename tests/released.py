"""Describes the public surface. At a release, `python tests/released.py` prints the next `frozen/released.json`."""

import dataclasses
import importlib
import inspect
import json
import re
import typing
from pathlib import Path

import typer

import lightning_fit
from lightning_fit.cli.app import app
from lightning_fit.experiment.catalogue import shipped_checkpoints
from lightning_fit.experiment.config import Experiment
from lightning_fit.experiment.config_files import shipped_configs
from lightning_fit.experiment.registry import DATA_SETS, METHODS

MODULES = """
    bodies.jacobians bodies.keypoints bodies.landmark_sets bodies.load bodies.priors bodies.smpl_files
    geometry.rotations geometry.mesh_features geometry.surface_map
    solvers.levenberg_marquardt solvers.lbfgs solvers.smoothing solvers.terms solvers.robust solvers.linear
    solvers.state solvers.icp metrics.base metrics.body metrics.volume metrics.surface
    datasets.base datasets.motion datasets.sampled
    methods.base methods.fitter.config methods.fitter.model methods.fitter.task methods.npm.stages methods.npm.config
    experiment.config experiment.registry fitting.mesh_estimate
    synth.scene synth.cycles.renderer synth.people.population synth.people.poses
"""


def parameters(function):
    """In order, with `*` before those that need their name, and `=` after those with a default."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return ""
    marks = {
        inspect.Parameter.KEYWORD_ONLY: "*",
        inspect.Parameter.VAR_POSITIONAL: "...",
        inspect.Parameter.VAR_KEYWORD: "*...",
    }
    return " ".join(marks.get(p.kind, "") + p.name + "=" * (p.default is not p.empty) for p in found)


def commands(command=None, path="lightning-fit"):
    """Every command's flags. The first name of one that must be given ends with `!`."""
    command = command or typer.main.get_command(app)
    if children := getattr(command, "commands", None):
        return {k: v for name, child in children.items() for k, v in commands(child, f"{path} {name}").items()}
    options = [(p, [*p.opts, *p.secondary_opts]) for p in command.params if p.opts[0].startswith("-")]
    flags = (flag + "!" * (p.required and flag == names[0]) for p, names in options for flag in names)
    return {path: " ".join(flags)}


def config_keys():
    def keys(schema, prefix=""):
        hints = typing.get_type_hints(schema)
        for field in dataclasses.fields(schema):
            nested = dataclasses.is_dataclass(hints[field.name])
            yield from keys(hints[field.name], f"{prefix}{field.name}.") if nested else [prefix + field.name]

    schemas = {"experiment": Experiment}
    for section, registry in (("method", METHODS), ("data", DATA_SETS)):
        schemas |= {f"{section}={name}": registry[name].Config for name in registry.built_in}
    return {name: " ".join(keys(schema)) for name, schema in schemas.items()}


def shipped():
    return {"configs": " ".join(shipped_configs()), "checkpoints": " ".join(shipped_checkpoints())}


def _is_ours(value):
    return str(getattr(value, "__module__", "")).startswith("lightning_fit")


def _described(path, value, wanted):
    yield path, parameters(value) if inspect.isclass(value) or inspect.isfunction(value) else ""
    for name, _ in inspect.getmembers_static(value) if inspect.isclass(value) else ():
        owner = next(base for base in (*value.__mro__, type(value)) if name in vars(base) or base is type(value))
        if _is_ours(owner) and not name.startswith("_") and wanted(name):
            member = getattr(value, name, None)
            yield f"{path}.{name}", parameters(member) if inspect.isroutine(member) else ""


def describe():
    root = Path(lightning_fit.__file__).parents[1]
    manual = "\n".join(page.read_text(encoding="utf-8") for page in [root / "README.md", *root.glob("docs/*.md")])
    words = set(re.findall(r"\w+", " ".join(re.findall(r"```.*?```|`[^`]+`", manual, re.DOTALL))))
    names = {}
    for name in lightning_fit.__all__:
        names |= _described(f"lightning_fit:{name}", getattr(lightning_fit, name), lambda _: True)
    imported = re.findall(r"from (lightning_fit\.[\w.]+) import ([\w, ]+)", manual)
    pairs = [(module, name) for module, some in imported for name in re.findall(r"\w+", some)]
    for module in (f"lightning_fit.{name}" for name in MODULES.split()):
        names[f"{module}:__name__"] = ""
        for name, value in vars(importlib.import_module(module)).items():
            if name in words and name[0] != "_" and (name.isupper() or getattr(value, "__module__", "") == module):
                pairs.append((module, name))
    for module, name in pairs:
        names |= _described(f"{module}:{name}", getattr(importlib.import_module(module), name), words.__contains__)
    programs = re.findall(r"python -m (lightning_fit[\w.]*\w)", manual + (root / "data/README.md").read_text("utf-8"))
    return {
        "names": dict(sorted(names.items())),
        "programs": sorted({"lightning_fit", *programs}),
        "commands": commands(),
        "config_keys": config_keys(),
        "shipped": shipped(),
    }


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
