"""Calibrations: Pose2Sim's and anipose's TOML, and OpenCV's YAML as EasyMocap and OpenCV's own samples write it.

None of them states its unit or which way is up, so a rig comes back in its file's own world.
"""

import json
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path
from lightning_fit.common.text import MAX_MAGNITUDE, MAX_YAML_BYTES, read_text
from lightning_fit.formats.opencv_yaml import read_opencv_cameras
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.lens import COEFFICIENTS

MAX_CAMERAS = 512
MAX_SIDE = 100_000

_KINDS = "a Pose2Sim or anipose .toml, or OpenCV's .yml"


@dataclass(frozen=True, eq=False)
class Rig:
    """Named cameras in one world."""

    names: tuple[str, ...]
    cameras: Camera
    """With one batch axis, in the order of `names`."""
    unsized: frozenset[str] = frozenset()
    """Cameras whose image size the file leaves out. Twice their principal point stands in for it."""
    native: bool = False
    """Whether the world is known to be this library's: metres, Y up, and the floor at y = 0."""
    path: Path | None = None
    """Where it was read from."""


def read_cameras(path: str | Path) -> Rig:
    """A .toml or .yml file, or a folder with EasyMocap's intri.yml and extri.yml. Either of that pair names both."""
    path = Path(path)
    if not path.exists():
        raise InputError(f"The calibration {path} does not exist. Give {_KINDS}.")
    native = False
    if path.suffix.lower() == ".toml":
        records, native = _read_toml(path)
    elif path.is_dir() or path.suffix.lower() in (".yml", ".yaml"):
        records = read_opencv_cameras(path)
    else:
        raise InputError(f"{path} is not a calibration that can be read. Give {_KINDS}.")
    names = tuple(name for name, _ in records)
    if not 1 <= len(names) <= MAX_CAMERAS:
        raise InputError(f"{path} describes {len(names)} cameras. Give {_KINDS}, with 1 to {MAX_CAMERAS}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path} has two cameras called {repeated[0]!r}. Rename one.")
    cameras = [_camera(record, f"{path}, camera {name!r}", alone=len(names) == 1) for name, record in records]
    unsized = frozenset(name for name, record in records if "size" not in record)
    return Rig(names, Camera.stack(cameras), unsized, native, path)


def write_cameras(rig: Rig, path: str | Path) -> None:
    """TOML that Pose2Sim and anipose read. Its metadata says so if the world is `native`."""
    lines = []
    for view, name in enumerate(rig.names):
        camera = rig.cameras[view].map(lambda tensor: tensor.detach().cpu())
        lens = [*camera.distortion.tolist(), *[0.0] * 4]
        count = next(count for count in (4, 5, 8, COEFFICIENTS) if not any(lens[count:]))
        values = {
            "name": name,
            "size": camera.size.tolist(),
            "matrix": camera.matrix.tolist(),
            "distortions": lens[:count],
            "rotation": Rotation.from_matrix(camera.rotation.double().numpy()).as_rotvec().tolist(),
            "translation": camera.translation.tolist(),
            "fisheye": bool(camera.fisheye),
        }
        # anipose sorts the tables by their keys.
        lines += [f"[cam_{view:03d}]", *(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in values.items()), ""]
    lines += ["[metadata]", "adjusted = false", "error = 0.0", *(['unit = "m"', 'up = "y"'] if rig.native else []), ""]
    with atomic_path(path) as staged:
        staged.write_text("\n".join(lines), encoding="utf-8")


def _read_toml(path: Path) -> tuple[list[tuple[str, dict[str, Any]]], bool]:
    try:
        document = tomllib.loads(read_text(path, MAX_YAML_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML ({error}). Correct it, or export it again.") from None
    records, metadata = [], {}
    for title, table in document.items():
        if isinstance(table, dict):
            record = {key.strip().lower(): value for key, value in table.items()}
            if title.lower() == "metadata":
                metadata = {key: str(value).strip().lower() for key, value in record.items()}
            elif record.keys() & {"matrix", "distortions", "rotation", "translation"}:
                records.append((str(record.get("name", title)).strip(), record))
    return records, (metadata.get("unit"), metadata.get("up")) == ("m", "y")


def _camera(record: Mapping[str, Any], where: str, alone: bool) -> Camera:
    """From the keys of a TOML table. A camera that is `alone` needs no place in the world."""

    def numbers(key: str, *counts: int) -> np.ndarray:
        if key not in record:
            raise InputError(f"{where} has no {key}. Calibrate it, or remove it from the file.")
        try:
            values = np.array(record[key], np.float64).ravel()
        except (TypeError, ValueError, OverflowError):
            values = np.full(1, np.nan)
        if len(values) not in counts or not (np.abs(values) < MAX_MAGNITUDE).all():
            wanted = " or ".join(map(str, counts))
            raise InputError(f"{where}: {key} must be {wanted} finite numbers. Correct it, or export it again.")
        return values

    matrix = numbers("matrix", 9).reshape(3, 3)
    focal, centre = matrix.diagonal()[:2].copy(), matrix[:2, 2]
    if np.abs(matrix[2] - (0, 0, 1)).max() > 1e-6 or focal.min() <= 1 or abs(matrix[0, 1]) > 1e-2 * focal[0]:
        raise InputError(f"{where}: the matrix is not [[fx, 0, cx], [0, fy, cy], [0, 0, 1]] in pixels. Correct it.")
    size = numbers("size", 2) if "size" in record else 2 * centre + 1
    if not 1 <= size.min() <= size.max() <= MAX_SIDE:
        raise InputError(f"{where}: {size[0]:g} x {size[1]:g} is no image size. Give the width and height in pixels.")

    fisheye = str(record.get("fisheye", False)).strip().lower()
    if fisheye not in ("true", "false", "0", "1"):
        raise InputError(f"{where}: fisheye is {fisheye!r}. Write true or false.")
    wide = fisheye in ("true", "1")
    lens = numbers("distortions", 0, 4, 5, 8, 12, 14) if "distortions" in record else np.zeros(0)
    if lens[4 if wide else COEFFICIENTS :].any():
        model = "a fisheye has four distortions" if wide else "a tilted sensor is not supported"
        raise InputError(f"{where} has {len(lens)} distortions, but {model}. Calibrate again without the last ones.")

    placed = not alone or bool(record.keys() & {"rotation", "translation"})
    rotation = _rotation(numbers("rotation", 3, 9), where) if placed else None
    translation = numbers("translation", 3) if placed else None
    lens = lens[:COEFFICIENTS] if lens.any() else np.zeros(0)
    return Camera.create(size.round(), torch.tensor(focal), centre, rotation, translation, lens, wide)


def _rotation(values: np.ndarray, where: str) -> np.ndarray:
    if len(values) == 3:
        if np.linalg.norm(values) > 4 * np.pi:
            raise InputError(f"{where}: the rotation seems to be in degrees. Give a rotation vector in radians.")
        return Rotation.from_rotvec(values).as_matrix()
    matrix = values.reshape(3, 3)
    if np.abs(matrix @ matrix.T - np.eye(3)).max() > 1e-2 or np.linalg.det(matrix) < 0:
        raise InputError(f"{where}: the rotation's matrix scales or mirrors. Give a rotation of a right-handed world.")
    return Rotation.from_matrix(matrix).as_matrix()
