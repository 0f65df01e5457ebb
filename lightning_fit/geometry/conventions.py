"""Units of length and axes. Inside the library: metres, right-handed, Y up, and OpenCV's axes for cameras."""

import math
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputError

UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048, "cmu": 0.0254 / 0.45}
"""Metres in each unit. `cmu` is that of the CMU motion capture database."""
UNIT_NAMES = {
    "m": "metres",
    "dm": "decimetres",
    "cm": "centimetres",
    "mm": "millimetres",
    "in": "inches",
    "ft": "feet",
}
AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "x": (1, 0, 0), "-y": (0, -1, 0), "-z": (0, 0, -1), "-x": (-1, 0, 0)}

OPENCV_FLIP = (1.0, -1.0, -1.0)
"""Signs between OpenCV's camera axes (Y down, Z ahead) and those of a level camera with Y up. Its own inverse."""
Y_TO_Z_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]], dtype=np.float32)
"""The rotation from our world to that of AMASS and Blender."""

_SYMBOLS = {
    spelling.removesuffix(plural): symbol
    for symbol, name in UNIT_NAMES.items()
    for spelling in (name, name.replace("tres", "ters"))
    for plural in ("", "es" if symbol == "in" else "s")
} | {"foot": "ft"}
_Y_UP_FROM = {
    "y": ("x", "y", "z"),
    "z": ("x", "z", "-y"),
    "x": ("-y", "x", "z"),
    "-y": ("x", "-y", "-z"),
    "-z": ("x", "-z", "y"),
    "-x": ("y", "-x", "z"),
}


def metres_per_unit(unit: str | float) -> float:
    """The size of a unit that is given as a symbol (`mm`), a word (`inches`) or a number of metres."""
    word = str(unit).strip().lower()
    try:
        size = UNITS.get(_SYMBOLS.get(word, word)) or float(unit)
    except ValueError:
        size = math.nan
    if not 0 < size < math.inf:
        raise InputError(f"'{unit}' is not a unit. Give {', '.join(UNITS)}, or the unit's size in metres.")
    return size


def nearest_unit(metres: float, among: Iterable[str] = ("m", "dm", "in", "cm", "mm")) -> str:
    """The symbol of the unit whose size is nearest to `metres`, as a ratio."""
    return min(among, key=lambda symbol: abs(math.log(UNITS[symbol] / metres)))


def axis_name(text: str) -> str:
    """The key of `AXES` for an axis such as `Z`, `+z` or `-y`."""
    name = text.strip().lower().removeprefix("+")
    if name not in AXES:
        raise InputError(f"'{text}' is not an up axis. Choose from {', '.join(AXES)}.")
    return name


def axis_vector(text: str) -> Float[np.ndarray, " 3"]:
    """The unit vector of a named axis."""
    return np.array(AXES[axis_name(text)], dtype=float)


def y_up_from(up: str) -> Float[np.ndarray, "3 3"]:
    """The rotation that takes the axis `up` to +Y: a quarter turn, or for `-y` half a turn about X."""
    return np.array([AXES[name] for name in _Y_UP_FROM[axis_name(up)]], dtype=float)
