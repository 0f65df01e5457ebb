"""3D points in text: CSV and JSON with a row for each frame or for each point, and OpenSim's TRC."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import parse_numbers, read_text
from lightning_fit.formats.point_file import PointFile, assumed_rate
from lightning_fit.formats.resampling import distinct_rows, frame_column, read_times, time_column
from lightning_fit.formats.tables import MAX_CELLS, Table, make_table, read_table, split_rows, squash

_COORDINATE = re.compile(
    r"(?:(?:joints|points|markers|keypoints)_)?(?P<name>.*?)(?:[\s._:-]+(?:pos|position))?"
    r"(?:(?:^|[\s._:-]*)(?P<axis>[xyz])|_(?P<index>[012]))(?:[\s_]*[(\[]?(?P<unit>mm|cm|m)[)\]]?)?",
    re.IGNORECASE,
)
_NAME_HEADINGS = ("name", "joint", "jointname", "marker", "point", "keypoint", "landmark", "label")


def read_point_table(path: Path, fps: float | None) -> PointFile:
    expected = "columns such as time, pelvis_x, pelvis_y and pelvis_z, or frame, name, x, y and z"
    return points_of_table(read_table(path, _COORDINATE.fullmatch, expected), fps)


def points_of_table(table: Table, fps: float | None) -> PointFile:
    """Columns NAME_x, NAME_y and NAME_z for each point; or x, y and z beside a column of names."""
    triples, unit = _coordinate_columns(table)
    name_column = next((i for i, heading in enumerate(table.headings) if squash(heading) in _NAME_HEADINGS), None)
    untimed = time_column(table) is None
    if "" in triples:
        if name_column is None:
            raise InputError(
                f"{table.path} has x, y and z, but no column that says of which point. Add one called name."
            )
        if untimed and frame_column(table) is None:
            times = np.zeros(len(table))
        else:
            # Without frame numbers, only the times say which rows belong together.
            rate = None if frame_column(table) is None else fps or (assumed_rate(table.path, 2) if untimed else None)
            times = read_times(table, rate)
        return replace(_gather_rows(table, table.labels(name_column), table.numbers(triples[""]), times), unit=unit)
    times = read_times(table, fps or (assumed_rate(table.path, len(table)) if untimed else None))
    rows = distinct_rows(table, times)
    positions = np.stack([table.numbers(columns)[rows] for columns in triples.values()], axis=1)
    return PointFile(list(triples), positions, times=times[rows], unit=unit)


def _coordinate_columns(table: Table) -> tuple[dict[str, list[int]], str | None]:
    axes: dict[str, dict[int, int]] = {}
    spellings: dict[str, str] = {}
    units: dict[str, set[str]] = {}
    for column, heading in enumerate(table.headings):
        if parts := _COORDINATE.fullmatch(heading):
            name = spellings.setdefault(parts["name"].casefold(), parts["name"])
            axis = int(parts["index"]) if parts["index"] else "xyz".index(parts["axis"].lower())
            if axes.setdefault(name, {}).setdefault(axis, column) != column:
                raise InputError(f"{table.path} has the column '{heading}' twice. Remove or rename one.")
            units.setdefault(name, set()).update([parts["unit"].lower()] if parts["unit"] else [])
    # One lone match is a word such as `index` or `visibility`; two are a point that lacks a coordinate.
    for name, found in axes.items():
        if len(found) == 2:
            (absent,) = {0, 1, 2} - set(found)
            raise InputError(
                f"{table.path} has no {'xyz'[absent]} column for '{name}'. Points need all three coordinates."
            )
    triples = {name: [found[axis] for axis in range(3)] for name, found in axes.items() if len(found) == 3}
    if not triples:
        raise InputError(f"{table.path} holds no 3D points. Give each one x, y and z, as in pelvis_x.")
    stated = set().union(*(units[name] for name in triples))
    if len(stated) > 1:
        raise InputError(f"{table.path} mixes {' and '.join(sorted(stated))}. Use one unit.")
    return triples, next(iter(stated), None)


def _gather_rows(
    table: Table, labels: list[str], points: Float[np.ndarray, "rows 3"], times: Float[np.ndarray, " rows"]
) -> PointFile:
    """Frames from a table that has a row for each point at each time."""
    spellings: dict[str, str] = {}
    labels = [spellings.setdefault(squash(label), label) for label in labels]
    names = {name: index for index, name in enumerate(spellings.values())}
    moments, frames = np.unique(times, return_inverse=True)
    if 3 * len(moments) * len(names) > MAX_CELLS:
        raise InputError(
            f"{table.path} has {len(names):,} names in {len(moments):,} frames. Check its column of names."
        )
    slots = np.ravel_multi_index((frames, [names[label] for label in labels]), (len(moments), len(names)))
    for row in np.setdiff1d(np.arange(len(slots)), np.unique(slots, return_index=True)[1]):
        raise InputError(
            f"{table.where(row)} gives '{labels[row]}' a second time in one frame. Keep one person in a file."
        )
    positions = np.full((len(moments) * len(names), 3), np.nan)
    positions[slots] = points
    return PointFile(list(names), positions.reshape(len(moments), -1, 3), times=moments)


def read_trc(path: Path, fps: float | None) -> PointFile:
    """Five header rows, then frame number, time and three coordinates for each marker, between tabs."""
    lines = read_text(path).split("\n")
    starts = {squash(line.split()[0]): number for number, line in enumerate(lines[:100]) if line.strip()}
    if not {"datarate", "frame"} <= starts.keys():
        raise InputError(f"{path} is not a TRC file: it needs a DataRate row and a Frame# row. Export it again.")
    filled = (line for line in lines[starts["datarate"] :] if line.strip())
    header = dict(zip(next(filled).lower().split(), next(filled, "").split(), strict=False))
    delimiter = "\t" if "\t" in lines[starts["frame"]].strip() else " "
    rows = split_rows(path, lines[starts["frame"] :], delimiter, first_line=starts["frame"] + 1)
    names = [name for name in next(rows)[1][2:] if name]
    headings = ["Frame#", "Time", *(f"{name} {axis}" for name in names for axis in "XYZ")]

    # Where cells are between tabs, a row may stop after its last visible marker.
    padding = len(headings) * (delimiter == "\t")
    data = (
        (line, cells + [""] * (padding - len(cells))) for line, cells in rows if "x1" not in map(str.lower, cells[:3])
    )
    table = make_table(path, headings, data)
    rate, count = parse_numbers([header.get("datarate", "0"), header.get("numframes", "0")], str(path))
    if len(table) < count - 1:  # some exporters count one frame too many
        raise InputError(
            f"{path} has {len(table):,} of the {count:,.0f} frames that it claims. Copy or export it again."
        )
    positions = table.numbers(range(2, len(headings))).reshape(len(table), len(names), 3)
    positions[~positions.any(axis=-1)] = np.nan
    times = read_times(table, fps or (float(rate) if rate > 0 else None))
    rows_kept = distinct_rows(table, times)
    return PointFile(names, positions[rows_kept], times=times[rows_kept], unit=header.get("units", "").lower() or None)
