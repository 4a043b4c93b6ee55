"""Sparse iterative covariance-based estimation, by Stoica, Babu and Li."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..._tensors import abs2, safe_sqrt
from ...core.layer import Layer
from ...core.problem import Problem, State
from .._variances import marginal
from ._base import Reweighting

_FLOOR = 1e-10  # of each sample's variance


@dataclass(frozen=True)
class Covariance(State):
    variances: Tensor  # [..., N]
    noise: Tensor  # [..., M]


class SPICE(Reweighting):
    """Minimise ``sum(|y - A x|) + sum(|a_k| |x_k|)``, by fitting a variance to each coefficient and each sample.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; ``a_k`` is a column. There is nothing to tune. A zero in
    ``x0`` stays zero. ``paired`` is as for :class:`IAA`. The measure is the last step's length, relative to y; the
    steps shrink slowly, so x can be much further than that from the minimum.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.SPICE()(torch.full((4,), 3.0), torch.ones(4, 1)).round(decimals=2)
    tensor([3.])
    """

    default_max_iter = 5000
    default_tol = (1e-5, 1e-5)

    def start(self, problem: Problem) -> Covariance:
        x = self._first(problem)
        return Covariance(x, self._power(problem, x), abs2(problem.y / self._level(problem)))

    def step(self, problem: Problem, state: Covariance, layer: Layer) -> Covariance:
        noise = state.noise.clamp(min=_FLOOR)
        u, Q, _, _ = marginal(*self._normalised(problem), state.variances, noise)
        variances = state.variances * safe_sqrt(self._pooled(abs2(Q)) / u.shape[-1])
        x = self._restored(problem, state.variances * Q)
        return Covariance(x, variances.to(noise.dtype), (noise * u.abs()).to(noise.dtype))

    def objective(self, problem: Problem, state: Covariance) -> Tensor:
        sizes = safe_sqrt(self._power(problem, state.x)) * problem.y_norm
        return problem.residual(state.x).abs().sum(-1) + sizes.sum(-1)

    def differentiate(self, problem: Problem, state: Any) -> Any:
        return super(Reweighting, self).differentiate(problem, state)
