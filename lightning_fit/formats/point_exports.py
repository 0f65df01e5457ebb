"""3D points as capture software exports them: OpenSim, Vicon Nexus, Motive, Qualisys, Caliscope and EasyMocap."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.common.limits import check_frames
from lightning_fit.common.text import parse_numbers, read_json
from lightning_fit.formats.point_file import PointFile, assumed_rate
from lightning_fit.formats.resampling import distinct_rows, read_times
from lightning_fit.formats.tables import DelimitedTable, make_table, split_rows, squash

Rows = Iterable[tuple[int, list[str]]]

CALISCOPE_POINTS = {
    **dict(enumerate(LAYOUTS["mediapipe33"])),
    **{15: "left_wrist_pose", 16: "right_wrist_pose", 17: "left_pinky", 18: "right_pinky"},
    **{19: "left_index", 20: "right_index", 21: "left_thumb", 22: "right_thumb"},
    **dict(enumerate(LAYOUTS["right_hand21"], start=100)),
    **dict(enumerate(LAYOUTS["left_hand21"], start=200)),
    **{500: "lip_top_mid", 504: "nose_tip", 699: "chin_tip"},
    **{633: "right_inner_eye", 746: "right_outer_eye", 862: "left_inner_eye", 966: "left_outer_eye"},
}
"""By the `point_id` of its MediaPipe Pose and Holistic trackers."""

_EASYMOCAP_POINTS = (*LAYOUTS["body25"], "left_wrist_pose", *LAYOUTS["left_hand21"][1:])
_EASYMOCAP_POINTS += ("right_wrist_pose", *LAYOUTS["right_hand21"][1:])
_MOST_TITLE_ROWS = 10
_NEXUS_SECTIONS = ("trajectories", "devices", "modeloutputs", "joints", "segments", "events")


def read_trc(path: Path, lines: list[str], fps: float | None) -> PointFile:
    """Five header rows, then frame number, time and three coordinates for each marker, between tabs."""
    starts = {squash(line.split()[0]): number for number, line in enumerate(lines[:100]) if line.strip()}
    if not {"datarate", "frame"} <= starts.keys():
        raise InputError(f"{path} is not a TRC file: it needs a DataRate row and a Frame# row. Export it again.")
    filled = (line for line in lines[starts["datarate"] :] if line.strip())
    header = dict(zip(next(filled).lower().split(), next(filled, "").split(), strict=False))
    delimiter = "\t" if "\t" in lines[starts["frame"]].strip() else " "
    rows = split_rows(path, lines[starts["frame"] :], delimiter, first_line=starts["frame"] + 1)
    names = [name for name in next(rows)[1][2:] if name]
    data = ((line, cells) for line, cells in rows if "x1" not in map(str.lower, cells[:3]))
    table = _marker_table(path, ["Frame#", "Time"], names, data, padded=delimiter == "\t")
    rate, count = parse_numbers([header.get("datarate", "0"), header.get("numframes", "0")], str(path))
    if len(table) < count - 1:  # some exporters count one frame too many
        message = f"{path} has {len(table):,} of the {count:,.0f} frames that its header states."
        warnings.warn(f"{message} That is usual after cropping; else it was cut short.", InputWarning, stacklevel=2)
    file = _markers(table, names, fps or (float(rate) if rate > 0 else None), header.get("units"))
    return _in_caliscope_order(file)


def read_export(path: Path, lines: list[str], fps: float | None) -> PointFile | None:
    """The markers in a text export of Nexus, Motive or Qualisys Track Manager. None if it is from none of them."""
    for number, line in enumerate(lines[:_MOST_TITLE_ROWS]):
        title = squash(line[:200])
        if title in _NEXUS_SECTIONS and any("subframe" in squash(row[:40]) for row in lines[number:][:100]):
            return _read_nexus(path, lines, fps)
        if title.startswith("formatversion") and "takename" in title:
            return _read_motive(path, [""] * number + lines[number:], fps)
        if title.startswith("noofframes"):
            return _read_qualisys(path, [""] * number + lines[number:], fps)
    return None


def _read_nexus(path: Path, lines: list[str], fps: float | None) -> PointFile:
    """Sections with a title, a rate, and rows of names, axes and units. A name stands over its first column only."""
    start = next((number for number, line in enumerate(lines) if squash(line[:40]) == "trajectories"), None)
    if start is None:
        raise InputError(f"{path} is a Vicon export with no Trajectories section. Export its trajectories too.")
    rows = split_rows(path, lines[start + 1 :], _delimiter(lines[start + 1 : start + 8]), first_line=start + 2)
    rate, titles, axes, units = (next(rows, (0, [""]))[1] for _ in range(4))
    named = [(column, name) for column, name in enumerate(titles) if name and _are_axes(axes[column : column + 3])]
    if not named or len(units) <= named[0][0]:
        raise InputError(f"{path} has no rows of names, X, Y, Z and units under Trajectories. Export it again.")
    data = takewhile(lambda row: squash(row[1][0]) not in _NEXUS_SECTIONS, rows)
    names = [name for _, name in named]
    table = _marker_table(path, ["Frame"], names, _cells(data, [column for column, _ in named]))
    return _markers(table, names, fps or _rate(path, rate[0]), units[named[0][0]])


def _read_motive(path: Path, lines: list[str], fps: float | None) -> PointFile:
    """A row of settings, then rows of types, names and axes. Bones and the markers solved from them are left out."""
    rows = split_rows(path, lines, _delimiter(lines[: _MOST_TITLE_ROWS + 1]))
    settings = next(rows)[1]
    stated = dict(zip(map(squash, settings[::2]), settings[1::2], strict=False))
    header = [cells for _, cells in takewhile(lambda row: squash(row[1][0]) != "frame", rows)]
    typed = next((number for number, cells in enumerate(header) if "marker" in map(squash, cells)), len(header))
    kinds, titles = [*header[typed:], [], []][:2]
    columns = [column for column, kind in enumerate(kinds[: len(titles)]) if squash(kind) == "marker"][::3]
    if not columns:
        raise InputError(f"{path} is a Motive export with no markers. Export it with Markers and the header turned on.")
    names = [titles[column] for column in columns]
    table = _marker_table(path, ["Frame"], names, _cells(rows, columns))
    return _markers(table, names, fps or _rate(path, stated.get("exportframerate", "")), stated.get("lengthunits"))


def _read_qualisys(path: Path, lines: list[str], fps: float | None) -> PointFile:
    """Rows that start with a key, then millimetres. The columns of frame and time are optional."""
    rows = list(split_rows(path, lines, _delimiter(lines[:20])))
    stated = {squash(cells[0]): cells[1:] for _, cells in rows if cells[0][:1].isalpha()}
    data = [(line, cells) for line, cells in rows if not cells[0][:1].isalpha() or squash(cells[0]) in ("null", "nan")]
    if not (names := [name for name in stated.get("markernames", []) if name]) or not data:
        raise InputError(f"{path} is a Qualisys export with no markers. Export its 3D data, with the header.")
    widths = [max(column for column, cell in enumerate(cells) if cell) + 1 for _, cells in data]
    timed = "frame" in stated or max(widths) % 3 == 2
    table = _marker_table(path, ["Frame", "Time"] * timed, names, data)
    return _markers(table, names, fps or _rate(path, [*stated.get("frequency", []), ""][0]), "mm")


def read_easymocap(folder: Path, fps: float | None, subject: str | None) -> PointFile:
    """A JSON file for each frame, with an `id` and `keypoints3d` (x, y, z and a confidence) for each person."""
    folder = folder / "keypoints3d" if (folder / "keypoints3d").is_dir() else folder
    files = sorted((file for file in folder.glob("*.json") if not file.name.startswith(".")), key=natural_key)
    if not files:
        raise InputError(
            f"{folder} holds no .json files of EasyMocap's keypoints3d. For a folder of takes, use --each."
        )
    numbered = [re.fullmatch(r"\d{1,9}", file.stem) for file in files]
    frames = [int(file.stem) for file in files] if all(numbered) else list(range(len(files)))
    people: dict[str, dict[int, Float[np.ndarray, "points 3"]]] = {}
    for frame, file in zip(frames, files, strict=True):
        try:
            for person in read_json(file):
                points = np.array(person["keypoints3d"], dtype=float)
                seen = np.where((points[:, 3:] > 0).all(axis=1, keepdims=True), points[:, [0, 1, 2]], np.nan)
                people.setdefault(f"{person.get('id', person.get('personID', 0)):.0f}", {})[frame] = seen
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, IndexError):
            raise InputError(
                f"{file} is not a list of people with `id` and `keypoints3d`, as EasyMocap writes. "
                "For a folder of takes, use --each."
            ) from None
    if subject not in people and (subject is not None or len(people) != 1):
        raise InputError(f"{folder} holds the subjects {', '.join(people) or '(none)'}. Choose one with --subject.")
    chosen = people[subject or next(iter(people))]
    if len(counts := {len(points) for points in chosen.values()}) > 1:
        raise InputError(f"{folder} mixes frames of {' and '.join(map(str, sorted(counts)))} points. Keep one take.")
    check_frames(max(chosen) - min(chosen), folder, recorded=len(chosen))
    positions, count = np.stack(list(chosen.values())), counts.pop()
    names = [*_EASYMOCAP_POINTS, *(f"point_{n}" for n in range(len(_EASYMOCAP_POINTS), count))][:count]
    known = count in (15, 25) or count >= len(_EASYMOCAP_POINTS)
    times = np.array(list(chosen)) / (fps or assumed_rate(folder, len(chosen)))
    return PointFile(names if known else None, positions, times=times - times[0])


def _marker_table(
    path: Path, clock: list[str], names: Sequence[str], rows: Rows, padded: bool = True
) -> DelimitedTable:
    """With `padded`, a row may stop after its last visible marker."""
    headings = [*clock, *(f"{name} {axis}" for name in names for axis in "XYZ")]
    return make_table(path, headings, ((n, cells + [""] * (len(headings) - len(cells)) * padded) for n, cells in rows))


def _markers(table: DelimitedTable, names: list[str], fps: float | None, unit: str | None) -> PointFile:
    """From the table's last columns. Three zeros are a gap."""
    width = len(table.headings)
    positions = table.numbers(range(width - 3 * len(names), width)).reshape(len(table), len(names), 3)
    positions[~positions.any(axis=-1)] = np.nan
    times = read_times(table, fps)
    rows = distinct_rows(table, times)
    return PointFile(names, positions[rows], times=times[rows], unit=(unit or "").lower() or None)


