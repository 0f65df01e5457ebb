"""The diagnostics that a fit passes to the quality checks, and their report."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

from lightning_fit.common.errors import InputWarning


class QualityWarning(InputWarning):
    """A result that is probably wrong, at least in some frames."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Diagnostics:
    """What only the fit knows. A check is skipped if it needs something that is left out here.

    Distances are in metres. An error in pixels is given as the distance that it spans at the person.
    """

    used: float | None = None
    """The share of the observations, from 0 to 1, that the fit made use of."""
    errors: Float[np.ndarray, " frames"] | None = None
    """Each frame's typical distance from its observations. NaN where it has none."""
    held_out_error: float | None = None
    """The typical distance from observations that were hidden from the fit, such as a marker or a camera."""
    tolerance: float = 0.05
    """The largest error, in a frame or held out, that good input of this kind gives."""
    advice: str = ""
    """A sentence with the likely causes of large errors in this kind of input."""
    space: Literal["floor", "upright", "free"] = "floor"
    """What is known of the result's world: the floor at y = 0, only that Y is up, or neither."""
    continuous: bool = True
    """False where the frames are unrelated poses, so that speeds mean nothing."""
    whole_body: bool = True
    """False where only a part, such as the head, was fitted."""
    facing_known: bool = False
    """True where the input itself says which way the body faces, so that walking backwards is no fault."""
    height: float | None = None
    """The stature that the user stated."""


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a result."""

    check: str
    """A stable name, such as `floor` or `joint_limits`."""
    message: str
    """What was found, in which frames, and its likely cause."""
    frames: tuple[tuple[int, int], ...] = ()
    """The first and last frame of each stretch concerned. Empty where it is the whole take."""
    fatal: bool = False
    """Whether the result is nonsense, and is refused."""


@dataclass(frozen=True)
class Quality:
    """The outcome of the quality checks on a result."""

    measures: dict[str, float] = field(default_factory=dict)
    """What the checks measured. Names carry their unit."""
    findings: tuple[Finding, ...] = ()

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.findings

    def summary(self) -> dict[str, Any]:
        """Plain values for JSON."""
        return {
            "status": "ok" if self.ok else "warning",
            **{name: float(value) if math.isfinite(value) else None for name, value in self.measures.items()},
            "findings": [
                {"check": found.check, "message": found.message, "frames": [list(span) for span in found.frames]}
                for found in self.findings
            ],
        }

    def __str__(self) -> str:
        return "ok" if self.ok else f"doubtful ({', '.join(dict.fromkeys(found.check for found in self.findings))})"
