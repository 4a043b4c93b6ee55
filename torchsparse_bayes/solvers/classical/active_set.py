"""Finishing a real lasso among nearly dependent columns, where sweeps and gradient steps crawl.

With the signs held, the objective is quadratic on the support. Each step heads for its minimum, and stops where a
coefficient reaches zero. Once a step arrives, the worst violator joins (Osborne, Presnell and Turlach, 2000).
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.checks import readable
from ...base.linalg import identity
from ...base.tensors import eps, nonzero
from ...core import Layer, Problem, Run, Stage, State, Status
from ...core.staging import can_widen
from ...operators.sparse import Sparse
from ..precision import taken_over
from .proximal import column_scales, has_cheap_matrix

_MOST_STEPS = 1000
_MOST_WORK = 2**28  # products in one step of one problem
_MOST_HELD = 2**23  # entries of the columns that the problems of one stage may gather


@dataclass(frozen=True)
class Active(State):
    arrived: Tensor  # whether the last step was whole, [..., 1]


def finished(solver: Any, problem: Problem, run: Run) -> Generator[Stage, Run, Run]:
    """Take these steps for the problems that ran out of others, and keep the better answers."""
    (m, n), short = problem.A.shape[-2:], run.status == Status.MAX_ITER
    if not (readable(short) and short.any()) or problem.y.is_complex() or not can_widen(solver, problem):
        return run
    held = (max(m, n) if isinstance(problem.A, Sparse) else m) * min(m, n)
    if held * min(m, n) > _MOST_WORK or not (has_cheap_matrix(problem.A) or isinstance(problem.A, Sparse)):
        return run
    turns = (short.flatten().cumsum(0).view_as(short) - 1) // max(_MOST_HELD // held, 1)
    options: dict[str, Any] = {"max_iter": _MOST_STEPS, "step": _step, "measure": type(solver).measure}
    for turn in range(int(turns.max()) + 1):
        rows = short & (turns == turn)
        new = yield Stage("active set", x0=run.state.x, rows=rows, double=True, trial=True, **options)
        lower = solver.objective(problem, new.state) < solver.objective(problem, run.state)
        run = taken_over(run, new, rows & (lower | (new.status == Status.CONVERGED)))
    return run


def _step(solver: Any, problem: Problem, state: Any, layer: Layer) -> Active:
    A, norms = problem.A, column_scales(problem.A)
    x, g, cost = state.x * norms, A.adjoint(problem.residual(state.x)) / norms, solver.lam / norms
    excess = ((g if solver.positive else g.abs()) - cost).masked_fill(x != 0, 0)
    joins = torch.zeros_like(x).scatter(-1, excess.argmax(-1, keepdim=True), 1) * (excess > 0)
    signs = x.sign() + joins * g.sign() * (state.arrived if isinstance(state, Active) else 0)

    # Of more columns than can be independent, the smallest coefficients move, and one of them leaves.
    count = max(min(int((signs != 0).sum(-1).max()), A.shape[-2] + 1), 1)
    index = x.abs().masked_fill(signs == 0, torch.inf).topk(count, largest=False).indices
    old, signs, g, cost, scales = (v.expand_as(x).gather(-1, index) for v in (x, signs, g, cost, norms))
    columns = A.columns(index) * (signs.abs() / scales).unsqueeze(-2)
    # The ridge turns a direction that A does not see into a long step, which ends at a zero.
    ridge = 16 * eps(x) * (signs != 0).sum(-1, keepdim=True) + (signs == 0)
    factor = torch.linalg.cholesky_ex(columns.mT @ columns + ridge.unsqueeze(-1) * identity(count, x)).L
    move = torch.cholesky_solve((g * signs.abs() - cost * signs).unsqueeze(-1), factor).squeeze(-1)

    kinked = (move * signs < 0) & ((cost > 0) | solver.positive)
    reach = (old.abs() / nonzero(move.abs())).masked_fill(~kinked, torch.inf)
    share = reach.amin(-1, keepdim=True).clamp(max=1)
    new = torch.where(reach <= share, 0, state.x.gather(-1, index) + share * move / scales)
    return Active(state.x.scatter(-1, index, new), share == 1)
