"""Handing the lasso to its coordinate-descent kernel."""

from typing import Any

import torch
from torch import Tensor

from ...base.tensors import eps, nonzero
from ...core import Problem, Run, Status
from ...core.loop import iterate
from ...operators.base import dense
from ...operators.derived import step_norm
from ...solvers.classical.lasso import Lasso
from ...solvers.classical.proximal import has_cheap_matrix
from ...solvers.precision import most_raised
from ..numba.launch import fresh
from .launch import finish, fits, flat, matrices, new_job, operation, sweep, table
from .shrinkage import proximal_steps
from .trial import register

_SWEEPS = operation("lasso")
_MOST_SWEEPS = 1000  # coordinate descent that needs more is crawling, and momentum does better
_MOST_BOOST = 1e3  # times lam, at the start


def _suits(solver: Lasso, problem: Problem) -> bool | str:
    if problem.plain:
        return True
    return fits(problem) if has_cheap_matrix(problem.A) else "A is sparse or a large operator"


def _trial(solver: Lasso, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    # With no steps left for the torch path, the answer is the kernel's own.
    lasso = Lasso(0.3, solver.positive, backend=backend, max_iter=24 if backend == "triton" else 200)
    return [lasso(y, A), lasso(y, A, tol=0, max_iter=2)]


@register(Lasso, _suits, _trial, lambda solver: solver.positive)
def _run(solver: Lasso, problem: Problem, state: Any) -> Run:
    if problem.plain:  # counted steps are proximal steps on every backend
        return proximal_steps(solver, problem, state)
    A, x, job = dense(problem.A), fresh(state.x), new_job(problem)
    norms, (unit, _) = A.column_norms(), solver.equilibrated(problem)
    top, cost = ((v / nonzero(norms)).amax(-1) for v in (A.adjoint(problem.residual(x)).abs(), solver.lam))
    boost = (top / cost).nan_to_num(1, 1).clamp(max=_MOST_BOOST)
    blur = 5.0 if unit is problem.A else 4 + step_norm(unit).square()
    cap = most_raised(problem) if norms.dtype == torch.float64 else 1e30
    values = (problem.y, norms, solver.lam, problem.y_norm, problem.reachable_tol, eps(x), blur, cap)
    data = [*matrices(A, problem), *[table(value, problem) for value in values]]
    first = problem.replace(max_iter=min(problem.max_iter, _MOST_SWEEPS))
    sweep(_SWEEPS, solver, first, [*job, flat(x, problem), flat(boost, problem)], data, [int(solver.positive)])
    state = solver.start(problem.replace(x0=x))
    run = finish(solver, problem, state, [*job[:2], solver.measure(problem, state, state)])
    short = (run.status == Status.MAX_ITER) & (run.n_iter < problem.max_iter)
    if not short.any():
        return run
    rest = iterate(solver, problem.replace(max_iter=problem.max_iter - int((run.n_iter * short).max())), state)
    rest = rest.replace(state=solver.start(problem.replace(x0=rest.state.x)), n_iter=run.n_iter + rest.n_iter)
    return run.keep_where(torch.logical_not(short), rest)
