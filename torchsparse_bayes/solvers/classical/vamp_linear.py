"""VAMP's linear stage: on a matrix through its SVD, or from products alone."""

import math

import torch
from torch import Tensor

from ...base.tensors import eps, nonzero
from ...core import Problem
from ...operators.base import MAX_ENTRIES, dense, holds_matrix
from ...operators.derived import n_live, scaled_columns, squared_singular_values, unit_columns
from ...operators.structure import (
    has_exact_ridge,
    live_rows,
    probed_column_norms,
    quick_ridge,
    ridge_trace,
    squared_entries,
)

_MOST_FACTORISED = 2**22  # entries of an operator, above which products are faster than its SVD
_COUNTED_STEPS = 20  # of conjugate gradients, where the host may not be asked when to stop


class OnMatrix:
    """Each column is scaled to norm one."""

    def __init__(self, problem: Problem) -> None:
        self.A = dense(problem.A)
        self.norms, self.live = self.A.column_norms(), nonzero(n_live(self.A))

    def fit(self, r: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ridge solve on unit columns, and how many directions it fits and leaves."""
        unit = unit_columns(self.A)
        squares = squared_singular_values(unit)
        seen = (squares / (squares + ridge)).sum(-1, keepdim=True)
        # live - seen, without the cancellation; the directions that A misses count in full.
        unseen = (self.live - (squares > 0).sum(-1, keepdim=True)).relu()
        unseen = unseen + ((squares > 0) * ridge / (squares + ridge)).sum(-1, keepdim=True)
        return unit.ridge_solve(r, ridge), seen, unseen


class OnProducts:
    """Where the ridge solve is exact, all columns share a scale, which keeps it so. Otherwise each has its own."""

    def __init__(self, problem: Problem) -> None:
        self.A, self.steps = problem.A, _COUNTED_STEPS if problem.plain else None
        if has_exact_ridge(self.A):
            self.norms = (nonzero(squared_entries(self.A)) / self.A.shape[-1]).sqrt()
            self.live = torch.full_like(self.norms, self.A.shape[-1])
        else:
            self.norms = probed_column_norms(self.A)
            self.live = nonzero((self.norms > 0).sum(-1, keepdim=True)).to(self.norms.dtype)

    def fit(self, r: Tensor, ridge: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        shared = self.norms.shape[-1] == 1
        A, scale = (self.A, self.norms) if shared else (scaled_columns(self.A, 1 / nonzero(self.norms)), 1.0)
        seen = ridge_trace(A, ridge * scale**2, self.steps)
        unseen = torch.maximum(self.live - seen, eps(r) * self.live)
        return quick_ridge(A, r, ridge * scale**2, self.steps) * scale, seen, unseen


LinearStage = OnMatrix | OnProducts


def linear_stage(problem: Problem, told: bool) -> LinearStage:
    """``told`` says that the prior and the noise are given. Saved nets of that kind rely on the matrix, if it fits."""
    A = problem.A
    small = math.prod(A.shape[-2:]) <= _MOST_FACTORISED or (told and problem.plan is not None)
    return (
        OnMatrix(problem) if holds_matrix(A) or (small and math.prod(A.shape) <= MAX_ENTRIES) else OnProducts(problem)
    )


def measured_rows(linear: LinearStage) -> tuple[Tensor, Tensor]:
    """The mask ``[..., M]`` of the samples that are not missing, and their number."""
    rows = live_rows(linear.A)
    return rows, nonzero(rows.sum(-1, keepdim=True)).to(linear.norms.dtype)
