"""From a calibration's world to metres, Y up and the floor at y = 0. No file says how, so the person has to."""

import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from jaxtyping import Float
from scipy.spatial.transform import Rotation

from lightning_fit.bodies.model import BodyModel
from lightning_fit.bodies.motion import Motion
from lightning_fit.bodies.retarget.floor import support_points
from lightning_fit.common.errors import InputError, InputWarning
from lightning_fit.formats.amass import turn_root
from lightning_fit.geometry.cameras import Camera

UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
AXES = {f"{sign}{name}": float(f"{sign}1") * np.eye(3)[axis] for axis, name in enumerate("xyz") for sign in ("", "-")}

_SIZES = (0.5, 1.45)
"""How large a person can be, against the average body."""
_NEAR_FLOOR = 0.15
_SAMPLE_FRAMES = 500

Vector = Float[np.ndarray, " 3"]


def parse_unit(unit: str | float) -> float:
    """Metres in a unit that is given by name or as a number."""
    try:
        metres = UNITS.get(str(unit).strip().lower()) or float(unit)
    except ValueError:
        metres = math.nan
    if not 1e-6 <= metres <= 1e3:
        raise InputError(f"--unit is {unit!r}. Give m, cm, mm, or the metres in one unit, such as 0.0254.")
    return metres


def parse_up(up: str) -> Vector:
    if (name := up.strip().lower().removeprefix("+")) not in AXES:
        raise InputError(f"--up is {up!r}. Give one of {', '.join(AXES)}.")
    return AXES[name]


def person_size(found: Float[np.ndarray, "frames points 3"], rest: Float[np.ndarray, "points 3"]) -> float:
    """Against the average body, from distances between neighbouring points, which a pose hardly changes.

    NaN marks a point that was not found, and is the answer where too few were.
    """
    lengths = np.linalg.norm(rest[:, None] - rest, axis=-1)
    others = np.where(lengths > 0.1, lengths, np.inf).argsort(axis=1)[:, :2]
    measured = np.linalg.norm(found[:, :, None] - found[:, others], axis=-1)
    ratios = measured / np.take_along_axis(lengths, others, axis=1).clip(min=1e-6)
    return float(np.nanmedian(ratios)) if np.isfinite(ratios).any() else math.nan


def choose_unit(size: float, cameras: Camera, stated: float | None, calibration: str | Path) -> float:
    """Metres in the unit that gives a person of this `size` a human one. One view goes by the camera's distance."""
    if math.isnan(size):
        reach = float(cameras.position.norm(dim=-1).max())
        possible = ["mm" if reach > 800 else "cm" if reach > 50 else "m"]
    else:
        possible = [name for name, metres in UNITS.items() if _SIZES[0] < size * metres < _SIZES[1]]
    if stated and not (math.isnan(size) or _SIZES[0] < size * stated < _SIZES[1]):
        raise InputError(
            f"In the unit given for {calibration}, the person would be about {1.7 * size * stated:.3g} m tall. "
            "Correct --unit, or leave it out."
        )
    if stated:
        return stated
    if not possible:
        raise InputError(
            f"{calibration} makes the person about {1.7 * size:.3g} units tall, so it is not in metres, centimetres "
            "or millimetres. Pass --unit with the metres in one of its units, such as the side of the board's squares, "
            "or check that it belongs to this recording."
        )
    if possible[0] != "m":
        message = f"{calibration} is in {possible[0]}, to judge by the scene's size. The result is in metres."
        warnings.warn(message, InputWarning, stacklevel=2)
    return UNITS[possible[0]]


def level(
    motion: Motion, body: BodyModel, cameras: Camera, up: Vector | None
) -> tuple[Motion, Float[np.ndarray, "3 3"], Vector]:
    """The motion with Y up, and the rotation and shift that took it there.

    With a stated `up`, the origin stays. Otherwise it moves to the floor, unless it is nearly there.
    """
    sample = slice(None, None, math.ceil(len(motion) / _SAMPLE_FRAMES))
    posed = body.play(motion, sample)
    upright, own_axes = (up, True) if up is not None else _find_up(posed.joints.numpy(force=True), body, cameras)
    rotation = Rotation.align_vectors([0, 1, 0], upright)[0].as_matrix().astype(np.float32)
    pelvis = posed.rest_joints[0, 0].numpy(force=True)
    translation = (motion.translation + pelvis) @ rotation.T - pelvis
    motion = replace(motion, poses=turn_root(motion.poses, rotation), translation=translation)

    shift = np.zeros(3, np.float32)
    if up is None:
        some = replace(motion, poses=motion.poses[sample], translation=translation[sample], expression=None)
        floor = np.percentile(support_points(body, some)[..., 1].min(axis=1), 20)
        shift[1] = 0 if own_axes and abs(floor) < _NEAR_FLOOR else -floor
    return replace(motion, translation=translation + shift), rotation, shift


def _find_up(joints: Float[np.ndarray, "frames joints 3"], body: BodyModel, cameras: Camera) -> tuple[Vector, bool]:
    """Cameras are mostly held level, and people mostly stand. Also whether the answer is one of the world's axes."""
    neck, *ankles = (joints[:, body.joint_names.index(name)] for name in ("neck", "left_ankle", "right_ankle"))
    standing = _unit((neck - np.mean(ankles, axis=0)).mean(axis=0))
    rights, downs, _ = cameras.rotation.numpy(force=True).swapaxes(0, 1)
    held = -downs.mean(axis=0)
    rough = standing if standing @ _unit(held) > 0.7 or np.linalg.norm(held) < 0.6 else _unit(held)
    # A level camera's horizontal is at right angles to up, however it is tilted.
    rights = rights[np.abs(rights @ rough) < 0.3]
    estimate = _unit(np.linalg.solve(rights.T @ rights + 0.2 * np.eye(3), rough))
    axis = max(AXES.values(), key=lambda axis: axis @ estimate)
    # anipose and OpenCV make the first camera the world, whose axes then say nothing about gravity.
    on_a_camera = bool(torch.any(cameras.position.norm(dim=-1) < 0.1))
    return (axis, True) if axis @ estimate > math.cos(0.35) and not on_a_camera else (estimate, False)


def _unit(vector: Vector) -> Vector:
    return np.asarray(vector / max(float(np.linalg.norm(vector)), 1e-9))
