"""Handing CCM to its kernel."""

import math

import numpy as np
import torch

from ...base.tensors import rho_of
from ...core import Problem, Run, register_kernel
from ...operators.views import cached
from ...priors import BernoulliGaussian, LookupTable
from ...solvers.ccm.ccm import CCM
from ...solvers.ccm.learning import noise_degrees, usual_count
from ...solvers.ccm.starts import move_scales
from ...solvers.ccm.sweep import Sweep, unseen_from_prior
from ...solvers.noise import floored_noise
from ..pieces import has_pieces
from .launch import array, column_blocks, column_rows, fills_lanes, flat, fresh, launch, matrices, per_problem
from .priors import pieces


def _suits(solver: CCM, problem: Problem) -> bool | str:
    if (solver.block_size or 1) > 1:
        return "its kernel is for block_size=1"
    known = solver.prior is None or has_pieces(solver.prior)
    return known or f"its kernel does not know the prior {type(solver.prior).__name__}"


@register_kernel(CCM, suits=_suits)
def _run(solver: CCM, problem: Problem, state: Sweep) -> Run:
    from . import ccm_kernel as kernel

    A, prior, y, n = problem.A, solver.prior, problem.y, problem.A.shape[-1]
    table = (np.zeros((2, 2)), 0.0, 0.0)
    if isinstance(prior, LookupTable):
        table = (array(prior.table.double()), prior.noise_std, prior.limit)
    state, norms = state.map_tensors(fresh), per_problem(A.column_norms().double(), problem, n)
    fields = (state.x, state.t, state.variance, state.residual, state.level, state.prob, state.std)
    fit = (*(flat(value, problem) for value in fields), np.zeros((math.prod(problem.batch), kernel.TALLIES)))
    family = (
        kernel.LEARNED_SLAB
        if prior is None
        else kernel.SLAB
        if isinstance(prior, BernoulliGaussian)
        else kernel.MIXTURE
    )
    model = (family, pieces(prior or BernoulliGaussian(0.5), problem), table, usual_count(problem), rho_of(y))
    form = {"fixed": kernel.FIXED, "adaptive": kernel.ADAPTIVE, "annealed": kernel.ANNEALED}[solver.schedule(problem)]
    noise = per_problem(floored_noise(problem, solver.noise_std).double(), problem, 1)
    degrees = per_problem(torch.as_tensor(noise_degrees(problem, solver.noise_std)).double(), problem, 1)
    levels = (noise, degrees, form, solver.anneal_steps, *move_scales(problem))
    data: tuple[np.ndarray, ...]
    if family != kernel.MIXTURE and fills_lanes(problem):
        from . import ccm_lanes_kernel as lanes

        data = (*column_blocks(A, lanes.BLOCK), norms[0], flat(y, problem))
        run = launch(solver, problem, lanes.solve, state, fit, data, model, levels, lanes=lanes.WIDTH)
    else:
        columns = column_rows(A)
        overlaps = cached(A, "overlaps", lambda: torch.linalg.vecdot(columns, columns.roll(1, -2)))
        data = (*matrices(columns, problem), array(overlaps).reshape(-1, n), norms, flat(y, problem))
        run = launch(solver, problem, kernel.solve, state, fit, data, model, levels)
    return run.replace(state=unseen_from_prior(A, solver.prior_at(problem, state), state))
