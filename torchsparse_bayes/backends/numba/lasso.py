"""Handing Lasso and LLA to their coordinate-descent kernel."""

import functools
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.tensors import like, widened
from ...base.threads import Job
from ...core import Problem, Run, State, Status, register_kernel
from ...core.kernels import acts_as
from ...core.loop import iterate, judge
from ...core.quick import QUICK
from ...operators.base import dense
from ...operators.sparse import Sparse
from ...operators.views import cached, view_of
from ...penalties import L1, MCP, SCAD
from ...solvers.classical.lasso import Lasso, LassoPath
from ...solvers.classical.lla import LLA
from ...solvers.classical.proximal import has_cheap_matrix
from .launch import array, flat, fresh, gram_pays, launch, matrices, per_problem

_SINGLE_TOL, _SINGLE_SWEEPS = 1e-5, 300  # the least tol for which sweeps start in single precision, and their most
_LARGE = 2**20  # entries of a matrix, from which one problem is worth several threads


def _suits(solver: Any, problem: Problem) -> bool | str:
    if isinstance(solver, LLA) and not acts_as(solver.penalty, SCAD, MCP, L1):
        return "its kernel knows SCAD, MCP and L1 only"
    if isinstance(solver, Lasso) and isinstance(problem.A, Sparse):
        return True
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
    y, (m, n) = widened(problem.y), problem.A.shape[-2:]
    x, lams = fresh(state.x).to(y.dtype), per_problem(lam, problem, n).astype(np.float64, copy=False)
    positive = isinstance(solver, Lasso) and bool(solver.positive)
    wide = problem if y is problem.y else problem.replace(y=y, tol=problem.reachable_tol)
    if isinstance(problem.A, Sparse):
        from .sparse_lasso_kernel import solve

        groups: tuple = (flat(y, problem), *_compressed(problem.A, y), (lams, positive))
        run = launch(solver, wide, solve, State(x), flat(x, problem), *groups)
    else:
        shapes, size, chained = np.empty((0, 2, n)), math.prod(problem.batch), isinstance(solver, LassoPath)
        if concave:
            pair = torch.stack(torch.broadcast_tensors(*torch.atleast_1d(concave)), -2)
            shapes = per_problem(pair.double(), problem, 2, n)
        A, is_gram = dense(problem.A), gram_pays(problem.A, size, _rows_used(m, n))
        if not is_gram and m * n >= _LARGE:
            from .large_lasso import solve as kernel

            team = torch.get_num_threads() // (1 if chained else max(size, 1))
            data: tuple = (*matrices(A.matrix, problem), flat(y, problem), team, chained)
        else:
            A, kernel = view_of(A, y.dtype, y.device), _kernel()
            stack, which = matrices(A.gram().mT if is_gram else A.matrix, problem)
            data = (stack, which, flat(A.adjoint(y) if is_gram else y, problem), is_gram, _no_single(stack), chained)
            if is_gram and problem.reachable_tol >= _SINGLE_TOL and not (chained or concave):
                single = cached(A, "single gram", lambda: _single(stack))
                kernel = kernel if single is None else functools.partial(_single_first, single)
        groups = (flat(x, problem), data, (lams, shapes, positive))
        run = launch(solver, wide, kernel, State(x), *groups, lanes=size if chained else 1)
    state = state.replace(x=x.to(problem.y.dtype))
    if wide is problem:
        return run.replace(state=state)
    measure = like(run.measure, problem.y)
    status = torch.where(run.status == Status.CONVERGED, judge(solver, problem, state, 0 * measure), run.status)
    return run.replace(state=state, measure=measure, status=status)


def _compressed(A: Sparse, y: Tensor) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """The matrix, and what centres it. Those means are taken anew in double precision."""
    from .sparse_lasso_kernel import column_norms

    left, means = y.new_zeros(A.shape[0]), y.new_zeros(A.shape[1])
    if A.left is not None:
        left = widened(A.left)
        means = cached(A, "wide means", lambda: A.column_means(left))
    matrix = tuple(map(array, (A.values, A.rows, A.starts)))
    norms = (
        cached(A, "plain norms", lambda: column_norms(matrix)) if A.left is None else array(A.column_norms().double())
    )
    return matrix, (array(left), array(means), norms)


def _no_single(matrices: np.ndarray) -> np.ndarray:
    return np.empty((0, 0), matrices.dtype)


def _single(grams: np.ndarray) -> np.ndarray | None:
    """The Gram matrix in single precision, if there is one, real and too large for the cache, and it fits the range."""
    if len(grams) != 1 or grams.dtype.kind == "c" or grams.nbytes < 2**19:
        return None
    squares = grams[0].diagonal()
    return grams[0].astype(np.float32) if ((squares < 1e12) & ((squares > 1e-12) | (squares == 0))).all() else None


def _single_first(
    single: np.ndarray, first: int, last: int, job: Job, x: np.ndarray, data: tuple, terms: tuple
) -> None:
    """Sweep in single precision, and go on in double with the problems that this does not settle soon."""
    fits = (job.y_norms[first:last] > 1e-15) & (job.y_norms[first:last] < 1e15)
    ends = [first - 1, *(first + np.flatnonzero(~fits)).tolist(), last]
    brief = job._replace(max_iter=min(job.max_iter, _SINGLE_SWEEPS))
    for before, end in itertools.pairwise(ends):
        _kernel()(before + 1, end, brief, x, (*data[:4], single, False), terms)
    unsettled = ~(job.measure[first:last] <= job.tol) & (job.n_iter[first:last] < job.max_iter)
    for b in (first + np.flatnonzero(unsettled | ~fits)).tolist():
        np.nan_to_num(x[b], copy=False, posinf=0, neginf=0)
        _kernel()(b, b + 1, job, x, data, terms)


def _rows_used(m: int, n: int) -> int:
    return 15 if m > n else 3


@functools.cache
def _kernel() -> Any:
    from .lasso_kernel import solve

    return solve


def _quick(values: dict[str, Any], y: np.ndarray, A: np.ndarray, job: Job) -> tuple[np.ndarray, Any]:
    (m, n), size = A.shape, len(y)
    dtype, y, A = y.dtype, y.astype(np.float64, copy=False), A.astype(np.float64, copy=False)
    x, is_gram, lam = np.zeros((size, n)), gram_pays(A, size, _rows_used(m, n)), np.empty((1, n))
    lam[0] = dtype.type(values["lam"])
    data = (
        (A.T @ A if is_gram else A)[None],
        np.zeros(size, np.int64),
        y @ A if is_gram else y,
        is_gram,
        _no_single(A),
        False,
    )
    _kernel()(0, size, job, x, data, (lam, np.empty((0, 2, n)), False))
    return x.astype(dtype, copy=False), lambda: (np.square(y - x @ A.T).sum(-1) / 2 + np.abs(x) @ lam[0]).astype(dtype)


QUICK[Lasso] = _quick