def _cells(rows: Rows, firsts: Sequence[int]) -> Rows:
    """Each row's frame number, and the three cells from each of the columns `firsts`."""
    columns = [0, *(first + axis for first in firsts for axis in range(3))]
    return ((line, [cells[column] if column < len(cells) else "" for column in columns]) for line, cells in rows)


def _delimiter(lines: Sequence[str]) -> str:
    return next((mark for mark in "\t;|" if any(mark in line for line in lines)), ",")


def _are_axes(cells: Sequence[str]) -> bool:
    return [cell.upper() for cell in cells] == ["X", "Y", "Z"]


def _rate(path: Path, text: str) -> float:
    rate = float(parse_numbers([text.strip() or "0"], f"{path}, its frame rate")[0])
    return rate if rate > 0 else assumed_rate(path, 2)


def _in_caliscope_order(file: PointFile) -> PointFile:
    """Caliscope sorts a TRC's labels as `nose`, but its columns as `nose_x`, which then come after `nose_tip_x`.

    The order that makes the index fingers shorter is the true one.
    """
    stated = list(file.names or ())
    stored = sorted(stated, key=lambda name: f"{name}_x")
    finger = [f"_index_finger_{joint}" for joint in ("MCP", "PIP", "DIP", "tip")]
    chains = [[side + joint for joint in finger] for side in ("left", "right")]
    if stated != sorted(stated) or not (chains := [chain for chain in chains if set(chain) <= set(stated)]):
        return file

    def length(names: list[str]) -> float:
        fingers = file.positions[:, [[names.index(name) for name in chain] for chain in chains]]
        return float(np.ma.masked_invalid(np.linalg.norm(np.diff(fingers, axis=2), axis=-1)).mean() or 0)

    return replace(file, names=stored) if length(stored) < length(stated) else file
