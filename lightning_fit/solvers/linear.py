"""The linear algebra inside a Gauss-Newton step."""

import math
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_fit.geometry.batch_last import cross
from lightning_fit.geometry.precision import full_precision

_MIN_DUAL_DAMPING = 1e-12  # the dual form divides by the damping


def damped_step(
    jacobian: Float[Tensor, "*batch residuals parameters"],
    residuals: Float[Tensor, "*batch residuals"],
    damping: Float[Tensor, "*#batch #parameters"],
) -> Float[Tensor, "*batch parameters"]:
    """The step d that minimises ``|J d + r|^2 + sum(damping * d^2)``.

    With fewer residuals than parameters, the smaller dual system ``J W J' + I`` is factorised, where
    ``W = 1 / damping``. The step is differentiable in all three arguments, at the price of one more
    back-substitution. A sample whose system is not finite or not positive definite gets a zero step and
    zero gradients, so one bad sample cannot spoil a batch. The solve never runs in half precision.

    Args:
        jacobian: J, the derivatives of the residuals.
        residuals: r, at the current estimate.
        damping: Positive, and one for all parameters or one for each.
    """
    dtype = torch.promote_types(jacobian.dtype, torch.float32)
    damping = damping.expand(*jacobian.shape[:-2], jacobian.shape[-1])
    step: Tensor = _DampedStep.apply(jacobian.to(dtype), residuals.to(dtype), damping.to(dtype))
    return step


def three_row_step(
    jacobian: Float[Tensor, "3 parameters *batch"],
    residuals: Float[Tensor, "3 *batch"],
    damping: Float[Tensor, "parameters *batch"],
) -> Float[Tensor, "parameters *batch"]:
    """`damped_step` for three residuals, with the batch axes last. Cramer's rule costs less than a factorisation."""
    step: Tensor = _ThreeRowStep.apply(jacobian, residuals, damping.contiguous())
    return step


def shared_step(
    hessian: Float[Tensor, "batch parameters parameters"],
    gradient: Float[Tensor, "batch parameters"],
    shared: int,
) -> Float[Tensor, "batch parameters"]:
    """The Newton step of a sum of energies that have their last `shared` parameters in common.

    Each sample's own parameters are eliminated first (the Schur complement), so the cost is linear in the batch.
    """
    own = hessian.shape[-1] - shared
    coupling = hessian[:, :own, own:]
    factor, _ = torch.linalg.cholesky_ex(hessian[:, :own, :own])
    eliminated = torch.cholesky_solve(torch.cat([coupling, gradient[:, :own, None]], dim=-1), factor)
    reduced = torch.cat([hessian[:, own:, own:], gradient[:, own:, None]], dim=-1) - coupling.mT @ eliminated
    reduced = reduced.sum(0)
    common = -torch.linalg.solve_ex(reduced[:, :-1], reduced[:, -1]).result
    private = -eliminated[..., -1] - eliminated[..., :-1] @ common
    return torch.cat([private, common.expand(len(private), -1)], dim=-1)


def matvec(
    matrix: Float[Tensor, "*batch rows columns"], vector: Float[Tensor, "*batch columns"]
) -> Float[Tensor, "*batch rows"]:
    """A batched matrix-vector product."""
    return (vector.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def _solve(factor: Float[Tensor, "*batch n n"], vector: Float[Tensor, "*batch n"]) -> Float[Tensor, "*batch n"]:
    half = torch.linalg.solve_triangular(factor, vector.unsqueeze(-1), upper=False)
    solution: Tensor = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return solution.squeeze(-1)


class _DampedStep(torch.autograd.Function):
    """Implicit differentiation of ``(J'J + D) d = -J'r``.

    With ``e = J d + r`` and the adjoint ``u = (J'J + D)^-1 dL/dd``, the gradients are ``-e u' - (J u) d'``
    for J, ``-J u`` for r and ``-u * d`` for D.
    """

    @staticmethod
    def forward(ctx: Any, jacobian: Tensor, residuals: Tensor, damping: Tensor) -> Tensor:
        ctx.dual = jacobian.shape[-2] < jacobian.shape[-1]
        with full_precision(jacobian):
            if ctx.dual:
                damping = damping.clamp_min(_MIN_DUAL_DAMPING)
                system = (jacobian / damping.unsqueeze(-2)) @ jacobian.mT
                system.diagonal(dim1=-2, dim2=-1).add_(1)
                factor, failure = torch.linalg.cholesky_ex(system)
                remainder = _solve(factor, residuals)
                step = -matvec(jacobian.mT, remainder) / damping
            else:
                system = jacobian.mT @ jacobian
                system.diagonal(dim1=-2, dim2=-1).add_(damping)
                factor, failure = torch.linalg.cholesky_ex(system)
                step = -_solve(factor, matvec(jacobian.mT, residuals))
                remainder = residuals + matvec(jacobian, step)
        failed = ~((failure == 0) & ((step.sum(-1) + remainder.sum(-1)).abs() < math.inf)).unsqueeze(-1)
        step = step.masked_fill(failed, 0)
        ctx.save_for_backward(jacobian, damping, factor, step, remainder, failed)
        return step

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor, Tensor]:
        jacobian, damping, factor, step, remainder, failed = ctx.saved_tensors
        with full_precision(jacobian):
            if ctx.dual:
                image = _solve(factor, matvec(jacobian, gradient / damping))
                adjoint = (gradient - matvec(jacobian.mT, image)) / damping
            else:
                adjoint = _solve(factor, gradient)
                image = matvec(jacobian, adjoint)
            adjoint, image = (-adjoint).masked_fill_(failed, 0), (-image).masked_fill_(failed, 0)
            by_jacobian = None
            if ctx.needs_input_grad[0]:
                by_jacobian = torch.stack([remainder.masked_fill(failed, 0), image], dim=-1)
                by_jacobian = by_jacobian @ torch.stack([adjoint, step], dim=-2)
        return by_jacobian, image, adjoint * step


class _ThreeRowStep(torch.autograd.Function):
    """The dual form of `_DampedStep`, with the same gradients."""

    @staticmethod
    def forward(ctx: Any, jacobian: Tensor, residuals: Tensor, damping: Tensor) -> Tensor:
        weighted = jacobian / damping
        system = (weighted[:, None] * jacobian).sum(dim=2)
        system.diagonal(dim1=0, dim2=1).add_(1)
        adjugate = cross(system.roll(-1, dims=1), system.roll(1, dims=1))
        negated = adjugate / -(system[:, 0] * adjugate[:, 0]).sum(dim=0)  # the system's inverse, times -1
        remainder = (negated * residuals).sum(dim=1, keepdim=True)
        step = (remainder * weighted).sum(dim=0)
        ctx.save_for_backward(weighted, damping, negated, remainder, step)
        return step

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weighted, damping, negated, remainder, step = ctx.saved_tensors
        image = (negated * (weighted * gradient).sum(dim=1)).sum(dim=1, keepdim=True)
        adjoint = (image * weighted).sum(dim=0).addcdiv_(gradient, damping)
        return (image * step).addcmul_(remainder, adjoint), image.squeeze(1), -adjoint * step
