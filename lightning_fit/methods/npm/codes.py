"""Tables of learned codes, and an Adam that leaves alone the rows that a batch did not use.

Plain Adam keeps moving a row on its momentum long after the row's last gradient. Here each row has a clock of its own,
which runs only when the row has a gradient. Gradients stay dense, so under DDP every rank sees the rows of all ranks
and takes the same step.
"""

from collections.abc import Callable
from typing import Any

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.optim import AdamW

_VARIANCE_FLOOR = 1e-3  # of the mean variance, so that fewer rows than dimensions still span the space


class CodeTable(nn.Module):
    """One code for each training identity or pose. It takes its length from the data, or from a checkpoint."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(1, size))
        self.register_buffer("mean", torch.zeros(size))
        self.register_buffer("deviation", torch.ones(()))

    def resize(self, rows: int, deviation: float = 0.0) -> None:
        """Start again with ``rows`` random codes."""
        self.weight = nn.Parameter(deviation * torch.randn(rows, self.weight.shape[1]).to(self.weight))

    def forward(self, rows: Int[Tensor, "*batch"]) -> Float[Tensor, "*batch size"]:
        return nn.functional.embedding(rows, self.weight)

    def summarise(self) -> None:
        """Note the codes' mean and spread, once they are learned."""
        self.mean.copy_(self.weight.detach().mean(0))
        self.deviation.copy_((self.weight.detach() - self.mean).square().mean().sqrt().clamp_min(1e-4))

    def axes(self) -> Float[Tensor, "size size"]:
        """Rows of one standard deviation each: ``mean + noise @ axes()`` is distributed like the table."""
        centred = self.weight.detach() - self.mean
        covariance = centred.T @ centred / len(centred)
        floor = _VARIANCE_FLOOR * covariance.diagonal().mean() + 1e-10
        return torch.linalg.cholesky(covariance + floor * torch.eye(len(covariance), device=centred.device)).T

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        stored = state_dict.get(f"{prefix}weight")
        if stored is not None and len(stored) != len(self.weight):
            self.weight = nn.Parameter(self.weight.new_zeros(len(stored), self.weight.shape[1]))
        super()._load_from_state_dict(state_dict, prefix, *args)


class RowAdam(AdamW):
    """AdamW, except in parameter groups marked ``rows=True``, where only rows with a gradient take a step."""

    def __init__(self, groups: list[dict[str, Any]], betas: tuple[float, float] = (0.9, 0.999)) -> None:
        super().__init__(groups, betas=betas, eps=1e-12, weight_decay=0.0, fused=True)
        self._step_supports_amp_scaling = False  # the rows need gradients that are already unscaled

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = None if closure is None else closure()
        for group in self.param_groups:
            for table in group["params"] if group.get("rows") else ():
                if table.grad is not None:
                    self._step_rows(table, table.grad, group)
                    table.grad = None
        super().step()
        return loss

    @torch.no_grad()
    def _step_rows(self, table: Tensor, gradient: Tensor, group: dict[str, Any]) -> None:
        state = self.state[table]
        if not state:
            state.update(step=table.new_zeros(len(table), 1))
            state.update(exp_avg=torch.zeros_like(table), exp_avg_sq=torch.zeros_like(table))
        rows = gradient.abs().amax(1).nonzero()[:, 0]
        gradient, (first, second) = gradient[rows], group["betas"]
        state["step"][rows] = visits = state["step"][rows] + 1
        state["exp_avg"][rows] = mean = state["exp_avg"][rows].lerp(gradient, 1 - first)
        state["exp_avg_sq"][rows] = square = state["exp_avg_sq"][rows].lerp(gradient.square(), 1 - second)
        spread = (square / (1 - second**visits)).sqrt() + group["eps"]
        table[rows] -= group["lr"] * mean / (1 - first**visits) / spread
