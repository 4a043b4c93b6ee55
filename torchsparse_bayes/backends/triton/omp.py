"""Handing OMP to its kernel. Each step is one product with A, for all problems together, and one launch."""

import math
from typing import Any

import torch
from torch import Tensor

from ...base.linalg import identity
from ...base.tensors import eps
from ...core import Problem, Run
from ...operators.base import MAX_ENTRIES, dense, holds_matrix
from ...operators.sparse import Sparse
from ...solvers.classical.omp import OMP, Pursuit
from ..numba.launch import fresh
from .launch import finish, fits, flat, matrices, new_job, operation, shown, table
from .trial import register

_STEP = operation("omp")
_READ_EVERY = 16  # steps


def _suits(solver: OMP, problem: Problem) -> bool | str:
    A = problem.A
    if type(solver).start is not OMP.start:
        return "its kernel always starts empty"
    if isinstance(A, Sparse) or not (holds_matrix(A) or math.prod(A.shape) <= MAX_ENTRIES):
        return "A is sparse or too large to build"
    return fits(problem)


def _trial(solver: OMP, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    return [OMP(3, backend=backend)(y, A)]


@register(OMP, _suits, _trial)
def _run(solver: OMP, problem: Problem, state: Pursuit) -> Run:
    A, job, (m, n), room = dense(problem.A), new_job(problem), problem.A.shape[-2:], state.index.shape[-1]
    r, index, count = fresh(problem.y), fresh(state.index), fresh(state.count)
    basis, heights = r.new_empty(*index.shape, m), r.new_zeros(index.shape)
    triangle = identity(room, r).repeat(*problem.batch, 1, 1)  # transposed
    fields = (r, basis, triangle, heights, index, count, torch.zeros_like(state.x, dtype=torch.int8))
    radius = -1.0 if solver.radius is None else solver.radius
    values = (A.column_norms(), problem.y_norm, radius, float(not problem.plain), problem.reachable_tol, eps(r))
    own = [*job, *[flat(value, problem) for value in fields]]
    data = [*matrices(A, problem), *[table(value, problem) for value in values]]
    with shown(solver, problem) as bar:
        for done in range(problem.max_iter + 1):
            _STEP(own, [table(A.adjoint(r), problem), *data], [m, n, room], int(done < problem.max_iter), [])
            if not problem.plain and (done == room or done % _READ_EVERY == _READ_EVERY - 1) and not job[0].any():
                break
            if bar is not None and done:
                bar.update()
    fit = torch.linalg.solve_triangular(triangle.mT, heights.unsqueeze(-1), upper=True).squeeze(-1)
    return finish(solver, problem, Pursuit(state.x.scatter_add(-1, index, fit), index, count), job)
