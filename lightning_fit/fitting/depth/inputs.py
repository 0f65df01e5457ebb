"""From a user's depth frames or clouds to upright views of one subject, in a model's normalised units.

Frames are read one at a time, and only the subject and its surroundings are kept.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError, warn
from lightning_fit.common.progress import with_progress
from lightning_fit.common.wording import list_frames
from lightning_fit.formats.depth import DepthCamera, StoredFrame, depth_paths, open_frames, read_depth_camera
from lightning_fit.formats.masks import read_mask
from lightning_fit.geometry.conventions import AXES, axis_vector
from lightning_fit.geometry.depth_subject import LENGTHS, SubjectFinder
from lightning_fit.geometry.mesh import unit
from lightning_fit.geometry.partial_sdf import DepthFrame
from lightning_fit.geometry.range_images import Pixels, Plane, RangeImage, Vector

Numbers = str | Sequence[float]

_UNITS = "0.001 for millimetres, 0.0002 for TUM, 1 for metres"
_LEAST_POINTS = 60
_LEANS = np.radians([15, 55])
"""A standing subject who leans by an angle between these is upright, and the camera is tilted."""


@dataclass(frozen=True)
class DepthOptions:
    """What the files do not say. `fit_depth` describes each field."""

    camera: str | Path | None = None
    intrinsics: Numbers | None = None
    depth_unit: float | None = None
    mask: str | Path | None = None
    box: Numbers | None = None
    up: Numbers | None = None
    viewpoint: Numbers | None = None


class DepthSequence(NamedTuple):
    """The frames, with Y up, the floor at 0 and the camera on the +Z side."""

    frames: list[DepthFrame]
    to_upright: Float[np.ndarray, "4 4"]
    """From the input's coordinates to those, both in metres."""
    has_floor: bool


def read_depth_sequence(source: str | Path, options: DepthOptions, scale: float) -> DepthSequence:
    """`scale` is the model's normalised units per metre."""
    if options.depth_unit is not None and not 0 < options.depth_unit < math.inf:
        raise InputError(f"--depth-unit is {options.depth_unit}. Give the metres in one unit: {_UNITS}.")
    stored = open_frames(source)
    images = (_clouds if stored[0].is_cloud else _images)(stored, options, scale)
    masks = _mask_paths(options.mask, len(stored))
    up = None if options.up is None else _direction(options.up)
    finder: SubjectFinder | None = None
    found: list[DepthFrame | None] = []
    for image, mask in with_progress(zip(images, masks, strict=True), len(stored), "Finding the subject"):
        if image is None or np.count_nonzero(image.measured) < _LEAST_POINTS:
            found.append(None)
            continue
        if finder is None:
            up = _usual_up(image, options) if up is None else up
            finder = SubjectFinder(image, up)
        view = finder.frame(image, _region(image, mask, options.box))
        found.append(view if len(view.points) else None)

    seen = [frame for frame in found if frame is not None]
    if finder is None or up is None or not seen:
        raise InputError(_no_subject(source, finder.largest if finder else None, scale))
    if finder.rivals:
        warn(
            f"{source} shows {finder.rivals + 1} possible subjects, and the largest near the middle was taken. "
            "Choose with --box or --mask."
        )
    if empty := [number for number, frame in enumerate(found) if frame is None]:
        warn(f"{source}: the subject is not seen in {list_frames(empty)}, so the frames on either side bridge the gap.")

    floor = finder.floor
    rigid = _upright(seen, floor, up if floor or options.up is not None else _along_subject(seen, up), source)
    nothing = DepthFrame(np.zeros((0, 3)), seen[0].camera, np.zeros((1, 1)), seen[0].projection)
    frames = [(frame or nothing).moved(rigid) for frame in found]
    rigid[:3, 3] /= scale
    return DepthSequence(frames, rigid, floor is not None)


def _images(stored: list[StoredFrame], options: DepthOptions, scale: float) -> Iterator[RangeImage | None]:
    if options.viewpoint is not None:
        raise InputError("--viewpoint is for point clouds. A depth image's camera is at its origin.")
    camera = _camera(stored[0].name, options)
    for frame in stored:
        points = (scale * camera.points(frame.read(), frame.name)).astype(np.float32)
        yield RangeImage(points, points[..., 2], camera.matrix, np.eye(3), np.zeros(3))


def _camera(name: str, options: DepthOptions) -> DepthCamera:
    if (options.camera is None) == (options.intrinsics is None):
        raise InputError(
            f"{name} is a depth image, which does not say what its camera is. Pass either --intrinsics FX,FY,CX,CY in "
            "pixels, or --camera with a JSON file of those."
        )
    if options.camera is not None:
        return read_depth_camera(options.camera, options.depth_unit)
    fx, fy, cx, cy = _numbers(options.intrinsics, "--intrinsics", "FX,FY,CX,CY")
    if min(fx, fy) < 10 or min(cx, cy) < 0:
        raise InputError(
            f"--intrinsics is {options.intrinsics}. Give FX,FY,CX,CY in pixels, such as 525,525,319.5,239.5."
        )
    if options.depth_unit is None:
        raise InputError(f"{name} does not say what its values measure. Pass --depth-unit: {_UNITS}.")
    return DepthCamera(fx, fy, cx, cy, options.depth_unit)


