"""Handing CCM to its kernel."""

from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from ..._tensors import eps, widened
from ...core import compiled
from ...core.loop import Run, reachable
from ...core.problem import Problem
from ...priors import BernoulliGaussian, LookupTable
from .._noise import floored_noise
from .learning import usual_count
from .sweep import Sweep, unseen_from_prior

if TYPE_CHECKING:
    from .ccm import CCM


def run(solver: "CCM", problem: Problem, state: Sweep) -> Run:
    from ...kernels import ccm

    A, prior, y = problem.A._dense(), solver.prior, problem.y
    form = (prior or BernoulliGaussian(0.5))._kernel_form(y)
    assert form is not None

    def pieces(values: Tensor) -> np.ndarray:
        width = values.shape[-2] if values.ndim > 1 else 1
        return compiled.rows(values, problem, width, len(form.kinds))

    table = (np.zeros((2, 2)), 0.0, 0.0)
    if isinstance(prior, LookupTable):
        table = (compiled.array(prior.table.double()), prior.noise_std, prior.limit)
    state = state._map(compiled.fresh)
    result = compiled.launch(
        solver,
        problem,
        ccm.solve,
        state,
        *(compiled.flat(value, problem) for value in state._tensors().values()),
        compiled.stack(A._columns()),
        compiled.which(A, problem),
        compiled.rows(A._column_norms().double(), problem, A.shape[-1]),
        compiled.flat(y, problem),
        compiled.flat(problem.y_norm.squeeze(-1).double(), problem),
        compiled.rows(floored_noise(problem, solver.noise_std).double(), problem, 1),
        ccm.LEARNED_SLAB if prior is None else ccm.SLAB if type(prior) is BernoulliGaussian else ccm.MIXTURE,
        np.array(form.kinds),
        pieces(form.log_weights.double()),
        pieces(form.places.to(widened(y[:0]).dtype)),
        pieces(form.widths.double()),
        *table,
        usual_count(problem),
        1.0 if y.is_complex() else 0.5,
        {"fixed": ccm.FIXED, "adaptive": ccm.ADAPTIVE, "annealed": ccm.ANNEALED}[solver._schedule(problem)],
        solver.anneal_steps,
        solver._cooling is not None,
        0.0 if problem.plain else reachable(problem),
        problem.max_iter,
        eps(y),
    )
    return result.replace(state=unseen_from_prior(A, solver._prior(problem, state), state))
