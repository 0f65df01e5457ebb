"""Named 3D points over time (joints or markers), from C3D, text or NumPy files, in metres with Y up."""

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
from lightning_fit.bodies.marker_labels import Meaning, read_labels
from lightning_fit.bodies.retarget import vectors
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import check_version
from lightning_fit.common.limits import check_frames
from lightning_fit.common.pickles import load_npy, load_npz
from lightning_fit.common.text import MAX_MAGNITUDE, read_json, read_text
from lightning_fit.formats.c3d import read_c3d
from lightning_fit.formats.point_exports import read_easymocap, read_export, read_trc
from lightning_fit.formats.point_file import PointFile, assumed_rate
from lightning_fit.formats.point_tables import points_of_table, read_point_table
from lightning_fit.formats.resampling import check_fps, even_times, frame_rate, neighbours
from lightning_fit.formats.tables import document_table
from lightning_fit.geometry.conventions import AXES, UNITS, axis_name, metres_per_unit, y_up_from

Positions = Float[np.ndarray, "frames points 3"]

POINT_LAYOUTS = {**LAYOUTS, **JOINT_NAMES, "smpl22": BODY_JOINTS}
"""The orders in which a file without names may list its points."""

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".jsonl", ".ndjson")
_POSITION_KEYS = ("joints", "points", "markers", "positions", "keypoints3d", "keypoints_3d")
_NAME_KEYS = ("joint_names", "names", "labels", "marker_names")
_RATE_KEYS = ("fps", "mocap_framerate", "mocap_frame_rate", "frame_rate")
_ADULT = 1.7
_STATURES = {"m": (0.4, 3.5), "cm": (0.85, 3.0), "mm": (0.45, 3.5), "in": (1.1, 2.2)}
"""The metres between which a person is believed, for each unit in the order in which they are tried."""
_SPANS = {"m": (0.0, 4.0), "cm": (60.0, 330.0), "mm": (500.0, 4000.0)}
"""How far apart unknown points may be, in each unit."""
_LEAST_RISE = 0.35  # metres of standing height that a frame's points must cover to show which way is up
_SAMPLED_FRAMES = 500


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
    mirror: bool = False,
    labels: Mapping[str, str] | None = None,
) -> PointRecording:
    """Read a file of points, leaving out those that are never seen.

    Args:
        path: A file, or EasyMocap's folder of `keypoints3d`.
        up: The vertical axis, such as `z` or `-y`. Like `unit` and `fps` it overrides the file, and what neither gives
            is worked out, with a warning.
        unit: Such as `mm`, or its size in metres.
        fps: Frames a second.
        layout: The order of points that have no names.
        subject: Chooses among people whose labels start with `NAME:`, or by EasyMocap's `id`.
        mirror: Whether the file's axes are left-handed. Z is then reversed, once Y is up.
        labels: Known labels for unknown ones, which help to find the unit and the vertical.
    """
    path, up, scale = Path(path), up and axis_name(up), None if unit is None else metres_per_unit(unit)
    check_fps(fps)
    if path.is_dir():
        file, subject = read_easymocap(path, fps, subject), None
    else:
        file = _read_file(path, fps, layout)
    check_frames(len(file.positions), path)
    positions = np.where((np.abs(file.positions) < MAX_MAGNITUDE).all(axis=-1, keepdims=True), file.positions, np.nan)
    listed, seen = _names(path, file, layout), np.flatnonzero(np.isfinite(positions[..., 0]).any(axis=0)).tolist()
    chosen = _choose_subject(path, {index: listed[index] for index in seen}, subject)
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
    meanings = read_labels([(labels or {}).get(name, name) for name in names])
    filled = np.flatnonzero(np.isfinite(positions[..., 0]).any(axis=1))
    sample = positions[filled[:: len(filled) // _SAMPLED_FRAMES + 1]]
    scale = scale or _scale(path, sample, meanings, file.unit)
    turn = np.diag([1, 1, -1 if mirror else 1]) @ y_up_from(up or _up_axis(path, scale * sample, meanings, file))
    return PointRecording(names, (positions @ (scale * turn.T)).astype(np.float32), fps)


def _read_file(path: Path, fps: float | None, layout: str | None) -> PointFile:
    match path.suffix.lower():
        case ".c3d":
            return read_c3d(path)
        case ".trc":
            return read_trc(path, read_text(path).split("\n"), fps)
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
            export = read_export(path, read_text(path).split("\n"), fps)
            return export or read_point_table(path, fps, POINT_LAYOUTS.get(layout or ""))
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
    labels = None
    try:
        positions = np.array(_with_gaps(values) if isinstance(values, list) else values, dtype=float, ndmin=3)
        fps = None if rate is None else float(np.ravel(rate)[0])
        labels = None if names is None else np.ravel(names).astype(str).tolist()
    except (TypeError, ValueError, IndexError, OverflowError):
        positions = np.zeros(0)
    found = f" The array has shape {positions.shape if isinstance(values, list) else np.shape(values)}." * (
        positions.size > 0
    )
    positions = _frames_first(positions, None if labels is None else len(labels))
    if positions.ndim != 3 or positions.shape[-1] not in (3, 4) or not (fps is None or 0 < fps < np.inf):
        raise InputError(
            f"{path} holds no array of 3D points.{found} It needs `joints` or `points` of shape (frames, points, 3), "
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


def _frames_first(array: Float[np.ndarray, " *shape"], points: int | None) -> Float[np.ndarray, " *shape"]:
    """Also reads a batch of one, and time last: (points, 3, frames) as in MDM, or (3, points, frames) as in ezc3d."""
    array = array[0] if array.ndim == 4 and len(array) == 1 else array
    if array.ndim != 3:
        return array
    orders = [array.transpose(order) for order in ((0, 1, 2), (2, 0, 1), (2, 1, 0))]
    usable = [order for order in orders if order.shape[-1] in (3, 4)]
    counts = [points] if points else [len(layout) for layout in POINT_LAYOUTS.values()]
    return next((order for order in usable if order.shape[1] in counts), array)


def _with_gaps(frames: list[Any]) -> list[Any]:
    """JSON's null, for a whole frame or one point, as NaN of the right shape."""
    whole: list[Any] = next((frame for frame in frames if frame), [])
    if not any(point is None or isinstance(point, list) for point in whole):
        return frames
    gap = [None] * len(next((point for frame in frames for point in frame or [] if point), [None] * 3))
    return [[point or gap for point in frame or [None] * len(whole)] for frame in frames]


def _names(path: Path, file: PointFile, layout: str | None) -> list[str]:
    count = file.positions.shape[1]
    if (layout is None or file.in_layout) and file.names is not None:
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


def _scale(path: Path, positions: Positions, meanings: list[Meaning], stated: str | None) -> float:
    """The size of the file's unit, or else of the one in which the points are as large as a person."""
    try:
        scale = None if stated is None else metres_per_unit(stated)
    except InputError:
        raise InputError(f"{path} is in '{stated}', which is not one of {', '.join(UNITS)}. Give --unit.") from None
    stature = _stature(positions, meanings)
    if scale and (not stature or _STATURES["m"][0] <= scale * stature <= _STATURES["m"][1]):
        return scale
    if stature:
        unit = next((unit for unit, (least, most) in _STATURES.items() if least <= UNITS[unit] * stature <= most), None)
        size = f"the person is about {stature:,.4g} tall"
    else:
        spans = np.linalg.norm(np.fmax.reduce(positions, axis=1) - np.fmin.reduce(positions, axis=1), axis=-1)
        span = float(np.median(spans[spans > 0])) if (spans > 0).any() else 0.0
        unit = next((unit for unit, (least, most) in _SPANS.items() if least <= span <= most), None)
        size = f"the points are {span:,.4g} across"
    size = f"it states {stated}, but {size}" if stated else size
    if unit is None:
        raise InputError(f"{path}: {size}, which is no person in m, cm, mm or inches. Give --unit.")
    if unit != "m" or stated:
        message = f"{path}: {size}, so the points were read as {unit}. Set the unit with --unit."
        warnings.warn(message, InputWarning, stacklevel=3)
    return UNITS[unit]


def _stature(positions: Positions, meanings: list[Meaning]) -> float | None:
    """In the file's unit, from pairs of points about a shank, a thigh or a trunk apart, which no pose brings closer."""
    heights, sides = np.array([(meaning.height, meaning.side) for meaning in meanings]).T
    rises = heights[:, None] - heights
    upper, lower = np.nonzero((rises > 0.3) & (rises < 0.6) & (sides[:, None] * sides >= 0))
    ratios = np.linalg.norm(positions[:, upper] - positions[:, lower], axis=-1) / rises[upper, lower]
    return _ADULT * float(np.median(ratios[ratios > 0])) if (ratios > 0).any(axis=0).sum() > 1 else None


def _up_axis(path: Path, positions: Positions, meanings: list[Meaning], file: PointFile) -> str:
    """The file's axis, or Y; unless the body plainly stands along another. C3D files often misstate it."""
    usual = file.up if file.up in AXES else "y"
    if file.up_is_certain and file.up == usual:
        return usual
    # In each frame, the slope of position against standing height points from the feet to the head.
    heights = np.ma.masked_invalid(np.array([meaning.height for meaning in meanings]) + 0 * positions[..., 0])
    centred = (heights - heights.mean(axis=1, keepdims=True)).filled(0)
    slopes = np.einsum("fp,fpx->fx", centred, np.nan_to_num(positions))[np.ptp(centred, axis=1) > _LEAST_RISE]
    if not slopes.any():
        return usual
    upright = vectors.unit(slopes).mean(axis=0)
    found = max(AXES, key=lambda name: upright @ AXES[name])
    if found == usual or upright @ AXES[found] < 0.6 or upright @ AXES[usual] > 0.6:
        return usual
    lowest, across = (np.fmin.reduce(positions @ AXES[name], axis=1) for name in (found, usual))
    if (np.abs(across[np.isfinite(across)] - 0.05) < 0.1).all() and abs(np.nanmedian(lowest)) > 0.3:
        return usual  # someone who lies on the floor
    message = f"{path}: the head is towards {found} from the feet, so that was taken as up. Set the axis with --up."
    warnings.warn(message, InputWarning, stacklevel=3)
    return found
