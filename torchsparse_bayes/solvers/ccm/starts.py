"""Where CCM starts, and the search that restarts the problems which are stuck."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._checks import readable
from ..._tensors import nonzero
from ...core.loop import Run
from ...core.problem import Problem
from ...priors import Gaussian
from .._noise import floored_noise
from ..classical.lasso import Lasso
from ..classical.lmmse import LMMSE
from ..classical.vamp import VAMP
from .learning import first_guess, learned_prior, noise_estimate
from .sweep import Sweep

if TYPE_CHECKING:
    from .ccm import CCM

STARTS = ("auto", "zero", "adaptive", "annealed", "lasso", "lmmse", "vamp")

_COOLED = 0.05  # the move, in noise levels, at which the adaptive start hands over
_COOLING_SWEEPS = 200
_COUNTED_STEPS = 30  # of a lasso or VAMP start, where the host may not be asked when to stop


def begin(solver: "CCM", problem: Problem, start: str) -> Sweep:
    """Return the state that the sweeps at the true noise level begin from."""
    state = _state_at(solver, problem, problem.initial())
    if problem.x0 is not None or start == "zero":
        return state
    if start in ("lasso", "lmmse", "vamp"):
        return _state_at(solver, problem, _estimate(solver, problem, state, start))
    if problem.plain:  # counted steps follow the schedule themselves
        return state
    quiet = problem.replace(history=False, iterates=False, progress=False)
    if start == "annealed" and solver.noise_std is not None:
        quiet = quiet.replace(tol=0.0, max_iter=solver.anneal_steps)
        return solver._replace(_cooling="annealed")._run_from(quiet, state).state
    quiet = quiet.replace(tol=_COOLED, max_iter=_COOLING_SWEEPS)
    return solver._replace(_cooling="adaptive")._run_from(quiet, state).state


def _state_at(solver: "CCM", problem: Problem, x: Tensor) -> Sweep:
    level = floored_noise(problem, solver.noise_std)
    return Sweep(x, x, torch.zeros_like(x.real), problem.residual(x), level, *first_guess(problem))


def _estimate(solver: "CCM", problem: Problem, state: Sweep, start: str) -> Tensor:
    A = problem.A._dense()
    problem, norms = problem.replace(A=A), A._column_norms()
    if start == "lasso":
        # Half the noise level suits coherent columns as well; the floor keeps a noiseless lasso quick.
        top = (A.adjoint(problem.y).abs() / nonzero(norms)).amax(-1, keepdim=True)
        lam = 1e-3 * top if solver.noise_std is None else torch.maximum(solver.noise_std / 2, 1e-4 * top)
        limits = {"tol": 0.0, "max_iter": _COUNTED_STEPS} if problem.plain else {"tol": 1e-6, "max_iter": 3000}
        return Lasso(0.0)._with_options(limits)._inner(problem, lam=lam * norms).state.x
    prior = solver.prior or learned_prior(problem, state)
    noise = solver.noise_std if solver.noise_std is not None else 0.01 * problem.y_norm / A.shape[-2] ** 0.5
    if start == "lmmse":
        return LMMSE(prior, noise_std=0.0)._inner(problem, noise_std=noise).state.x
    return VAMP(prior, noise_std=0.0, tol=0.0, max_iter=_COUNTED_STEPS)._inner(problem, noise_std=noise).state.x


def search(solver: "CCM", problem: Problem) -> Run:
    """Try starts in order of cost, each on the problems that are still stuck, and keep the best answer of each."""
    ladder = ("lmmse",) if type(solver.prior) is Gaussian and solver.noise_std is not None else solver._ladder
    quiet = problem.replace(history=False, iterates=False)
    origin, best, score, stuck = _attempt(solver, quiet, ladder[0])
    for start in ladder[1:]:
        if not (readable(stuck) and stuck.any()):
            break
        some = quiet.replace(A=quiet.A._dense(), progress=False)._select(stuck)
        new_origin, new, new_score, new_stuck = _attempt(solver._select(stuck), some, start)
        gain = (score[stuck] - new_score).nan_to_num(0.0).masked_fill(score[stuck].isnan(), torch.inf)
        better = gain > 0.01
        won = torch.zeros_like(stuck).index_put((stuck,), better)
        best = best.put(won, new.select(better))
        origin = origin._put(won, new_origin._select(better))
        score = score.index_put((won,), new_score[better])
        # Two starts that end at the same place are taken to be right.
        stuck = stuck.index_put((stuck,), ~((better & ~new_stuck) | (gain.abs() < 1)))
    return solver._run_from(problem, origin) if problem.history or problem.iterates else best


def _attempt(solver: "CCM", problem: Problem, start: str) -> tuple[Sweep, Run, Tensor, Tensor]:
    """Return the starting state, the run, its score in nats (lower is better), and whether it looks stuck."""
    origin = begin(solver, problem, start)
    run = solver._run_from(problem, origin)
    with torch.no_grad():
        degrees = problem.y.shape[-1] * (2 if problem.y.is_complex() else 1)
        # A good fit leaves a residual of the noise's size, give or take its sampling error.
        misfit = torch.maximum(origin.level, noise_estimate(problem, run.state))
        expected = floored_noise(problem, solver.noise_std) * (1 + 2 / math.sqrt(2 * degrees))
        stuck = ~(misfit <= torch.maximum(expected, 30 * floored_noise(problem, None)))
        score = solver._free_energy(problem, run.state)
        score = degrees * misfit.log() if score is None else score
    return origin, run, score.squeeze(-1), stuck.squeeze(-1)
