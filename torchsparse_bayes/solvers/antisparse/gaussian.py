"""The baseline sampler, whose prior does nothing about the peak."""

from typing import Unpack

from torch import Tensor

from ...base.random import normal
from ...base.tensors import energy
from ...core import Layer, Problem
from .sampler import Chains, Sampler, SamplerOptions


class GaussianGibbs(Sampler):
    """Sample ``exp(-|y - A x|^2 / (2 noise_std^2) - rate |x|^2 / 2)``, all of x at once: the anti-sparse baseline.

    y is ``[..., M]`` and x ``[..., N]``, real. The arguments and extras are those of ``AntiSparseGibbs``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.GaussianGibbs(noise_std=1.0, rate=1.0, n_samples=100, burn_in=0)(torch.tensor([4.0]), torch.eye(1)).round()
    tensor([2.])
    """

    def __init__(self, **options: Unpack[SamplerOptions]) -> None:
        super().__init__(**options)

    def prior_count(self, n: int) -> float:
        return n / 2

    def prior_cost(self, x: Tensor) -> Tensor:
        return energy(x) / 2

    def hyper_rate(self, size: Tensor, n: int) -> Tensor:
        return super().hyper_rate(size.square(), 1)

    def move(
        self, problem: Problem, state: Chains, precision: Tensor, rate: Tensor, layer: Layer
    ) -> tuple[Tensor, None]:
        # A draw from the prior, corrected by the ridge fit to noisy data, is a draw from the posterior.
        x = normal(state.position.shape, rate, problem.generator) * rate.rsqrt()
        r = problem.residual(x)
        noisy = r + normal(r.shape, rate, problem.generator) * precision.rsqrt()
        return x + problem.A.ridge_solve(noisy, rate / precision), None

    def extras(self, problem: Problem, state: Chains) -> dict[str, Tensor]:
        return {name: value for name, value in super().extras(problem, state).items() if name != "fitra_lam"}
