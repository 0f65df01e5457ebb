"""3D points in text: CSV and JSON with a row for each frame or for each point."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError
from lightning_fit.formats.point_exports import CALISCOPE_POINTS
from lightning_fit.formats.point_file import PointFile, assumed_rate
from lightning_fit.formats.resampling import distinct_rows, frame_column, read_times, time_column
from lightning_fit.formats.tables import MAX_CELLS, DelimitedTable, read_table, squash

_COORDINATE = re.compile(
    r"(?:(?:joints|points|markers|keypoints)_)?(?P<name>.*?)(?:[\s._:-]+(?:pos|position))?"
    r"(?:(?:^|[\s._:-]*)(?P<axis>[xyz])|_(?P<index>[012]))(?:_coord)?"
    r"(?:[\s_]*[(\[]?(?P<unit>mm|cm|m)[)\]]?)?",
    re.IGNORECASE | re.DOTALL,
)
_NAME_HEADINGS = ("name", "joint", "jointname", "marker", "point", "keypoint", "landmark", "label")
_NUMBER_HEADINGS = ("pointid", "keypointid")


def read_point_table(path: Path, fps: float | None, layout: Sequence[str] | None) -> PointFile:
    expected = "columns such as time, pelvis_x, pelvis_y and pelvis_z, or frame, name, x, y and z"
    return points_of_table(read_table(path, _COORDINATE.fullmatch, expected), fps, layout)


def points_of_table(table: DelimitedTable, fps: float | None, layout: Sequence[str] | None = None) -> PointFile:
    """Columns NAME_x, NAME_y and NAME_z for each point; or x, y and z beside a column of names or numbers.

    Numbers are places in the `layout`, or else Caliscope's.
    """
    table = replace(table, headings=["frame" if squash(name) == "syncindex" else name for name in table.headings])
    triples, unit = _coordinate_columns(table)
    untimed = time_column(table) is None
    if "" in triples:
        labels = _row_labels(table, layout)
        if untimed and frame_column(table) is None:
            times = np.zeros(len(table))
        else:
            # Without frame numbers, only the times say which rows belong together.
            rate = None if frame_column(table) is None else fps or (assumed_rate(table.path, 2) if untimed else None)
            times = read_times(table, rate)
        file = _gather_rows(table, labels, table.numbers(triples[""]), times)
        return replace(file, unit=unit, in_layout=set(labels) <= set(layout or ()))
    times = read_times(table, fps or (assumed_rate(table.path, len(table)) if untimed else None))
    rows = distinct_rows(table, times)
    positions = np.stack([table.numbers(columns)[rows] for columns in triples.values()], axis=1)
    return PointFile(list(triples), positions, times=times[rows], unit=unit)


def _row_labels(table: DelimitedTable, layout: Sequence[str] | None) -> list[str]:
    columns = {squash(heading): column for column, heading in reversed(list(enumerate(table.headings)))}
    for heading in filter(_NAME_HEADINGS.__contains__, map(squash, table.headings)):
        return table.labels(columns[heading])
    for heading in filter(columns.__contains__, _NUMBER_HEADINGS):
        numbers = table.labels(columns[heading])
        names = {str(number): name for number, name in (enumerate(layout) if layout else CALISCOPE_POINTS.items())}
        # MediaPipe's legs are its points 23 to 32, where shorter layouts end.
        if not layout and not {"26", "27", "28", "100", "200"} & set(numbers):
            raise InputError(f"{table.path} numbers its points in an unknown order. Give it, as in --layout halpe26.")
        return [names.get(number, f"point_{number}") for number in numbers]
    raise InputError(f"{table.path} has x, y and z, but no column that says of which point. Add one called name.")


def _coordinate_columns(table: DelimitedTable) -> tuple[dict[str, list[int]], str | None]:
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
    # A single match is a word such as `index` or `visibility`; two are a point that lacks a coordinate.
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
    table: DelimitedTable, labels: list[str], points: Float[np.ndarray, "rows 3"], times: Float[np.ndarray, " rows"]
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
