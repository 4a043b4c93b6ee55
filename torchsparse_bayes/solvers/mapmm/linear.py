"""The refit as a linear system: ``x = mean + V A^H (A V A^H + noise)^-1 (y - A mean)``, in double precision."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ...base.checks import on_host, readable
from ...base.linalg import apply, apply_adjoint, cholesky, cholesky_solve, identity
from ...base.tensors import eps, nonzero, safe_sqrt, widened
from ...operators.base import dense, has_graded_columns
from ...operators.views import cached
from .model import Model, Weights

_PAD = 32  # active sets are solved in classes of this many sizes
_ENTRIES = 2**24  # the most numbers in a cached matrix, or in one batch of systems


def solve_dense(model: Model, weights: Weights) -> Tensor:
    """Refit by Cholesky. Where they can, problems that share A factorise only the part in which they differ."""
    matrix, y, cache = dense(model.A).matrix, model.problem.y, model.problem.cache
    matrix = cached(model.A, "double", lambda: widened(matrix))
    mean, variance = map(widened, model.moments(weights))
    r, noise = widened(y) - apply(matrix, mean), widened(model.noise)
    fits = matrix.shape[-1] <= matrix.shape[-2] or matrix.shape[-1] ** 2 <= _ENTRIES
    if fits and not model.problem.plain and readable(y) and has_graded_columns(model.A):
        return (mean + _by_columns(matrix, r, variance, noise, _loaded_each)).to(y.dtype)
    floor = widened(functools.reduce(torch.minimum, [component.variance for component in model.components]))
    shared = matrix.ndim == 2 and floor.ndim <= 1 and noise.numel() == 1 and matrix.shape[-1] ** 2 <= _ENTRIES
    # Sizing the active sets reads values at each step. So, like a kernel, it is for the CPU and not backend="torch".
    on_cpu = model.problem.backend != "torch" and on_host(y)
    if model.problem.plain or torch.is_grad_enabled() or not shared or not on_cpu or y.numel() == 0:
        return (mean + _whole(matrix, r, variance, noise)).to(y.dtype)
    if "shared" not in cache:
        cache["shared"] = _shared(matrix, floor, noise.reshape(()))
    change = _active(matrix, r.flatten(0, -2), variance.flatten(0, -2), floor, noise.reshape(1), *cache["shared"])
    return (mean + change.reshape(mean.shape)).to(y.dtype)


def _loaded(gram: Tensor, noise: Tensor) -> Tensor:
    """Add the noise to the diagonal, and no less than rounding would take from it."""
    rounding = 8 * eps(gram) * gram.detach().diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
    return gram + torch.maximum(noise, rounding).unsqueeze(-1) * identity(gram.shape[-1], gram)


def _loaded_each(gram: Tensor, noise: Tensor) -> Tensor:
    """The same with each entry's own rounding, as that of a long column would swamp the short ones."""
    rounding = 8 * eps(gram) * gram.shape[-1] * gram.detach().diagonal(dim1=-2, dim2=-1).real
    return gram + torch.diag_embed(nonzero(torch.maximum(noise, rounding)))


def _whole(matrix: Tensor, r: Tensor, variance: Tensor, noise: Tensor) -> Tensor:
    """One factorisation per problem, on the small side of A."""
    if matrix.shape[-2] <= matrix.shape[-1]:
        factor = cholesky(_loaded((matrix * variance.unsqueeze(-2)) @ matrix.mH, noise))
        return variance * apply_adjoint(matrix, cholesky_solve(r.unsqueeze(-1), factor).squeeze(-1))
    return _by_columns(matrix, r, variance, noise, _loaded)


def _by_columns(
    matrix: Tensor, r: Tensor, variance: Tensor, noise: Tensor, loaded: Callable[[Tensor, Tensor], Tensor]
) -> Tensor:
    std = safe_sqrt(variance)
    factor = cholesky(loaded(std.unsqueeze(-1) * (matrix.mH @ matrix) * std.unsqueeze(-2), noise))
    return std * cholesky_solve((std * apply_adjoint(matrix, r)).unsqueeze(-1), factor).squeeze(-1)


def _shared(matrix: Tensor, floor: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """``C^-1 A`` and ``A^H C^-1 A``, with C the covariance of y if every state were the narrowest."""
    if not floor.any():
        whitened = matrix / noise
    elif matrix.shape[0] <= matrix.shape[1]:
        whitened = cholesky_solve(matrix, cholesky(_loaded((matrix * floor) @ matrix.mH, noise)))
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
    sizes = ((large.sum(-1) + _PAD - 1) // _PAD * _PAD).clamp(1, n)
    u, crowded = torch.zeros_like(target), []
    for size in sizes.unique().tolist():
        members = (sizes == size).nonzero().squeeze(-1)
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
            u[rows.unsqueeze(-1), index] = std * cholesky_solve(right, cholesky(system)).squeeze(-1)
    x = u + floor * (target - apply(gram, u))
    for rows in torch.cat(crowded).split(max(_ENTRIES // (m * n), 1)) if crowded else ():
        x[rows] = _whole(matrix, r[rows], variance[rows], noise)
    return x
