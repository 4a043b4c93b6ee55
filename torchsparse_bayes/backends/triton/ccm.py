"""Handing CCM to its kernel."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.tensors import like, safe_log
from ...core import Problem, Run
from ...core.kernels import acts_as
from ...operators.derived import n_live
from ...priors import BernoulliGaussian, Custom, Discrete, Gaussian, GaussianMixture, PointMass
from ...solvers.ccm.ccm import CCM
from ...solvers.ccm.learning import noise_degrees, usual_count
from ...solvers.ccm.starts import move_scales
from ...solvers.ccm.sweep import Sweep, unseen_from_prior
from ...solvers.noise import floored_noise
from ..numba.launch import fresh
from .launch import finish, fits, flat, matrices, new_job, operation, power_of_two, sweep, table
from .trial import register

_SWEEPS = operation("ccm")


def _family(solver: CCM) -> str | None:
    if solver.prior is None:
        return "learned"
    if acts_as(solver.prior, BernoulliGaussian):
        return "slab"
    return "mixture" if acts_as(solver.prior, Gaussian, GaussianMixture, Discrete, PointMass, Custom) else None


def _suits(solver: CCM, problem: Problem) -> bool | str:
    if (solver.block_size or 1) > 1:
        return "its kernel is for block_size=1"
    return fits(problem) if _family(solver) else f"its kernel does not know the prior {type(solver.prior).__name__}"


def _trial(solver: CCM, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    mixture = GaussianMixture([0.5, 0.3, 0.2], [0.0, 1.0, -2.0], [0.0, 1.0, 0.5]).to(y.device)
    prior = {"slab": BernoulliGaussian(0.5), "mixture": mixture}.get(_family(solver) or "")
    return [CCM(prior, tol=0, max_iter=3, backend=backend)(y, A)]


def _prior(prior: Any, problem: Problem) -> tuple[list[Tensor], int]:
    """The log weights, places and widths of its pieces, and how many there are; or a slab's log odds and width."""
    y = problem.y
    if prior is None:
        return [table(0.0, problem)] * 3, 0
    if isinstance(prior, BernoulliGaussian):
        prob, std = like(prior.prob, y), table(prior.std, problem)
        return [table(prob.log() - (1 - prob).log(), problem), std, std], 0
    weights, places, widths = prior.normalised(y)
    count = power_of_two(weights.shape[-1])
    weights, places, widths = (pad(value, (0, count - value.shape[-1])) for value in (weights, places, widths))
    return [table(value, problem, 2) for value in (safe_log(weights), places.to(y.dtype), widths)], count


def _levels(solver: CCM, problem: Problem) -> list[Any]:
    """The noise, the logarithm of the factor that annealing begins with, its fall per sweep, and the degrees."""
    noise, schedule = floored_noise(problem, solver.noise_std), solver.schedule(problem)
    if schedule == "annealed" and solver.anneal_steps > 1:
        heat = (problem.y_norm / problem.y.shape[-1] ** 0.5 / noise).clamp(min=1).log()
        return [noise, heat, 1 / (solver.anneal_steps - 1), torch.inf]
    degrees = noise_degrees(problem, solver.noise_std) if schedule == "adaptive" else torch.inf
    return [noise, 0.0, 0.0, like(degrees, problem.y)]


@register(CCM, _suits, _trial, _family)
def _run(solver: CCM, problem: Problem, state: Sweep) -> Run:
    A, state, job = problem.A, state.map_tensors(fresh), new_job(problem)
    norms, (prior, pieces) = A.column_norms(), _prior(solver.prior, problem)
    scatter = (norms.square() * state.variance).sum(-1)
    fields = (state.x, state.t, state.variance, state.residual, state.level, state.prob, state.std, scatter)
    by_y, by_level = move_scales(problem)
    stop = (0.0 if problem.plain else problem.reachable_tol, solver.diverged_above, by_y * problem.y_norm, by_level)
    learning = (problem.y_norm.square() / usual_count(problem), like(n_live(A), problem.y))
    data = [*matrices(A, problem), table(problem.y, problem), table(norms, problem), *prior]
    data += [table(value, problem) for value in (*_levels(solver, problem), *stop, *learning)]
    flags = (int(solver.prior is None), pieces)
    sweep(_SWEEPS, solver, problem, [*job, *[flat(value, problem) for value in fields]], data, flags)
    return finish(solver, problem, unseen_from_prior(A, solver.prior_at(problem, state), state), job)
