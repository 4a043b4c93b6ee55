"""Vector approximate message passing."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from ...base.checks import require
from ...base.tensors import Value, energy, nonzero, norm
from ...core import Knob, Layer, Options, Plan, Problem, Solver, State, attach, prior_knobs
from ...operators.derived import n_live, squared_singular_values, unit_columns
from ...priors import Prior
from ...priors.base import check_posterior, moments_of
from ..noise import floored_noise


@dataclass(frozen=True)
class Messages(State):
    variance: Tensor
    guess: Tensor  # what the prior tells the linear stage
    doubt: Tensor  # the variance of that on unit columns, [..., 1]


class VAMP(Solver):
    """Approximate the posterior mean by alternating a linear estimate with the prior's (Rangan, Schniter, Fletcher).

    It minimises no objective. It is accurate for large matrices with random singular vectors, whatever their
    condition, and may fail to settle on small or coherent ones. y is ``[..., M]`` and x ``[..., N]``, real or complex.
    The measure is the change of x on unit columns, over ``|y|``. Extra: ``variance`` ``[..., N]``.
    Unrolled, it learns each layer's noise level ("threshold") and gain, and on request the prior.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.VAMP(tsb.priors.Gaussian(), noise_std=1.0)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([1.5000, 0.2500])
    """

    noise_std: Tensor
    needs_matrix = True
    default_tol = (1e-5, 1e-9)

    def __init__(self, prior: Prior, *, noise_std: Value, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        require(noise_std is not None, "noise_std", noise_std, "given: VAMP cannot estimate it, but CCM can")
        self.prior = prior
        self.declare("noise_std", noise_std, "nonnegative", per="problem", required=True)
        self.check_parts()

    def check_parts(self) -> None:
        check_posterior(self.prior, "VAMP")

    def check(self, problem: Problem) -> None:
        norms = problem.A.column_norms()
        self.prior.check_problem(problem.y, problem.A.shape[-1], problem.validate)
        if problem.validate:
            self.prior.check_noise(self.noise_std / nonzero(norms))

    def start(self, problem: Problem) -> Messages:
        mean, variance = moments_of(self.prior, problem.y)
        x = problem.initial() + (mean if problem.x0 is None else 0)
        variance = variance + torch.zeros_like(x.real)
        noise = floored_noise(problem, self.noise_std).square()
        doubt = _mean_variance(problem, variance) if problem.x0 is None else self._misfit(problem, x, noise)
        return Messages(x, variance, x, torch.maximum(doubt, 1e-6 * noise))

    def _misfit(self, problem: Problem, guess: Tensor, noise: Tensor) -> Tensor:
        """The variance of ``guess`` that its residual shows."""
        live = nonzero(n_live(problem.A))
        return (energy(problem.residual(guess)) - problem.y.shape[-1] * noise).relu() / live

    def step(self, problem: Problem, state: Messages, layer: Layer) -> Messages:
        # Damping grows with the count, so that problems which circle come to rest.
        return self._pass(problem, state, layer, 1.0 if problem.plain else max(0.95 - layer.index / 100, 0.3))

    def _pass(self, problem: Problem, state: Messages, layer: Layer, fresh: float) -> Messages:
        A, prior = problem.A, layer.prior(self.prior, problem.y)
        norms, unit = A.column_norms(), unit_columns(A)
        noise, live = floored_noise(problem, self.noise_std).square(), nonzero(n_live(A))

        ridge, squares = noise / state.doubt, squared_singular_values(unit)
        seen = (squares / (squares + ridge)).sum(-1, keepdim=True)
        # live - seen, without the cancellation; the directions that A misses count in full.
        unseen = (live - (squares > 0).sum(-1, keepdim=True)).relu()
        unseen = unseen + ((squares > 0) * ridge / (squares + ridge)).sum(-1, keepdim=True)
        correction = unit.ridge_solve(problem.residual(state.guess), ridge) * (layer.step * live / nonzero(seen))
        t, spread = state.guess + correction / nonzero(norms), state.doubt * nonzero(unseen) / nonzero(seen)

        spread = spread * layer.threshold**2
        x, variance = prior.posterior(t, spread.sqrt() / nonzero(norms))
        slope = (_mean_variance(problem, variance) / spread).clamp(1e-6, 0.999)
        guess = (x - slope * t) / (1 - slope)
        doubt = spread * slope / (1 - slope)
        if problem.plain:  # the residual's estimate steadies a few undamped steps, but it would move the fixed point
            doubt = (doubt + self._misfit(problem, guess, noise)) / 2
        mean, prior_variance = moments_of(prior, problem.y)
        return Messages(
            torch.where(norms > 0, x, mean.to(x.dtype)),
            torch.where(norms > 0, variance, prior_variance),
            state.guess + fresh * (guess - state.guess),
            torch.maximum(state.doubt + fresh * (doubt - state.doubt) if fresh < 1 else doubt, 1e-6 * noise),
        )

    def measure(self, problem: Problem, state: Messages, previous: Messages) -> Tensor:
        norms = problem.A.column_norms()
        return norm((state.x - previous.x) * norms) / problem.y_norm

    def extras(self, problem: Problem, state: Messages) -> dict[str, Tensor]:
        return {"variance": state.variance}

    def differentiate(self, problem: Problem, state: Messages) -> Messages:
        return attach(lambda z: self._pass(problem, z, Layer(), 1.0), state, problem)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        knobs = {"threshold": Knob("threshold", limit=10.0), "step": Knob("step", limit=3.0)}
        return knobs | prior_knobs(self.prior, plan)


def _mean_variance(problem: Problem, variance: Tensor) -> Tensor:
    """On unit columns, and over those that are not zero."""
    A = problem.A
    return (variance * A.column_norms().square()).sum(-1, keepdim=True) / nonzero(n_live(A))
