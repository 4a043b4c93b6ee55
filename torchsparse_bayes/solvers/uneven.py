"""Columns of very different norms, where one step length for all hides the short ones from a stopping measure."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..base.tensors import energy, eps, inner, nonzero, norm
from ..core import Problem, Run, Status
from ..operators.derived import step_norm
from ..operators.structure import rough_column_norms
from .precision import residual_scales

UNEVEN = 100  # the ratio of two columns' norms from which a measure may miss the shorter
_RUNGS = 5  # step lengths, each UNEVEN^2 times the last


def is_uneven(problem: Problem) -> Tensor:
    """For each problem, whether its columns differ that much."""
    norms = rough_column_norms(problem.A)
    return (UNEVEN * norms.amin(-1) < norms.amax(-1)).expand(problem.batch)


@torch.no_grad()
def falsely_converged(
    problem: Problem,
    run: Run,
    prox: Callable[[Tensor, Tensor], Tensor],
    value: Callable[[Tensor], Tensor],
    convex: bool,
) -> Tensor:
    """The converged problems where a step that suits the short columns lowers the objective far more than tol allows.

    That is ``|y - A x|^2 / 2 + value(x)``. A lower one is a proof, so a solution is never doubted. Longer steps are
    tried only if the penalty is ``convex``, as they would leave another's local minimum.
    """
    x, suspect = run.state.x, (run.status == Status.CONVERGED) & is_uneven(problem)
    A, r = problem.A, problem.residual(x)
    g, squares, step = A.adjoint(r), rough_column_norms(A).square(), step_norm(A) ** -2
    best = now = energy(r) / 2 + value(x).unsqueeze(-1)
    for _ in range(_RUNGS if convex else 1):
        move = prox(x + step * g, step) - x
        direction = move / (step * squares).clamp(min=UNEVEN**-2 if convex else 0)
        image = A.forward(direction)
        share = (inner(move / step, direction) / nonzero(energy(image))).clamp(max=1)
        best = best.fmin(energy(r - share * image) / 2 + value(x + share * direction).unsqueeze(-1))
        longer = step * UNEVEN**2 * squares.amin(-1, keepdim=True) < 1
        if not longer.any():
            break
        step = torch.where(longer, step * UNEVEN**2, step)
    allowed = (UNEVEN * problem.reachable_tol * residual_scales(problem, r)[0]).square() / 2
    return suspect & (now - best > 1e-4 * now.abs() + allowed + 10 * eps(r) * problem.y_norm * norm(r)).squeeze(-1)
