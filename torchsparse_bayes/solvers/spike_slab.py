"""Learning a Bernoulli-Gaussian prior by EM. Its ``std`` is kept for columns of norm one."""

from typing import Any

from torch import Tensor

from ..base.part import altered
from ..base.tensors import abs2, nonzero
from ..priors import BernoulliGaussian

_TEMPLATE = BernoulliGaussian(0.5)


def prior_for(prob: Any, std: Any, norms: Tensor) -> BernoulliGaussian:
    """The prior in the units of x, for one call."""
    return altered(_TEMPLATE, prob=prob, std=std / nonzero(norms))


def em_step(
    prior: BernoulliGaussian, t: Tensor, deviation: Tensor, norms: Tensor, live: Tensor, usual_power: Tensor
) -> tuple[Tensor, Tensor]:
    """The next ``prob`` and ``std``, given ``t = x + noise`` and the number of ``live`` columns.

    One made-up coefficient of the usual size keeps them well defined when there is no signal.
    """
    odds, mean, variance = prior.slab(t, deviation)
    active = odds.sigmoid() * (norms > 0)
    count = active.sum(-1, keepdim=True)
    power = (active * (abs2(mean) + variance) * norms.square()).sum(-1, keepdim=True)
    return (count + 0.5) / (live + 1), ((power + usual_power) / (count + 1)).sqrt()
