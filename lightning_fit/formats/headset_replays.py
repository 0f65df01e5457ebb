"""Headset recordings in an application's own format: Beat Saber replays, and A-Frame's motion capture."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.limits import check_frames
from lightning_fit.formats.resampling import neighbours

Replay = tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows 3 7"]]
"""Rising times in seconds, and the poses of the head and both hands in the application's axes."""

_BSOR_MAGIC = (0x442D3D69).to_bytes(4, "little")
_BSOR_FRAME = np.dtype([("time", "<f4"), ("rate", "<i4"), ("poses", "<f4", (3, 7))])
_BSOR_HEADER_BYTES = 1 << 16
_BSOR_PLAYER_NAME = 4


def read_bsor(path: Path) -> Replay:
    """The frames of a BS Open Replay, version 1, in Unity's axes. The hands are the sabres, which point ahead."""
    try:
        with path.open("rb") as file:
            start, count = _bsor_frames(file.read(_BSOR_HEADER_BYTES), path)
            present = min(count, (path.stat().st_size - start) // _BSOR_FRAME.itemsize)
            check_frames(present, path)
            file.seek(start)
            frames = np.frombuffer(file.read(present * _BSOR_FRAME.itemsize), _BSOR_FRAME)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if 0 < present < count:
        message = f"{path} is cut short: it has {present:,} of its {count:,} frames, and those were read."
        warnings.warn(message, InputWarning, stacklevel=3)
    # The clock is the song's. It stands still before the song starts, and steps back a little after a pause.
    with np.errstate(invalid="ignore"):
        times, poses = frames["time"].astype(float), frames["poses"].astype(float)
    rows = _rising(times)
    if not len(rows):
        raise InputError(f"{path} holds no frames. Download the replay again.")
    return times[rows] - times[rows[0]], poses[rows]


def _bsor_frames(header: bytes, path: Path) -> tuple[int, int]:
    """Where the frames start, and how many the file claims."""
    if header[:4] != _BSOR_MAGIC:
        raise InputError(f"{path} is not a BS Open Replay. Use BeatLeader's .bsor file; ScoreSaber's are not read.")
    if header[4:5] > b"\x01":
        raise InputError(f"{path} is a BS Open Replay of version {header[4]}, and only version 1 is read.")

    def number(at: int) -> int:
        return int.from_bytes(header[at : at + 4], "little")

    at = 6
    for field in range(16):
        at += 4 + number(at)
        if field == _BSOR_PLAYER_NAME:  # some recorders count its characters, not its bytes
            at = next((end for end in range(at, at + 256) if number(end) < 32), at)
        at += 4 * (field == 12)  # the score
    at += 21  # jump distance, handedness, height, start, failure and speed
    if header[at : at + 1] != b"\x01" or len(header) < at + 5:
        raise InputError(f"{path} is damaged or cut short before its frames. Download the replay again.")
    return at + 5, number(at + 1)


def is_aframe(document: Any) -> bool:
    return isinstance(document, dict) and isinstance(document.get("camera"), dict) and "poses" in document["camera"]


def read_aframe(document: dict[str, Any], path: Path) -> Replay:
    """A recording of `aframe-motion-capture-components`, on the camera's clock. Each device has times of its own."""
    times, head = _aframe_track(document, "camera", path)
    if not len(times):
        raise InputError(f"{path} has no poses under 'camera'. Record it again.")
    poses = np.full((len(times), 3, 7), np.nan)
    poses[:, 0] = head
    for device, side in enumerate(("left", "right"), start=1):
        key = next((key for key in document if side in key.lower()), None)
        own_times, track = _aframe_track(document, key, path) if key else (times[:0], head[:0])
        if len(own_times):
            around = neighbours(own_times, times)
            blended = around.blend(track)
            blended[:, 3:] /= np.linalg.norm(blended[:, 3:], axis=-1, keepdims=True)
            poses[around.close, device] = blended[around.close]
    return times - times[0], poses


def _aframe_track(
    document: dict[str, Any], key: str, path: Path
) -> tuple[Float[np.ndarray, " rows"], Float[np.ndarray, "rows 7"]]:
    try:
        cells = [
            [pose["timestamp"], *(pose[part][axis] for part in ("position", "rotation") for axis in "xyz")]
            for pose in document[key]["poses"]
        ]
        rows = np.array(cells, dtype=float).reshape(len(cells), 7)
    except (KeyError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path}: each of the poses under '{key}' needs a timestamp, and a position and a rotation with x, y and z."
        ) from None
    rows = rows[(np.abs(rows) < 1e15).all(axis=1)]
    rows = rows[_rising(rows[:, 0])]
    if not len(rows):
        return rows[:, 0], rows
    turns = Rotation.from_euler("YXZ", rows[:, [5, 4, 6]], degrees=True).as_quat()
    turns[1:] *= np.cumprod(np.where(np.vecdot(turns[1:], turns[:-1]) < 0, -1, 1))[
        :, None
    ]  # so that they can be blended
    return rows[:, 0] / 1000, np.hstack([rows[:, 1:4], turns])


def _rising(times: Float[np.ndarray, " rows"]) -> np.ndarray:
    """The rows whose time is before that of every later row."""
    rows = np.flatnonzero(np.isfinite(times))
    soonest = np.minimum.accumulate(np.append(times[rows], np.inf)[::-1])[::-1]
    return rows[times[rows] < soonest[1:]]
