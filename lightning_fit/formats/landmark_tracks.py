"""One person's named landmarks in every frame of one camera, with their uncertainties, as an .npz."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError
from lightning_fit.common.files import atomic_path, check_version
from lightning_fit.common.pickles import load_npz
from lightning_fit.formats.keypoints.read import MAX_PIXELS

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class LandmarkTrack:
    names: tuple[str, ...]
    points: Float[np.ndarray, "frames points 2"]
    """Pixels. Once read, they are zero where a landmark was not seen."""
    sigmas: Float[np.ndarray, "frames points"]
    """The deviation of each coordinate, in pixels. Infinite where a landmark was not seen; a file may also say NaN."""
    fps: float | None = None


def write_landmark_track(track: LandmarkTrack, path: str | Path) -> None:
    arrays = {"names": np.array(track.names), "points": track.points, "sigmas": track.sigmas}
    arrays |= {} if track.fps is None else {"fps": np.array(track.fps)}
    with atomic_path(path) as staged, staged.open("wb") as file:
        np.savez(file, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)


def read_landmark_track(path: str | Path) -> LandmarkTrack:
    arrays = load_npz(path)
    if absent := [key for key in ("format_version", "names", "points", "sigmas") if key not in arrays]:
        raise InputError(f"{path} is not a landmark track: it has no {absent[0]!r}. docs/multiview.md lists the keys.")
    check_version(arrays["format_version"], FORMAT_VERSION, path)
    names, points, sigmas = tuple(map(str, arrays["names"].ravel())), arrays["points"], arrays["sigmas"]
    numeric = points.dtype.kind in "fiu" and sigmas.dtype.kind in "fiu"
    if not (numeric and points.size and points.shape[1:] == (len(set(names)), 2) and sigmas.shape == points.shape[:2]):
        raise InputError(
            f"{path} has {len(set(names))} distinct names, points of shape {points.shape} and sigmas of shape "
            f"{sigmas.shape}. Write numbers of shape (frames, names, 2) and (frames, names)."
        )
    seen = (np.abs(points) < MAX_PIXELS).all(axis=-1) & (sigmas < MAX_PIXELS)
    if (sigmas[seen] <= 0).any():
        raise InputError(f"{path} has a sigma of zero or less. Give deviations in pixels, and NaN for unseen points.")
    points, sigmas = np.where(seen[..., None], points, 0), np.where(seen, sigmas, np.inf)
    rate = arrays.get("fps")
    if rate is not None and not (rate.size == 1 and rate.dtype.kind in "fiu" and 0.1 <= rate.item() <= 1000):
        raise InputError(f"{path}: 'fps' is not one number between 0.1 and 1000. Correct it, or leave it out.")
    fps = None if rate is None else float(rate.item())
    return LandmarkTrack(names, points.astype(np.float32), sigmas.astype(np.float32), fps)
