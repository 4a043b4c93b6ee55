"""Handing Lasso and LLA to their coordinate-descent kernel."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.threads import Job
from ...core import Problem, Run, register_kernel
from ...core.kernels import acts_as
from ...core.loop import iterate
from ...core.quick import QUICK
from ...operators.base import dense
from ...penalties import L1, MCP, SCAD
from ...solvers.classical.lasso import Lasso
from ...solvers.classical.lla import LLA
from ...solvers.classical.proximal import has_cheap_matrix
from .launch import flat, fresh, gram_pays, launch, matrices, per_problem


def _suits(solver: Any, problem: Problem) -> bool | str:
    if isinstance(solver, LLA) and not acts_as(solver.penalty, SCAD, MCP, L1):
        return "its kernel knows SCAD, MCP and L1 only"
    return has_cheap_matrix(problem.A) or "A is a large operator, which the kernel would have to turn into a matrix"


@register_kernel(Lasso, suits=_suits)
def _lasso(solver: Lasso, problem: Problem, state: Any) -> Run:
    return _sweep(solver, problem, state, solver.lam)


@register_kernel(LLA, suits=_suits)
def _lla(solver: Any, problem: Problem, state: Any) -> Run:
    if isinstance(solver.penalty, L1):
        endless = torch.full_like(problem.y_norm, torch.inf)
        return _sweep(solver, problem, state, solver.penalty.slope(problem.y_norm), endless, problem.y_norm)
    return _sweep(solver, problem, state, *solver.penalty.fold(problem.y))


def _sweep(solver: Any, problem: Problem, state: Any, lam: Tensor, *concave: Tensor) -> Run:
    """``concave`` holds the ``ends`` and ``widths`` of a folded concave penalty, if there is one."""
    if problem.plain:  # counted steps are proximal steps on either backend
        return iterate(solver, problem, state)
    A, (m, n) = dense(problem.A), problem.A.shape[-2:]
    is_gram = gram_pays(A, math.prod(problem.batch), _rows_used(m, n))
    x, shapes = fresh(state.x), np.empty((0, 2, n))
    if concave:
        shapes = per_problem(
            torch.stack(torch.broadcast_tensors(*torch.atleast_1d(concave)), -2).double(), problem, 2, n
        )
    targets = flat(A.adjoint(problem.y) if is_gram else problem.y, problem)
    data = (*matrices(A.gram().mT if is_gram else A.matrix, problem), targets, is_gram)
    penalty = (per_problem(lam, problem, n).astype(np.float64, copy=False), shapes)
    wide = np.empty(0, np.complex128 if x.is_complex() else np.float64)
    return launch(solver, problem, _kernel(), state.replace(x=x), flat(x, problem), data, penalty, wide)


def _rows_used(m: int, n: int) -> int:
    return 15 if m > n else 3


@functools.cache
def _kernel() -> Any:
    from .lasso_kernel import solve

    return solve


def _quick(values: dict[str, Any], y: np.ndarray, A: np.ndarray, job: Job) -> tuple[np.ndarray, Any]:
    (m, n), size = A.shape, len(y)
    x, is_gram, lam = np.zeros((size, n), y.dtype), gram_pays(A, size, _rows_used(m, n)), np.empty((1, n))
    lam[0] = y.dtype.type(values["lam"])
    data = ((A.T @ A if is_gram else A)[None], np.zeros(size, np.int64), y @ A if is_gram else y, is_gram)
    _kernel()(0, size, job, x, data, (lam, np.empty((0, 2, n))), np.empty(0))
    return x, lambda: np.square(y - x @ A.T).sum(-1) / 2 + (lam * np.abs(x)).sum(-1).astype(y.dtype)


QUICK[Lasso] = _quick
