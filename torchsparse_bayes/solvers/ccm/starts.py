"""The stages that CCM can start with."""

import math

import torch
from torch import Tensor

from ...base.tensors import nonzero, rho_of
from ...core import Problem, Solver, Stage
from ...core.problem import WeightedProblem
from ...operators.derived import unit_columns
from ...priors import BesselK, Prior
from ..classical.lasso import Lasso
from ..classical.lmmse import LMMSE
from ..classical.vamp import VAMP
from ..noise import floored_noise
from ..sbl.em import EMSBL
from ..sbl.fast import FastSBL
from .learning import noise_degrees, noise_estimate
from .sweep import Sweep

COOLING = ("adaptive", "annealed")  # CCM's own sweeps, at a falling noise level
ESTIMATES = ("lasso", "lmmse", "vamp", "sbl")  # other solvers' answers
STARTS = ("auto", "zero", *COOLING, *ESTIMATES)
LADDER = ("adaptive", "sbl", "vamp", "lasso")  # the starts that "auto" tries
# Cheaper starts, for unknown noise on distinct columns. Each is for the fits that leave over this share of y as noise.
CHECKS = (("vamp check", 0.0), ("sbl check", 0.03), ("vamp", 0.03))
SEARCH = "sbl search"  # the last start, which is worth its cost only among nearly parallel columns
TRIAL_SWEEPS = 60  # that a start gets before it is judged

_MUCH_NOISE = 3e-3  # of y's energy
_COOLED = 0.05  # the move, in noise levels, at which the adaptive start hands over
_SCORABLE = 0.01  # the move, in noise levels, at which a restart's free energy can be compared
_ALIKE = 0.4  # the cosine from which columns are not distinct
_PARALLEL = 0.95  # and that from which single moves get stuck
_COOLING_SWEEPS = 100
_CHECK_STEPS = 10
_COUNTED_STEPS = 30  # of a lasso, VAMP or SBL start, where the host may not be asked when to stop


def move_scales(problem: Problem) -> tuple[float, float]:
    """A sweep's move is measured against the larger of these multiples of ``|y|`` and of the noise level."""
    if problem.stage == "restart":
        return 1.0, _SCORABLE / problem.reachable_tol
    return (0.0, 1.0) if problem.stage in COOLING else (1.0, 0.0)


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
    elif name.startswith("sbl"):  # counted steps are too few to add the columns one by one
        if name == "sbl check" and level is not None:
            values = {"noise_std": level / 2}
        if name == SEARCH:  # which it makes only if it learns the noise
            values = {}
        if problem.plain:
            solver = EMSBL(BesselK(1.0, 0.0), update="fixed_point", max_iter=_COUNTED_STEPS)
        else:
            solver = FastSBL(None if name == SEARCH else BesselK(0.0, 0.0))
    else:
        if noise is None:  # an earlier start that stuck has overstated the noise, so guess well below it
            values = {"noise_std": 0.01 * problem.y_norm / A.shape[-2] ** 0.5 if level is None else level / 10}
        steps = _CHECK_STEPS if name == "vamp check" else _COUNTED_STEPS
        solver = (LMMSE if name == "lmmse" else VAMP)(prior, noise_std=0.0, tol=0.0, max_iter=steps)
    return Stage(name, solver=solver, values=values, rows=rows, trial=True)


def confirms(problem: Problem, noise_std: Tensor | None, name: str, gain: Tensor, best: Sweep) -> Tensor:
    """Two starts that end at the same place are taken to be right.

    But either restart can share the first start's mistake, so a fit that leaves much of y as noise is shown both.
    """
    return ~(gain.abs() > 1) & ((noise_share(problem, noise_std, best) < _MUCH_NOISE) | (name != LADDER[1]))


def noise_share(problem: Problem, noise_std: Tensor | None, state: Sweep) -> Tensor:
    """The part of y's energy that a fit calls noise."""
    rows = noise_degrees(problem, noise_std) if isinstance(problem, WeightedProblem) else problem.y.shape[-1]
    return (rows * (noise_estimate(problem, state, noise_std) / problem.y_norm).square()).squeeze(-1)


def excess(problem: Problem, noise_std: Tensor | None, origin: Sweep, state: Sweep) -> Tensor:
    """By how many standard errors the residual exceeds the noise. Unknown noise clears only a fit that leaves none."""
    misfit = torch.maximum(origin.level, noise_estimate(problem, state, noise_std))
    errors = (misfit / floored_noise(problem, noise_std) - 1) * math.sqrt(4 * rho_of(problem.y) * problem.y.shape[-1])
    return errors.masked_fill(misfit <= 30 * floored_noise(problem, None), 0).squeeze(-1)


def is_easy(problem: Problem, state: Sweep) -> Tensor:
    """Whether a fit is of the kind that seldom sticks unseen.

    It keeps few columns, and no other column is like those of its four largest coefficients.
    """
    kept = (state.x.abs() * problem.A.column_norms() > 2 * state.level).sum(-1)
    return ~has_twin(problem, state, _ALIKE) & (kept < 0.3 * problem.y.shape[-1])


def has_twin(problem: Problem, state: Sweep, cosine: float = _PARALLEL) -> Tensor:
    """Whether the column of one of the four largest coefficients has more than this cosine with another."""
    unit, size = unit_columns(problem.A), state.x.abs() * problem.A.column_norms()
    index = size.topk(min(4, size.shape[-1])).indices
    cosines = unit.adjoint(unit.columns(index).movedim(-1, 0)).abs()
    return ((cosines > cosine).sum(-1) > 1).any(0)
