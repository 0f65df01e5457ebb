"""`key=value` changes to a nested dataclass of settings."""

import difflib
import json
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import parse_yaml

Settings = TypeVar("Settings")
Changes = Mapping[str, Any] | Iterable[str] | None
"""`{"contact.weight": 2}`, the same as nested mappings, or `["contact.weight=2"]`."""

_KINDS: dict[object, str] = {
    float: "a number",
    int: "a whole number",
    bool: "true or false",
    str: "text",
    Path: "a path",
    NoneType: "null",
}


def configured(defaults: Settings, config: Changes | Settings) -> Settings:
    """A copy of a dataclass with some of its values changed.

    Args:
        defaults: A dataclass, whose fields may be dataclasses or mappings in turn.
        config: The changes, by dotted keys. An object of the same class is returned as it is. Each value must suit
            its field's annotation, and a number whose default is not negative may not be.
    """
    if isinstance(config, type(defaults)):
        return config
    known = setting_values(defaults)
    for key, value in parse_changes(config).items():  # type: ignore[arg-type]
        if key not in known and not any(name.startswith(f"{key}.") for name in known):
            near = [name for name in known if name.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
            hint = f"Did you mean '{near[0]}'? " if near else ""
            listed = ", ".join(f"{name}={default}" for name, default in known.items())
            raise InputError(f"There is no setting '{key}'. {hint}The settings are: {listed or 'none'}.")
        defaults = _changed(defaults, key.split("."), value, key)
    return defaults


def parse_changes(config: Changes) -> dict[str, Any]:
    """Values by dotted key. Text after `=` is read as YAML."""
    if isinstance(config, Mapping):
        return dict(_leaves(config, ""))
    changes = {}
    for pair in [config] if isinstance(config, str) else config or ():
        key, equals, text = str(pair).partition("=")
        if not equals or not key.strip() or not text.strip():
            raise InputError(f"'{pair}' is not a setting. Write key=value, as in --config iterations=20.")
        changes[key.strip()] = parse_yaml(text, f"The setting {key}")
    return dict(_leaves(changes, ""))


def as_overrides(config: Changes, under: str = "method") -> list[str]:
    """Changes as overrides of a model's config. Keys are those of its section `under`, which may be left out."""
    return [
        f"{under}.{key.removeprefix(f'{under}.')}={json.dumps(value, default=str)}"
        for key, value in parse_changes(config).items()
    ]


def setting_values(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Every value that `configured` can change, by dotted key."""
    if is_dataclass(settings):
        settings = {field.name: getattr(settings, field.name) for field in fields(settings) if field.init}
    if not isinstance(settings, Mapping):
        return {prefix.removesuffix("."): settings}
    return {k: v for name, part in settings.items() for k, v in setting_values(part, f"{prefix}{name}.").items()}


def _leaves(tree: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in tree.items():
        yield from _leaves(value, f"{prefix}{name}.") if isinstance(value, Mapping) else [(f"{prefix}{name}", value)]


def _changed(section: Any, path: list[str], value: Any, key: str) -> Any:
    name, mapping = path[0], isinstance(section, Mapping)
    default = section[name] if mapping else getattr(section, name)
    if path[1:]:
        value = _changed(default, path[1:], value, key)
    else:
        kind = type(default) if mapping else get_type_hints(type(section))[name]
        try:
            value = _as(kind, value)
        except (TypeError, ValueError):
            raise InputError(f"The setting {key} is {value!r:.60}. It must be {_describe(kind)}.") from None
        if isinstance(value, int | float) and isinstance(default, int | float) and value < 0 <= default:
            raise InputError(f"The setting {key} is {value}. It cannot be negative; its default is {default}.")
    try:
        return {**section, name: value} if mapping else replace(section, **{name: value})
    except ValueError as error:
        raise InputError(f"The setting {key} cannot be used: {error}") from None


def _as(kind: Any, value: Any) -> Any:
    """The value as the annotated type, or a `TypeError`."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        for part in parts:
            try:
                return _as(part, value)
            except (TypeError, ValueError):
                continue
    elif origin is Literal:
        if value in parts:
            return value
    elif origin is not None and isinstance(value, list | tuple):
        kinds = parts if origin is tuple and ... not in parts else parts[:1] * len(value)
        items = [_as(part, item) for part, item in zip(kinds, value, strict=True)]
        return items if origin is list else tuple(items)
    elif kind in (int, float):
        if type(value) is not bool and math.isfinite(number := float(value)) and kind(number) == number:
            return kind(number)
    elif kind is Path:
        return Path(value)
    elif kind is Any or isinstance(value, origin or kind):
        return value
    raise TypeError


def _describe(kind: Any) -> str:
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        return " or ".join(map(_describe, parts))
    if origin is Literal:
        return f"one of {', '.join(map(str, parts))}"
    if origin is not None:
        count = f" {len(parts)}" if origin is tuple and ... not in parts else ""
        return f"a list of{count} values in [brackets], each {_describe(parts[0])}"
    return _KINDS.get(kind, "set by one of its keys, after a dot")
