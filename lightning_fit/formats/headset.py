"""Recordings of a headset and two hands, as CSV or JSON Lines."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.headset_columns import FINGERTIP_COLUMNS, POSE_COLUMNS, read_columns, recognise
from lightning_fit.formats.headset_poses import Axes, Hands, HeadsetFrame, from_devices, is_unit, to_devices
from lightning_fit.formats.resampling import distinct_rows, even_times, frame_rate, neighbours, read_times
from lightning_fit.formats.tables import read_table

_NAMES = ("the head", "the left hand", "the right hand")
_LONGEST_REACH = 2.5  # metres from head to hand


@dataclass(frozen=True, eq=False)
class HeadsetRecording:
    """`HeadsetFrame`s over time. Times are in seconds and rise, but need not be evenly spaced."""

    times: Float[np.ndarray, " frames"]
    positions: Float[np.ndarray, "frames 3 3"]
    orientations: Float[np.ndarray, "frames 3 3 3"]
    tracked: Bool[np.ndarray, "frames 3"]
    fingertips: Float[np.ndarray, "frames 2 5 3"]

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: int | slice) -> HeadsetFrame:
        return HeadsetFrame(
            self.positions[frames], self.orientations[frames], self.tracked[frames], self.fingertips[frames]
        )

    @property
    def fps(self) -> float:
        return frame_rate(self.times)

    def resampled(self, fps: float | None = None) -> "HeadsetRecording":
        """The recording on an even clock. A hand's gaps stay gaps; the head's are bridged, as a fit needs it always."""
        times = even_times(self.times, self.fps if fps is None else fps, "The recording")
        around = neighbours(self.times, times)
        tracked = self.tracked[around.before] & self.tracked[around.after] & around.close[:, None]
        tracked[:, 0] = self.tracked[:, 0].any()
        positions = np.full((len(times), 3, 3), np.nan, np.float32)
        orientations = np.full((len(times), 3, 3, 3), np.nan, np.float32)
        for device in np.flatnonzero(tracked.any(axis=0)):
            known, wanted = self.tracked[:, device], tracked[:, device]
            own = neighbours(self.times[known], times[wanted])
            positions[wanted, device] = own.blend(self.positions[known, device])
            turns = Rotation.from_matrix(self.orientations[known, device].astype(np.float64))
            step = (turns[own.before].inv() * turns[own.after]).as_rotvec() * own.share[:, None]
            orientations[wanted, device] = (turns[own.before] * Rotation.from_rotvec(step)).as_matrix()
        fingertips = np.where(tracked[:, 1:, None, None], around.blend(self.fingertips), np.nan)
        return HeadsetRecording(times, positions, orientations, tracked, fingertips.astype(np.float32))


def read_headset(
    path: str | Path, axes: Axes = "openxr", hands: Hands = "wrist", fps: float | None = None
) -> HeadsetRecording:
    """Read a recording into library axes. `fps` stands in for, or overrides, its time column."""
    table = read_table(path, recognise, "columns such as time, head_x, head_y, head_z and head_qx")
    poses, fingertips = read_columns(table)
    times = read_times(table, fps)
    rows = distinct_rows(table, times)
    recording = HeadsetRecording(times[rows], *from_devices(poses[rows], fingertips[rows], axes, hands))

    for name, quaternions, tracked in zip(_NAMES, poses[..., 3:].swapaxes(0, 1), recording.tracked.T, strict=True):
        given = np.isfinite(quaternions).all(axis=-1) & quaternions.any(axis=-1)
        if (wrong := given & ~is_unit(quaternions.clip(-2, 2))).sum() > given.sum() / 2:
            raise InputError(
                f"{table.where(wrong.argmax())}: the rotation of {name} is not a unit quaternion. Check its columns."
            )
        if name == _NAMES[0] and not tracked.any():
            raise InputError(f"{path} has no frame with a whole head pose. Check the head's columns.")
        if not tracked.all():
            when = list_frames(np.flatnonzero(~tracked)) if tracked.any() else "any frame"
            warnings.warn(f"{path}: {name} is not tracked in {when}.", InputWarning, stacklevel=2)
    _check_geometry(recording, path, axes, hands)
    return recording


def write_headset(recording: HeadsetRecording, path: str | Path, axes: Axes = "openxr", hands: Hands = "wrist") -> None:
    """Write .csv or .jsonl under the standard column names. What is not tracked is an empty cell, or null."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".jsonl"):
        raise InputError(f"{path} cannot hold a headset recording. End its name with .csv or .jsonl.")
    poses, fingertips = (values.reshape(len(recording), -1) for values in to_devices(recording[:], axes, hands))
    headings = ["time", *POSE_COLUMNS, *(FINGERTIP_COLUMNS if np.isfinite(fingertips).any() else [])]
    with atomic_path(path) as staged, staged.open("w", encoding="utf-8", newline="\n") as file:
        if suffix == ".csv":
            file.write(",".join(headings) + "\n")
        for row in np.column_stack([recording.times, poses, fingertips])[:, : len(headings)]:
            if suffix == ".csv":
                file.write(",".join(f"{value:.6f}" for value in row).replace("nan", "") + "\n")
            else:
                cells = [None if np.isnan(value) else round(value, 6) for value in row.tolist()]
                file.write(json.dumps(dict(zip(headings, cells, strict=True))) + "\n")


def _check_geometry(recording: HeadsetRecording, path: str | Path, axes: Axes, hands: Hands) -> None:
    """Nothing in a file says which conventions it follows, but the wrong ones make an impossible person."""
    frames, sides = np.nonzero(recording.tracked[:, :1] & recording.tracked[:, 1:])
    if not len(frames):
        return
    reach = recording.positions[frames, sides + 1] - recording.positions[frames, 0]
    if (distance := np.median(np.linalg.norm(reach, axis=-1))) > _LONGEST_REACH:
        raise InputError(
            f"{path}: the hands are {distance:,.0f} m from the head. Give positions in metres, all in one space, "
            "or end their headings with a unit, as in head_x_cm."
        )
    gaze = recording.orientations[frames, 0, :, 2] * [1, 0, 1]
    fingers = recording.orientations[frames, sides + 1, :, 0] * (1 - 2 * sides[:, None])
    from_chest = reach + np.array([0, 0.25, 0])
    behind = np.median(np.vecdot(reach, gaze)) < -0.3
    if behind or np.median(np.vecdot(from_chest, fingers)) < 0:
        symptom = "the hands stay behind the head" if behind else "the fingers point back at the body"
        warnings.warn(
            f"{path}: read with --axes {axes} and --hands {hands}, {symptom}. Check both: "
            "Unity's axes are left-handed, and a controller reports a grip, not a wrist.",
            InputWarning,
            stacklevel=3,
        )
