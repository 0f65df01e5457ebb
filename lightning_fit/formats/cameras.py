"""Calibrations: the TOML of Pose2Sim, anipose and Caliscope, the YAML of OpenCV, EasyMocap and ROS, and JSON.

None of them states its unit or which way is up, so a rig comes back in its file's own world.

- Pose2Sim, anipose or Caliscope `.toml` has a table for each camera: `name`, `size`, `matrix`, `distortions`,
  `rotation`, `translation` and `fisheye`, and Caliscope's `ignore` and `rotation_count`.
- EasyMocap has `names`, and for each `K_`, `dist_`, `R_` or `Rot_`, `T_`, and optionally `W_` and `H_`.
- OpenCV's stereo pair, `intrinsics.yml` and `extrinsics.yml`, has `M1`, `D1`, `M2`, `D2`, `R` and `T`. The cameras are
  named `1` and `2`.
- One OpenCV or ROS camera has `camera_matrix`, `distortion_coefficients`, `image_width` and `image_height`.
"""

import json
import math
import tomllib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.spatial.transform import Rotation

from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import atomic_path
from lightning_fit.common.text import MAX_MAGNITUDE, MAX_YAML_BYTES, parse_json, read_text
from lightning_fit.formats.camera_folders import camera_of
from lightning_fit.formats.opencv_yaml import read_opencv_cameras
from lightning_fit.formats.tables import squash
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.lens import COEFFICIENTS

MAX_CAMERAS = 512
MAX_SIDE = 100_000
RESIZINGS = (1 / 4, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 4 / 3, 3 / 2, 2, 3, 4)
"""Between the usual sizes of video, such as 720, 1080, 1440 and 2160 lines."""

_KINDS = "a Pose2Sim, anipose or Caliscope .toml, OpenCV's .yml, or a .json with a matrix or with fx, fy, cx and cy"
_PADDING = 16
"""Encoders round an image's sides to a multiple of this, and add or drop the difference at the right and the bottom."""
# Each field's spellings in order of preference, without case or punctuation.
_KEYS = {
    "name": ("name", "camid", "port"),
    "matrix": ("matrix", "cameramatrix", "intrinsicmatrix", "k", "mtx"),
    "distortions": (
        *("distortions", "distortion", "distortioncoefficients", "distortioncoeffs"),
        *("distcoeffs", "distcoef", "dist", "coeffs", "d"),
    ),
    "rotation": ("rotation", "rotationmatrix", "r", "rvec"),
    "translation": ("translation", "t", "tvec"),
    "size": ("size", "imagesize", "resolution"),
    "width": ("width", "imagewidth", "w"),
    "height": ("height", "imageheight", "h"),
    "fx": ("fx", "flx", "focal", "focallength", "f"),
    "fy": ("fy", "fly"),
    "cx": ("cx", "ppx"),
    "cy": ("cy", "ppy"),
    "fisheye": ("fisheye",),
    "model": ("distortionmodel", "cameramodel"),
    "ignore": ("ignore",),
    "turns": ("rotationcount",),
}
_OF_A_CAMERA = {"distortions", "rotation", "translation", "turns"}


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
    turns: Mapping[str, int] = field(default_factory=dict)
    """For a camera on its side, the quarter turns clockwise that bring its frames upright."""


def read_cameras(path: str | Path) -> Rig:
    """Every usable camera of a calibration.

    Args:
        path: A .toml, .yml or .json file, or a folder with EasyMocap's intri.yml and extri.yml. Either of that
            pair names both.
    """
    path = Path(path)
    records, native = _read_records(path)
    records = _usable(records, path)
    _check_names([name for name, _ in records], path)
    cameras = [_camera(record, f"{path}, camera {name!r}", alone=len(records) == 1) for name, record in records]
    unsized = frozenset(name for name, record in records if "size" not in record)
    turns = {name: _quarter_turns(record, f"{path}, camera {name!r}") for name, record in records if "turns" in record}
    return Rig(tuple(name for name, _ in records), Camera.stack(cameras), unsized, native, path, turns)


