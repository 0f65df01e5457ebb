"""DeepLabCut's CSV: header rows `scorer`, perhaps `individuals`, `bodyparts` and `coords`, then a row a frame."""

import re
from itertools import chain
from pathlib import Path

import numpy as np

from lightning_fit.formats.keypoints.records import Document, Image, MalformedError, PersonRecord, label
from lightning_fit.formats.tables import make_table, split_rows

_COORDS = re.compile(r'(?im)^[ "]*coords[ "]*([,;\t|])')
_LEVELS = ("individuals", "bodyparts", "coords")
_AXES = ("x", "y", "likelihood")
_NO_INDIVIDUAL = "single"
"""Owns the points of the scene in a project with several individuals."""


def parse_deeplabcut(text: str, path: Path) -> Document:
    """Predictions, or labels, which have no likelihood. An empty cell is a point that was not found."""
    if (found := _COORDS.search(text)) is None:
        raise MalformedError("it has no header rows 'bodyparts' and 'coords', so it is not DeepLabCut's table")
    rows, header = split_rows(path, text.split("\n"), found[1]), {}
    for _, cells in rows:
        header[cells[0].lower()] = cells
        if "coords" in header:
            break
    coords = [cell.lower() for cell in header.get("coords", ())]
    header.setdefault("individuals", [""] * len(coords))
    if any(len(header.get(level, ())) != len(coords) for level in _LEVELS) or "x" not in coords:
        raise MalformedError("its header rows 'bodyparts' and 'coords' do not give x and y for each body part")

    columns: dict[str, dict[str, dict[str, int]]] = {}
    for column, (who, part, axis) in enumerate(zip(header["individuals"], header["bodyparts"], coords, strict=True)):
        if axis not in _AXES or who == _NO_INDIVIDUAL:
            continue
        if columns.setdefault(who, {}).setdefault(part, {}).setdefault(axis, column) != column:
            raise MalformedError(f"it has the {axis} of {part!r} twice")
    names = tuple(dict.fromkeys(chain.from_iterable(columns.values())))
    headings = [f"{part} {axis}".strip() for part, axis in zip(header["bodyparts"], coords, strict=True)]
    table = make_table(path, headings, rows)

    points = np.full((len(table), len(columns), len(names), 3), (np.nan, np.nan, 1), np.float32)
    for person, parts in enumerate(columns.values()):
        for part, axes in parts.items():
            places = [_AXES.index(axis) for axis in axes]
            points[:, person, names.index(part), places] = table.numbers(list(axes.values()))
    points[np.isnan(points).any(axis=-1)] = 0
    frames = map(label, table.labels(max(coords.index("x") - 1, 0)))
    images = [
        Image(name, [PersonRecord({"body": own}, person) for person, own in enumerate(people)])
        for name, people in zip(frames, points, strict=True)
    ]
    return Document("DeepLabCut", images, names, free_names=True)
