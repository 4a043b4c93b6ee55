"""Where MAP-MM begins. From zero it switches on far too many states, fits y exactly, and stays there."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from ..._checks import readable
from ..._tensors import abs2, energy, nonzero, safe_sqrt
from ...states._costs import best
from ..classical.bpdn import BPDN
from .model import Component, Model, by_state, mix
from .refit import Labelled, accelerate, approach, refit, unlabelled

STARTS = ("auto", "zero", "convex", "continuation", "message")

_LEVELS, _STEPS_PER_LEVEL = 40, 4
_MESSAGES, _DAMPING, _SETTLED = 60, 0.7, 1e-3
_CONVEX_STEPS = 500


def suited(model: Model) -> tuple[str, ...]:
    """The starts that "auto" tries, the likeliest first."""
    if model.logistic:
        return "continuation", "convex"
    return ("message", "continuation") if model.prior._has_marginals else ("continuation",)


def begin(model: Model, name: str, cache: dict[str, Any] | None) -> Labelled:
    state = unlabelled(model, model.problem.initial())
    if name == "zero" or model.problem.x0 is not None:
        return state
    if name == "convex":
        return state.replace(x=_convex(model))
    x, states = _messages(model) if name == "message" else _continuation(model)
    weights = model.weights(states)
    # Only a point mass can put x outside what its state allows; a vanishing level moves nothing else.
    x = model.shrink(x, 1e-12 * model.noise / model.curvature(), weights)
    return refit(model, state.replace(x=x), weights, cache)


def _convex(model: Model) -> Tensor:
    """Basis pursuit; for labels, the fit under one Laplace prior as wide as the mixture."""
    problem = model.problem
    x = problem.initial()
    if model.logistic:
        variances = by_state([abs2(c.mean) + c.variance + torch.zeros_like(x) for c in model.components])
        scale, zero = safe_sqrt(variances.mean(-1) / 2), x.new_zeros(())
        single = dataclasses.replace(model, components=[Component(zero, zero, zero, nonzero(scale))])
        return accelerate(single, unlabelled(model, x), [torch.ones_like(x)], _CONVEX_STEPS).x
    solver = BPDN(0.0, max_iter=_CONVEX_STEPS * (1 if problem.plain else 4), tol=0 if problem.plain else 1e-3)
    return solver._inner(problem, radius=(model.noise * problem.y.shape[-1]).sqrt()).state.x


def _continuation(model: Model) -> tuple[Tensor, Tensor]:
    """Iterate while the noise falls from the size of y to its own, with each column's curvature for the whole's."""
    y, x, curvature = model.problem.y, model.problem.initial(), nonzero(model.column_powers())
    ratio = 16.0 if model.logistic else (energy(y) / y.shape[-1] / model.noise).clamp(min=1)
    for k in range(_LEVELS):
        noisy = dataclasses.replace(model, noise=model.noise * ratio ** (1 - k / (_LEVELS - 1)))
        z, level = x + model.A.adjoint(model.residual(x)) / curvature, noisy.noise / curvature
        states = model.prior.minimise(model.costs(z, level).detach())
        weights = model.weights(states)
        # The long step can overshoot, so it only chooses the states; x moves on from where it was.
        x = approach(noisy, model.shrink(x, 1e-12 * level, weights), weights, _STEPS_PER_LEVEL)
    return x, states


def _messages(model: Model) -> tuple[Tensor, Tensor]:
    """Approximate message passing with the state prior's marginals, each component taken as normal."""
    y, x, power = model.problem.y, model.problem.initial(), model.column_powers()
    r, m, inverse = y, y.shape[-1], 1 / nonzero(power)
    limit = 1e6 * (energy(y) + sum(energy(model.A.forward(x + c.mean)) for c in model.components))
    for k in range(_MESSAGES):
        z, seen = x + model.A.adjoint(r) * inverse, torch.maximum(energy(r) / m, model.noise)
        level = seen * inverse
        marginals = model.prior.soft(model.surprises(z, level))
        weights, gains = marginals.unbind(-1), [c.variance / (c.variance + level) for c in model.components]
        means = [c.mean + gain * (z - c.mean) for c, gain in zip(model.components, gains, strict=True)]
        mean = mix(means, weights)
        variance = mix([g * level + abs2(own - mean) for g, own in zip(gains, means, strict=True)], weights)
        echo = (power * variance).sum(-1, keepdim=True) / (m * seen)
        new = r + _DAMPING * (y - model.A.forward(mean) + r * echo - r)
        # Messages stop where they are once they settle, or blow up, as they can on a matrix far from i.i.d.
        going = (energy(new) <= limit) & (energy(new - r) > _SETTLED**2 * m * seen)
        x, r = torch.where(going, x + _DAMPING * (mean - x), x), torch.where(going, new, r)
        if k % 10 == 9 and not model.problem.plain and readable(going) and not going.any():
            break
    return x, best(-marginals)
