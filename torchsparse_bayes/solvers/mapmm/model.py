"""The terms of MAP-MM's objective, for one call.

Everything is written with variances in place of Lipschitz constants. The loss has a ``noise`` variance (4 for the
logistic loss, whose curvature is at most a quarter), and a gradient step leaves z with the variance ``level``.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.part import altered
from ...base.random import scrambled
from ...base.tensors import abs2, energy, like, nonzero, real_dtype, rho_of, soft
from ...core import Problem
from ...operators import Operator
from ...operators.base import dense, holds_matrix
from ...operators.derived import step_norm
from ...operators.views import cached
from ...priors import Gaussian, Laplace, Prior
from ...priors.base import moments_of
from ...states import StatePrior

_BUILD_UP_TO = 2**20  # entries of an operator that is worth turning into a matrix

Weights = Sequence[Tensor]  # for each state, its share [..., N] of each coefficient


@dataclass(frozen=True)
class Component:
    """One state's prior. A point mass is a normal one of variance zero; only a Laplace one has a scale."""

    mean: Tensor
    variance: Tensor
    constant: Tensor
    scale: Tensor | None = None

    @staticmethod
    def of(prior: Prior, y: Tensor) -> "Component":
        zero, rho = like(0.0, y), rho_of(y)
        if isinstance(prior, Gaussian):
            variance = like(prior.std, y).square()
            return Component(like(prior.mean, y), variance, rho * (math.pi / rho * variance).log())
        if isinstance(prior, Laplace):
            constant = -altered(prior, mean=None).log_prob(y.new_zeros(()))
            return Component(*moments_of(prior, y), constant, like(prior.scale, y))
        return Component(moments_of(prior, y)[0], zero, zero)

    def shrink(self, z: Tensor, level: Tensor) -> Tensor:
        if self.scale is not None:
            return self.mean + soft(z - self.mean, level / (2 * rho_of(z) * self.scale))
        return self.mean + (z - self.mean) * (self.variance / (self.variance + level))

    def envelope(self, z: Tensor, level: Tensor) -> Tensor:
        """The least, over x, of the cost of x plus that of its distance from z."""
        if self.scale is not None:
            x = self.shrink(z, level)
            return rho_of(z) * abs2(x - z) / level + self.cost(x)
        return abs2(z - self.mean) * (rho_of(z) / (self.variance + level)) + self.constant

    def cost(self, x: Tensor) -> Tensor:
        if self.scale is not None:
            return (x - self.mean).abs() / self.scale + self.constant
        return abs2(x - self.mean) * (rho_of(x) * (self.variance > 0) / nonzero(self.variance)) + self.constant


@dataclass(frozen=True)
class Model:
    """A problem with its loss, components and state prior."""

    problem: Problem
    A: Operator
    components: Sequence[Component]
    prior: StatePrior
    noise: Tensor
    logistic: bool

    @property
    def is_quadratic(self) -> bool:
        """Whether the best x for given states solves a linear system."""
        return not self.logistic and all(component.scale is None for component in self.components)

    def curvature(self) -> Tensor:
        """``[..., 1]``, the squared norm of A."""
        return step_norm(self.A).square()

    def column_powers(self) -> Tensor:
        """The squared norm of each column; for a large operator, an estimate of their mean."""
        if holds_matrix(self.A):
            return self.A.column_norms().square()
        y, n = self.problem.y, self.A.shape[-1]

        def probe() -> Tensor:
            signs = (scrambled(n, y.device) % 2 * 2 - 1).to(y.dtype)
            return energy(self.A.forward(signs)) / n

        return cached(self.A, "mean column power", probe)

    def residual(self, x: Tensor) -> Tensor:
        """What A^H takes to a direction of descent: ``y - A x``, or its logistic counterpart."""
        y, fit = self.problem.y, self.A.forward(x)
        return 4 * y * (-y * fit).sigmoid() if self.logistic else y - fit

    def costs(self, z: Tensor, level: Tensor) -> Tensor:
        return by_state([component.envelope(z, level) for component in self.components])

    def surprises(self, z: Tensor, level: Tensor) -> Tensor:
        """Minus the log density of z in each state, x being summed over. Each component is taken as normal."""
        spreads = [component.variance + level for component in self.components]
        pairs = zip(self.components, spreads, strict=True)
        return by_state([abs2(z - c.mean) * (rho_of(z) / s) + rho_of(z) * s.log() for c, s in pairs])

    def shrink(self, z: Tensor, level: Tensor, weights: Weights) -> Tensor:
        return mix([component.shrink(z, level) for component in self.components], weights)

    def moments(self, weights: Weights) -> tuple[Tensor, Tensor]:
        return mix([c.mean for c in self.components], weights), mix([c.variance for c in self.components], weights)

    def weights(self, states: Tensor) -> Weights:
        return [(states == k).to(real_dtype(self.problem.y.dtype)) for k in range(len(self.components))]

    def value(self, x: Tensor, weights: Weights) -> Tensor:
        """``[..., 1]``, the objective without the cost of the states."""
        y, fit = self.problem.y, self.A.forward(x)
        if self.logistic:
            loss = -torch.nn.functional.logsigmoid(y * fit).sum(-1, keepdim=True)
        else:
            rho = rho_of(y)
            loss = rho * (energy(y - fit) / self.noise + y.shape[-1] * (math.pi / rho * self.noise).log())
        return loss + mix([component.cost(x) for component in self.components], weights).sum(-1, keepdim=True)


def working_operator(A: Operator) -> Operator:
    small = math.prod(A.shape[-2:]) <= _BUILD_UP_TO and math.prod(A.shape) <= 16 * _BUILD_UP_TO
    return dense(A) if small else A


def by_state(values: Sequence[Tensor]) -> Tensor:
    """Stack to ``[..., N, S]``, keeping each state's values together in memory."""
    return torch.stack(torch.broadcast_tensors(*values)).movedim(0, -1)


def mix(values: Sequence[Tensor], weights: Weights) -> Tensor:
    total: Any = values[0] * weights[0]
    for value, weight in zip(values[1:], weights[1:], strict=True):
        total = total + value * weight
    return total
