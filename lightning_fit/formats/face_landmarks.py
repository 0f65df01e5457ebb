"""Face landmarks in pixels: a detector's JSON, a NumPy array, or the text files of iBUG and FaceSynthetics."""

import re
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import LAYOUTS
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.common.files import natural_key
from lightning_fit.common.pickles import load_npy, load_npz
from lightning_fit.common.text import parse_numbers, read_text
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.keypoints.detections import Detections
from lightning_fit.formats.keypoints.frames import MAX_FRAMES
from lightning_fit.formats.keypoints.read import MAX_PIXELS, read_keypoints

_TEXT_SUFFIXES = (".pts", ".txt")
_ARRAY_KEYS = ("landmarks", "keypoints")
_COUNTS = "68, 70 or 669"


def read_face_landmarks(path: str | Path, image_size: tuple[int, int] | None = None) -> Detections:
    """The faces in a file, or in a folder with one file a frame. `image_size` turns fractions into pixels."""
    path = Path(path)
    files = sorted(path.iterdir(), key=natural_key) if path.is_dir() else [path]
    texts = [file for file in files if file.suffix.lower() in _TEXT_SUFFIXES and not file.name.startswith(".")]
    if path.suffix.lower() in (".npy", ".npz") and not path.is_dir():
        points = _read_array(path)
        return _detections(path, "NumPy", points, tuple(map(str, range(len(points)))), image_size)
    if not texts or any(file.suffix.lower() == ".json" for file in files):
        return read_keypoints(path, part="face", image_size=image_size, independent=False)
    frames = [_read_text(file) for file in texts]
    if len({len(frame) for frame in frames}) > 1:
        raise InputError(f"{path} has files with different numbers of points. Keep one recording in each folder.")
    return _detections(path, "text", np.stack(frames), tuple(file.name for file in texts), image_size)


def _read_array(path: Path) -> Float[np.ndarray, "frames points 2"]:
    arrays = [load_npy(path)] if path.suffix.lower() == ".npy" else load_npz(path, _ARRAY_KEYS).values()
    array = next(iter(arrays), None)
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiu":
        raise InputError(f"{path} holds no landmarks. Save an array of numbers; in an .npz, name it 'landmarks'.")
    if array.ndim not in (2, 3) or array.shape[-1] != 2 or not array.size:
        raise InputError(
            f"{path} holds an array of shape {array.shape}. Save x and y alone, as (frames, points, 2) or (points, 2)."
        )
    return array.reshape(-1, *array.shape[-2:]).astype(np.float32)


def _read_text(path: Path) -> Float[np.ndarray, "points 2"]:
    """One `x y` a line. iBUG's .pts has a header and braces round them, and counts pixels from 1."""
    rows = []
    for number, line in enumerate(read_text(path).splitlines(), 1):
        words = line.split()
        if not words or re.fullmatch(r"\s*((version|n_points)\s*:.*|[{}]\s*|#.*)", line, re.IGNORECASE):
            continue
        if len(words) != 2:
            raise InputError(f"{path}, line {number}: expected a landmark's x and y, with a space between them.")
        rows.append(parse_numbers(words, f"{path}, line {number}"))
    return np.array(rows, np.float32).reshape(-1, 2) - (path.suffix.lower() == ".pts")


def _detections(
    path: Path,
    kind: str,
    points: Float[np.ndarray, "frames points 2"],
    frame_names: tuple[str, ...],
    image_size: tuple[int, int] | None,
) -> Detections:
    layout = f"face{points.shape[1]}"
    if layout not in LAYOUTS:
        raise InputError(f"{path} has {points.shape[1]} landmarks a face. Give {_COUNTS}.")
    if len(points) > MAX_FRAMES:
        raise InputError(f"{path} holds more than the limit of {MAX_FRAMES:,} frames. Split the recording.")
    valid = (np.abs(points) < MAX_PIXELS).all(axis=-1)
    seen = valid & points.any(axis=-1)
    if not seen.any():
        raise InputError(f"{path} has no landmarks in any frame. Check that the detector found a face.")
    if not valid.all():
        frames = list_frames(np.flatnonzero(~valid.all(axis=1)), frame_names)
        message = f"{path}: NaN or out-of-range values in {frames} are treated as missing points."
        warnings.warn(message, InputWarning, stacklevel=3)
    if np.abs(points[seen]).max() <= 2:
        if image_size is None:
            raise InputError(f"{path} gives landmarks as fractions of the image. Pass --image-size WIDTHxHEIGHT.")
        points = points * np.array(image_size, np.float32)
    frame = np.flatnonzero(seen.any(axis=1))
    return Detections(
        path=path,
        format=kind,
        layout=layout,
        names=LAYOUTS[layout],
        points=np.where(seen[..., None], points, 0)[frame],
        confidence=seen[frame].astype(np.float32),
        frame=frame,
        frame_names=frame_names,
        identity=np.ones_like(frame),  # One track, so that a cut in the video does not start a second person.
        independent=False,
        annotated=False,
    )
