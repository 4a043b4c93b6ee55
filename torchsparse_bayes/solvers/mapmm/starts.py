"""Where MAP-MM begins. From zero it switches on far too many states, fits y exactly, and stays there."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.tensors import abs2, energy, nonzero, safe_sqrt
from ...core import Layer, Problem, Run, Stage, State
from ...states.costs import best
from ..classical.bpdn import BPDN
from .model import Component, Model, by_state, mix
from .refit import Labelled, accelerate, approach, refit, unlabelled

STARTS = ("auto", "zero", "convex", "continuation", "message")

_LEVELS, _STEPS_PER_LEVEL = 40, 4
_MESSAGES, _DAMPING, _SETTLED = 60, 0.7, 1e-3
_CONVEX_STEPS = 500


@dataclass(frozen=True)
class _Chosen(State):
    states: Tensor


@dataclass(frozen=True)
class _Messages(_Chosen):
    r: Tensor  # the residual, with its Onsager term
    limit: Tensor  # [..., 1], the energy of an r that has blown up
    going: Tensor  # [..., 1]


def suited(model: Model) -> tuple[str, ...]:
    """The starts that "auto" tries, the likeliest first."""
    if model.logistic:
        return "continuation", "convex"
    return ("message", "continuation") if model.prior.has_marginals else ("continuation",)


def stage(model: Model, name: str) -> Stage:
    """The start of this name."""
    return {"convex": _convex, "message": _messages, "continuation": _continuation}[name](model)


def after(model: Model, name: str, run: Run) -> Labelled:
    """The state that MAP-MM's own steps begin from, given the run of that start."""
    state = unlabelled(model.problem, run.state.x)
    if name == "convex":
        return state
    weights = model.weights(run.state.states)
    # Only a point mass can put x outside what its state allows; a vanishing level moves nothing else.
    x = model.shrink(state.x, 1e-12 * model.noise / model.curvature(), weights)
    return refit(model, state.replace(x=x), weights)


def _convex(model: Model) -> Stage:
    """Basis pursuit; for labels, the fit under one Laplace prior as wide as the mixture."""
    problem = model.problem
    if not model.logistic:
        solver = BPDN(0.0, max_iter=_CONVEX_STEPS * (1 if problem.plain else 4), tol=1e-3)
        return Stage("convex", solver=solver, values={"radius": (model.noise * problem.y.shape[-1]).sqrt()}, trial=True)
    x = problem.initial()
    variances = by_state([abs2(c.mean) + c.variance + torch.zeros_like(x) for c in model.components])
    scale, zero, weights = safe_sqrt(variances.mean(-1) / 2), x.new_zeros(()), [torch.ones_like(x)]
    single = dataclasses.replace(model, components=[Component(zero, zero, zero, nonzero(scale))])

    def step(solver: Any, problem: Problem, state: Labelled, layer: Layer) -> Labelled:
        return accelerate(single, state, weights, 1)

    return Stage("convex", state=unlabelled(problem, x), step=step, tol=0.0, max_iter=_CONVEX_STEPS, trial=True)


def _continuation(model: Model) -> Stage:
    """Iterate while the noise falls from the size of y to its own, with each column's curvature for the whole's."""
    y, curvature = model.problem.y, nonzero(model.column_powers())
    ratio = 16.0 if model.logistic else (energy(y) / y.shape[-1] / model.noise).clamp(min=1)

    def step(solver: Any, problem: Problem, state: State, layer: Layer) -> _Chosen:
        x, noisy = state.x, dataclasses.replace(model, noise=model.noise * ratio ** (1 - layer.index / (_LEVELS - 1)))
        z, level = x + model.A.adjoint(model.residual(x)) / curvature, noisy.noise / curvature
        states = model.prior.minimise(model.costs(z, level).detach())
        weights = model.weights(states)
        # The long step can overshoot, so it only chooses the states; x moves on from where it was.
        return _Chosen(approach(noisy, model.shrink(x, 1e-12 * level, weights), weights, _STEPS_PER_LEVEL), states)

    return Stage("continuation", state=State(model.problem.initial()), step=step, tol=0.0, max_iter=_LEVELS, trial=True)


def _messages(model: Model) -> Stage:
    """Approximate message passing with the state prior's marginals, each component taken as normal."""
    y, x = model.problem.y, model.problem.initial()
    limit = 1e6 * (energy(y) + sum(energy(model.A.forward(x + c.mean)) for c in model.components))
    state = _Messages(x, torch.zeros_like(x, dtype=torch.int64), y, limit, limit >= 0)
    return Stage("message", state=state, step=_pass, measure=_going, tol=0.5, max_iter=_MESSAGES, trial=True)


def _pass(solver: Any, problem: Problem, state: _Messages, layer: Layer) -> _Messages:
    model, x, r, m = solver.model(problem), state.x, state.r, problem.y.shape[-1]
    power, seen = model.column_powers(), torch.maximum(energy(r) / m, model.noise)
    inverse = 1 / nonzero(power)
    z, level = x + model.A.adjoint(r) * inverse, seen * inverse
    marginals = model.prior.soft(model.surprises(z, level))
    weights, gains = marginals.unbind(-1), [c.variance / (c.variance + level) for c in model.components]
    means = [c.mean + gain * (z - c.mean) for c, gain in zip(model.components, gains, strict=True)]
    mean = mix(means, weights)
    variance = mix([g * level + abs2(own - mean) for g, own in zip(gains, means, strict=True)], weights)
    echo = (power * variance).sum(-1, keepdim=True) / (m * seen)
    new = r + _DAMPING * (problem.y - model.A.forward(mean) + r * echo - r)
    # Messages stop where they are once they settle, or blow up, as they can on a matrix far from i.i.d.
    going = (energy(new) <= state.limit) & (energy(new - r) > _SETTLED**2 * m * seen)
    x = torch.where(going, x + _DAMPING * (mean - x), x)
    return _Messages(x, best(-marginals), torch.where(going, new, r), state.limit, going)


def _going(solver: Any, problem: Problem, state: _Messages, previous: _Messages) -> Tensor:
    return state.going.to(problem.y_norm.dtype)
