"""EM for CCM's noise level, and for a Bernoulli-Gaussian prior on unit columns."""

from typing import Any

from torch import Tensor

from ...base.tensors import energy, like, nonzero, safe_sqrt
from ...core import Problem
from ...core.solution import Lazy
from ...operators.derived import n_live
from ...priors import BernoulliGaussian
from ..rank import n_empty, n_rows
from ..spike_slab import em_step, prior_for
from .sweep import Sweep


def usual_count(problem: Problem) -> float:
    """The number of non-zeros to expect before looking."""
    return min(problem.A.shape[-2:]) / 4


def noise_degrees(problem: Problem, noise_std: Tensor | None) -> Tensor | int:
    """How many directions of y measure the noise."""
    m = problem.y.shape[-1]
    degrees = m - n_empty(problem, problem.A, problem.y.unsqueeze(-2)) if noise_std is None else n_rows(problem)
    return like(degrees, problem.y) if isinstance(degrees, Tensor) else degrees


def noise_estimate(problem: Problem, state: Sweep, noise_std: Tensor | None) -> Tensor:
    """The root mean square of the residual, averaged over the posterior."""
    scatter = (problem.A.column_norms().square() * state.variance).sum(-1, keepdim=True)
    return safe_sqrt((energy(state.residual) + scatter) / noise_degrees(problem, noise_std))


def first_guess(problem: Problem) -> tuple[Tensor, Tensor]:
    live = n_live(problem.A).to(problem.y_norm.dtype)
    prob = (usual_count(problem) / nonzero(live)).clamp(max=0.5)
    return prob.expand_as(problem.y_norm), problem.y_norm / usual_count(problem) ** 0.5


def learned_prior(problem: Problem, state: Sweep) -> BernoulliGaussian:
    return prior_for(state.prob, state.std, problem.A.column_norms())


def prior_later(learned: Any) -> Lazy:
    """What :func:`learned_prior` gave, as a prior of the user's own. A problem that failed gets a placeholder."""
    prob, std = learned.prob.nan_to_num(0.5), nonzero(learned.std.nan_to_num(1, 1))
    return Lazy(lambda shaped: BernoulliGaussian(shaped(prob), shaped(std)))


def update_prior(problem: Problem, state: Sweep) -> Sweep:
    norms, usual = problem.A.column_norms(), problem.y_norm.square() / usual_count(problem)
    prob, std = em_step(
        learned_prior(problem, state), state.t, state.level / nonzero(norms), norms, n_live(problem.A), usual
    )
    return state.replace(prob=prob, std=std)
