"""Running the coordinate-descent kernel of Lasso and LLA."""

import math
from typing import Any

import numpy as np
import torch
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

    A, (m, n) = problem.A._dense(), problem.A.shape[-2:]
    is_gram = compiled.gram_pays(A, problem, 15 if m > n else 3)
    x, shapes = compiled.fresh(state.x), np.empty((0, 2, n))
    if concave:
        shapes = compiled.rows(
            torch.stack(torch.broadcast_tensors(*torch.atleast_1d(concave)), -2).double(), problem, 2, n
        )
    return compiled.launch(
        solver,
        problem,
        lasso.solve,
        state.replace(x=x),
        compiled.flat(x, problem),
        compiled.stack(A._gram() if is_gram else A.matrix),
        compiled.which(A, problem),
        compiled.flat(A.adjoint(problem.y) if is_gram else problem.y, problem),
        is_gram,
        compiled.flat(problem.y_norm, problem)[:, 0].astype(np.float64),
        compiled.rows(lam.double(), problem, n),
        shapes,
        reachable(problem),
        problem.max_iter,
        eps(x),
        np.empty(0, np.complex128 if x.is_complex() else np.float64),
    )
