"""Algorithm 1: regress a first estimate, then improve it a few times with a learned update.

fitter = LearnedFitter(task, FitterConfig())
iterates = fitter(observation)          # Parameters, stacked: the first estimate, then one for each iteration
losses = task.losses(iterates, truth)
"""

from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from lightning_fit.common.errors import InputError
from lightning_fit.geometry.precision import full_precision
from lightning_fit.methods.fitter.config import FitterConfig
from lightning_fit.methods.fitter.networks import Rows, StepNetwork, asinh, mlp, output_layer
from lightning_fit.methods.fitter.rules import RULES, Controls, Rule
from lightning_fit.methods.fitter.task import Flat, Parameters, Residuals, Task


class LearnedFitter(nn.Module):
    """A learned optimiser for any `Task`.

    Args:
        task: What the parameters, residuals and losses are.
        config: The sizes of the networks, and the update rule.
    """

    start: Float[Tensor, " size"]

    def __init__(self, task: Task[Any], config: FitterConfig) -> None:
        super().__init__()
        _check(config)
        self.task, self.config = task, config
        self.register_buffer("start", task.start().flat(), persistent=False)
        features, size = task.num_features, len(self.start)

        self.initial_features = mlp(features, config.initial_widths, config.initial_blocks, config.dropout)
        self.initial_estimate = output_layer(config.initial_widths[-1], size)
        count = config.iterations if config.per_step_weights else min(config.iterations, 1)
        steps = [Step(RULES[config.rule](config, task), features, size) for _ in range(count)]
        self.steps = nn.ModuleList(steps)
        self.state_size = sum(steps[0].state_sizes) if steps else 0
        recurrent = config.network == "gru" and steps
        self.initial_state = nn.Linear(config.initial_widths[-1], self.state_size) if recurrent else None

    def forward(self, observation: Any, start: Flat | None = None) -> Parameters:
        """`start` gives each sample its own starting point, in place of the task's one."""
        start = self.start if start is None else start
        with full_precision(self.start):
            features = self.task.encode(observation)
        summary = self.initial_features(features)
        iterates = [Parameters.from_flat(start + self.initial_estimate(summary).float(), self.task.joints)]

        if self.initial_state is None:
            state = summary.new_zeros(len(summary), self.state_size)
        else:
            state = self.initial_state(summary).tanh()
        for iteration in range(self.config.iterations):
            estimate, state = self.steps[iteration % len(self.steps)](iterates[-1], observation, features, state)
            iterates.append(estimate)
        return Parameters.stack(iterates)


class Step(nn.Module):
    """One iteration: the paper's f proposes, its f_{lambda, gamma} controls, and the rule combines them."""

    def __init__(self, rule: Rule, features: int, size: int) -> None:
        super().__init__()
        self.rule, config, residuals = rule, rule.config, rule.task.num_residuals
        recurrent, controls = config.network == "gru", rule.control_sizes()
        outputs = [sum(controls)] if config.shared_control and controls else controls
        self.propose = StepNetwork(2 * size + features, config.widths, size, recurrent, config.dropout)
        self.controllers = nn.ModuleList(
            StepNetwork(2 * residuals, config.control_widths, width, recurrent, config.dropout) for width in outputs
        )
        self.state_sizes = [sum(config.widths)] + [sum(config.control_widths)] * len(outputs)

    def forward(self, current: Parameters, observation: Any, features: Rows, state: Rows) -> tuple[Parameters, Rows]:
        task, states = self.rule.task, list(state.split(self.state_sizes, dim=-1))
        differentiable = torch.is_grad_enabled() and self.rule.steps_along_gradient
        with full_precision(features), torch.set_grad_enabled(differentiable):
            residuals, gradient = task.gradient(current, observation)

        def compressed(values: Rows) -> Rows:
            return asinh(values.detach() / task.resolution)

        inputs = torch.cat([compressed(gradient), current.flat(), features], dim=-1)
        proposal, states[0] = self.propose(inputs, states[0])

        def control(proposed: Residuals) -> Controls:
            both, outputs = compressed(torch.cat([residuals, proposed], dim=-1)), []
            for place, controller in enumerate(self.controllers, start=1):
                output, states[place] = controller(both, states[place])
                outputs.append(output)
            return torch.cat(outputs, dim=-1).split(self.rule.control_sizes(), dim=-1)

        estimate = self.rule(current, observation, proposal, gradient, control)
        return estimate, torch.cat(states, dim=-1)


def _check(config: FitterConfig) -> None:
    for key in ("initial_widths", "widths", "control_widths"):
        if min(getattr(config, key), default=0) < 2:
            raise InputError(f"method.fitter.{key} is {getattr(config, key)}; give one or more widths, such as [256].")
    if config.iterations < 0 or config.damping <= 0 or not 0 <= config.dropout < 1:
        raise InputError("method.fitter needs iterations of 0 or more, a positive damping, and dropout in [0, 1).")
