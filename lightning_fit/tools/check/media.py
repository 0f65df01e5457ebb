"""One-line summaries of pictures, video, depth, flow, cameras and their data sets. Each reads its input whole."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import Image

from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.wording import counted, timed_frames
from lightning_fit.datasets.rendered.folders import open_labelled
from lightning_fit.datasets.video.h36m import read_positions
from lightning_fit.datasets.video.surreal import read_info, read_per_frame
from lightning_fit.formats.anime import Anime
from lightning_fit.formats.cameras import read_cameras
from lightning_fit.formats.depth import open_frames, read_depth_camera
from lightning_fit.formats.flow import read_flow
from lightning_fit.formats.pictures import read_picture
from lightning_fit.formats.video import open_video, picture_files
from lightning_fit.synth.folder import SynthFolder
from lightning_fit.synth.scenery import read_hdri

_THUMBNAIL = (16, 16)

Item = TypeVar("Item")
Value = TypeVar("Value")


def is_depth(picture: Path) -> bool:
    """Whether a picture is a 16-bit grey PNG. One that cannot be opened is left to the reader of pictures."""
    try:
        with Image.open(picture) as image:
            return image.format == "PNG" and image.mode.startswith("I")
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return False


def pictures(path: Path) -> str:
    files = picture_files(path) if path.is_dir() else (path,)
    sizes = set(_each(path, files, lambda file: read_picture(file, "L").shape[::-1]))
    if len(sizes) > 1:
        warn(f"{path} holds pictures of {len(sizes)} sizes, so they cannot be the frames or masks of one video.")
    return f"{counted(len(files), 'picture')} of {_sizes(sizes)}"


def video(path: Path) -> str:
    opened = open_video(path)
    for _ in opened.frames(size=_THUMBNAIL):
        pass
    rate = ", unevenly spaced" if opened.variable_rate else ""
    return f"{timed_frames(len(opened), opened.fps)}{rate}, {_sizes({opened.size})}"


def depth(path: Path) -> str:
    frames = open_frames(path)
    if frames[0].is_cloud:
        return counted(len(frames[0].read()), "point")

    def measured(values: np.ndarray) -> tuple[tuple[int, ...], float]:
        known = values[(values > 0) & (values < np.inf)]
        return values.shape[::-1], float(np.median(known)) if len(known) else np.nan

    sizes, medians = zip(*_each(path, frames, lambda frame: measured(frame.read())), strict=True)
    if (empty := int(np.isnan(medians).sum())) == len(frames):
        raise InputError(f"{path} holds no depth: every value is zero or NaN. Export it again.")
    if len(set(sizes)) > 1:
        raise InputError(f"{path} holds frames of {len(set(sizes))} sizes. Keep one camera's frames in a folder.")
    if empty:
        warn(f"{path} has {counted(empty, 'frame')} with no depth at all.")
    return f"{counted(len(frames), 'frame')} of {_sizes(set(sizes))}, median depth {np.nanmedian(medians):.4g} units"


def depth_camera(path: Path) -> str:
    focal = read_depth_camera(path, unit=1.0).fx
    try:
        return f"focal length {focal:g} px, unit {read_depth_camera(path).depth_unit_m:g} m"
    except InputError:
        warn(f"{path} has no depth_unit_m. Add it, or pass --depth-unit.")
        return f"focal length {focal:g} px"


def calibration(path: Path) -> str:
    rig = read_cameras(path)
    sizes = "unstated size" if rig.unsized else _sizes(set(map(tuple, rig.cameras.size.tolist())))
    return f"{counted(len(rig.names), 'camera')} ({', '.join(rig.names[:8])}) of {sizes}"


def flow(path: Path) -> str:
    lengths = np.linalg.norm(read_flow(path), axis=-1)
    return f"{_sizes({lengths.shape[::-1]})}, up to {np.nan_to_num(lengths).max():.3g} px"


def environment(path: Path) -> str:
    return f"used at {_sizes({read_hdri(path).radiance.shape[1::-1]})}"


def labelled(path: Path) -> str:
    """A folder of `lightning-fit synth`, or SynthBody."""
    found = open_labelled(path)
    _each(path, range(len(found)), lambda index: (found[index].image.shape, found.camera(index).size))
    if isinstance(found, SynthFolder):
        _each(path, range(0, len(found), found.frames * found.views), lambda index: len(found.motion(index)))
    people = len(set(found.people.tolist()))
    return f"{counted(len(found), 'generated picture')} of {people:,} {'person' if people == 1 else 'people'}"


def anime(path: Path) -> str:
    opened = Anime.open(path)
    faces = opened.read(0).faces
    in_range = 0 <= faces.min() <= faces.max() < opened.vertices
    if not in_range or not all(np.isfinite(opened.read(frame).vertices).all() for frame in range(opened.frames)):
        raise InputError(f"{path} has NaN vertices, or faces that use none of them. Download it again, or remove it.")
    return f"{counted(opened.frames, 'frame')}, {opened.vertices:,} vertices"


def surreal(path: Path) -> str:
    """A clip's `_info.mat`, with the video and masks that must lie beside it."""
    clip = path.with_name(f"{path.name.removesuffix('_info.mat')}.mp4")
    info = read_info(clip)
    if len(open_video(clip)) < len(info.joints):
        raise InputError(f"{clip} has fewer frames than {path.name}. Download it again.")
    read_per_frame(clip, "segm", range(len(info.joints)))
    return f"{counted(len(info.joints), 'frame')}, {info.gender}"


def h36m(path: Path) -> str:
    if path.parent.name == "D2_Positions":
        return f"{counted(len(read_positions(path, 2)), 'frame')}, in pixels"
    frames, features = len(read_positions(path, 3)), path.parent.parent
    for needed in (features / "D2_Positions" / path.name, features.parent / "Videos" / f"{path.stem}.mp4"):
        if not needed.is_file():
            warn(f"{path} cannot be evaluated without {needed}.")
    return f"{counted(frames, 'frame')}, in 3D"


def _each(path: Path, items: Sequence[Item], read: Callable[[Item], Value]) -> list[Value]:
    """Read them all, so that the error can say how many are damaged."""
    values, problems = [], []
    for item in items:
        try:
            values.append(read(item))
        except InputError as error:
            problems.append(str(error))
    if problems:
        others = len(set(problems)) - 1
        raise InputError(problems[0] + (f" {path} has {counted(others, 'more such problem')}." if others else ""))
    return values


def _sizes(sizes: Collection[tuple[int, ...]]) -> str:
    return "{} x {}".format(*min(sizes)) if len(sizes) == 1 else f"{len(sizes)} sizes"
