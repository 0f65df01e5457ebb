"""What a user can tell the retargeter when it guesses wrong."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from lightning_fit.common.errors import InputError
from lightning_fit.geometry.conventions import axis_name, metres_per_unit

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
        if self.up is not None:
            object.__setattr__(self, "up", axis_name(self.up))
        if self.rest is not None and self.rest not in REST_POSES:
            raise InputError(f"'{self.rest}' is not a rest pose. Choose from {', '.join(REST_POSES)}.")
        self.metres_per_unit()

    def metres_per_unit(self) -> float | None:
        """The size of the chosen unit."""
        return None if self.unit is None else metres_per_unit(self.unit)
