"""Sparse iterative covariance-based estimation, by Stoica, Babu and Li."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.checks import readable
from ...base.derivatives import linearised
from ...base.tensors import abs2, safe_sqrt, widened
from ...core import Layer, Problem, State
from ...operators import Operator
from ..variances import marginal
from .base import Reweighting
from .interior import Programme

_FLOOR = 1e-10  # of each sample's variance
_FINE, _FINISHING_STEPS = 1e-9, 100  # the gap at which a gradient is taken, and the most steps to reach it


@dataclass(frozen=True)
class Covariance(State):
    variances: Tensor  # [..., N]
    noise: Tensor  # [..., M]


@dataclass(frozen=True)
class Central(State):
    u: Tensor  # [..., M], the dual
    variances: Tensor  # [..., N + M], the coefficients' and then the samples'
    length: Tensor  # [..., 1], of the last step


class SPICE(Reweighting):
    """Minimise ``sum(|y - A x|) + sum(|a_k| |x_k|)``, by fitting a variance to each coefficient and each sample.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; ``a_k`` is a column. There is nothing to tune. A zero in
    ``x0`` stays zero. ``paired`` is as for :class:`IAA`.

    ``tol=0`` takes the paper's multiplicative steps. Those can stall for thousands of steps before the minimum, so
    otherwise it takes interior-point steps on the same variances, and the measure is the relative duality gap.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.SPICE()(torch.full((4,), 3.0), torch.ones(4, 1)).round(decimals=2)
    tensor([3.])
    """

    gaussian_loss = False
    default_tol = (1e-6, 1e-8)

    def limits(self, y: Tensor, A: Operator) -> tuple[int, float]:
        tol = super().limits(y, A)[1]
        return self.max_iter or (5000 if tol == 0 else 200), tol

    def _programme(self, problem: Problem) -> Programme:
        matrix, y = map(widened, self.normalised(problem))
        if problem.x0 is not None:
            matrix = matrix * (self.power(problem, problem.x0) > 0).unsqueeze(-2)
        return Programme(matrix / y.shape[-1] ** 0.5, y, self.pooled, self.paired)

    def _coefficients(self, problem: Problem, z: Tensor) -> Tensor:
        return self.restored(problem, z[..., : problem.A.shape[-1]] / problem.A.shape[-2] ** 0.5)

    def _centre(self, problem: Problem) -> Central:
        x, u = torch.zeros_like(problem.initial()), torch.zeros_like(widened(problem.y))
        variances = u.real.new_ones(*u.shape[:-1], x.shape[-1] + u.shape[-1])
        return Central(x, u, variances, variances[..., :1] / 2)

    def start(self, problem: Problem) -> Covariance | Central:
        if not problem.plain:
            return self._centre(problem)
        x = self.first(problem)
        return Covariance(x, self.power(problem, x), abs2(problem.y / self.level(problem)))

    def step(self, problem: Problem, state: Covariance | Central, layer: Layer) -> Covariance | Central:
        if isinstance(state, Central):
            programme = self._programme(problem)
            u, variances, length = programme.step(state.u, state.variances, state.length)
            return Central(self._coefficients(problem, variances * programme.correlate(u)), u, variances, length)
        noise = state.noise.clamp(min=_FLOOR)
        u, Q, _, _ = marginal(*self.normalised(problem), state.variances, noise)
        variances = state.variances * safe_sqrt(self.pooled(abs2(Q)) / u.shape[-1])
        x = self.restored(problem, state.variances * Q)
        return Covariance(x, variances.to(noise.dtype), (noise * u.abs()).to(noise.dtype))

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        if not isinstance(state, Central):
            return super().measure(problem, state, previous)
        return self._programme(problem).gap(state.u, state.variances).to(problem.y_norm.dtype)

    def objective(self, problem: Problem, state: State) -> Tensor:
        sizes = safe_sqrt(self.power(problem, state.x)) * problem.y_norm
        return problem.residual(state.x).abs().sum(-1) + sizes.sum(-1)

    def differentiate(self, problem: Problem, state: Any) -> Any:
        # The gradient turns on which coefficients are zero, which a loose answer does not tell: go on to a fine one.
        programme, point = self._programme(problem), state if isinstance(state, Central) else self._centre(problem)
        u, variances, length = point.u, point.variances, point.length
        with torch.no_grad():
            for k in range(_FINISHING_STEPS):
                going = programme.gap(u, variances) > _FINE
                if k % 5 == 0 and readable(going) and not going.any():
                    break
                new_u, new_variances, length = programme.step(u, variances, length)
                u, variances = torch.where(going, new_u, u), torch.where(going, new_variances, variances)
        x = self._coefficients(problem, linearised(programme.linearised(u, variances)))
        return state.replace(x=state.x + (x - x.detach()))