def read_camera(path: str | Path, image_size: tuple[int, int] | None = None, source: Path | None = None) -> Camera:
    """One camera, with no batch axis. Its pose is the file's, in the file's world and unit, or else the identity.

    Args:
        path: Any calibration that `read_cameras` reads. `FILE#NAME` chooses one of several cameras.
        image_size: The width and height of the frames, where they are known. The camera is scaled to them.
        source: The recording. Of several cameras, the one that it is named after is chosen.
    """
    path, wanted = Path(path), None
    if "#" in path.name and not path.exists():
        file, _, wanted = path.name.rpartition("#")
        path = path.with_name(file or "#")
    records = _read_records(path)[0]
    _check_names(names := [name for name, _ in records], path)
    if wanted is None and len(names) == 1:
        name: str | None = names[0]
    else:
        like = source if wanted is None else Path(f"{wanted}.name")
        name = wanted if wanted in names else camera_of(like, names) if like else None
    if name is None:
        raise InputError(f"{path} has the cameras {', '.join(names[:12])}. Choose one, as in {path}#{names[0]}.")
    record = dict(records)[name]
    camera = _camera(record, f"{path}, camera {name!r}", alone=True)
    if image_size is None:
        return camera
    return for_frames(camera, image_size, "size" in record, f"{source or 'The image'}", f"camera {name} of {path}")


def for_frames(camera: Camera, size: tuple[int, int], sized: bool, recording: str, name: str) -> Camera:
    """The camera for frames of the `size` that was really recorded. It is `sized` if the calibration states one."""
    (width, height), (wide, high) = camera.size.tolist(), size
    scale = math.sqrt(wide * high / (width * height))
    # Twice the principal point is within a few percent of the calibrated size.
    if max(abs(wide - width), abs(high - height)) < _PADDING or (not sized and abs(math.log(scale)) < 0.15):
        return camera.cropped((0, 0), size)
    if not sized:
        usual = min(RESIZINGS, key=lambda factor: abs(math.log(factor / scale)))
        width, height = round(wide / usual), round(high / usual)
        camera = camera.cropped((0, 0), (width, height))
    sizes = f"{recording} is {wide} x {high}, but {name} was calibrated at {'about ' * (not sized)}{width} x {height}."
    if abs(wide * height / (high * width) - 1) < 0.01:
        warnings.warn(f"{sizes} The calibration is scaled to match.", InputWarning, stacklevel=3)
        return camera.resized(size)
    turned = (wide > high) != (width > height)
    raise InputError(
        f"{sizes} {'Turn the video as it was then' if turned else 'Undo any cropping'}, or calibrate again."
    )


def _read_records(path: Path) -> tuple[list[tuple[str, dict[str, Any]]], bool]:
    """Each camera's name and values, and whether the file says that its world is this library's."""
    suffix = path.suffix.lower()
    if not path.exists():
        raise InputError(f"The calibration {path} does not exist. Give {_KINDS}.")
    if path.is_dir() or suffix in (".yml", ".yaml"):
        records = [(name, _standard_keys(record)) for name, record in read_opencv_cameras(path)]
        return records if any("matrix" in record for _, record in records) else [], False
    if suffix not in (".toml", ".json"):
        raise InputError(f"{path} is not a calibration that can be read. Give {_KINDS}.")
    document = _read_toml(path) if suffix == ".toml" else parse_json(read_text(path, MAX_YAML_BYTES), path)
    tables = {squash(key): value for key, value in document.items()} if isinstance(document, dict) else {}
    metadata = tables["metadata"] if isinstance(tables.get("metadata"), dict) else tables
    stated = {squash(key): str(value).strip().lower() for key, value in metadata.items()}
    return list(_tables(document, path.stem)), (stated.get("unit"), stated.get("up")) == ("m", "y")


def _check_names(names: list[str], path: Path) -> None:
    if not 1 <= len(names) <= MAX_CAMERAS:
        raise InputError(f"{path} describes {len(names)} cameras. Give {_KINDS}, with 1 to {MAX_CAMERAS}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"{path} has two cameras called {repeated[0]!r}. Rename one.")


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


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path, MAX_YAML_BYTES))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML ({error}). Correct it, or export it again.") from None


