"""The keys under ``method``. Lengths are in normalised units, in which the training shapes fill a unit cube."""

import math
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, Literal

from lightning_fit.common.errors import InputError
from lightning_fit.methods.npm.task import DepthTaskConfig


@dataclass
class MlpConfig:
    """The paper's decoder: ReLU layers with weight normalisation, and the input fed in again half way."""

    width: int = 512
    layers: int = 8
    frequencies: int = 8


@dataclass
class StageConfig:
    """How one auto-decoder is trained. Rates are multiples of ``optim.lr``."""

    steps: int = 3000
    rate: float = 5.0
    code_rate: float = 10.0
    code_deviation: float = 0.01
    """Of the random codes that training starts from."""
    code_penalty: float = 1e-4
    """The weight of the codes' mean square."""
    penalty_ramp: float = 0.025
    """The share of the stage over which that weight grows from zero."""
    decays: float = 8.0
    """With ``optim.schedule=step``: into how many spans of constant rate the stage is cut."""


@dataclass
class ShapeConfig(StageConfig):
    """The shape space (Eq. 1 to 3)."""

    decoder: Literal["grid", "mlp"] = "grid"
    size: int = 32
    truncation: float = 0.1
    code_deviation: float = 0.1
    cells: tuple[int, int, int] = (104, 104, 32)
    """Grid: the template's resolution along x, y and z, over the box around the training shapes."""
    smoothness: float = 1.0
    """Grid: the weight of the penalties on rough templates, warps and details."""
    mlp: MlpConfig = field(default_factory=MlpConfig)


@dataclass
class PoseConfig(StageConfig):
    """The pose space (Eq. 4)."""

    decoder: Literal["parts", "mlp"] = "parts"
    steps: int = 2000
    code_rate: float = 5.0
    code_penalty: float = 0.0
    parts: int = 22
    """Parts: how many to find in the flows. The code has six numbers for each but the first."""
    cells: tuple[int, int, int] = (36, 36, 12)
    """Parts: the resolution of the partition."""
    size: int = 256
    """MLP: the length of a code."""
    mlp: MlpConfig = field(default_factory=lambda: MlpConfig(width=1024))


@dataclass
class EncoderConfig:
    """The two encoders. They train for the steps that the auto-decoders leave of ``trainer.max_steps``."""

    resolution: int = 48
    points: int = 1024
    """Of a depth frame that are voxelised. Keep it equal to ``data.view_points``."""
    patch: int = 3
    """Blocks of this many voxels a side become channels before the first convolution."""
    shape_channels: tuple[int, ...] = (12, 24, 48)
    pose_channels: tuple[int, ...] = (40, 80, 128)
    hidden: int = 384
    hypotheses: int = 2
    """Poses proposed for each view. Only the best is trained, so that they can disagree on front and back."""
    shape_rate: float = 1.0
    pose_rate: float = 1.0
    code_weight: float = 0.01
    """Of the mean squared error of the pose code."""
    surface_weight: float = 1.0
    """Of the mean distance between the surface points that the true and the predicted pose decode to."""
    decays: float = 1.0


@dataclass
class NewtonConfig:
    """Gauss-Newton on Eq. 5, for the part decoder. A weight counts residuals of size ``noise``."""

    iterations: int = 12
    """At most, for one frame from one start."""
    shape_rounds: int = 4
    surface_points: int = 2400
    depth_points: int = 600
    noise: float = 0.002
    """Distances count quadratically up to this, and linearly beyond."""
    reconstruction: float = 15.0
    icp: float = 100.0
    temporal: float = 5.0
    shape_prior: float = 0.3
    pose_prior: float = 0.06
    restarts: bool = False
    """Start limbs again from the prior where points stay unexplained. The paper does not; `fit depth` does."""
    prior_components: int = 16
    """Of the Gaussian mixture that is fitted to the training poses' codes. The paper has one."""
    floor: float = 200.0
    """Against surface under the floor, where one was seen."""


@dataclass
class AdamConfig:
    """The paper's optimisation of Eq. 5, for any decoder."""

    passes: int = 500
    frames: int = 3
    """In one step."""
    surface_points: int = 500_000
    points: int = 20_000
    """In one step."""
    shape_lr: float = 5e-4
    pose_lr: float = 1e-3
    icp: float = 1e-3
    temporal: float = 100.0
    shape_prior: float = 0.1
    pose_prior: float = 1e-4


@dataclass
class FitConfig:
    """Fitting to depth. These keys can be changed on a trained model."""

    solver: Literal["newton", "adam"] = "newton"
    shape_encoder: bool = True
    """False starts from the mean shape code."""
    pose_encoder: bool = True
    """False starts from the mean pose code."""
    resolution: int = 160
    """Of marching cubes, along the longest side of the shapes' box."""
    newton: NewtonConfig = field(default_factory=NewtonConfig)
    adam: AdamConfig = field(default_factory=AdamConfig)


@dataclass
class NpmConfig(DepthTaskConfig):
    shape: ShapeConfig = field(default_factory=ShapeConfig)
    pose: PoseConfig = field(default_factory=PoseConfig)
    encoders: EncoderConfig = field(default_factory=EncoderConfig)
    fit: FitConfig = field(default_factory=FitConfig)

    def __post_init__(self) -> None:
        _check_numbers(self, "method")
        if self.fit.solver == "newton" and self.pose.decoder != "parts":
            raise InputError("method.fit.solver=newton needs method.pose.decoder=parts. Use method.fit.solver=adam.")
        if self.pose.parts < 2 or min(*self.shape.cells, *self.pose.cells, self.fit.resolution) < 4:
            raise InputError("method.pose.parts must be at least 2, and cells and method.fit.resolution at least 4.")
        if self.encoders.resolution % self.encoders.patch:
            raise InputError("method.encoders.resolution must be a multiple of method.encoders.patch.")


_MAY_BE_ZERO = ("frequencies", "iterations", "shape_rounds", "passes")
_POSITIVE = ("decays", "noise", "truncation")


def _check_numbers(section: Any, prefix: str) -> None:
    """Counts start at one, and weights at zero."""
    for entry in fields(section):
        key, value = f"{prefix}.{entry.name}", getattr(section, entry.name)
        if is_dataclass(value):
            _check_numbers(value, key)
        elif not isinstance(value, str | bool):
            numbers = list(value) if isinstance(value, tuple | list) else [value]
            counts = entry.type is not float and entry.name not in _MAY_BE_ZERO
            positive = counts or entry.name in _POSITIVE
            if not numbers or not all(0 <= n < math.inf and (n > 0 or not positive) for n in numbers):
                raise InputError(f"{key} is {value}; it must be {'positive' if positive else 'zero or more'}.")
