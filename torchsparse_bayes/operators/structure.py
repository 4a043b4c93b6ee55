"""What a solver that only applies A can learn of it cheaply: exactly from its structure, or else by a probe."""

import math

import torch
from torch import Tensor

from ..base.random import scattered
from ..base.tensors import abs2, energy, eps, inner, nonzero, safe_sqrt
from .base import SMALL_ENTRIES, Composed, Operator, dense, holds_matrix, is_small, ridge_by_steps
from .convolution import Convolution
from .diagonal import Diagonal
from .masked import Masked
from .sparse import Sparse
from .stack import Stack
from .views import cached, dtype_and_device

_NORM_PROBES = 64


def signal_shape_of(A: Operator) -> tuple[int, ...] | None:
    """The operator's ``signal_shape``. A product has that of its rightmost factor that has one for as many entries."""
    inner = [A.right, A.left] if isinstance(A, Composed) else A.operators if isinstance(A, Stack) else []
    shapes = [getattr(A, "signal_shape", None), *map(signal_shape_of, inner)]
    return next((tuple(s) for s in shapes if isinstance(s, (tuple, list)) and math.prod(s) == A.shape[-1]), None)


def live_rows(A: Operator) -> Tensor:
    """``[..., M]``, whether a row is not zero, as that of a missing sample is."""

    def build() -> Tensor:
        dtype, device = dtype_and_device(A)
        if A.orthonormal_rows:
            return torch.ones(A.shape[-2], dtype=torch.bool, device=device)
        # Two probes, since rounding can make an output of one exactly zero.
        return (A.forward(_probes(A, 2).to(dtype)) != 0).any(0)

    return cached(A, "live rows", build)


def _probes(A: Operator, count: int, axis: int = -1, first: int = 0) -> Tensor:
    batch, n = A.shape[:-2], A.shape[axis]
    values = scattered(count, n, *dtype_and_device(A), first)
    return values.reshape(count, *[1] * len(batch), n).expand(count, *batch, n)


def squared_entries(A: Operator) -> Tensor:
    """``[..., 1]``, the trace of A^H A."""

    def build() -> Tensor:
        if A.orthonormal_rows or A.orthonormal_columns:
            return A.norm().unsqueeze(-1) * min(A.shape[-2:])
        if isinstance(A, (Convolution, Diagonal, Masked)):
            return energy(A.column_norms())
        if is_small(A):
            return abs2(dense(A).matrix).sum((-2, -1)).unsqueeze(-1)
        count = min(-(-(2**16) // A.shape[-1]), 16)
        return energy(A.forward(_probes(A, count).sign().to(dtype_and_device(A)[0]))).mean(0)

    return cached(A, "squared entries", build)


def probed_column_norms(A: Operator, count: int = _NORM_PROBES) -> Tensor:
    """``[..., N]``, from ``count`` products, a multiple of eight. By default each is within about a tenth."""

    def build() -> Tensor:
        total: Tensor | int = 0
        for first in range(0, count, 8):
            total = total + abs2(A.adjoint(_probes(A, 8, -2, first).sign().to(dtype_and_device(A)[0]))).sum(0)
        return safe_sqrt(torch.as_tensor(total) / count)

    return cached(A, f"probed column norms {count}", build)


def rough_column_norms(A: Operator) -> Tensor:
    """``[..., N]``, within a small factor and with no gradient. A column that seems to be zero gets the largest."""

    def build() -> Tensor:
        exact = holds_matrix(A) or A.orthonormal_columns or isinstance(A, (Sparse, Diagonal, Masked))
        norms = A.column_norms() if exact else probed_column_norms(A, 8)
        top = nonzero(norms.amax(-1, keepdim=True))
        return torch.where(norms > (0 if exact else 2 * eps(top) * top), norms, top)

    with torch.no_grad():
        return cached(A, "rough column norms", build)


def has_exact_ridge(A: Operator) -> bool:
    """Whether ``ridge_solve`` is a formula or a factorisation, and not an iteration."""
    if A.orthonormal_rows or A.orthonormal_columns or math.prod(A.shape) <= SMALL_ENTRIES or holds_matrix(A):
        return True
    if isinstance(A, Composed):
        return (
            has_exact_ridge(A.left)
            if A.right.orthonormal_rows
            else A.left.orthonormal_columns and has_exact_ridge(A.right)
        )
    return A.mode == "circular" if isinstance(A, Convolution) else type(A).ridge_solve is not Operator.ridge_solve


def ridge_trace(A: Operator, ridge: Tensor, n_steps: int | None) -> Tensor:
    """``[..., 1]``, the trace of ``(A^H A + ridge)^-1 A^H A``: how many directions a ridge solve fits."""
    if A.orthonormal_rows or A.orthonormal_columns:
        return min(A.shape[-2:]) / (1 + ridge)
    if isinstance(A, Composed) and (A.right.orthonormal_rows or A.left.orthonormal_columns):
        return ridge_trace(A.left if A.right.orthonormal_rows else A.right, ridge, n_steps)
    if isinstance(A, Convolution) and A.mode == "circular":
        squares = abs2(A.response()).flatten(-len(A.signal_shape))
        return (squares / (squares + ridge)).sum(-1, keepdim=True)
    # On the shorter side, where the matrix is nearer to a multiple of the identity and a probe errs less.
    (m, n), (dtype, device) = A.shape[-2:], dtype_and_device(A)
    signs = scattered(1, min(m, n), dtype, device)[0].sign().to(dtype).expand(*ridge.shape[:-1], -1)
    if m <= n:
        return inner(signs, A.forward(quick_ridge(A, signs, ridge, n_steps)))
    return inner(signs, quick_ridge(A, A.forward(signs), ridge, n_steps))


def quick_ridge(A: Operator, r: Tensor, ridge: Tensor, n_steps: int | None) -> Tensor:
    """``ridge_solve`` where that is exact, and else so many conjugate-gradient steps; None takes all that it needs."""
    return A.ridge_solve(r, ridge) if has_exact_ridge(A) else ridge_by_steps(A, r, ridge, n_steps)
