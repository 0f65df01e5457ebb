"""What every keypoint parser returns, and the checks they share.

A parser raises `MalformedError` with the cause alone. The reader adds the file and the remedy.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points 3"]
"""x, y and confidence of each point."""


class MalformedError(ValueError):
    """A file looks like a known format but breaks its rules."""


class PersonRecord(NamedTuple):
    """One person in one image. OpenPose lists the hands and the face apart from the body."""

    parts: dict[str, Points]
    identity: int | None = None


class Image(NamedTuple):
    """The people in one image. The name is its file name or number, or empty where the file gives neither."""

    name: str
    people: list[PersonRecord]


@dataclass(frozen=True)
class Document:
    """One parsed file."""

    format: str
    images: list[Image]
    names: tuple[str, ...] | None = None
    """The body points' names, where the file states them."""
    annotated: bool = False
    """Each person is a separate label, whose identity is its annotation id."""
    ambiguous: dict[int, str] = field(default_factory=dict)
    """Point counts that do not settle the layout in this format, with the reason."""
    free_names: bool = False
    """The user chose the names, so some may be of points that are not on a body."""
    image_size: tuple[int, int] | None = None


def fields(value: object, what: str) -> dict[str, Any]:
    """A JSON object with its keys in lower case."""
    if not isinstance(value, dict):
        raise MalformedError(f"{what} is not a JSON object")
    return {key.strip().lower(): item for key, item in value.items()}


def items(value: object, what: str) -> list[Any]:
    """A JSON list. Null stands for an empty one."""
    if value is None:
        return []
    if not isinstance(value, list):
        raise MalformedError(f"{what} is not a list")
    return value


def numbers(value: object, what: str) -> Float[np.ndarray, "..."]:
    """A rectangular array of numbers, with NaN for null."""
    try:
        with np.errstate(over="ignore"):
            return np.asarray(items(value, what), dtype=np.float32)
    except (TypeError, ValueError, OverflowError):
        raise MalformedError(f"{what} is not a regular list of numbers") from None


def triples(value: object, what: str) -> Points:
    """Points from x, y, confidence triples, flat or nested."""
    array = numbers(value, what)
    if not (array.ndim == 1 and array.size % 3 == 0) and not (array.ndim == 2 and array.shape[1] == 3):
        raise MalformedError(f"{what} holds {array.size} numbers that are not x, y, confidence triples")
    return array.reshape(-1, 3)


def label(value: object) -> str:
    """An image's name or number. A number that went through a spreadsheet or MATLAB comes back as `12.0`."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def identity(value: object) -> int | None:
    """A tracker's id. Untracked people carry -1, nothing, or lists of several values."""
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, str) and value.strip().isdecimal() and len(value) < 19:
        value = int(value)
    return int(value) if isinstance(value, int | float) and 0 <= value < 2**63 and value == int(value) else None
