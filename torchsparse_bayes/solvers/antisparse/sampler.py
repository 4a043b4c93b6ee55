"""What the samplers share: the model's hyperparameters, the record of the draws, and the verdict on mixing."""

import math
import warnings
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, Unpack

import torch
from torch import Tensor

from ...base.checks import check_choice, readable, require
from ...base.devices import free_memory
from ...base.part import tensors_of
from ...base.random import standard_gamma
from ...base.tensors import Value, along, energy, eps, nonzero, widened
from ...core import Layer, Options, Problem, Solver, Stage, Stages, State, Status
from ...core.loop import judge
from ...core.problem import hoisted
from ...operators import Operator
from ...operators.base import dense
from .diagnostics import effective_size, split_rhat

_BLOCKS = 64  # of each chain, for the diagnostics
_FEW_BYTES = 2**24  # of draws, for which the device is not asked about its memory
_VAGUE = 1e-3  # the shape of the rate's default prior, and its rate in units of x


class SamplerOptions(Options, total=False):
    """The keywords of :class:`Sampler`."""

    noise_std: Value | None
    snr_db: Value
    noise_prior: Literal["auto", "fixed", "inverse_gamma", "jeffreys"]
    rate: Value | None
    rate_prior: tuple[float, float] | None
    n_samples: int
    burn_in: int
    n_chains: int
    thin: int
    keep_samples: bool


class Hyperprior(NamedTuple):
    """A precision that is Gamma(shape, rate) a priori; with no shape, it is fixed at ``rate``."""

    shape: float | None
    rate: Tensor

    def draw(self, count: float, cost: Tensor, generator: torch.Generator | None) -> Tensor:
        """Draw it given a likelihood ``precision^count exp(-precision cost)``."""
        if self.shape is None:
            return self.rate.expand_as(cost)
        return standard_gamma(self.shape + count, cost.shape, cost, generator) / (self.rate + cost)

    def cost(self, count: float, cost: Tensor) -> Tensor:
        """Minus the logarithm of that likelihood, with the precision integrated out."""
        return self.rate * cost if self.shape is None else (self.shape + count) * (self.rate + cost).log()


@dataclass(frozen=True)
class Chains(State):
    """x is the mean of the draws so far. The other fields are ``[chains, ...]``: this loop never mixes states."""

    position: Tensor
    log_step: Tensor
    best: Tensor
    best_cost: Tensor
    totals: Tensor  # of the noise variance, the rate and the acceptance, on the last axis
    # These three have an axis of blocks or draws in front, and are filled in place.
    sums: Tensor
    squares: Tensor
    samples: Tensor


