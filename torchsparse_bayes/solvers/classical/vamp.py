"""Vector approximate message passing."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.tensors import Value, energy, nonzero, norm, safe_sqrt
from ...core import Knob, Layer, Options, Plan, Problem, Solver, State, attach, prior_knobs
from ...priors import Prior
from ...priors.base import check_posterior, moments_of
from ..noise import floored_noise
from ..spike_slab import em_step, prior_for
from .vamp_linear import LinearStage, linear_stage, measured_rows

_FIRST_NOISE = 0.1  # of y's root mean square
_SETTLED = 0.01  # the share by which a learned noise may fall in the last step
_EM_STEPS = 3  # for the prior, in each step


@dataclass(frozen=True)
class Messages(State):
    variance: Tensor
    guess: Tensor  # what the prior tells the linear stage
    doubt: Tensor  # the variance of that on unit columns, [..., 1]
    level: Tensor | None = None  # the noise's deviation, if it is learned
    prob: Tensor | None = None  # of a learned prior,
    std: Tensor | None = None  # on unit columns


class VAMP(Solver):
    """Approximate the posterior mean by alternating a linear estimate with a denoiser (Rangan, Schniter, Fletcher).

    It minimises no objective. It is accurate for large matrices with random singular vectors, whatever their
    condition, and may fail to settle on small or coherent ones. y is ``[..., M]`` and x ``[..., N]``, real or complex.
    A large operator is not built as a matrix. The measure is the change of x, weighted by the columns' norms and
    divided by ``|y|``. Extras: ``variance`` ``[..., N]`` and ``noise_std``. Unrolled, it learns each layer's noise
    level ("threshold") and gain, and on request a given prior.

    Args:
        prior: None learns a Bernoulli-Gaussian for each problem, by EM (Fletcher and Schniter).
        noise_std: None learns it likewise.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.VAMP(tsb.priors.Gaussian(), noise_std=1.0)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([1.5000, 0.2500])
    """

    noise_std: Tensor | None
    default_tol = (1e-5, 1e-9)

    def __init__(
        self, prior: Prior | None = None, *, noise_std: Value | None = None, **options: Unpack[Options]
    ) -> None:
        super().__init__(**options)
        self.prior = prior
        self.declare("noise_std", noise_std, "nonnegative", per="problem")
        self.check_parts()

    def check_parts(self) -> None:
        if self.prior is not None:
            check_posterior(self.prior, "VAMP")

    def _linear(self, problem: Problem) -> LinearStage:
        return linear_stage(problem, self.prior is not None and self.noise_std is not None)

    def check(self, problem: Problem) -> None:
        if self.prior is None:
            return
        self.prior.check_problem(problem.y, problem.A.shape[-1], problem.validate)
        if problem.validate and self.noise_std is not None:
            self.prior.check_noise(self.noise_std / nonzero(self._linear(problem).norms))

    def start(self, problem: Problem) -> Messages:
        linear, level, prob, std = self._linear(problem), None, None, None
        if self.noise_std is None:
            level = _FIRST_NOISE * _size(problem, linear) / measured_rows(linear)[1].sqrt()
        if self.prior is None:
            usual = _usual_count(linear)
            prob, std = (usual / linear.live).expand_as(problem.y_norm), _size(problem, linear) / usual.sqrt()
        prior = prior_for(prob, std, linear.norms) if self.prior is None else self.prior
        mean, variance = moments_of(prior, problem.y)
        x = problem.initial() + (mean if problem.x0 is None else 0)
        variance = variance + torch.zeros_like(x.real)
        noise = floored_noise(problem, self.noise_std if level is None else level).square()
        doubt = _mean_variance(linear, variance) if problem.x0 is None else _misfit(problem, linear, x, noise)
        return Messages(x, variance, x, torch.maximum(doubt, 1e-6 * noise), level, prob, std)

    def step(self, problem: Problem, state: Messages, layer: Layer) -> Messages:
        # Damping grows with the count, so that problems which circle come to rest.
        return self._pass(problem, state, layer, 1.0 if problem.plain else max(0.95 - layer.index / 100, 0.3))

    def _pass(self, problem: Problem, state: Messages, layer: Layer, fresh: float) -> Messages:
        linear, level, prob, std = self._linear(problem), state.level, state.prob, state.std
        norms = linear.norms
        noise = floored_noise(problem, self.noise_std if level is None else level).square()

        move, seen, unseen = linear.fit(problem.y - linear.A.forward(state.guess), noise / state.doubt)
        correction = move * (layer.step * linear.live / nonzero(seen))
        t, spread = state.guess + correction / nonzero(norms), state.doubt * nonzero(unseen) / nonzero(seen)
        if level is not None:
            level = _next_level(problem, linear, state.guess + move / nonzero(norms), seen, noise)

        spread = spread * layer.threshold**2
        deviation = spread.sqrt() / nonzero(norms)
        if self.prior is None:
            usual = _size(problem, linear).square() / _usual_count(linear)
            for _ in range(_EM_STEPS):
                prob, std = em_step(prior_for(prob, std, norms), t, deviation, norms, linear.live, usual)
        prior = prior_for(prob, std, linear.norms) if self.prior is None else layer.prior(self.prior, problem.y)
        x, variance = prior.posterior(t, deviation)
        slope = (_mean_variance(linear, variance) / spread).clamp(1e-6, 0.999)
        guess = (x - slope * t) / (1 - slope)
        doubt = spread * slope / (1 - slope)
        if problem.plain:  # the residual's estimate steadies a few undamped steps, but it would move the fixed point
            doubt = (doubt + _misfit(problem, linear, guess, noise)) / 2
        mean, prior_variance = moments_of(prior, problem.y)
        return Messages(
            torch.where(norms > 0, x, mean.to(x.dtype)),
            torch.where(norms > 0, variance, prior_variance),
            state.guess + fresh * (guess - state.guess),
            torch.maximum(state.doubt + fresh * (doubt - state.doubt) if fresh < 1 else doubt, 1e-6 * noise),
            level,
            prob,
            std,
        )

    def measure(self, problem: Problem, state: Messages, previous: Messages) -> Tensor:
        move = norm((state.x - previous.x) * self._linear(problem).norms) / problem.y_norm
        if state.level is None or previous.level is None:
            return move
        # While a learned noise is still falling, x may rest before the weaker coefficients emerge.
        fall = (previous.level - state.level).relu() / (state.level + 30 * floored_noise(problem, None))
        return torch.maximum(move, problem.tol * fall / _SETTLED)

    def extras(self, problem: Problem, state: Messages) -> dict[str, Tensor]:
        level: Any = self.noise_std if state.level is None else state.level * (energy(problem.y) > 0)
        return {"variance": state.variance, "noise_std": level.expand_as(problem.y_norm).squeeze(-1)}

    def differentiate(self, problem: Problem, state: Messages) -> Messages:
        return attach(lambda z: self._pass(problem, z, Layer(), 1.0), state, problem)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        knobs = {"threshold": Knob("threshold", limit=10.0), "step": Knob("step", limit=3.0)}
        return knobs if self.prior is None else knobs | prior_knobs(self.prior, plan)


def _mean_variance(linear: LinearStage, variance: Tensor) -> Tensor:
    """On unit columns, and over those that are not zero."""
    return (variance * linear.norms.square()).sum(-1, keepdim=True) / linear.live


def _misfit(problem: Problem, linear: LinearStage, guess: Tensor, noise: Tensor) -> Tensor:
    """The variance of ``guess`` that its residual shows."""
    return (energy(problem.y - linear.A.forward(guess)) - problem.y.shape[-1] * noise).relu() / linear.live


def _size(problem: Problem, linear: LinearStage) -> Tensor:
    return nonzero(norm(problem.y * measured_rows(linear)[0]))


def _usual_count(linear: LinearStage) -> Tensor:
    """The number of non-zeros to expect before looking."""
    return torch.minimum(measured_rows(linear)[1], linear.live) / 4


def _next_level(problem: Problem, linear: LinearStage, fit: Tensor, seen: Tensor, noise: Tensor) -> Tensor:
    """The noise's deviation after one EM step."""
    rows, count = measured_rows(linear)
    return safe_sqrt((energy((problem.y - linear.A.forward(fit)) * rows) + noise * seen) / count)
