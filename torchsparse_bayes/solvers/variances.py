"""The Gaussian model that variance-reweighting solvers refit at each step.

With a variance per coefficient and the noise's variance, y has the covariance C = A diag(variances) A^H + diag(noise).
The posterior mean of x is ``variances * Q``, its variance ``variances * (1 - variances * S)``, and the residual of
that mean ``noise * u``.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.checks import readable
from ..base.devices import hosted
from ..base.linalg import cholesky, identity
from ..base.tensors import abs2, eps, nonzero, safe_sqrt, widened

# Matrix entries that are factorised at once, counted for each problem. On a CPU they then stay in the cache.
_CPU_ENTRIES, _OTHER_ENTRIES = 2**18, 2**26


class Marginal(NamedTuple):
    """What C gives, in double precision where the device has it. A failed factorisation gives NaN."""

    u: Tensor  # C^-1 y, shaped as y
    Q: Tensor  # A^H C^-1 y, [..., N] or [..., L, N]
    S: Tensor | None  # the real diagonal of A^H C^-1 A, [..., N], if asked for
    log_det: Tensor  # of C, [..., 1]


@hosted
def marginal(
    matrix: Tensor, y: Tensor, variances: Tensor, noise: Tensor, *, with_s: bool = False, snapshots: bool = False
) -> Marginal:
    """Factorise on the smaller side of ``matrix`` ``[..., M, N]``. It is differentiable and reads no values.

    Args:
        y: ``[..., M]``, or with ``snapshots`` ``[..., L, M]``, whose rows share C.
        variances: ``[..., N]``, zero or positive. A zero passes no gradient when M > N.
        noise: The noise's variance, ``[..., 1]`` or one per sample, ``[..., M]``. It is raised to the rounding of C
            where it lies below that, so zero is allowed.
    """
    dtype = torch.promote_types(matrix.dtype, y.dtype)
    matrix, y = widened(matrix.to(dtype)), widened(y.to(dtype))
    variances, noise = widened(variances), widened(noise)
    power = (variances * abs2(matrix).sum(-2)).sum(-1, keepdim=True).detach()
    noise = nonzero(torch.maximum(noise, 8 * eps(matrix) * power))
    side = _wide if matrix.shape[-2] <= matrix.shape[-1] else _tall
    u, Q, S, log_det = _in_parts(side, matrix, y if snapshots else y.unsqueeze(-2), variances, noise, with_s)
    return Marginal(u, Q, S, log_det) if snapshots else Marginal(u.squeeze(-2), Q.squeeze(-2), S, log_det)


def _in_parts(side: Any, matrix: Tensor, y: Tensor, variances: Tensor, noise: Tensor, with_s: bool) -> Marginal:
    """Apply ``side`` to a few problems at a time, as each needs room for matrices. Tall ones share a product."""
    m, n = matrix.shape[-2:]
    count = max((_CPU_ENTRIES if y.is_cpu else _OTHER_ENTRIES) // (min(m, n) * n), 4 if m <= n else 32)
    if not readable(y) or math.prod(noise.shape[:-1]) <= count:
        return side(matrix, y, variances, noise, with_s)
    batch, matrices = torch.broadcast_shapes(y.shape[:-2], noise.shape[:-1]), matrix.reshape(-1, *matrix.shape[-2:])
    owners = torch.arange(len(matrices), device=y.device).view(matrix.shape[:-2]).expand(batch)
    given = (owners, y.expand(*batch, -1, -1), variances.expand(*batch, -1), noise.expand(*batch, -1))
    parts = [
        side(matrix if matrix.ndim == 2 else matrices[own], *values, with_s)
        for own, *values in zip(*(value.flatten(0, len(batch) - 1).split(count) for value in given), strict=True)
    ]
    joined: Any = (
        None if each[0] is None else torch.cat(each).unflatten(0, batch) for each in zip(*parts, strict=True)
    )
    return Marginal(*joined)


def _log_det(factor: Tensor) -> Tensor:
    return 2 * factor.diagonal(dim1=-2, dim2=-1).real.log().sum(-1, keepdim=True)


def _wide(matrix: Tensor, y: Tensor, variances: Tensor, noise: Tensor, with_s: bool) -> Marginal:
    covariance = (matrix * variances.unsqueeze(-2)) @ matrix.mH
    factor = cholesky(covariance + noise.unsqueeze(-1) * identity(matrix.shape[-2], noise))
    u = torch.cholesky_solve(y.mT, factor).mT
    S = abs2(torch.linalg.solve_triangular(factor, matrix, upper=False)).sum(-2) if with_s else None
    return Marginal(u, u @ matrix.conj(), S, _log_det(factor))


def _tall(matrix: Tensor, y: Tensor, variances: Tensor, noise: Tensor, with_s: bool) -> Marginal:
    m, n = matrix.shape[-2:]
    noise, std = noise.unsqueeze(-1), safe_sqrt(variances).unsqueeze(-2)
    gram = matrix.mH @ matrix / noise if noise.shape[-2] == 1 else matrix.mH @ (matrix / noise)
    factor = cholesky(std.mT * gram * std + identity(n, noise))
    scaled = torch.cholesky_solve((std * ((y / noise.mT) @ matrix.conj())).mT, factor).mT
    mean = std * scaled
    u = (y - mean @ matrix.mT) / noise.mT
    # That residual cancels when the fit is nearly exact. One refinement restores mean = variances * A^H u.
    error = torch.cholesky_solve((scaled - std * (u @ matrix.conj())).mT, factor).mT
    u = u + (std * error) @ matrix.mT / noise.mT
    # Each of Q and S has two forms: one cancels where a coefficient stands out of the noise, the other elsewhere.
    diagonal = gram.diagonal(dim1=-2, dim2=-1).real
    strong = variances * diagonal > 1
    divisor = torch.where(strong, variances, 1)
    Q, S = torch.where(strong.unsqueeze(-2), mean / divisor.unsqueeze(-2), u @ matrix.conj()), None
    if with_s:
        inverse = torch.linalg.solve_triangular(factor, identity(n, factor), upper=False)
        weak = diagonal - abs2(inverse @ (std.mT * gram)).sum(-2)
        S = torch.where(strong, (1 - abs2(inverse).sum(-2)) / divisor, weak).relu()
    return Marginal(u, Q, S, _log_det(factor) + noise.log().sum(-2) * (m // noise.shape[-2]))
