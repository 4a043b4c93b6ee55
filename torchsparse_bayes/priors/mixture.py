"""Posteriors of mixtures, from the posteriors of their pieces."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.checks import require
from ..base.devices import running_sum
from ..base.random import normal, uniform
from ..base.tensors import Value, abs2, eps, like, nonzero, resize, rho_of, safe_log
from .base import Prepared, Prior


class Pieces(NamedTuple):
    """One posterior per piece, on the first axis, where reductions are fastest."""

    log_joint: Tensor
    mean: Tensor
    variance: Tensor


class Mixture(Prior):
    """A prior made of pieces whose posteriors are known."""

    def pieces(self, t: Tensor, noise_std: Tensor) -> Pieces:
        raise NotImplementedError

    def reach(self, reference: Tensor) -> Tensor:
        """The size of the largest values that the prior gives."""
        raise NotImplementedError

    def posterior(self, t: Tensor, noise_std: Value) -> tuple[Tensor, Tensor]:
        self.check_field(t)
        noise_std = like(noise_std, t)
        # Far out the weights have long settled, but their logarithms would overflow or cancel.
        limit = ((self.reach(t) + noise_std) * eps(t) ** -0.6).detach()
        size = t.abs()
        near = torch.where(size > limit, resize(t, torch.maximum(size, limit), limit), t)
        log_joint, means, variances = self.pieces(near, noise_std)
        weights = log_joint.softmax(0)
        mean = (weights * means).sum(0)
        variance = (weights * (variances + abs2(means - mean))).sum(0)
        return mean + (t - near) * self.tail_slope(variance, noise_std), variance

    def tail_slope(self, variance: Tensor, noise_std: Tensor) -> Tensor | float:
        return variance / noise_std.square()

    def log_evidence(self, t: Tensor, noise_std: Value) -> Tensor:
        self.check_field(t)
        return self.pieces(t, like(noise_std, t)).log_joint.logsumexp(0)


def normal_log_density(deviation: Tensor, variance: Tensor) -> Tensor:
    """Of a real normal, or of a circular one if ``deviation`` is complex."""
    if deviation.is_complex():
        return -abs2(deviation) / variance - (math.pi * variance).log()
    return -(deviation.square() / variance + (2 * math.pi * variance).log()) / 2


class NormalMixture(Mixture):
    """A mixture of normals. One with no spread is a point mass."""

    def components(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Weights in any scale, means and standard deviations, with the components on the last axis."""
        raise NotImplementedError

    def normalised(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        weights, means, stds = torch.broadcast_tensors(*self.components(reference))
        return weights / weights.sum(-1, keepdim=True), means, stds

    def _leading(self, reference: Tensor, ndim: int) -> list[Tensor]:
        """The components on a first axis that comes before ``ndim`` others."""
        return [v[(None,) * max(ndim + 1 - v.ndim, 0)].movedim(-1, 0) for v in self.normalised(reference)]

    def pieces(self, t: Tensor, noise_std: Tensor) -> Pieces:
        weights, means, stds = self._leading(t, max(t.ndim, noise_std.ndim))
        total = stds.square() + noise_std.square()
        gain, deviation = stds.square() / total, t - means
        log_joint = safe_log(weights) + normal_log_density(deviation, total)
        return Pieces(log_joint, means + gain * deviation, gain * noise_std.square())

    def prepared_mean(self, reference: Tensor, noise_std: Tensor) -> Prepared | None:
        weights, means, stds = self._leading(reference, reference.ndim)
        if len(weights) > 16:  # the constants hold a copy of the batch per component
            return None
        total, rho = stds.square() + noise_std.square(), rho_of(reference)
        return _mixture_mean, [safe_log(weights) - rho * total.log(), -rho / total, stds.square() / total, means]

    def reach(self, reference: Tensor) -> Tensor:
        _, means, stds = self.components(reference)
        return (means.abs() + stds).amax(-1)

    def log_prob(self, x: Tensor) -> Tensor:
        weights, means, stds = self._leading(x, x.ndim)
        mass = (weights * ((stds == 0) & (x == means))).sum(0)
        densities = safe_log(weights) + normal_log_density(x - means, nonzero(stds).square())
        density = torch.where(stds > 0, densities, -torch.inf)
        return torch.where(mass > 0, nonzero(mass).log(), torch.where(mass > 0, 0, density).logsumexp(0))

    def draw(self, shape: tuple[int, ...], reference: Tensor, generator: torch.Generator | None) -> Tensor:
        weights, means, stds = self.normalised(reference)
        shape = torch.broadcast_shapes(shape, weights.shape[:-1])
        choice = draw_index(weights, uniform(shape, reference, generator))
        mean, std = (v.expand(*shape, -1).gather(-1, choice.unsqueeze(-1)).squeeze(-1) for v in (means, stds))
        return mean + std * normal(shape, mean if mean.is_complex() else reference, generator)

    def moments(self) -> tuple[Tensor, Tensor]:
        weights, means, stds = self.normalised(self.reference_tensor())
        mean = (weights * means).sum(-1)
        return mean, (weights * (stds.square() + abs2(means - mean.unsqueeze(-1)))).sum(-1)


def _mixture_mean(offset: Tensor, slope: Tensor, gain: Tensor, means: Tensor, t: Tensor) -> Tensor:
    deviation = t - means
    return ((offset + slope * abs2(deviation)).softmax(0) * (means + gain * deviation)).sum(0)


def draw_index(weights: Tensor, u: Tensor) -> Tensor:
    """Turn uniform numbers into indices of the last axis of ``weights``."""
    edges = running_sum(weights)
    edges = edges[..., :-1] / edges[..., -1:]
    return torch.bucketize(u, edges, right=True) if edges.ndim == 1 else (u.unsqueeze(-1) >= edges).sum(-1)


def check_components(part: Prior, weights: str | None, *others: str) -> None:
    """Require one length on the last axis of these hyperparameters, and some weight in every mixture."""
    values = {name: getattr(part, name) for name in (*([weights] if weights else []), *others)}
    shapes = {name: list(getattr(value, "shape", ())) for name, value in values.items()}
    if any(not shape or shape[-1] == 0 for shape in shapes.values()) or len({s[-1] for s in shapes.values()}) > 1:
        raise ValueError(f"Each argument needs one entry per component on its last axis; got the shapes {shapes}.")
    if weights:
        total = values[weights].sum(-1)
        require(total > 0, f"The sum of {weights}", total, "positive")
