"""Named 3D points over time (joints or markers), from C3D, TRC, CSV, JSON or NumPy files."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.joints import BODY_JOINTS, JOINT_NAMES
from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.bodies.retarget import vectors
from lightning_fit.bodies.retarget.options import UNITS, UP_AXES, RetargetOptions
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import check_version
from lightning_fit.common.pickles import load_npy, load_npz
from lightning_fit.common.text import MAX_MAGNITUDE, read_json
from lightning_fit.formats.c3d import read_c3d
from lightning_fit.formats.point_file import PointFile, assumed_rate
from lightning_fit.formats.point_tables import points_of_table, read_point_table, read_trc
from lightning_fit.formats.resampling import check_fps, even_times, frame_rate, neighbours
from lightning_fit.formats.tables import document_table

POINT_LAYOUTS = {**LAYOUTS, **JOINT_NAMES, "smpl22": BODY_JOINTS}
"""The orders in which a file without names may list its points."""

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")
_POSITION_KEYS = ("joints", "points", "markers", "positions", "keypoints3d", "keypoints_3d")
_NAME_KEYS = ("joint_names", "names", "labels", "marker_names")
_RATE_KEYS = ("fps", "mocap_framerate", "mocap_frame_rate", "frame_rate")
_PERSON_SIZES = {"m": (0.0, 4.0), "cm": (60.0, 330.0), "mm": (500.0, 4000.0)}
_HIGH = re.compile(r"head|nose|neck|shoulder|^[lr](fhd|bhd|sho)$|^c7$|^clav$", re.IGNORECASE)
_LOW = re.compile(r"ankle|heel|foot|toe|^[lr](ank|hee)$", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class PointRecording:
    """One person's points on an even clock, in metres with Y up. A gap is NaN."""

    names: tuple[str, ...]
    positions: Float[np.ndarray, "frames points 3"]
    fps: float

    def __len__(self) -> int:
        return len(self.positions)


def read_points(
    path: str | Path,
    up: str | None = None,
    unit: str | None = None,
    fps: float | None = None,
    layout: str | None = None,
    subject: str | None = None,
) -> PointRecording:
    """Read a file of points, leaving out those that are never seen.

    `up`, `unit` and `fps` override the file; what neither gives is worked out, with a warning. `layout` names the
    points by their order. `subject` chooses among people whose labels start with `NAME:`.
    """
    path, given = Path(path), RetargetOptions(up=up, unit=unit)
    check_fps(fps)
    file = _read_file(path, fps)
    positions = np.where((np.abs(file.positions) < MAX_MAGNITUDE).all(axis=-1, keepdims=True), file.positions, np.nan)
    labels, seen = _names(path, file, layout), np.flatnonzero(np.isfinite(positions[..., 0]).any(axis=0)).tolist()
    chosen = _choose_subject(path, {index: labels[index] for index in seen}, subject)
    if not chosen:
        raise InputError(f"{path} holds no point with three coordinates. Check that it is the right file.")
    names, positions = tuple(chosen.values()), positions[:, list(chosen)]
    for name, count in Counter(names).items():
        if count > 1:
            warnings.warn(f"{path} has {count} points named '{name}'; the first is used.", InputWarning, stacklevel=2)
    first = [names.index(name) for name in dict.fromkeys(names)]
    names, positions = tuple(dict.fromkeys(names)), positions[:, first]

    if file.times is None:
        fps = fps or file.fps or assumed_rate(path, len(positions))
    else:
        fps = fps or frame_rate(file.times)
        around = neighbours(file.times, even_times(file.times, fps, path))
        positions = np.where(around.close[:, None, None], around.blend(positions), np.nan)
    scale = given.metres_per_unit() or _scale(path, positions, file.unit)
    turn = vectors.swing(np.array(UP_AXES[up or _up_axis(path, names, positions, file)], float), vectors.UP)
    if turn[1, 1] < -0.5:  # any half turn would do; the one about X makes a camera's axes face the viewer
        turn = np.diag([1.0, -1, -1])
    return PointRecording(names, (positions @ (scale * turn.T)).astype(np.float32), fps)


def _read_file(path: Path, fps: float | None) -> PointFile:
    match path.suffix.lower():
        case ".c3d":
            return read_c3d(path)
        case ".trc":
            return read_trc(path, fps)
        case ".npz":
            return _from_arrays(path, load_npz(path))
        case ".npy":
            return _from_arrays(path, {"points": load_npy(path)})
        case ".json":
            document = read_json(path)
            if isinstance(document, dict):
                document = {_known_key(key): value for key, value in document.items()}
            if isinstance(document, list) and document and isinstance(document[0], list):
                return _from_arrays(path, {"points": document})
            if isinstance(document, dict) and any(isinstance(document.get(key), list) for key in _POSITION_KEYS):
                return _from_arrays(path, document)
            rate = document.get("fps") if isinstance(document, dict) else None
            stated = float(rate) if isinstance(rate, int | float) and 0 < rate < MAX_MAGNITUDE else None
            return points_of_table(document_table(path, document), fps or stated)
        case suffix if suffix in _TABLE_SUFFIXES:
            return read_point_table(path, fps)
    raise InputError(f"{path} is not a file of points. Use .c3d, .trc, .csv, .tsv, .json, .jsonl, .npz or .npy.")


def _known_key(key: str) -> str:
    """The format's own keys may have any case. The others are names of points, which keep theirs."""
    folded = key.strip().lower()
    return folded if folded in (*_POSITION_KEYS, *_NAME_KEYS, *_RATE_KEYS, "frames", "unit", "units", "up") else key


