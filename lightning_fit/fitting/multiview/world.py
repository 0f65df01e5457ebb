"""A calibration's unit and up axis. No file states them, so they are judged from the person and the cameras."""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float

from lightning_fit.bodies.layouts import SIDES
from lightning_fit.common.errors import InputError, warn
from lightning_fit.formats.cameras import Rig
from lightning_fit.geometry.cameras import Camera
from lightning_fit.geometry.conventions import AXES, UNITS

_MASSES = {"shoulder": 0.3, "hip": 0.38, "knee": 0.16, "ankle": 0.07, "elbow": 0.06, "wrist": 0.03}
"""Roughly the share of a body's mass that lies nearest to each pair of joints."""
POSTURE_POINTS = tuple(f"{side}_{joint}" for joint in _MASSES for side in SIDES)

_POSSIBLE_HEIGHTS, _USUAL_HEIGHTS = (0.85, 2.6), (1.25, 2.2)
_HEIGHT_ERROR = 0.12
"""How far a height that is judged from limbs can be from the true one, as a logarithm."""
_ANKLE_HEIGHT, _ANKLE_TO_MIDFOOT = 0.08, 0.05

Vector = Float[np.ndarray, " 3"]


def person_size(found: Float[np.ndarray, "frames points 3"], rest: Float[np.ndarray, "points 3"]) -> float:
    """Against the average body, from distances between neighbouring points, which a pose hardly changes.

    NaN marks a point that was not found, and is the answer where too few were.
    """
    lengths = np.linalg.norm(rest[:, None] - rest, axis=-1)
    others = np.where(lengths > 0.1, lengths, np.inf).argsort(axis=1)[:, :2]
    measured = np.linalg.norm(found[:, :, None] - found[:, others], axis=-1)
    ratios = measured / np.take_along_axis(lengths, others, axis=1).clip(min=1e-6)
    return float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else math.nan


def choose_unit(
    size: float, cameras: Camera, stated: float | None, height: float | None, calibration: str | Path
) -> float:
    """Metres in one unit of a calibration.

    Args:
        size: The person's height in that unit. NaN for one view, which goes by the camera's distance.
        cameras: As calibrated.
        stated: The unit that the user gave.
        height: The person's true height in metres, which also corrects a calibration's scale.
        calibration: For messages.
    """
    if math.isnan(size):
        distance = float(cameras.position.norm(dim=-1).max())
        possible = ["mm" if distance > 800 else "cm" if distance > 50 else "m"]
    else:
        possible = [name for name in ("m", "cm", "mm") if _within(size * UNITS[name], _POSSIBLE_HEIGHTS)]
    if stated and not (math.isnan(size) or _within(size * stated, _POSSIBLE_HEIGHTS)):
        raise InputError(
            f"In the unit given for {calibration}, the person would be about {size * stated:.3g} m tall. "
            "Correct --unit, or leave it out."
        )
    unit = stated or (UNITS[possible[0]] if possible else math.nan)
    if height and not stated and not math.isnan(size) and not abs(math.log(size * unit / height)) < _HEIGHT_ERROR:
        warn(
            f"{calibration} makes the person about {size:.3g} units tall, so its unit is taken to be "
            f"{height / size:.3g} m, to agree with --height. Check the size of the calibration board's squares."
        )
        return height / size
    if math.isnan(unit):
        raise InputError(
            f"{calibration} makes the person about {size:.3g} units tall, so it is not in metres, centimetres "
            "or millimetres. Pass --unit with the metres in one of its units, such as the side of the board's squares, "
            "or --height with the person's, or check that it belongs to this recording."
        )
    if not stated and possible[0] != "m":
        warn(f"{calibration} is in {possible[0]}, to judge by the scene's size. The result is in metres.")
    if not (height or math.isnan(size) or _within(size * unit, _USUAL_HEIGHTS)):
        warn(
            f"{calibration} makes the person about {size * unit:.2f} m tall. Its scale may be wrong, as when the size "
            "of the board's squares is mistyped. Give the true height with --height, which corrects the scale."
        )
    return unit


