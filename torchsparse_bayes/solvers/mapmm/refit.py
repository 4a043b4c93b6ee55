"""The best x for given states, or a better one than the last."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...base.tensors import inner, widened
from ...core import Problem, State
from ...operators.base import holds_matrix
from . import conjugate, linear
from .model import Model, Weights

_GRADIENT_STEPS, _CG_STEPS, _COUNTED_STEPS = 50, 400, 20  # in one refit; the last for a net or tol=0


@dataclass(frozen=True)
class Labelled(State):
    states: Tensor  # -1 until a step has chosen them
    dual: Tensor  # [..., M], where conjugate gradients go on from
    velocity: Tensor  # the proximal gradient steps' last move
    age: Tensor  # [..., 1], their count since a restart
    slack: Tensor  # [..., 1], the relative residual that conjugate gradients left


def unlabelled(problem: Problem, x: Tensor) -> Labelled:
    y, zero = problem.y, torch.zeros_like(problem.y_norm)
    states = torch.full_like(x, -1, dtype=torch.int64)
    return Labelled(x, states, torch.zeros_like(widened(y)), torch.zeros_like(x), zero, zero)


def refit(model: Model, state: Labelled, weights: Weights) -> Labelled:
    """Lower the objective over x, from ``state.x``. An iterative refit that fails to do so is not taken."""
    plain = model.problem.plain
    if model.is_quadratic and holds_matrix(model.A):
        return state.replace(x=linear.solve_dense(model, weights))
    if model.is_quadratic and not conjugate.prefers_dual(model):
        x, slack = conjugate.solve_primal(model, weights, state.x, _COUNTED_STEPS if plain else _CG_STEPS, not plain)
        return state.replace(x=x, slack=slack)
    if model.is_quadratic:
        x, dual, slack = conjugate.solve_dual(model, weights, state.dual, _CG_STEPS)
        new = state.replace(x=x, dual=dual, slack=slack)
    else:
        new = accelerate(model, state, weights, _COUNTED_STEPS if plain else _GRADIENT_STEPS)
    with torch.no_grad():
        before, after = model.value(state.x, weights), model.value(new.x, weights)
        # Near the minimum rounding alone decides this comparison, and must not turn a good refit down.
        lower = after <= before + 4 * torch.finfo(before.dtype).eps * before.abs()
        if model.is_quadratic:
            lower = lower | (new.slack <= model.problem.tol)
    return new.replace(x=torch.where(lower, new.x, state.x), age=new.age * lower)


def gradient_step(model: Model, x: Tensor, weights: Weights, curvature: Tensor) -> Tensor:
    return model.shrink(x + model.A.adjoint(model.residual(x)) / curvature, model.noise / curvature, weights)


def accelerate(model: Model, state: Labelled, weights: Weights, n_steps: int) -> Labelled:
    """Proximal gradient steps, with momentum that restarts when it points uphill."""
    x, velocity, age, curvature = state.x, state.velocity, state.age, model.curvature()
    for _ in range(n_steps):
        ahead = x + age / (age + 3) * velocity
        new = gradient_step(model, ahead, weights, curvature)
        x, velocity = new, new - x
        age = torch.where(inner(ahead - x, velocity) > 0, 0, age + 1)
    return state.replace(x=x, velocity=velocity, age=age)


def approach(model: Model, x: Tensor, weights: Weights, n_steps: int) -> Tensor:
    """A few steps toward the refit, for starts, which need no more."""
    if not model.is_quadratic:
        return accelerate(model, unlabelled(model.problem, x), weights, 2 * n_steps).x
    return conjugate.solve_primal(model, weights, x, n_steps, settle=False)[0]
