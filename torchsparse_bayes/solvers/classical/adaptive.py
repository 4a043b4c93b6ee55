"""The lasso's torch path when it runs to a tolerance: FISTA with a step of each problem's own, and a falling lam.

A sparse iterate sees far less curvature than ``|A|^2``, so the step follows the curvature along the last move. It may
grow only by factors whose product is finite, so it settles. The residual rides along, which makes that curvature free
of products with A.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ...base.tensors import inner, nonzero, soft
from ...core import Problem
from ...operators.derived import step_norm
from .proximal import Momentum, Penalised, extrapolate, next_counter

_FALL = 0.75  # the factor on a raised lam, in each step
_MOST = 1e3  # times lam, at the start
_SAFETY = 0.8  # the longest step, over the inverse of the curvature


@dataclass(frozen=True)
class Paced(Momentum):
    residual: Tensor
    previous_residual: Tensor
    pace: Tensor  # the step on unit columns, [..., 1]
    boost: Tensor  # what lam is multiplied by, [..., 1]


def step(solver: Penalised, lam: Tensor, positive: bool, problem: Problem, state: Momentum, index: int) -> Paced:
    """One step, with no gradient. It works in place wherever it can, as each new tensor costs a pass over memory."""
    A, norms = solver.equilibrated(problem)
    least, scales = step_norm(A) ** -2, norms**-2 * torch.ones_like(lam)
    if not isinstance(state, Paced):
        r = problem.residual(state.x)
        top, cost = (v.amax(-1, keepdim=True) for v in (problem.A.adjoint(r).abs() / norms, lam / norms))
        state = Paced(state.x, state.x, state.t, r, r, least.expand_as(top), (top / nonzero(cost)).clamp(max=_MOST))
    t, boost = next_counter(state.t), (_FALL * state.boost).clamp(min=1)
    z = extrapolate(state.x, state.previous, (state.t - 1) / t)
    ahead = extrapolate(state.residual, state.previous_residual, (state.t - 1) / t)

    # In these units the threshold is the same for every problem.
    unit = state.pace * boost
    x = (z / unit).addcmul_(scales, problem.A.adjoint(ahead / boost))
    x = (x.sub_(lam * scales).relu_() if positive else soft(x, lam * scales)).mul_(unit)
    r = problem.residual(x)

    back = z.sub_(x).mul_(norms)
    length, image = (vector_norm(v, dim=-1, keepdim=True) for v in (back, ahead.sub_(r)))
    longest = torch.where(image > 0, _SAFETY * (length / image).square(), state.pace)
    pace = torch.minimum(state.pace * (1 + 1 / (1 + (index / 200) ** 2)), longest).maximum(least)
    t = torch.where(inner(back.mul_(norms), x - state.x) > 0, 1, t)
    return Paced(x, state.x, t, r, state.residual, pace, boost)
