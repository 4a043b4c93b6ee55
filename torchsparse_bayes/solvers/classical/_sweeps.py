"""Running the coordinate-descent kernel of Lasso and LLA."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from ..._tensors import eps, nonzero
from ...core import compiled
from ...core.loop import Run, iterate, reachable
from ...core.problem import Problem
from ...core.solver import Solver
from ...operators import Dense


def obstacle(problem: Problem) -> str | None:
    if isinstance(problem.A, Dense) or math.prod(problem.A.shape) <= 2**20:
        return None
    return "A is a large operator, which the kernel would have to turn into a matrix"


def column_norms(problem: Problem) -> Tensor:
    """The scale of each column, for measures: its norm, or the operator's if that would be costly."""
    A = problem.A
    return nonzero(A._dense()._column_norms() if obstacle(problem) is None else A.norm().unsqueeze(-1))


def sweep(solver: Solver, problem: Problem, state: Any, lam: Tensor, *concave: Tensor) -> Run:
    """``concave`` holds the ``ends`` and ``widths`` of a folded concave penalty, if there is one."""
    if problem.plain:  # counted steps are proximal steps on either backend
        return iterate(solver, problem, state)
    from ...kernels import lasso

    A, n = problem.A._dense(), problem.A.shape[-1]
    is_gram = compiled.gram_pays(A, problem, 15)
    # A zero column cannot be swept, and its coefficient is zero.
    x = compiled.fresh(state.x * (A._column_norms() > 0))
    return compiled.launch(
        solver,
        problem,
        lasso.solve,
        state.replace(x=x),
        compiled.flat(x, problem),
        compiled.stack(A._gram() if is_gram else A._columns()),
        compiled.which(A, problem),
        compiled.flat(A.adjoint(problem.y) if is_gram else problem.y, problem),
        is_gram,
        compiled.rows(column_norms(problem), problem, n),
        compiled.flat(problem.y_norm.squeeze(-1).double(), problem),
        *(compiled.rows(value, problem, n) for value in (lam, *(concave or (lam, lam)))),
        bool(concave),
        reachable(problem),
        problem.max_iter,
        eps(x),
        np.empty(0, np.complex128 if x.is_complex() else np.float64),
    )
