"""What a stopping measure is relative to, and finishing in double precision where single cannot resolve that.

The norm of y alone will not do: an offset in y, or a tiny penalty, makes it far larger than what is left to minimise.
"""

from collections.abc import Callable, Generator
from typing import Any

import torch
from torch import Tensor

from ..base.checks import readable
from ..base.tensors import eps, norm, real_dtype
from ..core import Problem, Run, Solver, Stage, Status
from ..core.staging import can_widen

# For each problem [..., 1]: the scale that the measure should have, and how much of its numerator is rounding.
Scales = Callable[[Problem, Any], tuple[Tensor, Tensor]]

_BLUR = 10  # times tol: the most that rounding may hide in a problem that is called converged
_ENOUGH = 1e-5  # or this much, whatever tol is


def residual_scales(problem: Problem, r: Tensor) -> tuple[Tensor, Tensor]:
    """For a length in y's units: ``|y|``, or 100 times the residual's norm where that is less."""
    return (100 * norm(r)).clamp(1e-5 * problem.y_norm, problem.y_norm), 4 * eps(r) * problem.y_norm


def relative(problem: Problem, value: Tensor, scale: Tensor, rounding: Tensor) -> Tensor:
    """``value`` over ``scale``, which is raised as far as rounding needs for ``tol`` to be within reach."""
    least = rounding / (problem.reachable_tol if problem.tol else 1)
    if real_dtype(value.dtype) == torch.float64:  # there is no finer precision to finish in
        least = least.minimum(scale * most_raised(problem))
    scale = scale.maximum(least)
    return value / scale.masked_fill(scale == 0, 1)


def most_raised(problem: Problem) -> float:
    """The largest factor by which :func:`relative` raises a scale in double precision."""
    return max(_ENOUGH / problem.reachable_tol, 1)


def finished(
    solver: Solver, problem: Problem, run: Run, scales: Scales, values: Any = None
) -> Generator[Stage, Run, Run]:
    """Go on in double precision with the problems whose convergence rounding may have feigned."""
    if real_dtype(problem.y.dtype) == torch.float64 or problem.plain or not readable(run.status):
        return run
    with torch.no_grad():
        scale, rounding = scales(problem, run.state)
    blurred = (rounding > scale * max(_BLUR * problem.tol, _ENOUGH)).squeeze(-1) & (run.status == Status.CONVERGED)
    if not blurred.any():
        return run
    if not can_widen(solver, problem):
        return run.replace(status=run.status.masked_fill(blurred, Status.STALLED))
    fine = yield Stage("double", values=values, x0=run.state.x, rows=blurred, double=True, trial=True)
    return taken_over(run, fine, blurred)


def taken_over(run: Run, later: Run, rows: Tensor) -> Run:
    """``run``, with the answer, status and measure of a ``later`` stage for the problems where ``rows``."""
    x = torch.where(rows.unsqueeze(-1), later.state.x, run.state.x)
    status, measure = (torch.where(rows, getattr(later, name), getattr(run, name)) for name in ("status", "measure"))
    iterates = None if run.iterates is None else torch.cat([run.iterates[:-1], x[None]])
    return run.replace(state=run.state.replace(x=x), status=status, measure=measure, iterates=iterates)
