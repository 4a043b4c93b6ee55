"""What several solvers derive from an operator's abilities."""

import math

from torch import Tensor

from ..base import linalg
from ..base.tensors import nonzero
from .base import (
    SMALL_ENTRIES,
    Adjoint,
    Composed,
    Dense,
    Operator,
    around,
    dense,
    holds_matrix,
    is_small,
    power_iteration,
    ridge_by_steps,
)
from .convolution import Convolution
from .diagonal import weights
from .views import cached, dtype_and_device, is_lasting, view_of


def n_live(A: Operator) -> Tensor:
    """``[..., 1]``, how many columns are not zero."""
    return cached(A, "live", lambda: (A.column_norms() > 0).sum(-1, keepdim=True))


def unit_columns(A: Operator) -> Dense:
    """The matrix with its non-zero columns scaled to norm one."""
    return cached(A, "unit", lambda: around(dense(A).matrix / nonzero(A.column_norms()).unsqueeze(-2), is_lasting(A)))


def squared_singular_values(A: Operator) -> Tensor:
    """In rising order, with a gradient."""
    return cached(A, "squares", lambda: linalg.squared_singular_values(dense(A).matrix))


def scaled_columns(A: Operator, factors: Tensor) -> Operator:
    """The map with its columns multiplied by ``factors`` ``[..., N]``, for one call."""
    if holds_matrix(A):
        return around(dense(A).matrix * factors.unsqueeze(-2))
    return view_of(Composed(A, weights(factors)), *dtype_and_device(A))


def step_norm(A: Operator) -> Tensor:
    """``[..., 1]``, the norm of A that step lengths divide by, or one if that is zero.

    For a large product it is the rounded-up estimate even where the exact norm is known, as saved nets rely on that.
    """
    if isinstance(A, Adjoint):
        return step_norm(A.operator)
    estimated = isinstance(A, Composed) and not is_small(A)
    return cached(A, "step norm", lambda: nonzero(power_iteration(A) if estimated else A.norm()).unsqueeze(-1))


def counted_ridge(A: Operator, r: Tensor, ridge: Tensor) -> Tensor:
    """``ridge_solve`` with no host read. Saved nets rely on 20 steps for large products and convolutions."""
    iterates = type(A).ridge_solve is Operator.ridge_solve or isinstance(A, (Composed, Convolution))
    if iterates and math.prod(A.shape) > SMALL_ENTRIES and not (A.orthonormal_rows or A.orthonormal_columns):
        return ridge_by_steps(A, r, ridge, 20)
    return A.ridge_solve(r, ridge)
