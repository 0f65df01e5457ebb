"""Cameras in the YAML of OpenCV's `FileStorage`, under the keys that EasyMocap and OpenCV's samples use."""

import re
from pathlib import Path
from typing import Any

from lightning_fit.common.errors import InputError
from lightning_fit.common.text import MAX_YAML_BYTES, parse_yaml, read_text

_PAIR = (("intri", "extri"), ("intrinsics", "extrinsics"))
# In order of preference. With several cameras, each key is followed by a camera's name.
_KEYS = {
    "matrix": ("k", "m", "camera_matrix", "cameramatrix"),
    "distortions": ("dist", "d", "distortion_coefficients", "dist_coeffs", "distcoeffs"),
    "rotation": ("r", "rvec", "rot", "rotation"),
    "translation": ("t", "tvec", "translation"),
    "width": ("w", "image_width"),
    "height": ("h", "image_height"),
    "fisheye": ("fisheye", "fisheye_model"),
    "distortion_model": ("distortion_model",),
}


def read_opencv_cameras(path: Path) -> list[tuple[str, dict[str, Any]]]:
    """Each camera's name and its values, under the keys of a Pose2Sim table."""
    files = _files(path)
    documents = [_read(file) for file in files]
    values = {key: value for document in documents for key, value in document.items()}
    listed = [document["names"] for document in documents if isinstance(document.get("names"), list)]
    if listed:
        names = list(dict.fromkeys(str(name).strip() for names in listed for name in names))
        return [(name, _record(values, f"_{name.lower()}")) for name in names]
    if names := [key[2:] for key in values if key.startswith("k_")]:
        return [(name, _record(values, f"_{name}")) for name in names]
    first, second = (_record(values, number) for number in "12")
    if all(isinstance(record.get("matrix"), list) for record in (first, second)):
        # From `stereoCalibrate`: R and T lead from the first camera to the second. R1 and R2 only rectify.
        between = _record(values, "")
        second.pop("rotation", None)
        origin = {"rotation": [0, 0, 0], "translation": [0, 0, 0]}
        shared = {key: between[key] for key in between.keys() - origin.keys()}
        return [("1", shared | first | origin), ("2", between | second)]
    return [(files[0].stem, values | _record(values, ""))]


def _files(path: Path) -> list[Path]:
    """The file, with the other half of its pair where it has one."""
    folder = path if path.is_dir() else path.parent
    present = {file.stem.lower(): file for file in folder.iterdir() if file.suffix.lower() in (".yml", ".yaml")}
    for pair in _PAIR:
        if path.is_dir() or path.stem.lower() in pair:
            if all(half in present for half in pair):
                return [present[half] for half in pair]
            if pair == _PAIR[0] and (found := present.keys() & set(pair)):
                (absent,) = set(pair) - found
                raise InputError(f"{present[found.pop()]} is half of a calibration. Put {absent}.yml beside it.")
    if path.is_dir():
        raise InputError(f"{path} is a folder without intri.yml and extri.yml. Name the calibration file itself.")
    return [path]


def _read(path: Path) -> dict[str, Any]:
    """OpenCV's first line, its tags and its `key:value` are not YAML's. Camera 010 must not become the octal 8."""
    text = re.sub(r"(?mi)^\s*%YAML.*$|!!opencv-[\w-]+", "", read_text(path, MAX_YAML_BYTES))
    text = re.sub(r"(?m)^( *[A-Za-z_]\w*):(?=\S)", r"\1: ", text)
    document = parse_yaml(text, path, strings=True)
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no keys, so it is not an OpenCV calibration. Check that it is the right file.")
    return {str(key).strip().lower(): _unwrapped(value) for key, value in document.items()}


def _unwrapped(value: Any) -> Any:
    """A matrix's numbers, which OpenCV keeps under `data`."""
    return {str(key).lower(): item for key, item in value.items()}.get("data") if isinstance(value, dict) else value


def _record(values: dict[str, Any], suffix: str) -> dict[str, Any]:
    record = {}
    for field, keys in _KEYS.items():
        if key := next((key + suffix for key in keys if key + suffix in values), None):
            record[field] = values[key]
    size = [record.pop(side, "-1") for side in ("width", "height")]
    return record if "-1" in size else record | {"size": size}
