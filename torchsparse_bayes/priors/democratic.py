"""The democratic distribution (Elvira, Chainais and Dobigeon, 2015)."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, constraints

from ..base.checks import check_choice, check_count, check_range, require
from ..base.random import source, standard_gamma, uniform
from ..base.tensors import Value, as_tensor, promoted, safe_log
from .moves import gibbs_sweep, prior_move


class Democratic(Distribution):
    """Density ``exp(-rate max|x|) rate^N / (2^N N!)`` on real vectors ``[..., N]``; ``rate`` gives the batch shape.

    The peak is Gamma(N, rate), and given the peak the other entries are uniform within it.

    >>> import torch, torchsparse_bayes as tsb
    >>> democratic = tsb.priors.Democratic(3, torch.tensor([1.0, 2.0]))
    >>> democratic.sample((5,)).shape, democratic.variance[1]
    (torch.Size([5, 2, 3]), tensor([1.6667, 1.6667, 1.6667]))
    """

    arg_constraints: ClassVar[dict[str, Any]] = {"rate": constraints.positive}
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, dim: int, rate: Value, *, validate_args: bool | None = None) -> None:
        self.dim = check_count("dim", dim)
        rate = torch.tensor(float(rate)) if isinstance(rate, (int, float)) else as_tensor(rate, "rate")
        self.rate = promoted(rate)
        if validate_args is not False:
            check_range("rate", self.rate, "positive")
        super().__init__(self.rate.shape, torch.Size([self.dim]), validate_args=validate_args)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Democratic":
        return Democratic(self.dim, self.rate.expand(batch_shape), validate_args=self._validate_args)

    @property
    def mean(self) -> Tensor:
        return self.rate.new_zeros(*self.batch_shape, self.dim)

    @property
    def mode(self) -> Tensor:
        return self.mean

    @property
    def variance(self) -> Tensor:
        return self.mean + (self.dim + 1) * (self.dim + 2) / (3 * self.rate.unsqueeze(-1) ** 2)

    @property
    def peak(self) -> Gamma:
        """The distribution of ``max|x|``."""
        return Gamma(torch.full_like(self.rate, self.dim), self.rate)

    def _log_normaliser(self) -> Tensor:
        return math.lgamma(self.dim + 1) + self.dim * (2 / self.rate).log()

    def entropy(self) -> Tensor:
        return self.dim + self._log_normaliser()

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        return -self.rate * value.abs().amax(-1) - self._log_normaliser()

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        """Return the log density of any K of the entries, ``value`` ``[..., K]``."""
        k = value.shape[-1]
        require(1 <= k <= self.dim, "The length of value", k, f"between 1 and {self.dim}")
        t = self.rate * value.abs().amax(-1)
        powers = torch.arange(1, self.dim - k + 1, dtype=t.dtype, device=t.device)
        terms = powers * safe_log(t).unsqueeze(-1) - (powers + 1).lgamma()
        series = torch.nn.functional.pad(terms, (1, 0)).logsumexp(-1)
        return k * (self.rate / 2).log() + math.lgamma(self.dim - k + 1) - math.lgamma(self.dim + 1) - t + series

    def dominance_prob(self, others: Tensor) -> Tensor:
        """Return the probability that an entry is the peak, given the ``others`` ``[..., N - 1]``."""
        return 1 / (1 + self.rate * self._peak_of(others))

    def conditional_log_prob(self, value: Tensor, others: Tensor) -> Tensor:
        """Return the log density of one entry ``[...]``, given the ``others`` ``[..., N - 1]``."""
        excess = (value.abs() - self._peak_of(others)).relu()
        return (self.dominance_prob(others) * self.rate / 2).log() - self.rate * excess

    def _peak_of(self, others: Tensor) -> Tensor:
        require(others.shape[-1] == self.dim - 1, "The length of others", others.shape[-1], str(self.dim - 1))
        return torch.nn.functional.pad(others.abs(), (1, 0)).amax(-1)

    def rsample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        """Draw exactly: a Gamma peak at a random place and with a random sign, and uniform entries below it."""
        shape = self._extended_shape(torch.Size(sample_shape))
        unit = 2 * uniform(shape, self.rate, generator) - 1
        place = torch.randint(self.dim, (*shape[:-1], 1), generator=generator, device=source(unit, generator)).to(
            unit.device
        )
        unit = unit.scatter(-1, place, torch.ones_like(unit[..., :1]).copysign(unit.gather(-1, place)))
        return unit * standard_gamma(self.dim, (*shape[:-1], 1), unit, generator) / self.rate.unsqueeze(-1)

    @torch.no_grad()
    def sample(self, sample_shape: Any = (), *, generator: torch.Generator | None = None) -> Tensor:
        return self.rsample(sample_shape, generator=generator)

    @torch.no_grad()
    def chain(
        self,
        n_steps: int,
        sample_shape: Sequence[int] = (),
        *,
        method: Literal["gibbs", "pmala"] = "gibbs",
        step_size: float | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Return Markov chains ``[n_steps, ..., N]`` of the paper's other two generators, started at the mean peak.

        A step is a Gibbs sweep, or one P-MALA move of variance ``step_size / rate^2``; None means ``16 / N``.
        """
        check_choice("method", method, ("gibbs", "pmala"))
        x = self.rate.new_full(self._extended_shape(torch.Size(sample_shape)), self.dim)
        delta, steps = x.new_tensor(16 / self.dim if step_size is None else step_size), []
        for _ in range(check_count("n_steps", n_steps)):
            x = gibbs_sweep(x, generator) if method == "gibbs" else prior_move(x, delta, generator)
            steps.append(x)
        return torch.stack(steps) / self.rate.unsqueeze(-1)
