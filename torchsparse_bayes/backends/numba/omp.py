"""Handing OMP to its kernel."""

import math
from typing import Any

import numpy as np

from ...base.tensors import energy, nonzero, widened
from ...core import Problem, Run, State, register_kernel
from ...operators.base import MAX_ENTRIES, dense, holds_matrix
from ...operators.sparse import Sparse
from ...operators.views import view_of
from ...solvers.classical.omp import OMP
from .launch import column_rows, flat, fresh, gram_pays, launch, matrices, per_problem


def _suits(solver: OMP, problem: Problem) -> bool | str:
    if type(solver).start is not OMP.start:
        return "its kernel always starts empty"
    if isinstance(problem.A, Sparse):
        return "A is sparse"
    return holds_matrix(problem.A) or math.prod(problem.A.shape) <= MAX_ENTRIES or "A is too large to build"


@register_kernel(OMP, suits=_suits)
def _run(solver: OMP, problem: Problem, state: Any) -> Run:
    from .omp_kernel import solve

    # The residual's norm is tracked by subtraction, which single precision cannot do down to a small radius.
    y = problem.y if solver.radius is None else widened(problem.y)
    A, (x, index, count) = view_of(dense(problem.A), y.dtype, y.device), map(fresh, (state.x, state.index, state.count))
    x, is_gram = (
        x.to(y.dtype),
        gram_pays(A, math.prod(problem.batch), index.shape[-1] // (1 if solver.n_nonzero else 4)),
    )
    found = tuple(flat(value, problem) for value in (x, index, count))
    data = (*matrices(A.gram().mT if is_gram else column_rows(A), problem), flat(A.adjoint(y), problem), is_gram)
    norms = per_problem(nonzero(A.column_norms()), problem, A.shape[-1])
    excess = np.full((1, 1), np.inf)
    if solver.radius is not None:
        excess = per_problem(energy(y) - widened(solver.radius).square(), problem, 1)
    run = launch(solver, problem, solve, State(x), found, data, norms, excess)
    return run.replace(state=state.replace(x=x.to(problem.y.dtype), index=index, count=count))
