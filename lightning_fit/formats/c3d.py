"""C3D, the format of optical motion capture, through ezc3d."""

import itertools
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lightning_fit.common.errors import InputError, require
from lightning_fit.formats.point_file import PointFile

_BLOCK = 512
_MAGIC = 0x50
_PROCESSORS = {b"T": ("<", 15), b"U": ("<", 13), b"V": (">", 12)}
"""Intel, DEC and MIPS: the byte order, and the header byte with the scale's sign, which is negative for floats."""
_NOT_POSITIONS = ("ANGLES", "FORCES", "MOMENTS", "POWERS", "SCALARS", "REACTIONS")


def read_c3d(path: Path) -> PointFile:
    """The file's points, without the angles, forces and other model outputs that are stored among them."""
    _check_header(path)
    ezc3d = require("ezc3d", "c3d")
    try:
        file = ezc3d.c3d(str(path))
    except (OSError, RuntimeError, ValueError, IndexError, MemoryError) as error:
        raise InputError(f"{path} is not a readable C3D file ({error}). Export it again.") from None
    parameters = file["parameters"]["POINT"]
    positions = file["data"]["points"][:3].T
    labels = _strings(parameters, "LABELS")
    labels = [*labels, *(f"*{index}" for index in range(len(labels), positions.shape[1]))][: positions.shape[1]]
    outputs = {label for group in _NOT_POSITIONS for label in _strings(parameters, group)}
    keep = [index for index, label in enumerate(labels) if label not in outputs]

    # ezc3d turns a negative residual into NaN; some exporters mark a gap with zeros instead.
    positions = positions[:, keep]
    positions[~positions.any(axis=-1)] = np.nan
    unit, up = (next(iter(_strings(parameters, name)), "").lower() for name in ("UNITS", "Y_SCREEN"))
    fps = float(file["header"]["points"]["frame_rate"])
    return PointFile(
        [labels[index] for index in keep], positions, fps or None, unit=unit or None, up=up.lstrip("+") or "z"
    )


def _strings(parameters: Any, name: str) -> list[str]:
    """A list holds at most 255 entries, and goes on in NAME2, NAME3 and so on."""
    keys = itertools.takewhile(parameters.__contains__, (name + str(n) * (n > 1) for n in itertools.count(1)))
    return [str(value).strip() for key in keys for value in parameters[key]["value"]]


def _check_header(path: Path) -> None:
    """ezc3d trusts the header, and does not complain when the frames run out."""
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    with path.open("rb") as file:
        header = file.read(_BLOCK)
        if len(header) < _BLOCK or header[1] != _MAGIC or header[0] < 2:
            raise InputError(f"{path} is not a C3D file. Check that it is the right file and was copied whole.")
        file.seek((header[0] - 1) * _BLOCK + 3)
        order, sign = _PROCESSORS.get(file.read(1), _PROCESSORS[b"T"])
        if not _has_sound_parameters(file.read(255 * _BLOCK), order):
            raise InputError(f"{path} has a damaged parameter section. Copy or export it again.")
    points, analog, first, last = struct.unpack_from(f"{order}4H", header, 2)
    (data_block,) = struct.unpack_from(f"{order}H", header, 16)
    needed = (data_block - 1) * _BLOCK + (last - first + 1) * (4 * points + analog) * (4 if header[sign] & 0x80 else 2)
    if path.stat().st_size < needed:
        raise InputError(
            f"{path} is too short for the {last - first + 1:,} frames that it claims. Copy or export it again."
        )


def _has_sound_parameters(section: bytes, order: str) -> bool:
    """Walk the records, looking for one with more than the seven dimensions allowed, which crashes ezc3d."""
    start = 0
    with suppress(struct.error):
        while True:
            length, group = struct.unpack_from("bb", section, start)
            start += 2 + abs(length)
            step, _, dimensions = struct.unpack_from(f"{order}HbB", section, start)
            if length and group > 0 and dimensions > 7:
                return False
            if not (length and step):
                break
            start += step
    return True
