"""What a user can tell the retargeter when it guesses wrong."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from lightning_fit.common.errors import InputError

CMU_UNIT = 0.0254 / 0.45
UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "mm": 0.001, "in": 0.0254, "ft": 0.3048, "cmu": CMU_UNIT}
UP_AXES = {"y": (0, 1, 0), "z": (0, 0, 1), "x": (1, 0, 0), "-y": (0, -1, 0), "-z": (0, 0, -1), "-x": (-1, 0, 0)}
REST_POSES = ("zero", "first", "mean")


@dataclass(frozen=True)
class RetargetOptions:
    """Each convention left as None is worked out from the file."""

    up: str | None = None
    """The axis of the file's world that points up: y, z, x, or one of these with a minus sign."""
    unit: str | float | None = None
    """The file's unit of length: m, dm, cm, mm, in, ft, cmu, or its size in metres."""
    rest: str | None = None
    """Where to find the figure standing straight: at zero rotations, in the first frame, or in the mean pose."""
    names: Mapping[str, str] = field(default_factory=dict)
    """The file's name for any of the body's joints, such as {"left_elbow": "Bone.012"}."""
    ground: bool = True
    """Move the body up or down so that it stands on the floor."""

    def __post_init__(self) -> None:
        if self.up is not None and self.up not in UP_AXES:
            raise InputError(f"'{self.up}' is not an up axis. Choose from {', '.join(UP_AXES)}.")
        if self.rest is not None and self.rest not in REST_POSES:
            raise InputError(f"'{self.rest}' is not a rest pose. Choose from {', '.join(REST_POSES)}.")
        self.metres_per_unit()

    def metres_per_unit(self) -> float | None:
        """The size of the chosen unit."""
        if self.unit is None:
            return None
        try:
            size = UNITS[self.unit] if isinstance(self.unit, str) and self.unit in UNITS else float(self.unit)
        except ValueError:
            size = math.nan
        if not 0 < size < math.inf:
            raise InputError(f"'{self.unit}' is not a unit. Give {', '.join(UNITS)}, or the unit's size in metres.")
        return size
