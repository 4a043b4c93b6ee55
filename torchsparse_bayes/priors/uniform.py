"""The Bernoulli-uniform prior of the CCM paper."""

from collections.abc import Mapping
from typing import Self

import torch
from torch import Tensor

from ..base.checks import require
from ..base.part import altered
from ..base.random import uniform
from ..base.tensors import Value, like, nonzero, safe_log
from .mixture import Mixture, Pieces, normal_log_density
from .truncated import interval


class BernoulliUniform(Mixture):
    """With probability ``prob`` a random sign times a modulus uniform on ``[low, high]``, else zero. Real only.

    ``low == high`` gives three point masses. All three broadcast with x ``[..., N]``. The paper's p0 is ``1 - prob``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.BernoulliUniform(0.2, 3.0, 6.0).posterior(torch.tensor([2.0, -40.0]), 1.0)[0]
    tensor([ 0.3844, -5.9706])
    """

    prob: Value
    low: Value
    high: Value
    real_only = True

    def __init__(self, prob: Value, low: Value, high: Value) -> None:
        super().__init__()
        self.declare("prob", prob, "probability", required=True)
        self.declare("low", low, "nonnegative", required=True)
        self.declare("high", high, "positive", required=True)
        self.check_values()

    def check_values(self) -> None:
        require(self.high >= self.low, "high", self.high, "at least low")

    def bounds(self, reference: Tensor) -> list[Tensor]:
        return torch.broadcast_tensors(*(like(value, reference) for value in (self.prob, self.low, self.high)))

    def pieces(self, t: Tensor, noise_std: Tensor) -> Pieces:
        t, s, prob, low, high = torch.broadcast_tensors(t, noise_std, *self.bounds(t))
        # The negative slab is the positive one seen from -t, and each is measured from its nearer end.
        seen = torch.stack([t, -t])
        upper = seen > (low + high) / 2
        log_mass, offset, variance = interval(torch.where(upper, seen - high, low - seen) / s, (high - low) / s)
        means = torch.where(upper, high - s * offset, low + s * offset)
        spike = safe_log(1 - prob) + normal_log_density(t, s.square())
        zero = torch.zeros_like(t)
        return Pieces(
            torch.cat([spike[None], safe_log(prob / 2) + log_mass - s.log()]),
            torch.stack([zero, means[0], -means[1]]),
            torch.cat([zero[None], s.square() * variance]),
        )

    def reach(self, reference: Tensor) -> Tensor:
        return like(self.high, reference)

    def tail_slope(self, variance: Tensor, noise_std: Tensor) -> float:
        return 0.0

    def log_prob(self, x: Tensor) -> Tensor:
        self.check_field(x)
        prob, low, high = self.bounds(x)
        slab = ((x.abs() >= low) & (x.abs() <= high)) * prob / (2 * nonzero(high - low))
        return safe_log(torch.where((x == 0) & (prob < 1), 1 - prob, slab))

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        self.check_field(reference)
        prob, low, high = self.bounds(reference)
        choice, place = uniform((2, *torch.broadcast_shapes(shape, prob.shape)), reference, generator)
        return (choice < prob) * torch.where(choice < prob / 2, -1, 1) * (low + (high - low) * place)

    def moments(self) -> tuple[Tensor, Tensor]:
        prob, low, high = self.bounds(self.reference_tensor())
        return torch.zeros_like(prob), prob * (low.square() + low * high + high.square()) / 3

    def shifted(self, offsets: Mapping[str, Tensor], reference: Tensor) -> Self:
        # The offset of `high` scales the width, so that high stays above low.
        moved = super().shifted(offsets, reference)
        return altered(moved, high=moved.low + (self.high - self.low) * offsets["high"].exp())
