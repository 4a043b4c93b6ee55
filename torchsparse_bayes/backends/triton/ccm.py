"""Handing CCM to its kernel."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.tensors import like
from ...core import Problem, Run
from ...operators.derived import n_live
from ...priors import BernoulliGaussian, BernoulliUniform, GaussianMixture, Laplace, LookupTable
from ...solvers.ccm.ccm import CCM
from ...solvers.ccm.learning import noise_degrees, usual_count
from ...solvers.ccm.starts import move_scales
from ...solvers.ccm.sweep import Sweep, unseen_from_prior
from ...solvers.noise import floored_noise
from ..numba.launch import fresh
from ..pieces import has_pieces, piece_tensors
from .launch import finish, fits, flat, matrices, new_job, operation, power_of_two, sweep, table
from .trial import register

_SWEEPS = operation("ccm")


def _family(solver: CCM) -> type | None:
    """The class of prior whose variant of the kernel it takes."""
    prior = solver.prior.prior if isinstance(solver.prior, LookupTable) else solver.prior
    others = (kind for kind in (BernoulliGaussian, BernoulliUniform, Laplace) if isinstance(prior, kind))
    return None if prior is None else next(others, GaussianMixture)


def _suits(solver: CCM, problem: Problem) -> bool | str:
    if (solver.block_size or 1) > 1:
        return "its kernel is for block_size=1"
    if isinstance(solver.prior, LookupTable) and problem.plain:
        return "its kernel uses the prior behind a table, so its counted steps would differ"
    known = solver.prior is None or has_pieces(solver.prior)
    return fits(problem) if known else f"its kernel does not know the prior {type(solver.prior).__name__}"


def _trial(solver: CCM, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    values: dict[Any, tuple[Any, ...]] = {BernoulliUniform: (0.5, 0.5, 4.0), BernoulliGaussian: (0.5,), Laplace: ()}
    values[GaussianMixture], kind = ([0.5, 0.3, 0.2], [0.0, 1.0, -2.0], [0.0, 1.0, 0.5]), _family(solver)
    return [CCM(None if kind is None else kind(*values[kind]), tol=0, max_iter=3, backend=backend)(y, A)]


def _prior(prior: Any, problem: Problem) -> tuple[list[Tensor], tuple[int, int]]:
    """Its pieces' log weights, places and widths, with their kind and number; or a slab's log odds and width."""
    y = problem.y
    if prior is None:
        return [table(0.0, problem)] * 3, (0, 0)
    if isinstance(prior, BernoulliGaussian):
        prob, std = like(prior.prob, y), table(prior.std, problem)
        return [table(prob.log() - (1 - prob).log(), problem), std, std], (0, 0)
    kinds, *values = piece_tensors(prior, y)
    count, (weights, places, widths) = power_of_two(len(kinds)), torch.broadcast_tensors(*values)
    more = (0, count - len(kinds))
    values = [pad(weights, more, value=-torch.inf), pad(places.to(y.dtype), more), pad(widths, more)]
    return [table(value, problem, 2) for value in values], (kinds[-1], count)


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
    flags = (int(solver.prior is None), *pieces)
    sweep(_SWEEPS, solver, problem, [*job, *[flat(value, problem) for value in fields]], data, flags)
    return finish(solver, problem, unseen_from_prior(A, solver.prior_at(problem, state), state), job)
