"""Update rules: how the network's proposal and the data term combine into one step.

A rule names the sizes of the controls it wants. They are predicted from the residuals before and after the
proposal (Eq. 2), and arrive unsquashed: zeros stand for the rule's default.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.task import Flat, Parameters, Residuals, Task

Controls = Sequence[Float[Tensor, "batch width"]]
Controller = Callable[[Residuals], Controls]
"""From the residuals at the proposal to the controls."""


class Rule:
    """Learned gradient descent (Song et al. 2020): the proposal is the step."""

    steps_along_gradient: ClassVar[bool] = False
    """If so, training differentiates through the gradient. Otherwise it is only something the network sees."""

    def __init__(self, config: FitterConfig, task: Task[Any]) -> None:
        self.config, self.task = config, task

    def control_sizes(self) -> list[int]:
        return []

    def __call__(
        self, current: Parameters, observation: Any, proposal: Flat, gradient: Flat, control: Controller
    ) -> Parameters:
        return current.moved(proposal)


class Weighted(Rule):
    """Eq. 1: lambda times the proposal, less gamma times the gradient."""

    steps_along_gradient = True

    def control_sizes(self) -> list[int]:
        config, size = self.config, 6 * self.task.joints + self.task.extras
        sizes = [size if config.vector_lambda else 1, size if config.vector_gamma else 1]
        return sizes if config.learn_gamma else sizes[:1]

    def __call__(
        self, current: Parameters, observation: Any, proposal: Flat, gradient: Flat, control: Controller
    ) -> Parameters:
        with full_precision(proposal):
            residuals = self.task.residuals(current.moved(proposal), observation)
        mix, *learned = control(residuals)
        gamma = self.config.gamma * _factor(learned[0]) if learned else self.config.gamma
        return current.moved(self.combine(proposal, gradient, mix, gamma))

    def combine(self, proposal: Flat, gradient: Flat, mix: Tensor, gamma: Tensor | float) -> Flat:
        return (1 + mix) * proposal - gamma * gradient


class Convex(Weighted):
    """Eq. 10, first line: lambda chooses between the proposal and the gradient step."""

    def combine(self, proposal: Flat, gradient: Flat, mix: Tensor, gamma: Tensor | float) -> Flat:
        return torch.lerp(-gamma * gradient, proposal, mix.sigmoid())


class ConvexDirection(Weighted):
    """Eq. 10, second line: lambda chooses between the two directions, and gamma sets the length."""

    def combine(self, proposal: Flat, gradient: Flat, mix: Tensor, gamma: Tensor | float) -> Flat:
        downhill, proposed = normalize(-gradient, dim=-1, eps=1e-6), normalize(proposal, dim=-1, eps=1e-6)
        return gamma * torch.lerp(downhill, proposed, mix.sigmoid())


class GaussNewton(Rule):
    """The proposal, then a Levenberg-Marquardt step with a learned damping for each degree of freedom.

    The network supplies what the observation leaves open, and the linear solve meets what it pins down.
    """

    def control_sizes(self) -> list[int]:
        return [3 * self.task.joints + self.task.extras]

    def __call__(
        self, current: Parameters, observation: Any, proposal: Flat, gradient: Flat, control: Controller
    ) -> Parameters:
        proposed = current.moved(proposal)
        with full_precision(proposal):
            residuals, jacobian = self.task.linearise(proposed, observation)
        (stiffness,) = control(residuals)
        with full_precision(proposal):
            step = self.task.solve(jacobian, residuals, self.config.damping * _factor(stiffness))
        return proposed.turned(step)


def _factor(control: Tensor) -> Tensor:
    """A positive multiplier: 1 at zero, and within e^5 of it either way."""
    return (5 * (control / 5).tanh()).exp()


RULES: dict[str, type[Rule]] = {
    "lgd": Rule,
    "weighted": Weighted,
    "convex": Convex,
    "convex-direction": ConvexDirection,
    "gauss-newton": GaussNewton,
}
