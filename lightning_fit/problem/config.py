"""Every weight of a fit. These are the keys of `--config key=value`."""

from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from lightning_fit.common.errors import InputError


@dataclass(frozen=True)
class PriorConfig:
    """Weights of the regularisers, against data terms in standard deviations. Zero leaves a term out."""

    pose: float = 0.5
    """Of the Gaussian mixture of poses."""
    hands: float = 1.0
    """Of the prior on the fingers' pose."""
    shape: float = 1.0
    """Of the Gaussian on the betas."""
    face: float = 1.0
    """Of the Gaussian on the face's identity."""
    expression: float = 1.0
    """Of the prior on expressions."""
    joint_limits: float = 1.0
    """Of the penalty on joints that are past their limits."""
    intersection: float = 1.0
    """Of the penalty on limbs that pass through each other."""
    pose_blur: float = 0.05
    """Radians by which the Gaussian mixture of poses is widened in every direction."""
    hand_blur: float = 0.05
    poses: str = "cmu"
    """The mixture of poses: `cmu`, `corpus`, or a file that `data corpus --priors` wrote."""


@dataclass(frozen=True)
class SmoothnessConfig:
    """Standard deviations of ordinary motion, per second and per second squared."""

    joint_speed: float = 4.0
    """Radians."""
    joint_acceleration: float = 60.0
    finger_acceleration: float = 60.0
    """Radians, for the eyes and the jaw too."""
    root_speed: float = 4.0
    """Metres."""
    root_acceleration: float = 20.0
    expression_speed: float = 3.0
    """Of a blend shape that runs from 0 to 1."""
    expression_acceleration: float = 40.0
    limb_acceleration: float = 6.0
    """Metres, of each joint's place in the world. Its tails are heavy, so impacts survive. Zero leaves it out."""


@dataclass(frozen=True)
class ContactConfig:
    """The floor, and the feet on it."""

    weight: float = 1.0
    """Of holding a planted heel or toe still. Zero lets feet slide."""
    floor: float = 1.0
    """Of keeping the body above the floor, and planted feet on it."""
    speed: float = 0.3
    """Metres a second under which a heel or a toe may be planted. The first search allows `search` times that."""
    search: float = 2.0
    slip: float = 0.02
    """The standard deviation of a planted point's speed, in metres a second."""
    reach: float = 0.05
    """A foot that rests within this many metres of the floor is on it. A higher one is on a step."""
    tilt: float = 0.07
    """Radians by which the stated vertical may be wrong, where the floor is levelled."""


@dataclass(frozen=True)
class FitConfig:
    """How a body is fitted to any observations."""

    prior: PriorConfig = field(default_factory=PriorConfig)
    """The keys under `prior`."""
    motion: SmoothnessConfig = field(default_factory=SmoothnessConfig)
    """The keys under `motion`."""
    contact: ContactConfig = field(default_factory=ContactConfig)
    """The keys under `contact`."""
    smoothing: float = 1.0
    """Multiplies every penalty on speed and acceleration. At zero, frames are fitted alone and have no contacts."""
    outlier: float = 4.0
    """Standard deviations beyond which an observation's pull fades."""
    betas: int = 16
    """The most shape coefficients to fit. Zero keeps the shape that the fit starts with."""
    face_identity: int = 64
    """The most coefficients of the face's identity to fit."""
    expressions: int = 64
    """The most expression coefficients to fit."""
    estimate_noise: bool = True
    """Scale each observation's stated noise to match its residuals."""
    clocks: bool = True
    """Look for a clock offset in each observation after the first."""
    level: bool = False
    """Also solve the floor's tilt and height, and the sensors' unknowns, from the planted feet."""
    calibration_frames: int = 24
    """How many well observed frames the shape and the sensors' own unknowns are solved on."""
    iterations: int = 3
    """The most Gauss-Newton steps in each pass over the sequence."""

    def __post_init__(self) -> None:
        _check(self)


_POSITIVE = ("speed", "slip", "search", "tilt", "blur", "outlier", "calibration_frames", "iterations")


def _check(config: Any, prefix: str = "") -> None:
    for name in (each.name for each in fields(config)):
        value = getattr(config, name)
        if is_dataclass(value):
            _check(value, f"{prefix}{name}.")
        elif isinstance(value, int | float):
            divides = name.endswith(_POSITIVE) or (name.endswith("acceleration") and name != "limb_acceleration")
            least = 0.001 if divides and name != "pose_blur" else 0
            if not least <= value <= 1e6:
                raise InputError(f"{prefix}{name} is {value}. It must lie between {least} and 1,000,000.")
