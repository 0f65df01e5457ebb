"""The optimiser and learning-rate schedule that the ``optim`` keys describe."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Literal

from torch import nn
from torch.optim import AdamW, Optimizer
from torch.optim.lr_scheduler import LambdaLR

from lightning_fit.common.errors import InputError


@dataclass
class OptimConfig:
    """AdamW, a linear warm-up, then a decay."""

    lr: float = 1e-3
    weight_decay: float = 0.0
    """Applied to matrices, not to biases and normalisation gains. At zero this is plain Adam."""
    betas: tuple[float, float] = (0.9, 0.999)
    schedule: Literal["cosine", "step", "constant"] = "cosine"
    warmup_steps: int = 100
    final_factor: float = 0.01
    """Cosine: the share of ``lr`` that is left at the last step."""
    decay_epochs: float = 400.0
    """Step: multiply the rate by ``decay_factor`` every this many epochs."""
    decay_factor: float = 0.1

    def __post_init__(self) -> None:
        for key in ("lr", "weight_decay", "warmup_steps", "final_factor", "decay_factor"):
            if not 0 <= getattr(self, key) < math.inf:
                raise InputError(f"optim.{key} is {getattr(self, key)}; it must be finite and not negative.")
        if not (self.decay_epochs > 0 and all(0 <= beta < 1 for beta in self.betas)):
            raise InputError("optim.decay_epochs must be positive, and optim.betas in [0, 1).")


def make_optimizer(parameters: Iterable[nn.Parameter], config: OptimConfig, fused: bool = False) -> Optimizer:
    """AdamW over the parameters that take gradients."""
    trained = [parameter for parameter in parameters if parameter.requires_grad]
    groups = [
        {"params": [p for p in trained if p.ndim > 1], "weight_decay": config.weight_decay},
        {"params": [p for p in trained if p.ndim <= 1], "weight_decay": 0.0},
    ]
    first, second = config.betas
    return AdamW(groups, lr=config.lr, betas=(first, second), fused=fused or None)


def make_schedule(
    optimizer: Optimizer,
    config: OptimConfig,
    total_steps: float,
    epoch_steps: float,
    position: Callable[[], float] | None = None,
) -> LambdaLR:
    """A schedule that advances once per optimiser step.

    Args:
        optimizer: Whose rates it sets.
        config: The ``optim`` keys.
        total_steps: The length of the run.
        epoch_steps: The length of an epoch.
        position: Where the decay stands, in steps, if that is not the number of steps taken.
    """
    if config.schedule == "cosine" and not 0 <= total_steps < math.inf:
        raise InputError(
            "optim.schedule=cosine needs to know when the run ends: "
            "set trainer.max_steps or trainer.max_epochs, or use optim.schedule=constant."
        )

    def factor(step: int) -> float:
        return lr_factor(config, step, total_steps, epoch_steps, position() if position and step else None)

    return LambdaLR(optimizer, factor)


def lr_factor(
    config: OptimConfig, step: int, total_steps: float, epoch_steps: float, position: float | None = None
) -> float:
    """The share of ``config.lr`` in use at ``step``, counted from zero. The decay is read at ``position``, if given."""
    warm = min(1.0, (step + 1) / max(config.warmup_steps, 1))
    position = step if position is None else position
    if config.schedule == "step":
        return warm * config.decay_factor ** (position // (config.decay_epochs * epoch_steps))
    if config.schedule == "cosine":
        progress = (position - config.warmup_steps) / max(total_steps - config.warmup_steps, 1)
        wave = (1 + math.cos(math.pi * min(max(progress, 0.0), 1.0))) / 2
        return warm * (config.final_factor + (1 - config.final_factor) * wave)
    return warm
