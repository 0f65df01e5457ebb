"""Muon (Jordan et al. 2024): momentum whose matrices are orthogonalised, so that rare directions learn as fast as any.

Torch's own takes neither convolutions nor the parameters that need Adam, and Lightning steps only one optimiser.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.optim import Optimizer

from lightning_fit.geometry.precision import has_bfloat16
from lightning_fit.methods.optim import OptimConfig

_QUINTIC = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 3


class Muon(Optimizer):
    """Muon with decoupled weight decay for `matrices`, and Adam for `others`.

    Matrices are listed by pace. A step is that times the learning rate, as a share of the matrix's first size, because
    the sizes of pretrained weights vary tenfold.
    """

    def __init__(
        self, matrices: Mapping[float, Iterable[Tensor]], others: Iterable[Tensor], config: OptimConfig
    ) -> None:
        groups = [{"params": list(members), "pace": pace} for pace, members in (*matrices.items(), (None, others))]
        super().__init__(groups, {"lr": config.lr, "betas": tuple(config.betas), "weight_decay": config.weight_decay})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        update = self._adam if group["pace"] is None else self._orthogonal
                        update(parameter, parameter.grad, group)
        return loss

    def _orthogonal(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, (decay, _) = self.state[parameter], group["betas"]
        if not state:
            state.update(mean=torch.zeros_like(parameter), size=float(parameter.norm()))
        nesterov = gradient.lerp(state["mean"].lerp_(gradient, 1 - decay), decay)
        rows = nesterov.movedim(1, -1)  # the order in which channels-last kernels are stored
        direction = orthogonalise(rows.flatten(1))
        rate = group["lr"] * group["pace"] * state["size"] / math.sqrt(min(direction.shape))
        parameter.mul_(1 - group["lr"] * group["weight_decay"])
        parameter.movedim(1, -1).sub_(direction.reshape(rows.shape), alpha=rate)

    def _adam(self, parameter: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state, (first, second) = self.state[parameter], group["betas"]
        if not state:
            state.update(step=0, mean=torch.zeros_like(parameter), square=torch.zeros_like(parameter))
        state["step"] += 1
        mean, square = state["mean"].lerp_(gradient, 1 - first), state["square"].lerp_(gradient.square(), 1 - second)
        deviation = (square / (1 - second ** state["step"])).sqrt_().add_(1e-8)
        parameter.addcdiv_(mean, deviation, value=-group["lr"] / (1 - first ** state["step"]))


def orthogonalise(matrix: Float[Tensor, "rows columns"]) -> Float[Tensor, "rows columns"]:
    """The same singular vectors, with all but the least singular values near one, by Newton-Schulz steps."""
    if matrix.shape[0] > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    a, b, c = _QUINTIC
    x = (matrix.bfloat16() if has_bfloat16(matrix.device) else matrix).contiguous()
    for iteration in range(_ITERATIONS):
        gram = x @ x.T
        if iteration == 0:  # a tighter bound on the largest singular value than the matrix's own norm
            bound = gram.float().norm() + 1e-30
            x, gram = x * bound.rsqrt(), gram / bound
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return x.to(matrix.dtype)
