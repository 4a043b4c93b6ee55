"""The stages that CCM can start with."""

import math

import torch
from torch import Tensor

from ...base.tensors import nonzero, rho_of
from ...core import Problem, Solver, Stage
from ...priors import BesselK, Prior
from ..classical.lasso import Lasso
from ..classical.lmmse import LMMSE
from ..classical.vamp import VAMP
from ..noise import floored_noise
from ..sbl.em import EMSBL
from ..sbl.fast import FastSBL
from .learning import noise_estimate
from .sweep import Sweep

COOLING = ("adaptive", "annealed")  # CCM's own sweeps, at a falling noise level
ESTIMATES = ("lasso", "lmmse", "vamp", "sbl")  # other solvers' answers
STARTS = ("auto", "zero", *COOLING, *ESTIMATES)
LADDER = ("adaptive", "sbl", "vamp", "lasso")  # the starts that "auto" tries
TRIAL_SWEEPS = 60  # that a start gets before it is judged

_MUCH_NOISE = 3e-3  # of y's energy
_COOLED = 0.05  # the move, in noise levels, at which the adaptive start hands over
_COOLING_SWEEPS = 100
_COUNTED_STEPS = 30  # of a lasso, VAMP or SBL start, where the host may not be asked when to stop


def cooling(anneal_steps: int | None, rows: Tensor | None) -> Stage:
    """Sweeps whose noise level falls over ``anneal_steps``, or else with the residual."""
    if anneal_steps is not None:
        return Stage("annealed", tol=0.0, max_iter=anneal_steps, rows=rows, trial=True)
    return Stage("adaptive", tol=_COOLED, max_iter=_COOLING_SWEEPS, rows=rows, trial=True)


def estimate(
    problem: Problem, name: str, prior: Prior, noise: Tensor | None, rows: Tensor | None, level: Tensor | None
) -> Stage:
    """Another solver's fit. ``level`` is an earlier guess at a ``noise`` that is not known."""
    A, values = problem.A, {"noise_std": noise}
    solver: Solver
    if name == "lasso":
        # Half the noise level suits coherent columns as well; the floor keeps a noiseless lasso quick.
        top = (A.adjoint(problem.y).abs() / nonzero(A.column_norms())).amax(-1, keepdim=True)
        lam = 1e-3 * top if noise is None else torch.maximum(noise / 2, 1e-4 * top)
        solver = Lasso(0.0, tol=1e-6, max_iter=_COUNTED_STEPS if problem.plain else 3000)
        values = {"lam": lam * A.column_norms()}
    elif name == "sbl":  # counted steps are too few to add the columns one by one
        if problem.plain:
            solver = EMSBL(BesselK(1.0, 0.0), update="fixed_point", max_iter=_COUNTED_STEPS)
        else:
            solver = FastSBL(BesselK(0.0, 0.0))  # a start is not worth the default's search
    else:
        if noise is None:  # an earlier start that stuck has overstated the noise, so guess well below it
            values = {"noise_std": 0.01 * problem.y_norm / A.shape[-2] ** 0.5 if level is None else level / 10}
        solver = (LMMSE if name == "lmmse" else VAMP)(prior, noise_std=0.0, tol=0.0, max_iter=_COUNTED_STEPS)
    return Stage(name, solver=solver, values=values, rows=rows, trial=True)


def confirms(problem: Problem, noise_std: Tensor | None, name: str, gain: Tensor, best: Sweep) -> Tensor:
    """Two starts that end at the same place are taken to be right.

    But either restart can share the first start's mistake, so a fit that leaves much of y as noise is shown both.
    """
    share = problem.y.shape[-1] * (noise_estimate(problem, best, noise_std) / problem.y_norm).square().squeeze(-1)
    return ~(gain.abs() > 1) & ((share < _MUCH_NOISE) | (name != LADDER[1]))


def looks_stuck(problem: Problem, noise_std: Tensor | None, origin: Sweep, state: Sweep) -> Tensor:
    """A good fit leaves a residual of the noise's size, give or take chance. Unknown noise clears no problem."""
    misfit, degrees = (
        torch.maximum(origin.level, noise_estimate(problem, state, noise_std)),
        2 * rho_of(problem.y) * problem.y.shape[-1],
    )
    expected = floored_noise(problem, noise_std) * (1 + 2 / math.sqrt(2 * degrees))
    return ~(misfit <= torch.maximum(expected, 30 * floored_noise(problem, None))).squeeze(-1)
