"""The record of one evaluation: one self-contained JSON file. This module does not import torch."""

import base64
import binascii
import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.text import read_json

T = TypeVar("T")

FORMAT_VERSION = 1
RESULT_PATTERN = "result*.json"
"""What result files are called, at any depth under a folder of runs."""

_PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"


@dataclass(frozen=True)
class Result:
    """A model's scores, and all that is needed to compare and to reproduce them.

    A result file is a JSON object of these fields and `format_version`, with the previews in base64.
    """

    model: str
    """The name on the leaderboard."""
    protocol: dict[str, str]
    """The task's settings, the body, the data set, its split and a fingerprint of the samples.

    Results are comparable exactly when these are equal. A body file is named by a digest of its content.
    """
    samples: int
    """How many were scored."""
    metrics: dict[str, float]
    """Means, the headline metric first. Names carry their unit. If a prediction was not finite, JSON has ``null``."""
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    """95% bootstrap intervals, from 2,000 resamples of whole sequences."""
    curves: dict[str, list[float]] = field(default_factory=dict)
    """Metrics per iteration, from the initial estimate on."""
    seconds_per_sample: float | None = None
    """One process's time in the method, without loading and scoring."""
    hardware: str = ""
    """What that time was measured on."""
    command: str = ""
    """The command that repeats the result."""
    created: str = ""
    """When the evaluation ended, in ISO 8601 and UTC."""
    previews: dict[str, bytes] = field(default_factory=dict, repr=False)
    """PNG images by caption."""
    seed: int | None = None
    """The seed that the weights were trained with. A baseline has none."""
    sequences: dict[str, dict[str, tuple[float, float]]] = field(default_factory=dict, repr=False)
    """For each metric, every sequence's mean and weight by name. The metric is their weighted mean."""

    def to_json(self, previews: bool = True) -> str:
        """Strict JSON. Images are in base64, or left out."""
        record = {"format_version": FORMAT_VERSION, **asdict(self)}
        images = record.pop("previews")
        if self.seed is None:
            del record["seed"]
        if not self.sequences:
            del record["sequences"]
        if previews:
            record["previews"] = {k: base64.b64encode(png).decode() for k, png in images.items()}
        return json.dumps(_without_nan(record), indent=2, allow_nan=False)

    def save(self, path: str | Path) -> None:
        """Write the result file. An earlier one is replaced only when the new one is whole."""
        with atomic_path(Path(path)) as temporary:
            temporary.write_text(self.to_json() + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | Path) -> "Result":
        """Read a result file, checking the type of every field."""
        path = Path(path)
        record = read_json(path)
        if not isinstance(record, dict) or "format_version" not in record:
            raise InputError(f"{path}: not a result file, as it has no format_version.")
        check_version(record["format_version"], FORMAT_VERSION, path)
        values = {}
        for key, read in _FIELDS.items():
            if record.get(key) is None and key not in _REQUIRED:
                continue
            try:
                values[key] = read(record[key])
            except (KeyError, TypeError, ValueError, OverflowError, binascii.Error) as error:
                raise InputError(f"{path}: {key!r} is missing or damaged. Evaluate the model again.") from error
        return cls(**values)


def _without_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_nan(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _exactly(kind: type[T], value: Any) -> T:
    if type(value) is not kind:
        raise TypeError(f"expected {kind.__name__}")
    return value


def _text(value: Any) -> str:
    return _exactly(str, value)


def _number(value: Any) -> float:
    if value is None:
        return math.nan
    return float(value) if type(value) is int else _exactly(float, value)


def _numbers(value: Any) -> list[float]:
    return [_number(item) for item in _exactly(list, value)]


def _pair(value: Any) -> tuple[float, float]:
    first, second = _numbers(value)
    return first, second


def _png(value: Any) -> bytes:
    image = base64.b64decode(_text(value), validate=True)
    if not image.startswith(_PNG_SIGNATURE):
        raise ValueError("expected a PNG image")
    return image


def _each(read: Callable[[Any], T]) -> Callable[[Any], dict[str, T]]:
    return lambda value: {key: read(item) for key, item in _exactly(dict, value).items()}


_REQUIRED = ("model", "protocol", "samples", "metrics")
_FIELDS: dict[str, Callable[[Any], Any]] = {
    "model": _text,
    "protocol": _each(_text),
    "samples": lambda value: _exactly(int, value),
    "metrics": _each(_number),
    "intervals": _each(_pair),
    "curves": _each(_numbers),
    "seconds_per_sample": _number,
    "hardware": _text,
    "command": _text,
    "created": _text,
    "previews": _each(_png),
    "seed": lambda value: _exactly(int, value),
    "sequences": _each(_each(_pair)),
}
