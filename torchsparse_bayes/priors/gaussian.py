"""Normal priors: one, a mixture, and a spike with a slab. For complex data they are circular."""

from typing import Any

import torch
from torch import Tensor

from ..base.tensors import Value, abs2, like, rho_of, safe_log
from .base import Prepared
from .mixture import NormalMixture, check_components


class Gaussian(NormalMixture):
    """``N(mean, std^2)``. Both broadcast with x ``[..., N]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.Gaussian().posterior(torch.tensor([2.0]), 1.0)
    (tensor([1.]), tensor([0.5000]))
    """

    mean: Value
    std: Value

    def __init__(self, mean: Value = 0.0, std: Value = 1.0) -> None:
        super().__init__()
        self.declare("mean", mean, "any", required=True)
        self.declare("std", std, "positive", required=True)

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return like(1.0, reference)[None], like(self.mean, reference)[..., None], like(self.std, reference)[..., None]


class GaussianMixture(NormalMixture):
    """``sum_k weights_k N(means_k, stds_k^2)``; a zero std is a point mass, and the weights are normalised.

    Each argument is ``[K]``, ``[N, K]`` per coefficient, or ``[B, 1, K]`` per problem.

    >>> import torch, torchsparse_bayes as tsb
    >>> prior = tsb.priors.GaussianMixture([0.5, 0.5], [-1.0, 1.0], [0.1, 0.1])
    >>> prior.posterior(torch.tensor([0.8]), 0.1)[0]
    tensor([0.9000])
    """

    weights: Tensor
    means: Tensor
    stds: Tensor

    def __init__(self, weights: Any, means: Any, stds: Any) -> None:
        super().__init__()
        self.declare("weights", weights, "nonnegative", event_dims=1, required=True)
        self.declare("means", means, "any", event_dims=1, required=True)
        self.declare("stds", stds, "nonnegative", event_dims=1, required=True)
        self.check_values()

    def check_values(self) -> None:
        check_components(self, "weights", "means", "stds")

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return like(self.weights, reference), like(self.means, reference), like(self.stds, reference)


class BernoulliGaussian(NormalMixture):
    """``N(0, std^2)`` with probability ``prob``, else zero. Both broadcast with x ``[..., N]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.priors.BernoulliGaussian(0.1, 1.0).posterior(torch.tensor([0.1, 1.0]), 0.1)[0]
    tensor([0.0018, 0.9901])
    """

    prob: Value
    std: Value

    def __init__(self, prob: Value, std: Value = 1.0) -> None:
        super().__init__()
        self.declare("prob", prob, "probability", required=True)
        self.declare("std", std, "positive", required=True)

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        prob, std = like(self.prob, reference), like(self.std, reference)
        return torch.stack([1 - prob, prob], -1), like(0.0, reference), torch.stack([0 * std, std], -1)

    def posterior(self, t: Tensor, noise_std: Value) -> tuple[Tensor, Tensor]:
        odds, mean, variance = self.slab(t, like(noise_std, t))
        active = odds.sigmoid()
        return active * mean, active * (variance + (-odds).sigmoid() * abs2(mean))

    def slab(self, t: Tensor, noise_std: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The log odds that x is not zero, and its mean and variance if so."""
        offset, slope, gain = self._constants(t, noise_std)
        # The cap, far past where the sigmoid saturates, keeps the gradient finite for a huge t.
        capped = torch.minimum(abs2(t), 1e8 * noise_std.square())
        return offset + slope * capped, gain * t, gain * noise_std.square()

    def _constants(self, reference: Tensor, noise_std: Tensor) -> list[Tensor]:
        """The log odds at t = 0, their slope in |t|^2, and the slab's gain."""
        prob, spread, noise = like(self.prob, reference), like(self.std, reference).square(), noise_std.square()
        total, rho = spread + noise, rho_of(reference)
        gain = spread / total
        odds = safe_log(prob) - safe_log(1 - prob) if prob.requires_grad else (prob / (1 - prob)).log()
        return [odds.add(noise.log() - total.log(), alpha=rho), rho * gain / noise, gain]

    def moments(self) -> tuple[Tensor, Tensor]:
        reference = self.reference_tensor()
        variance = like(self.prob, reference) * like(self.std, reference).square()
        return torch.zeros_like(variance), variance

    def prepared_mean(self, reference: Tensor, noise_std: Tensor) -> Prepared:
        return slab_mean, self._constants(reference, noise_std)


def slab_mean(offset: Tensor, slope: Tensor, gain: Tensor, t: Tensor) -> Tensor:
    """The posterior mean of :class:`BernoulliGaussian`, from the constants that it prepares."""
    return torch.addcmul(offset, slope, abs2(t)).sigmoid() * gain * t
