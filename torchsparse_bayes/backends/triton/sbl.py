"""Handing FastSBL to its kernel, which CCM's restarts need too. Each move is one product with A and one launch."""

from typing import Any

import torch
from torch import Tensor

from ...base.checks import readable
from ...base.tensors import eps, like
from ...core import Problem, Run
from ...priors import BesselK
from ...solvers.sbl import slots
from ...solvers.sbl.fast import FastSBL, has_no_rate
from ...solvers.sbl.model import Fit, Model
from ..numba.launch import fresh
from .launch import finish, flat, matrices, new_job, operation, power_of_two, shown, table
from .trial import register

_MOVE = operation("sbl", rows_a_warp=64)
_READ_EVERY = 8  # launches
_MOST_ROWS = 2048  # as a program holds several vectors


def _suits(solver: FastSBL, problem: Problem) -> bool | str:
    if solver.shared_support or problem.A.shape[-2] > _MOST_ROWS or not readable(problem.y):
        return f"its kernel takes plain tensors, one snapshot and at most {_MOST_ROWS} rows"
    model = solver.model(problem)
    known = has_no_rate(model) and bool((model.concentration <= 1).all())
    return known or "its kernel is for BesselK with a rate of zero and a concentration up to one"


def _trial(solver: FastSBL, y: Tensor, A: Tensor, backend: Any) -> list[Tensor]:
    noise_std = None if solver.noise_std is None else 0.05
    return [FastSBL(BesselK(0.0, 0.0), noise_std=noise_std, tol=0, max_iter=8, backend=backend)(y, A)]


def _factorised(model: Model, variances: Tensor, noise: Tensor, size: int, room: int) -> list[Tensor]:
    """Each column's slot, the fields of ``Slots``, the residual, and a move of zero."""
    fit = slots.build(model, variances, noise, size, room)
    places = slots.spread(fit, torch.arange(room, device=noise.device) * fit.used)
    r = model.y - slots.spread(fit, fit.mean) @ model.A.matrix.mT
    fields = (
        places,
        fit.columns,
        fit.used.to(torch.int8),
        fit.covariance.mT,
        fit.mean,
        fit.S.expand_as(variances),
        fit.Q,
        r,
    )
    return [*map(fresh, fields), noise.new_zeros(noise.shape), r.new_zeros(noise.shape)]


@register(FastSBL, _suits, _trial, lambda solver: solver.noise_std is None)
def _run(solver: FastSBL, problem: Problem, state: Fit) -> Run:
    model, room, (m, n) = solver.model(problem), solver.capacity(problem), problem.A.shape[-2:]
    wide, learns = problem.replace(y=model.y.squeeze(-2)), model.noise is None
    job, variances, noise = new_job(wide), fresh(state.variances), fresh(state.noise.expand_as(problem.y_norm))
    waits, image, u = torch.zeros_like(job[0]), wide.y.new_zeros(wide.y.shape), wide.y.new_zeros(*problem.batch, room)
    deletions = variances.new_zeros(variances.shape, dtype=torch.int8)
    tol, degrees = 0.0 if problem.plain else problem.reachable_tol, like(model.degrees, wide.y)
    values = (1 - model.concentration, 1e3 * eps(noise), tol, problem.max_iter, degrees, model.least_noise)
    data = [*matrices(model.A, wide), *[table(value, wide) for value in values]]
    fit = _factorised(model, variances, noise, 1 if problem.x0 is None else room, room)
    with shown(solver, problem) as bar:
        for done in range(problem.max_iter * _READ_EVERY if learns and not problem.plain else problem.max_iter):
            own = [*job, waits, *[flat(value, problem) for value in (noise, variances, deletions, *fit, image, u)]]
            _MOVE(own, [table(model.A.adjoint(image), wide), *data], [m, n, room], 1, [int(learns), power_of_two(room)])
            if bar is not None and done < problem.max_iter:
                bar.update()
            if problem.plain:
                going, waiting, size = True, learns, room if problem.x0 is not None else min(room, done + 1)
            elif done % _READ_EVERY == _READ_EVERY - 1 and variances.numel():
                going, waiting, size = torch.stack([job[0].max(), waits.max(), (variances > 0).sum(-1).max()]).tolist()
            else:
                going, waiting = variances.numel() > 0, False
            if waiting:
                fit = _factorised(model, variances, noise, max(size, 1), room)
                waits.zero_()
            if not going:
                break
    index, mean = fit[1].unsqueeze(-2), fit[4]
    x = model.answer(torch.zeros_like(fit[6]).scatter_add(-1, index, mean))
    return finish(solver, problem, Fit(x, variances, noise), [*job[:2], like(job[2], problem.y)])
