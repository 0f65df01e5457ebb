"""Random cameras and rigs, each aimed at a subject and zoomed to frame it."""

import numpy as np
from jaxtyping import Float

from lightning_fit.geometry.mesh import unit
from lightning_fit.synth.view import View

FILL = (0.8, 0.92)
"""The share of the picture that the subject's box takes, along the side where it takes most."""

_LOWEST = 0.2  # metres above the floor
_ELEVATION = (0.17, 0.22)  # mean and deviation, in radians
_ROLL = 0.04
_DISTANCE = (2.2, 7.0)
_CLEARANCE = 2.0  # in radii of the subject


def aim(
    position: Float[np.ndarray, " 3"],
    points: Float[np.ndarray, "points 3"],
    size: tuple[int, int],
    fill: float,
    roll: float = 0.0,
) -> View:
    """The camera at `position` that has the box of `points` in the middle of its picture, filling the share `fill`."""
    offsets = np.ascontiguousarray(points.T) - position[:, None]
    ahead = unit(offsets.mean(axis=1))
    for _ in range(3):
        right = unit(np.array([-ahead[2], 0, ahead[0]]))
        down = np.cross(ahead, right)
        cos, sin = np.cos(roll), np.sin(roll)
        rotation = np.stack([cos * right + sin * down, cos * down - sin * right, ahead])
        seen = rotation @ offsets
        plane = seen[:2] / seen[2]
        lower, upper = plane.min(axis=1), plane.max(axis=1)
        ahead = unit(np.append((lower + upper) / 2, 1) @ rotation)
    focal = fill * (np.array(size) / 2 / np.maximum(-lower, upper)).min()
    camera_from_world = np.eye(4)
    camera_from_world[:3] = np.column_stack([rotation, -rotation @ position])
    intrinsics = np.array([[focal, 0, (size[0] - 1) / 2], [0, focal, (size[1] - 1) / 2], [0, 0, 1]])
    return View(intrinsics, camera_from_world, size)


def random_view(
    rng: np.random.Generator,
    points: Float[np.ndarray, "points 3"],
    size: tuple[int, int],
    azimuth: float | None = None,
    fill: tuple[float, float] = FILL,
) -> View:
    """A nearly upright camera a few metres away, from a little below the subject to well above. Azimuth 0 is +Z."""
    axes = np.ascontiguousarray(points.T)
    centre = (axes.min(axis=1) + axes.max(axis=1)) / 2
    radius = np.linalg.norm(axes - centre[:, None], axis=0).max()
    azimuth = rng.uniform(-np.pi, np.pi) if azimuth is None else azimuth
    elevation = np.clip(rng.normal(*_ELEVATION), -0.3, 0.9)
    distance = max(np.exp(rng.uniform(*np.log(_DISTANCE))), _CLEARANCE * radius)
    position = centre + distance * np.cos(elevation) * np.array([np.sin(azimuth), np.tan(elevation), np.cos(azimuth)])
    position[1] = max(position[1], _LOWEST)
    return aim(position, points, size, rng.uniform(*fill), rng.normal(0, _ROLL))


def random_rig(
    rng: np.random.Generator, points: Float[np.ndarray, "points 3"], size: tuple[int, int], count: int
) -> list[View]:
    """Cameras in a rough ring. Two stand about a quarter turn apart, since opposite ones triangulate badly."""
    step = np.pi / 2 if count == 2 else 2 * np.pi / count
    azimuths = rng.uniform(-np.pi, np.pi) + step * (np.arange(count) + rng.uniform(-0.25, 0.25, count))
    return [random_view(rng, points, size, azimuth) for azimuth in azimuths]
