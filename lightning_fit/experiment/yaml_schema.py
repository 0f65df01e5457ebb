"""Checked access to a mapping in a hand-written YAML file, with errors that name the file and the key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from lightning_fit.common.assets import asset
from lightning_fit.common.errors import InputError
from lightning_fit.common.text import read_yaml
from lightning_fit.experiment.registry import suggest

_REQUIRED: Any = object()
_KINDS: dict[object, str] = {
    str: "text",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
    list: "a list",
    dict: "a mapping of keys to values",
}


def locate(spec: str | Path, shipped_in: str) -> Path:
    """A YAML file, given by its path or by the name of one that ships in this folder."""
    path = Path(spec).expanduser()
    if path.is_file():
        return path
    shipped = sorted(asset(shipped_in).glob("*.yaml"))
    for file in shipped:
        if path in (Path(file.stem), Path(shipped_in, file.name)):
            return file
    names = ", ".join(file.stem for file in shipped)
    raise InputError(f"{path} is not a file. Give the path of a YAML file, or one of: {names}.")


@dataclass(frozen=True)
class Section:
    entries: dict[Any, Any]
    path: Path
    where: str = ""

    @classmethod
    def read(cls, path: Path) -> Self:
        entries = read_yaml(path)
        if not isinstance(entries, dict):
            raise InputError(f"{path} is not {_KINDS[dict]}. Check that it is the right file.")
        return cls(entries, path)

    def error(self, problem: str, remedy: str) -> InputError:
        subject = f"{self.path}: `{self.where}`" if self.where else str(self.path)
        return InputError(f"{subject} {problem}. {remedy}")

    def allow(self, *keys: str) -> None:
        """Refuse every other key."""
        for key in self.entries:
            if key not in keys:
                raise self.error(f"has an unknown key '{key}'", suggest(str(key), keys))

    def get(self, key: Any, kind: type, default: Any = _REQUIRED) -> Any:
        """The value of `key`, which must be of this kind. Whole numbers count as `float`; booleans do not."""
        if self.entries.get(key) is None and default is not _REQUIRED:
            return default
        if key not in self.entries:
            raise self.error(f"has no `{key}`", "Add it.")
        value = self.entries[key]
        if kind is not object and type(value) not in ((int, float) if kind is float else (kind,)):
            raise self.error(f"has {value!r:.60} for `{key}`", f"It must be {_KINDS[kind]}.")
        return value

    def section(self, key: Any) -> Self:
        return type(self)(self.get(key, dict), self.path, f"{self.where}.{key}" if self.where else str(key))

    def number(self, key: str, default: Any = _REQUIRED, above: float = -math.inf, kind: type = float) -> Any:
        value = self.get(key, kind, default)
        if value is not None and not above < value < 1e300:
            limit = f" and above {above}" if math.isfinite(above) else ""
            raise self.error(f"has {value!r:.60} for `{key}`", f"It must be finite{limit}.")
        return value

    def choice(self, key: str, options: Sequence[str], default: Any = _REQUIRED) -> str:
        value: str = self.get(key, str, default)
        if value not in options:
            raise self.error(f"has an unknown {key} '{value}'", suggest(value, options))
        return value
