"""The refit as a linear system: ``x = mean + V A^H (A V A^H + noise)^-1 (y - A mean)``, in double precision."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._checks import readable
from ..._linalg import apply, apply_adjoint, cholesky, identity
from ..._tensors import energy, eps, inner, nonzero, safe_sqrt, widened
from ...operators import Operator
from .model import Model, Weights

_PAD = 32  # active sets are solved in classes of this many sizes
_ENTRIES = 2**24  # the most numbers in a cached matrix, or in one batch of systems


def solve_dense(model: Model, weights: Weights, cache: dict[str, Any] | None = None) -> Tensor:
    """Refit by Cholesky. With a ``cache``, problems that share A factorise only the part in which they differ."""
    matrix, y = model.A._dense().matrix, model.problem.y
    matrix = model.A._cached("double", lambda: widened(matrix))
    mean, variance = map(widened, model.moments(weights))
    r, noise = widened(y) - apply(matrix, mean), widened(model.noise)
    floor = widened(functools.reduce(torch.minimum, [component.variance for component in model.components]))
    shared = matrix.ndim == 2 and floor.ndim <= 1 and noise.numel() == 1 and matrix.shape[-1] ** 2 <= _ENTRIES
    # Sizing the active sets reads values, which only on the CPU costs no wait.
    if cache is None or not shared or y.device.type != "cpu" or not readable(y) or y.numel() == 0:
        return (mean + _whole(matrix, r, variance, noise)).to(y.dtype)
    if "shared" not in cache:
        cache["shared"] = _shared(matrix, floor, noise.reshape(()))
    change = _active(matrix, r.flatten(0, -2), variance.flatten(0, -2), floor, noise.reshape(1), *cache["shared"])
    return (mean + change.reshape(mean.shape)).to(y.dtype)


def _loaded(gram: Tensor, noise: Tensor) -> Tensor:
    """Add the noise to the diagonal, and no less than rounding would take from it."""
    rounding = 8 * eps(gram) * gram.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    return gram + torch.maximum(noise, rounding).unsqueeze(-1) * identity(gram.shape[-1], gram)


def _whole(matrix: Tensor, r: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """One factorisation per problem, on the small side of A."""
    if matrix.shape[-2] <= matrix.shape[-1]:
        factor = cholesky(_loaded((matrix * variance.unsqueeze(-2)) @ matrix.mH, noise))
        return variance * apply_adjoint(matrix, torch.cholesky_solve(r.unsqueeze(-1), factor).squeeze(-1))
    std = safe_sqrt(variance)
    factor = cholesky(_loaded(std.unsqueeze(-1) * (matrix.mH @ matrix) * std.unsqueeze(-2), noise))
    return std * torch.cholesky_solve((std * apply_adjoint(matrix, r)).unsqueeze(-1), factor).squeeze(-1)


def _shared(matrix: Tensor, floor: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """``C^-1 A`` and ``A^H C^-1 A``, with C the covariance of y if every state were the narrowest."""
    if not floor.any():
        whitened = matrix / noise
    elif matrix.shape[0] <= matrix.shape[1]:
        whitened = torch.cholesky_solve(matrix, cholesky(_loaded((matrix * floor) @ matrix.mH, noise)))
    else:
        system = floor.unsqueeze(-1) * (matrix.mH @ matrix) + noise * identity(matrix.shape[1], matrix)
        whitened = torch.linalg.solve_ex(system, matrix, left=False)[0]
    return whitened, (matrix.mH @ whitened).contiguous()


def _active(
    matrix: Tensor, r: Tensor, variance: Tensor, floor: Tensor, noise: Tensor, whitened: Tensor, gram: Tensor
) -> Tensor:
    """Solve on the coefficients whose variance is above ``floor``, by Woodbury's identity."""
    (m, n), extra = matrix.shape, variance - floor
    target, large = apply_adjoint(whitened, r), extra > 0
    order = (~large).to(torch.uint8).argsort(stable=True)
    # Each problem's padding depends on its own set alone, and one large set does not slow the others.
    sizes = ((large.sum(-1) + _PAD - 1) // _PAD * _PAD).clamp(1, n).tolist()
    u, crowded = torch.zeros_like(target), []
    for size in set(sizes):
        members = torch.tensor([b for b, own in enumerate(sizes) if own == size])
        if size > max(m, _PAD):
            crowded.append(members)
            continue
        for rows in members.split(max(_ENTRIES // 16 // size**2, 1)):
            index = order[rows, :size]
            std = extra[rows.unsqueeze(-1), index].sqrt()
            system = gram.take(index.unsqueeze(-1) * n + index.unsqueeze(-2)).mul_(std[..., None]).mul_(std[:, None])
            diagonal = system.diagonal(dim1=-2, dim2=-1)
            diagonal += (8 * eps(std) * diagonal.real.sum(-1, keepdim=True)).clamp(min=1)
            right = (std * target[rows.unsqueeze(-1), index]).unsqueeze(-1)
            u[rows.unsqueeze(-1), index] = std * torch.cholesky_solve(right, cholesky(system)).squeeze(-1)
    x = u + floor * (target - apply(gram, u))
    for rows in torch.cat(crowded).split(max(_ENTRIES // (m * n), 1)) if crowded else ():
        x[rows] = _whole(matrix, r[rows], variance[rows], noise)
    return x


def solve_operator(model: Model, weights: Weights, dual: Tensor, n_steps: int) -> tuple[Tensor, Tensor, Tensor]:
    """Refit by conjugate gradients from ``dual``. Return x, the new dual, and the relative residual left."""
    A, mean, variance, multiply = _system(model, weights)
    r = widened(model.problem.y) - A.forward(mean)
    scale = nonzero(safe_sqrt(energy(r)))
    target = None if model.problem.plain else max(model.problem.tol / 2, 8 * eps(r)) * scale
    change, left = descend_quadratic(multiply, r - multiply(dual), n_steps, target=target)
    x = mean + variance * A.adjoint(dual + change)
    return x.to(model.problem.y.dtype), dual + change, (left / scale).to(model.problem.y_norm.dtype)


def attach_operator(model: Model, weights: Weights, dual: Tensor) -> Tensor:
    """Return the x of a solved ``dual``, with the gradient of the exact solution."""
    A, mean, variance, multiply = _system(model, weights)
    dual = dual + _Inverse.apply(widened(model.problem.y) - A.forward(mean) - multiply(dual), multiply)
    return (mean + variance * A.adjoint(dual)).to(model.problem.y.dtype)


def _system(model: Model, weights: Weights) -> tuple[Operator, Tensor, Tensor, Callable[[Tensor], Tensor]]:
    y = widened(model.problem.y)
    A, (mean, variance) = model.A._for_call(y.dtype, y.device), map(widened, model.moments(weights))
    return A, mean.to(y.dtype), variance, lambda u: A.forward(variance * A.adjoint(u)) + model.noise * u


class _Inverse(torch.autograd.Function):
    """Zero, with the gradient of the system's inverse applied to its (vanishing) residual."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, multiply: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.multiply = multiply
        return torch.zeros_like(residual)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        return descend_quadratic(ctx.multiply, grad, 10_000, target=eps(grad) ** 0.75 * energy(grad).sqrt())[0], None


def descend_quadratic(
    multiply: Callable[[Tensor], Tensor],
    r: Tensor,
    n_steps: int,
    *,
    weight: Tensor | float = 1.0,
    target: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Conjugate gradients with the diagonal preconditioner ``weight``, until the residual's norm is ``target``."""
    x, direction = torch.zeros_like(r), weight * r
    size = inner(r, direction)
    enough = eps(r) ** 2 * size.detach() if target is None else target.square()
    for k in range(n_steps):
        active = size > enough
        if target is not None and k % 8 == 0 and readable(active) and not active.any():
            break
        product = multiply(direction)
        length = active * size / torch.where(active, nonzero(inner(direction, product)), 1)
        x, r = x + length * direction, r - length * product
        previous, size = size, inner(r, weight * r)
        direction = weight * r + active * size / torch.where(active, previous, 1) * direction
    return x, safe_sqrt(size)
