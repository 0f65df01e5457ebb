"""A config as plain nested dicts, built in layers: ``base`` files, the file, then the overrides.

Nothing is checked against a schema here; that is `lightning_fit.experiment.config`.
"""

import ast
import dataclasses
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import check_version, natural_key
from lightning_fit.common.text import parse_yaml, read_yaml
from lightning_fit.experiment.registry import DATA_SETS, METHODS, Registry, suggest

Tree = dict[str, Any]

FORMAT_VERSION = 1
SECTIONS: dict[str, Registry[Any]] = {"method": METHODS, "data": DATA_SETS}
"""The sections whose ``name`` picks a class, and with it the schema of their other keys."""
_TEXT_KEYS = ("name", "out", "init", "body", "data.root", "wandb.project", "wandb.entity", "wandb.group")
"""Braces in the values of these are text, and not a section."""


class Text(str):
    """A value from the command line. Only the schema can say whether ``007`` is a number or a name."""

    def parse(self) -> Any:
        """Read Python's spelling of a value (as wandb's agent writes it) or YAML's."""
        words = {"true": True, "false": False, "null": None}
        if self.lower() in words:
            return words[self.lower()]
        try:
            return ast.literal_eval(self)
        except (SyntaxError, ValueError, TypeError, MemoryError, RecursionError):
            pass
        try:
            return parse_yaml(str(self), "an override") if self.startswith(("[", "{")) else str(self)
        except InputError:
            return str(self)


def shipped_configs() -> dict[str, Path]:
    """The experiments and baselines in ``configs/``, by name."""
    folder = asset("configs")
    found = {path.relative_to(folder).with_suffix("").as_posix(): path for path in folder.rglob("*.yaml")}
    return {name: found[name] for name in sorted(found, key=natural_key) if not name.startswith("suites/")}


def find_config(spec: str | Path) -> Path:
    """The file behind a YAML path or a shipped name."""
    if Path(spec).is_file():
        return Path(spec)
    shipped = shipped_configs()
    if str(spec) in shipped:
        return shipped[str(spec)]
    if Path(spec).suffix.lower() in (".yaml", ".yml"):
        raise InputError(f"{spec} does not exist. Check the path.")
    raise InputError(f"There is no experiment or YAML file called {str(spec)!r}. {suggest(str(spec), shipped)}")


def read_tree(path: Path, extending: tuple[Path, ...] = ()) -> Tree:
    """A YAML file laid over the one its ``base`` names: a file beside it, or a shipped experiment."""
    if path.resolve() in extending:
        raise InputError(f"{path} extends itself through 'base'. Break the loop.")
    tree = read_yaml(path)
    if not isinstance(tree, dict):
        raise InputError(f"{path} is not an experiment: it should hold keys such as 'method' and 'data'.")
    check_version(tree.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    base = tree.pop("base", None)
    try:
        if base is None:
            return merge({}, tree)
        beside = [path.parent / f"{base}{suffix}" for suffix in ("", ".yaml")]
        base_path = next((p for p in beside if p.is_file() and not p.samefile(path)), None) or find_config(str(base))
        inherited = read_tree(base_path, (*extending, path.resolve()))
        inherited.pop("name", None)
        return merge(inherited, tree)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def parse_overrides(overrides: Iterable[str]) -> Tree:
    """``["a.b=1", "--c=2"]`` as one layer, in which their order matters only for a repeated key."""
    tree: Tree = {}
    for override in overrides:
        key, equals, text = override.removeprefix("--").partition("=")
        if not equals or not all(key.split(".")):
            raise InputError(f"Cannot read {override!r}. Write overrides as key=value, such as seed=1.")
        value: Any = Text(text)
        if text.startswith("{") and key not in _TEXT_KEYS and isinstance(value.parse(), dict):
            value = value.parse()
        for part in reversed(key.split(".")):
            value = {part: value}
        tree = _overlay(tree, _with_names(value))
    return tree


def merge(lower: Tree, upper: Tree) -> Tree:
    """``upper`` laid over ``lower``. A section that changes its name keeps only the keys both share."""
    lower, upper = dict(lower), _with_names(upper)
    for key, registry in SECTIONS.items():
        old, new = lower.get(key, {}).get("name"), upper.get(key, {}).get("name")
        if old is not None and new is not None and old != new:
            lower[key] = _shared(lower[key], registry[str(old)].Config, registry[str(new)].Config)
    # A run's length is given in steps or in epochs, so a layer that sets one replaces the other.
    limits = {"max_steps", "max_epochs"}
    if all(isinstance(tree.get("trainer"), dict) for tree in (lower, upper)) and limits & upper["trainer"].keys():
        lower["trainer"] = {key: value for key, value in lower["trainer"].items() if key not in limits}
    return _overlay(lower, upper)


def flatten(tree: Tree, prefix: str = "") -> Tree:
    """The leaves of a tree under their dotted keys."""
    leaves = {}
    for key, value in tree.items():
        leaves.update(flatten(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value})
    return leaves


def _with_names(tree: Tree) -> Tree:
    """Spell out ``data: cmu`` as ``data: {name: cmu}``."""
    short = [key for key in SECTIONS if key in tree and not isinstance(tree[key], dict)]
    return {**tree, **{key: {} if tree[key] is None else {"name": tree[key]} for key in short}}


def _overlay(lower: Tree, upper: Tree) -> Tree:
    merged = dict(lower)
    for key, value in upper.items():
        both = isinstance(value, dict) and isinstance(merged.get(key), dict)
        merged[key] = _overlay(merged[key], value) if both else value
    return merged


def _shared(section: Tree, old: type, new: type) -> Tree:
    """The settings that mean the same under both schemas: those that a common parent declares."""
    parents = [cls for cls in old.__mro__ if cls in new.__mro__ and dataclasses.is_dataclass(cls)]
    common = {field.name for cls in parents for field in dataclasses.fields(cls)} - {"root"}
    defaults = {field.name: field.default for field in dataclasses.fields(old)}
    return {key: value for key, value in section.items() if key in common and value != defaults[key]}