def _tables(document: object, title: str, depth: int = 2) -> Iterator[tuple[str, dict[str, Any]]]:
    """The tables that describe a camera, with their names: the document itself, or those inside it."""
    if isinstance(document, dict):
        record = _standard_keys(document)
        if "matrix" in record or (depth < 2 and record.keys() & _OF_A_CAMERA):
            # A table of Caliscope's `config.toml`, such as [stereo_0_1], may have a pose and be no camera.
            if "matrix" in record or not title.lower().startswith("stereo"):
                yield str(record.get("name", "")).strip() or title, record
        elif depth:
            for key, value in document.items():
                yield from _tables(value, key, depth - 1)
    elif isinstance(document, list) and depth:
        for number, value in enumerate(document):
            yield from _tables(value, str(number), depth - 1)


def _standard_keys(table: Mapping[str, Any]) -> dict[str, Any]:
    """Under Pose2Sim's keys. Caliscope writes "null" for what it has not calibrated."""
    given = {squash(key): value for key, value in table.items() if value is not None and value != "null"}
    record = {ours: given[key] for ours, keys in _KEYS.items() for key in reversed(keys) if key in given}
    record = {key: value.get("data", value) if isinstance(value, dict) else value for key, value in record.items()}
    if "size" not in record and "-1" not in (record.get("width", "-1"), record.get("height", "-1")):
        record["size"] = [record["width"], record["height"]]
    if "distortions" not in record:
        fisheye = "k4" in given and "p1" not in given
        order = ("k1", "k2", "k3", "k4") if fisheye else ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6")
        if "k1" in given:
            record = {"distortions": [given.get(key, 0) for key in order], "fisheye": fisheye} | record
        elif strange := [key for key in table if "dist" in key.lower() and isinstance(table[key], list | dict)]:
            record["unread"] = strange[0]
    if "matrix" not in record and "fx" in record:
        with suppress(KeyError, TypeError, ValueError, OverflowError):
            centre = (np.array(record["size"], float) - 1) / 2
            record = {"cx": centre[0], "cy": centre[-1]} | record
        fx, fy = record["fx"], record.get("fy", record["fx"])
        record["matrix"] = [fx, 0, record.get("cx"), 0, fy, record.get("cy"), 0, 0, 1]
    elif isinstance(matrix := given.get("intrinsicmatrix"), list) and len(matrix) == 9 and matrix[2] == matrix[5] == 0:
        record["matrix"] = matrix[0::3] + matrix[1::3] + matrix[2::3]  # Open3D lists it by columns
    return record


def _usable(records: list[tuple[str, dict[str, Any]]], path: Path) -> list[tuple[str, dict[str, Any]]]:
    """Without the spare cameras: those that are marked to be ignored, or were never calibrated or placed."""
    records = [(name, record) for name, record in records if not _flag(record, "ignore", f"{path}, camera {name!r}")]
    spare = [
        name for name, record in records if "matrix" not in record or not record.keys() & {"rotation", "translation"}
    ]
    if not spare or len(spare) == len(records):
        return records
    message = f"{path} does not give both the lens and the place of {', '.join(spare[:12])}. The others are used."
    warnings.warn(message, InputWarning, stacklevel=3)
    return [(name, record) for name, record in records if name not in spare]


def _flag(record: Mapping[str, Any], key: str, where: str) -> bool:
    value = str(record.get(key, False)).strip().lower()
    if value not in ("true", "false", "0", "1"):
        raise InputError(f"{where}: {key} is {value!r}. Write true or false.")
    return value in ("true", "1")


def _quarter_turns(record: Mapping[str, Any], where: str) -> int:
    with suppress(TypeError, ValueError, OverflowError):
        if (turns := float(record["turns"])).is_integer():
            return int(turns) % 4
    raise InputError(f"{where}: rotation_count is {record['turns']!r}. Write a whole number of quarter turns.")


def _camera(record: Mapping[str, Any], where: str, alone: bool) -> Camera:
    """From a record with the standard keys. A camera that is `alone` needs no place in the world."""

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

    model = str(record.get("model")).lower()
    wide = _flag(record, "fisheye", where) or "equi" in model or "fisheye" in model
    if "unread" in record:
        raise InputError(f"{where} has the unknown key {record['unread']!r}. If it is the lens's, name it distortions.")
    lens = numbers("distortions", 0, 2, 4, 5, 8, 12, 14) if "distortions" in record else np.zeros(0)
    if lens[4 if wide else COEFFICIENTS :].any():
        reason = "a fisheye has four distortions" if wide else "a tilted sensor is not supported"
        raise InputError(f"{where} has {len(lens)} distortions, but {reason}. Calibrate again without the last ones.")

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