def _clouds(stored: list[StoredFrame], options: DepthOptions, scale: float) -> Iterator[RangeImage | None]:
    for name in ("camera", "intrinsics", "mask", "box"):
        if getattr(options, name) is not None:
            raise InputError(f"{stored[0].name} is a point cloud, which has no pixels. Leave out --{name}.")
    factor = scale * (options.depth_unit or 1)
    camera = factor * (
        np.zeros(3) if options.viewpoint is None else _numbers(options.viewpoint, "--viewpoint", "X,Y,Z")
    )
    for frame in stored:
        cloud = frame.read().astype(np.float64)
        cloud = factor * cloud[(np.abs(cloud) < 1e12).all(axis=1) & cloud.any(axis=1)]  # NaN and 0 mark missing points
        image = RangeImage.of_cloud(cloud, camera) if len(cloud) >= _LEAST_POINTS else None
        if image is None and len(cloud) >= _LEAST_POINTS:
            raise InputError(
                f"{frame.name} lies all around the place that it is taken to be seen from. Pass the sensor's position "
                "with --viewpoint X,Y,Z, and the direction of the sky with --up."
            )
        yield image


def _mask_paths(mask: str | Path | None, frames: int) -> Sequence[Path | None]:
    if mask is None or not Path(mask).is_dir():
        return [None if mask is None else Path(mask)] * frames
    if len(paths := depth_paths(mask)) != frames:
        raise InputError(f"{mask} has {len(paths)} masks for {frames} frames. Give one for each, or one file for all.")
    return paths


def _region(image: RangeImage, mask: Path | None, box: Numbers | None) -> Pixels | None:
    height, width = image.depth.shape
    region = None if mask is None else read_mask(mask)
    if region is not None and region.shape != (height, width):
        raise InputError(
            f"{mask} is {region.shape[1]} x {region.shape[0]}, but the depth is {width} x {height}. Resize it."
        )
    if box is not None:
        left, top, right, bottom = np.rint(_numbers(box, "--box", "LEFT,TOP,RIGHT,BOTTOM").clip(0, 1e9)).astype(int)
        boxed = np.zeros((height, width), bool)
        boxed[top:bottom, left:right] = True
        if not boxed.any():
            raise InputError(f"--box {box} holds no pixel of a {width} x {height} frame. Give LEFT,TOP,RIGHT,BOTTOM.")
        region = boxed if region is None else region & boxed
    return region


def _usual_up(image: RangeImage, options: DepthOptions) -> Vector:
    """By the convention that the camera's direction suggests: OpenCV looks along +z, ROS along +x, OpenGL along -z."""
    forward = image.rotation[:, 2]
    if options.viewpoint is not None:
        return axis_vector("y")
    return axis_vector("z" if forward[0] > abs(forward[2]) else "-y" if forward[2] > 0 else "y")


def _along_subject(frames: list[DepthFrame], up: Vector) -> Vector:
    """With no floor in sight, a subject who is seen at full length shows how the camera is tilted."""
    axes = []
    for frame in frames:
        variances, directions = np.linalg.eigh(np.cov(frame.points.T))
        if variances[2] > 5 * variances[1] and np.ptp(frame.points @ directions[:, 2]) > 2 * LENGTHS[0]:
            axes.append(directions[:, 2] * np.sign(directions[:, 2] @ up))
    axis = unit(np.sum(axes, axis=0)) if 2 * len(axes) > len(frames) else up
    return axis if np.cos(_LEANS[1]) < axis @ up < np.cos(_LEANS[0]) else up


def _upright(frames: list[DepthFrame], floor: Plane | None, up: Vector, source: str | Path) -> Float[np.ndarray, "4 4"]:
    up = up if floor is None else floor.normal
    middle = np.mean([frame.points.mean(axis=0) for frame in frames], axis=0, dtype=np.float64)
    across = np.cross(up, unit(frames[0].camera - middle))
    if np.linalg.norm(across) < 0.1:
        raise InputError(f"{source} would be seen from straight above or below. Say which way is up with --up.")
    rigid = np.eye(4)
    rigid[:3, :3] = unit(across), up, np.cross(unit(across), up)
    rigid[:3, 3] = -rigid[:3, :3] @ middle
    rigid[1, 3] = -min((frame.points @ up).min() for frame in frames) if floor is None else floor.offset
    return rigid


def _no_subject(source: str | Path, largest: float | None, scale: float) -> str:
    if largest is None:
        return f"{source} has no measured depth, or none within the mask or box. Check those, and the frames."
    return (
        f"{source} shows no subject of a plausible size: its largest thing is {largest / scale:.3g} m long, and "
        f"this model fits {LENGTHS[0] / scale:.2g} to {LENGTHS[1] / scale:.2g} m. Check --depth-unit ({_UNITS}) and "
        "the intrinsics. If the subject touches furniture, pass --mask or --box."
    )


def _direction(up: Numbers) -> Vector:
    if isinstance(up, str) and up.strip().lower().removeprefix("+") in AXES:
        return axis_vector(up)
    vector = _numbers(up, "--up", "X,Y,Z", "an axis such as -y, or ")
    if not vector.any():
        raise InputError("--up is zero. Give an axis such as -y, or a direction X,Y,Z.")
    return unit(vector)


def _numbers(given: Numbers | None, flag: str, names: str, other: str = "") -> Float[np.ndarray, " count"]:
    try:
        values = np.array(given.replace(",", " ").split() if isinstance(given, str) else given, dtype=float)
    except (TypeError, ValueError):
        values = np.zeros(0)
    if values.shape != (names.count(",") + 1,) or not np.isfinite(values).all():
        raise InputError(f"{flag} is {given!r}. Give {other}the numbers {names}.")
    return values
