"""Handing FastSBL to its kernel."""

import math

import torch

from ...base.tensors import abs2, eps, nonzero
from ...core import Problem, Run, State, register_kernel
from ...solvers.sbl.fast import DELETIONS, SETTLED, FastSBL
from ...solvers.sbl.model import Fit
from .launch import flat, fresh, gram_pays, launch, matrices, per_problem


@register_kernel(FastSBL)
def _run(solver: FastSBL, problem: Problem, state: Fit) -> Run:
    from .sbl_kernel import FIXED, LEARNED, THREE_LAYER, solve

    model, n = solver.model(problem), problem.A.shape[-1]
    A, (top, offset), most = model.centred, model.rate, solver.capacity(problem)
    is_gram = gram_pays(A, math.prod(problem.batch), most // 10)
    targets = (model.y.conj() @ A.matrix).conj() / nonzero(model.norms).unsqueeze(-2)
    mean, variances, noise = torch.zeros_like(targets), fresh(state.variances), fresh(state.noise)
    fit = tuple(flat(value, problem) for value in (mean, variances, noise))
    seen = (flat(value, problem) for value in (targets, abs2(model.y).sum(-1).mean(-1)))
    data = (
        *matrices(model.A.gram().mT if is_gram else A.matrix, problem),
        is_gram,
        per_problem(model.norms, problem, n),
        *seen,
    )
    per_column = (1 - model.concentration, *(model.norms if v is None else v for v in (top, offset)))
    form = LEARNED if top is None else FIXED if offset is None else THREE_LAYER
    prior = (*(per_problem(value, problem, n) for value in per_column), form, model.rho)
    rules = (
        per_problem(model.degrees + torch.zeros_like(noise), problem, 1),
        model.least_noise if model.noise is None else 0.0,
        1e3 * eps(mean),
        most,
        DELETIONS,
        SETTLED,
    )
    run = launch(solver, problem, solve, State(mean), fit, data, prior, rules)
    return run.replace(state=Fit(model.answer(mean), variances, noise))
