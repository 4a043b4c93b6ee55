"""Handing OMP to its kernel."""

import math
from typing import Any

from ...base.tensors import nonzero
from ...core import Problem, Run, register_kernel
from ...operators.base import MAX_ENTRIES, dense, holds_matrix
from ...solvers.classical.omp import OMP
from .launch import column_rows, flat, fresh, gram_pays, launch, matrices, per_problem


def _suits(solver: OMP, problem: Problem) -> bool | str:
    if type(solver).start is not OMP.start:
        return "its kernel always starts empty"
    return holds_matrix(problem.A) or math.prod(problem.A.shape) <= MAX_ENTRIES or "A is too large to build"


@register_kernel(OMP, suits=_suits)
def _run(solver: OMP, problem: Problem, state: Any) -> Run:
    from .omp_kernel import solve

    A, state = dense(problem.A), state.map_tensors(fresh)
    is_gram = gram_pays(A, math.prod(problem.batch), solver.n_nonzero)
    found = tuple(flat(value, problem) for value in (state.x, state.index, state.count))
    data = (
        *matrices(A.gram().mT if is_gram else column_rows(A), problem),
        flat(A.adjoint(problem.y), problem),
        is_gram,
    )
    return launch(
        solver, problem, solve, state, found, data, per_problem(nonzero(A.column_norms()), problem, A.shape[-1])
    )
