"""The refit for an operator, by conjugate gradients: on x, or on the dual u of ``x = mean + V A^H u``."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...base.checks import readable
from ...base.derivatives import first_order
from ...base.linalg import conjugate_gradients
from ...base.tensors import eps, nonzero, norm, widened
from ...operators import Operator
from ...operators.views import view_of
from .model import Model, Weights


def prefers_dual(model: Model) -> bool:
    """Whether even the narrowest state is far above the noise, which leaves the system in x nearly singular."""
    cache = model.problem.cache
    if model.problem.plain:
        return False
    if "dual" in cache:  # the host is asked once in a call
        return cache["dual"]
    floor = functools.reduce(torch.minimum, [component.variance for component in model.components])
    clear = (floor * model.column_powers()).amin(-1, keepdim=True) > 100 * model.noise
    return cache.setdefault("dual", readable(clear) and bool(clear.any()))


def solve_primal(model: Model, weights: Weights, x: Tensor, n_steps: int, settle: bool) -> tuple[Tensor, Tensor]:
    """Descend from x; with ``settle``, in double precision until done. Return x and the relative residual left."""
    problem, (mean, variance) = model.problem, model.moments(weights)
    y, z = (widened(problem.y), widened(x)) if settle else (problem.y, x)
    A, ridge = view_of(model.A, y.dtype, y.device), model.noise / nonzero(variance)
    change, left = conjugate_gradients(
        lambda d: A.adjoint(A.forward(d)) + ridge * d,
        A.adjoint(y - A.forward(z)) - ridge * (z - mean),
        n_steps,
        weight=(variance > 0) / (model.column_powers() + ridge),
        # The error in x is larger than the residual, by the system's condition number.
        target=max(problem.tol / 30, eps(y)) * problem.y_norm if settle else None,
        stop_early=settle,
    )
    return (z + change).to(x.dtype), (left / problem.y_norm).to(problem.y_norm.dtype)


def solve_dual(model: Model, weights: Weights, dual: Tensor, n_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Go on from ``dual``. Return x, the new dual, and the relative residual left."""
    A, mean, variance, multiply = _system(model, weights)
    r = widened(model.problem.y) - A.forward(mean)
    scale = nonzero(norm(r))
    target = max(model.problem.tol / 2, 8 * eps(r)) * scale
    change, left = conjugate_gradients(multiply, r - multiply(dual), n_steps, target=target)
    x = mean + variance * A.adjoint(dual + change)
    return x.to(model.problem.y.dtype), dual + change, (left / scale).to(model.problem.y_norm.dtype)


def attach_dual(model: Model, weights: Weights, dual: Tensor) -> Tensor:
    """Return the refit, solved from ``dual``, with its gradient."""
    with torch.no_grad():
        dual = solve_dual(model, weights, dual, 10_000)[1]
    A, mean, variance, multiply = _system(model, weights)
    dual = dual + _Inverse.apply(widened(model.problem.y) - A.forward(mean) - multiply(dual), multiply)
    return (mean + variance * A.adjoint(dual)).to(model.problem.y.dtype)


def _system(model: Model, weights: Weights) -> tuple[Operator, Tensor, Tensor, Callable[[Tensor], Tensor]]:
    y = widened(model.problem.y)
    A, (mean, variance) = view_of(model.A, y.dtype, y.device), map(widened, model.moments(weights))
    return A, mean.to(y.dtype), variance, lambda u: A.forward(variance * A.adjoint(u)) + model.noise * u


class _Inverse(torch.autograd.Function):
    """Zero, with the gradient of the system's inverse applied to its (vanishing) residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, multiply: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.multiply, ctx.anchors = multiply, [residual]
        return torch.zeros_like(residual)

    @staticmethod
    @first_order
    def backward(ctx: Any, grad: Tensor) -> Any:
        return conjugate_gradients(ctx.multiply, grad, 10_000, target=eps(grad) ** 0.75 * norm(grad))[0], None