def _from_arrays(path: Path, arrays: Mapping[str, Any]) -> PointFile:
    def first(keys: tuple[str, ...]) -> Any:
        return next((arrays[key] for key in keys if key in arrays), None)

    def word(key: str) -> str | None:
        return str(arrays[key]).strip().lower() if key in arrays else None

    if "format_version" in arrays:
        check_version(arrays["format_version"], 1, path)
    values = next(iter(arrays.values())) if len(arrays) == 1 else first(_POSITION_KEYS)
    names, rate = first(_NAME_KEYS), first(_RATE_KEYS)
    try:
        positions = np.array(_with_gaps(values) if isinstance(values, list) else values, dtype=float, ndmin=3)
        fps = None if rate is None else float(np.ravel(rate)[0])
        labels = None if names is None else np.ravel(names).astype(str).tolist()
    except (TypeError, ValueError, IndexError, OverflowError):
        positions = np.zeros(0)
    if positions.ndim != 3 or positions.shape[-1] not in (3, 4) or not (fps is None or 0 < fps < np.inf):
        raise InputError(
            f"{path} holds no array of 3D points. It needs `joints` or `points` of shape (frames, points, 3), "
            "and may have `names` and a positive `fps`."
        )
    if labels is not None and len(labels) != positions.shape[1]:
        raise InputError(f"{path} has {len(labels)} names for {positions.shape[1]} points. Give each point one name.")
    if positions.shape[-1] == 4:  # a confidence
        positions = np.where(positions[..., 3:] > 0, positions[..., :3], np.nan)
    if "poses" in arrays and "mocap_framerate" in arrays:  # a motion file
        return PointFile(labels, positions, fps, unit="m", up="z", up_is_certain=True)
    return PointFile(
        labels, positions, fps, unit=word("unit") or word("units"), up=word("up"), up_is_certain="up" in arrays
    )


def _with_gaps(frames: list[Any]) -> list[Any]:
    """JSON's null, for a whole frame or one point, as NaN of the right shape."""
    whole: list[Any] = next((frame for frame in frames if frame), [])
    if not any(point is None or isinstance(point, list) for point in whole):
        return frames
    gap = [None] * len(next((point for frame in frames for point in frame or [] if point), [None] * 3))
    return [[point or gap for point in frame or [None] * len(whole)] for frame in frames]


def _names(path: Path, file: PointFile, layout: str | None) -> list[str]:
    count = file.positions.shape[1]
    if layout is None and file.names is not None:
        return file.names
    fitting = [name for name, points in POINT_LAYOUTS.items() if len(points) == count]
    if layout in fitting:
        return list(POINT_LAYOUTS[str(layout)])
    problem = f"has {count} points without names" if layout is None else f"has {count} points, which is not '{layout}'"
    remedy = (
        f"Give their order with --layout {' or '.join(fitting)}" if fitting else "No layout has that many: name them"
    )
    raise InputError(f"{path} {problem}. {remedy}.")


def _choose_subject(path: Path, labels: dict[int, str], subject: str | None) -> dict[int, str]:
    """One subject's points, and those with no prefix. Props, which have a few markers, are not asked about."""
    parts = {index: label.rpartition(":") for index, label in labels.items()}
    counts = Counter(prefix for prefix, _, _ in parts.values() if prefix)
    people = [prefix for prefix, count in counts.items() if 2 * count >= max(counts.values())]
    if subject is None and len(people) > 1:
        raise InputError(f"{path} holds several subjects: {', '.join(counts)}. Choose one with --subject.")
    if subject is not None and subject not in counts:
        raise InputError(f"{path} has no subject '{subject}'. Its labels' prefixes are: {', '.join(counts) or 'none'}.")
    wanted = ("", subject or next(iter(people), ""))
    return {index: name.strip() for index, (prefix, _, name) in parts.items() if prefix in wanted}


def _scale(path: Path, positions: Float[np.ndarray, "frames points 3"], stated: str | None) -> float:
    """The size of the file's unit, or else of the one in which the points are as large as a person."""
    if stated is not None:
        if stated not in UNITS:
            raise InputError(f"{path} is in '{stated}', which is not one of {', '.join(UNITS)}. Give --unit.")
        return UNITS[stated]
    sizes = np.linalg.norm(np.fmax.reduce(positions, axis=1) - np.fmin.reduce(positions, axis=1), axis=-1)
    size = float(np.median(sizes[sizes > 0])) if (sizes > 0).any() else 0.0
    unit = next((unit for unit, (least, most) in _PERSON_SIZES.items() if least <= size <= most), None)
    if unit is None:
        raise InputError(f"{path}: the points are {size:.4g} across, which is no person in m, cm or mm. Give --unit.")
    if unit != "m":
        message = f"{path}: the points are {size:,.0f} across, so they were read as {unit}. Set the unit with --unit."
        warnings.warn(message, InputWarning, stacklevel=3)
    return UNITS[unit]


def _up_axis(
    path: Path, names: tuple[str, ...], positions: Float[np.ndarray, "frames points 3"], file: PointFile
) -> str:
    """The file's axis, or Y; unless the head is plainly above the feet along another. C3D files often misstate it."""
    usual = file.up if file.up in UP_AXES else "y"
    high, low = (np.ma.masked_invalid(positions[:, [bool(kind.search(n)) for n in names]]) for kind in (_HIGH, _LOW))
    if (file.up_is_certain and file.up == usual) or not (high.size and low.size):
        return usual
    spans = np.ma.compress_rows(high.mean(axis=1) - low.mean(axis=1))
    if not len(spans):
        return usual
    upright = vectors.unit(spans).mean(axis=0)
    found = next((name for name, axis in UP_AXES.items() if upright @ axis > 0.75), usual)
    if found != usual:
        message = f"{path}: the head is towards {found} from the feet, so that was taken as up. Set the axis with --up."
        warnings.warn(message, InputWarning, stacklevel=3)
    return found