def find_up(points: Float[np.ndarray, "frames points 3"], rig: Rig) -> tuple[Vector, bool]:
    """Which way is up in a calibration's world, and whether that is one of its own axes.

    Args:
        points: The `POSTURE_POINTS` in some frames, in metres. NaN where they are not known.
        rig: The cameras, which are mostly held level.
    """
    rights, downs, _ = rig.cameras.rotation.numpy(force=True).astype(float).swapaxes(0, 1)
    angles = np.pi / 2 * np.array([[rig.turns.get(name, 0)] for name in rig.names])
    rights, downs = np.cos(angles) * rights - np.sin(angles) * downs, np.cos(angles) * downs + np.sin(angles) * rights
    held = -downs.mean(axis=0)
    balance = _balance(points, held)
    upright = balance is not None and (balance @ _unit(held) > 0.7 or np.linalg.norm(held) < 0.6)
    rough = balance if balance is not None and upright else _unit(held)
    # A level camera's horizontal is at right angles to up, however it is tilted.
    level = rights[np.abs(rights @ rough) < 0.3]
    estimate = _unit(np.linalg.solve(level.T @ level + 0.2 * np.eye(3), rough))
    # anipose and OpenCV make the first camera the world, whose axes then say nothing about gravity.
    if (rig.cameras.position.norm(dim=-1) < 0.1).any():
        return estimate, False

    # Someone who sits, leans on something or lies misleads the estimate, so a likely axis gets other evidence.
    ankles = points[:, [POSTURE_POINTS.index(f"{side}_ankle") for side in SIDES]]
    for name in sorted(AXES, key=lambda name: -np.dot(AXES[name], estimate))[:2]:
        axis, heights = np.array(AXES[name], float), np.fmin(*(ankles @ AXES[name]).T)
        on_floor = np.isfinite(heights).any() and abs(np.nanpercentile(heights, 20) - _ANKLE_HEIGHT) < 0.12
        overhead = bool((rig.cameras.position.numpy(force=True) @ axis > 0).all())
        supported = (on_floor and overhead) or np.abs(rights @ axis).max() < 0.08
        balanced = balance is not None and _balance(points, axis) @ axis > math.cos(math.radians(15))
        if axis @ estimate > math.cos(math.radians(55 if supported or balanced else 20)):
            return axis, True
    degrees = math.degrees(math.acos(np.abs(estimate).max()))
    warn(
        f"No axis of {rig.path or 'the calibration'} points up, to judge by the person and the cameras, so its world "
        f"is tilted by {degrees:.0f} degrees. If one does, name it with --up."
    )
    return estimate, False


def _balance(points: Float[np.ndarray, "frames points 3"], guess: Vector) -> Vector | None:
    """From the supporting foot to the centre of mass, which is vertical on average however a person leans.

    The `guess` of up, whose length is its weight, helps to tell which foot is the lower.
    """
    pairs = points.reshape(len(points), len(_MASSES), 2, 3)
    if not len(pairs := pairs[np.isfinite(pairs[:, :2]).all(axis=(1, 2, 3))]):
        return None
    shoulders, hips = pairs[:, 0].mean(axis=1), pairs[:, 1].mean(axis=1)
    standing = np.isfinite(pairs[:, 3]).all(axis=(1, 2))
    if not standing.any():
        return _unit((shoulders - hips).mean(axis=0))
    pairs = pairs[standing]
    masses = np.array(list(_MASSES.values()))[:, None, None] * np.isfinite(pairs)
    centres, ankles = (np.nan_to_num(pairs) * masses).sum(axis=(1, 2)) / masses.sum(axis=(1, 2)), pairs[:, 3]
    up = _unit(3 * guess + _unit((centres - ankles.mean(axis=1)).mean(axis=0)))
    for _ in range(2):
        heights, ahead = ankles @ up, np.cross(pairs[:, 1, 0] - pairs[:, 1, 1], up)
        loads = np.exp((heights.min(axis=1, keepdims=True) - heights) / 0.1)[..., None]
        ahead /= np.linalg.norm(ahead, axis=-1, keepdims=True).clip(min=1e-9)
        up = _unit((centres - (ankles * loads).sum(1) / loads.sum(1) - _ANKLE_TO_MIDFOOT * ahead).mean(axis=0))
    return up


def _within(value: float, limits: tuple[float, float]) -> bool:
    return limits[0] < value < limits[1]


def _unit(vector: Vector) -> Vector:
    return np.asarray(vector / max(float(np.linalg.norm(vector)), 1e-9))