class Sampler(Solver):
    """Draw from the posterior of a real x ``[..., N]`` given y ``[..., M]``; the answer is the draws' mean.

    Each step draws the noise variance, the prior's rate, and x. The measure is the largest split R-hat minus one, and
    above ``tol`` the status is ``NOT_MIXED``. There is no gradient. Extras: ``samples`` ``[..., chain, draw, N]``,
    ``x_map`` (the most probable draw), ``rhat`` and ``ess`` ``[..., N]``, ``acceptance`` ``[..., chain]``, the
    posterior's ``noise_std`` and ``rate`` ``[...]``, and ``fitra_lam`` ``[..., 1]``, the weight for FITRA that they
    imply.

    Args:
        noise_std: The noise level, a number or ``[..., 1]``. None puts it ``snr_db`` below y.
        noise_prior: "fixed" holds that level; "inverse_gamma" makes its square the mean of a prior of shape 3;
            "jeffreys" is proper only for M > N. "auto" is fixed, unless M > N and no ``noise_std`` is given.
        rate: The prior's rate. None draws it too.
        rate_prior: The shape and rate of its Gamma prior (for the democratic prior, of rate / N). None is vague.
        n_samples: Draws per chain, after ``burn_in`` steps. A ``max_iter`` replaces their total, and then at most
            half of it is burn-in.
        thin: Keep every so many draws in ``samples``. The estimates always use them all.
        keep_samples: If false, ``samples`` is empty and memory does not grow with the chain. Only ``solve`` keeps
            them, and it refuses draws that would not fit in memory.
    """

    noise_std: Tensor | None
    snr_db: Tensor
    rate: Tensor | None
    n_samples: int
    burn_in: int
    n_chains: int
    thin: int
    needs_matrix = True
    for_x_alone: ClassVar[dict[str, Any]] = {"keep_samples": False}
    default_tol = (0.05, 0.05)
    nearest_unrolled = "AntiSparsePMALA"

    def __init__(
        self,
        *,
        noise_std: Value | None = None,
        snr_db: Value = 20.0,
        noise_prior: Literal["auto", "fixed", "inverse_gamma", "jeffreys"] = "auto",
        rate: Value | None = None,
        rate_prior: tuple[float, float] | None = None,
        n_samples: int = 10_000,
        burn_in: int = 1000,
        n_chains: int = 4,
        thin: int = 1,
        keep_samples: bool = True,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(**options)
        self.declare("noise_std", noise_std, "positive", per="problem")
        self.declare("snr_db", snr_db, per="problem")
        self.declare("rate", rate, "positive", per="problem")
        check_choice("noise_prior", noise_prior, ("auto", "fixed", "inverse_gamma", "jeffreys"))
        valid = rate_prior is None or (len(rate_prior) == 2 and min(rate_prior) > 0)
        require(valid, "rate_prior", rate_prior, "a positive shape and a positive rate")
        self.noise_prior, self.keep_samples = noise_prior, keep_samples
        self.rate_prior = None if rate_prior is None else (float(rate_prior[0]), float(rate_prior[1]))
        for name, count in (("n_samples", n_samples), ("burn_in", burn_in), ("n_chains", n_chains), ("thin", thin)):
            self.declare(name, count, "whole" if name == "burn_in" else "count", required=True)

    def check_parts(self) -> None:
        require(self.noise_std is not None or self.snr_db is not None, "snr_db", None, "given if noise_std is not")

    # The prior is rate^count exp(-rate cost(x)). These three say that it is the democratic one.

    def prior_count(self, n: int) -> float:
        return n

    def prior_cost(self, x: Tensor) -> Tensor:
        return x.abs().amax(-1, keepdim=True)

    def hyper_rate(self, size: Tensor, n: int) -> Tensor:
        """The rate of the rate's prior, given the usual ``size`` of an entry."""
        return (_VAGUE * size if self.rate_prior is None else torch.full_like(size, self.rate_prior[1])) / n

    def move(
        self, problem: Problem, state: Chains, precision: Tensor, rate: Tensor, layer: Layer
    ) -> tuple[Tensor, Tensor | None]:
        """Return the next position, and the chance that it was accepted, if it could have been refused."""
        raise NotImplementedError

    def hyperpriors(self, problem: Problem) -> tuple[Hyperprior, Hyperprior]:
        """Those of the noise's precision and of the rate."""
        return hoisted(self, problem, "hyperpriors", lambda: self._hyperpriors(problem))

    def _hyperpriors(self, problem: Problem) -> tuple[Hyperprior, Hyperprior]:
        (m, n), y_norm = problem.A.shape[-2:], problem.y_norm
        power = y_norm.square() / m
        variance = power * 10 ** (-self.snr_db / 10) if self.noise_std is None else self.noise_std.square()
        if self.noise_prior == "jeffreys":  # the tiny rate stops the variance at rounding level
            noise = Hyperprior(0.0, power * (m * eps(power) ** 2 / 2))
        elif self.noise_prior == "inverse_gamma" or (self.noise_prior == "auto" and self.noise_std is None and m > n):
            noise = Hyperprior(3.0, 2 * variance)
        else:
            noise = Hyperprior(None, 1 / variance)
        if self.rate is not None:
            return noise, Hyperprior(None, self.rate)
        size = y_norm / nonzero(energy(problem.A.column_norms())).sqrt()
        return noise, Hyperprior(self.rate_prior[0] if self.rate_prior else _VAGUE, self.hyper_rate(size, n))

    def limits(self, y: Tensor, A: Operator) -> tuple[int, float]:
        return self.max_iter or self.burn_in + self.n_samples, Solver.limits(self, y, A)[1]

    def lengths(self, problem: Problem) -> tuple[int, int, int]:
        """The steps of burn-in, the draws, and the blocks that they are summed in."""
        counted = self.max_iter is not None or problem.plan is not None
        burn_in = min(self.burn_in, problem.max_iter // 2) if counted else self.burn_in
        draws = problem.max_iter - burn_in
        return burn_in, draws, max(min(draws, _BLOCKS) // 2, 1) * 2

    def check(self, problem: Problem) -> None:
        name, A = type(self).__name__, dense(problem.A)
        if problem.y.is_complex():
            raise ValueError(f"{name} is for real problems, but this one is complex; FITRA takes complex ones.")
        tensors = [problem.y, A.matrix, problem.initial(), *[tensor for _, tensor in tensors_of(self)]]
        if problem.plan is None and torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
            raise ValueError(
                f"{name} has no gradient, but an input requires one. Detach it, or train AntiSparsePMALA().unroll(n)."
            )
        if self.noise_prior == "jeffreys" and A.shape[-1] >= A.shape[-2] and problem.validate:
            warnings.warn(
                "With noise_prior='jeffreys' and N >= M the posterior is improper: the noise level drifts, and the "
                "answer depends on the seed and the chain's length. Use 'fixed' or 'inverse_gamma'.",
                stacklevel=4,
            )

    def numbers_held(self, problem: Problem) -> int:
        return self.n_chains * (6 * _BLOCKS * problem.A.shape[-1] + 8 * problem.A.shape[-2])

    def _check_room(self, problem: Problem, draws: int) -> None:
        shape = [*problem.batch, self.n_chains, draws // self.thin, problem.A.shape[-1]]
        size = math.prod(shape) * problem.y.element_size()
        if (
            self.keep_samples
            and readable(problem.y)
            and size > _FEW_BYTES
            and size > (room := free_memory(problem.y.device))
        ):
            raise ValueError(
                f"samples would have shape {shape} and take {size / 1e9:.3g} GB, but {problem.y.device} has "
                f"{room / 1e9:.3g} GB. Pass thin={math.ceil(4 * self.thin * size / room)} or build the sampler with "
                "keep_samples=False; the estimates use every draw either way."
            )

    def start(self, problem: Problem) -> Chains:
        x = problem.x0
        if x is None:  # a chain that starts at zero stays there, and one at an exact fit drives the noise to zero
            x = 0.9 * problem.A.ridge_solve(problem.y, torch.zeros_like(problem.y_norm))
        position = x.expand(self.n_chains, *x.shape)
        _, draws, blocks = self.lengths(problem)
        self._check_room(problem, draws)
        zero = torch.zeros_like(position[..., :1])
        sums, squares = (widened(x).new_zeros(blocks, *position.shape) for _ in range(2))
        samples = x.new_zeros(draws // self.thin if self.keep_samples else 0, *position.shape)
        totals = widened(x).new_zeros(*zero.shape[:-1], 3)
        return Chains(x, position, zero, position, zero + torch.inf, totals, sums, squares, samples)

    def step(self, problem: Problem, state: Chains, layer: Layer) -> Chains:
        (m, n), (noise, prior) = problem.A.shape[-2:], self.hyperpriors(problem)
        peak = self.prior_cost(state.position)
        misfit = peak if noise.shape is None else energy(problem.residual(state.position)) / 2  # or only its shape
        precision = noise.draw(m / 2, misfit, problem.generator)
        rate = prior.draw(self.prior_count(n), peak, problem.generator)
        position, chance = self.move(problem, state, precision, rate, layer)
        burn_in, draws, blocks = self.lengths(problem)
        # For y = 0 the mean is zero by symmetry.
        has_signal = hoisted(self, problem, "has signal", lambda: problem.y.ne(0).any(-1, keepdim=True))
        draw, mean = layer.index - burn_in, position.mean(0) * has_signal
        if draw < 0:  # only now may the step adapt, or the chain would leave the posterior
            drift = 0 if chance is None else (chance - 0.5) / (layer.index + 1) ** 0.6
            return state.replace(x=mean, position=position, log_step=state.log_step + drift)
        wide = widened(position.detach())
        state.sums[draw * blocks // draws].add_(wide)
        state.squares[draw * blocks // draws].addcmul_(wide, wide)
        if self.keep_samples and draw % self.thin == self.thin - 1:
            state.samples[draw // self.thin] = position.detach()
        cost = self._posterior_cost(problem, position)
        seen = torch.cat([precision.reciprocal(), rate, torch.ones_like(rate) if chance is None else chance], -1)
        return state.replace(
            x=state.x.lerp(mean, 1 / (draw + 1)),
            position=position,
            best=position.where(cost < state.best_cost, state.best),
            best_cost=torch.minimum(cost, state.best_cost),
            totals=state.totals + seen,
        )

    def _posterior_cost(self, problem: Problem, x: Tensor) -> Tensor:
        (m, n), (noise, prior) = problem.A.shape[-2:], self.hyperpriors(problem)
        return noise.cost(m / 2, energy(problem.residual(x)) / 2) + prior.cost(self.prior_count(n), self.prior_cost(x))

    def objective(self, problem: Problem, state: Chains) -> Tensor:
        """Minus the log posterior where the chains stand, averaged over them, up to a constant."""
        return self._posterior_cost(problem, state.position).mean(0)

    def _blocks(self, problem: Problem, state: Chains) -> tuple[Tensor, Tensor, Tensor]:
        _, draws, blocks = self.lengths(problem)
        edges = (torch.arange(blocks + 1, device=state.x.device) * draws + blocks - 1) // blocks
        return state.sums, state.squares, edges.diff().to(state.sums.dtype)

    def measure(self, problem: Problem, state: Chains, previous: Chains) -> Tensor:
        # Chains that never moved give 0 / 0, which must not pass for mixing.
        excess = (split_rhat(*self._blocks(problem, state)) - 1).nan_to_num(1e6, 1e6).amax(-1).relu()
        return (excess * problem.y.ne(0).any(-1)).to(problem.y.dtype)

    def extras(self, problem: Problem, state: Chains) -> dict[str, Tensor]:
        blocks, dtype = self._blocks(problem, state), problem.y.dtype
        variance, rate, acceptance = (state.totals / self.lengths(problem)[1]).to(dtype).unbind(-1)
        winner = state.best_cost.argmin(0, keepdim=True).expand_as(state.best[:1])
        # For y = 0, a model that takes its scale from y has none.
        has_scale = problem.y.ne(0).any(-1) | (self.noise_std is not None)
        samples = state.samples.movedim((1, 0), (-3, -2))
        return {
            "samples": samples.masked_fill_(along(~has_scale, samples), 0),
            "x_map": state.best.gather(0, winner)[0] * has_scale.unsqueeze(-1),
            "rhat": split_rhat(*blocks).to(dtype),
            "ess": effective_size(*blocks).to(dtype),
            "acceptance": acceptance.movedim(0, -1),
            "noise_std": variance.mean(0).sqrt() * has_scale,
            "rate": rate.mean(0),
            "fitra_lam": (rate.mean(0) * variance.mean(0)).unsqueeze(-1),
        }

    def stages(self, problem: Problem) -> Stages:
        run = yield Stage(tol=0.0)
        status = judge(self, problem, run.state, run.measure)
        return run.replace(status=status.masked_fill(status == Status.MAX_ITER, Status.NOT_MIXED))
