"""LZA-F, a smoothed l0 method."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.tensors import Value, norm, safe_sqrt
from ...core import Layer, Options, Problem, State
from ..noise import floored_noise
from ..variances import marginal
from .base import Reweighting

_NARROWEST = 1e-4


@dataclass(frozen=True)
class Smoothed(State):
    width: Tensor  # [..., 1]


class LZAF(Reweighting):
    """Lower ``|y - A x|^2 / noise_std^2 + 20 sum(1 - exp(-|x|^2 / (2 w^2)))`` while w shrinks, to count non-zeros.

    y is ``[..., M]`` and x ``[..., N]``, real or complex. It starts at the minimum-norm answer. This form was rebuilt
    from a description and has not been checked against its authors' code. The measure is the last step's length
    relative to y, plus one until w is at its narrowest.

    Args:
        noise_std: None takes it from the median correlation of a column with y, which suits a grid of sinusoids but
            is too high for a random matrix.
        paired: As for :class:`IAA`.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.LZAF(noise_std=0.1)(torch.tensor([3.0, 0.05]), torch.eye(2)).round(decimals=2)
    tensor([3., 0.])
    """

    noise_std: Tensor | None

    def __init__(self, *, noise_std: Value | None = None, paired: bool = False, **options: Unpack[Options]) -> None:
        super().__init__(paired=paired, **options)
        self.declare("noise_std", noise_std, "nonnegative", per="problem")

    def _noise(self, problem: Problem) -> Tensor:
        if self.noise_std is not None:
            return (floored_noise(problem, self.noise_std) / self.level(problem)).square()
        median = 0.693 if self.paired or problem.y.is_complex() else 0.455  # of a chi-square over its mean
        power = self.power(problem, self.matched(problem))
        # The median, whose own function CUDA refuses under deterministic algorithms.
        power = power.sort().values[..., (power.shape[-1] - 1) // 2, None]
        return power * problem.A.shape[-2] / median

    def _sizes(self, problem: Problem, x: Tensor) -> Tensor:
        """Squared amplitudes; a pair of columns with mean square one is a cosine and a sine times root two."""
        return self.power(problem, x) * (4 if self.paired else 1)

    def start(self, problem: Problem) -> Smoothed:
        x = problem.x0
        if x is None:
            ones = torch.ones_like(problem.initial().real)
            x = self.restored(problem, marginal(*self.normalised(problem), ones, 1e-6 * ones[..., :1]).Q)
        return Smoothed(x, safe_sqrt(self._sizes(problem, x).amax(-1, keepdim=True)).clamp(min=_NARROWEST))

    def step(self, problem: Problem, state: Smoothed, layer: Layer) -> Smoothed:
        spread = state.width.square()
        growth = (self._sizes(problem, state.x) / (2 * spread)).clamp(max=30).exp()
        variances = (0.05 if self.paired else 0.1) * spread * growth
        x = self.restored(problem, variances * marginal(*self.normalised(problem), variances, self._noise(problem)).Q)
        settled = norm((x - state.x) / self.unit(problem)) < state.width / 2
        return Smoothed(x, torch.where(settled, 0.3 * state.width, state.width).clamp(min=_NARROWEST))

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        return super().measure(problem, state, previous) + (previous.width > _NARROWEST)
