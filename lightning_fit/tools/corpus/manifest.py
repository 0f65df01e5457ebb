"""Which takes of a folder are used, in which split and how."""

import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any

from lightning_fit.bodies.joints import BODY_JOINTS
from lightning_fit.common.errors import InputError
from lightning_fit.common.files import check_version
from lightning_fit.common.text import read_yaml

FORMAT_VERSION = 1
FILE_NAME = "corpus.yaml"
SPLITS = ("test", "val", "train")
"""A subject that several of them name is in the first, so that nothing held out is trained on."""
TEST_ONLY = ("hdm05", "crafts")
"""Folders that are the standard tests on unseen motion. They are only trained on where a manifest says so."""


@dataclass(frozen=True)
class Manifest:
    """Patterns are matched against a take's path under the root, and against each folder on that path."""

    include: list[str] = field(default_factory=lambda: ["*"])
    exclude: list[str] = field(default_factory=list)
    splits: dict[str, list[str]] = field(default_factory=dict)
    weights: dict[str, float] = field(default_factory=dict)
    ignore_joints: dict[str, list[str]] = field(default_factory=dict)

    def uses(self, name: str) -> bool:
        return matches(name, self.include) and not matches(name, self.exclude)

    def split(self, name: str) -> str | None:
        """The split that is stated for a take, if one is."""
        stated = next((split for split in SPLITS if matches(name, self.splits.get(split, ()))), None)
        return stated or ("test" if set(TEST_ONLY) & set(PurePosixPath(name.lower()).parts) else None)

    def weight(self, name: str) -> float:
        """That of the last pattern that matches."""
        return [1.0, *(weight for pattern, weight in self.weights.items() if matches(name, [pattern]))][-1]

    def ignored(self, name: str) -> list[int]:
        joints = (joint for pattern, some in self.ignore_joints.items() if matches(name, [pattern]) for joint in some)
        return sorted(set(map(BODY_JOINTS.index, joints)))

    def patterns(self) -> list[str]:
        """All that should match some take."""
        return [*self.include, *(p for some in self.splits.values() for p in some), *self.weights, *self.ignore_joints]


def matches(name: str, patterns: Iterable[str]) -> bool:
    """Whether a pattern names the take or a folder above it. Case does not count."""
    path = PurePosixPath(name.lower())
    return any(
        fnmatchcase(str(part), pattern.lower().strip("/")) for pattern in patterns for part in (path, *path.parents)
    )


def spread_splits(groups: Sequence[str]) -> dict[str, str]:
    """A tenth of some subjects for each of test and validation, and at least one. The order of listing has no say."""
    order = sorted(set(groups), key=lambda group: (zlib.crc32(group.encode(errors="replace")), group))
    held = max(len(order) // 10, 1) * (len(order) >= len(SPLITS))
    return {group: SPLITS[min(place // held, 2)] if held else "train" for place, group in enumerate(order)}


def read_manifest(path: Path) -> Manifest:
    document = read_yaml(path) or {}
    if not isinstance(document, dict):
        raise InputError(f"{path} is not a manifest. Write keys such as splits and weights: see docs/corpus.md.")
    check_version(document.pop("format_version", FORMAT_VERSION), FORMAT_VERSION, path)
    keys = [each.name for each in fields(Manifest)]
    if unknown := [str(key) for key in document if key not in keys]:
        raise InputError(f"{path} has the key {unknown[0]}. A manifest's keys are {', '.join(keys)}.")

    def names(value: Any, where: str) -> list[str]:
        items = value if isinstance(value, list) else [value]
        if not all(isinstance(item, str) for item in items):
            raise InputError(f"{path}: {where} must be a list of names. Put a name such as 01 in quotes.")
        return items

    def table(key: str) -> Mapping[str, Any]:
        if not isinstance(value := document.get(key, {}), dict):
            raise InputError(f"{path}: {key} must give a value for each name, as in {key}: {{name: value}}.")
        names(list(value), f"the keys of {key}")
        return value

    manifest = Manifest(
        include=names(document.get("include", "*"), "include"),
        exclude=names(document.get("exclude", []), "exclude"),
        splits={split: names(value, f"splits.{split}") for split, value in table("splits").items()},
        weights=dict(table("weights")),
        ignore_joints={name: names(value, f"ignore_joints.{name}") for name, value in table("ignore_joints").items()},
    )
    if unknown := sorted(set(manifest.splits) - set(SPLITS)):
        raise InputError(f"{path} has the split {unknown[0]}. The splits are {', '.join(SPLITS)}.")
    for name, weight in manifest.weights.items():
        if type(weight) not in (int, float) or not 0 < weight <= 1e6:
            raise InputError(f"{path}: the weight of {name} is {weight!r}. Give a number above zero, or exclude it.")
    if unknown := sorted({joint for some in manifest.ignore_joints.values() for joint in some} - set(BODY_JOINTS[1:])):
        raise InputError(f"{path} names the joint {unknown[0]}. Choose from {', '.join(BODY_JOINTS[1:])}.")
    return manifest
