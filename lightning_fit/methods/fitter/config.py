"""The keys under `method.fitter`. Each of the paper's ablations is one of them."""

from dataclasses import dataclass, field
from typing import Literal


@dataclass
class FitterConfig:
    """The defaults suit a CPU. The paper's sizes are in the `-paper` configs."""

    iterations: int = 3
    rule: Literal["gauss-newton", "weighted", "convex", "convex-direction", "lgd"] = "gauss-newton"
    """`weighted` is Eq. 1, the two convex rules are Eq. 10, and `lgd` takes the network's step as it is.
    `gauss-newton` follows that step with a Levenberg-Marquardt step whose damping is learned."""
    network: Literal["gru", "resnet"] = "gru"
    per_step_weights: bool = False

    initial_widths: list[int] = field(default_factory=lambda: [256, 256])
    """The regressor of the first estimate and the first hidden states."""
    initial_blocks: int = 0
    """Residual blocks that deepen it."""
    widths: list[int] = field(default_factory=lambda: [256])
    """The network that proposes a step."""
    control_widths: list[int] = field(default_factory=lambda: [96])
    """The network that gives lambda and gamma, or the damping."""
    dropout: float = 0.0
    """On the cells' outputs, and inside the initial regressor's residual blocks."""

    gamma: float = 0.02
    """The rate of the gradient step: its constant value, or where a learned one starts."""
    learn_gamma: bool = True
    vector_gamma: bool = True
    vector_lambda: bool = True
    shared_control: bool = True
    """One network for lambda and gamma, or one each."""
    damping: float = 0.01
    """Where the learned damping of `gauss-newton` starts."""
