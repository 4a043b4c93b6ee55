"""Sparse learning via iterative minimisation, by Tan, Roberts, Li and Stoica."""

import math
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import require
from ...base.linalg import conjugate_gradients
from ...base.tensors import energy, nonzero, widened
from ...core import Layer, Options, Problem, State, attach
from ...operators.base import around, dense, is_small
from ...operators.derived import step_norm
from ..variances import marginal
from .base import Reweighting

_FLOOR = 1e-10  # of the noise's variance


@dataclass(frozen=True)
class Dual(State):
    u: Tensor  # C^-1 y, from which the next conjugate gradients start


class SLIM(Reweighting):
    """Lower ``M log |y - A x|^2 + (2 / q) sum(|x|^q)``, with y and the columns scaled to mean square one.

    y is ``[..., M]`` and x ``[..., N]``, real or complex. The noise variance is refitted at each step, and capped at
    the mean square of y. The scaling and the cap are not in the paper. At ``q=1`` and a wide A that variance falls to
    zero, so x then fits the noise too. A zero in ``x0`` stays zero. The measure is the last step's length, relative to
    y. Extra: ``noise_std`` ``[...]``.

    Args:
        q: Above 0 and at most 1; smaller is sparser.
        cg_steps: If given, each step takes this many conjugate-gradient steps and no factorisation, so A may be
            matrix-free. M steps equal a factorisation; with far fewer it may not converge, and then warns.
            The columns of a large operator are assumed to have equal norms, and it is best given a float64 y.
        paired: As for :class:`IAA`.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.SLIM()(torch.tensor([3.0, 3.0]), torch.tensor([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0]])).round(decimals=3)
    tensor([0., 0., 3.])
    """

    cg_steps: int | None
    default_max_iter = 5000
    default_tol = (1e-5, 1e-7)

    def __init__(
        self, q: float = 1.0, *, cg_steps: int | None = None, paired: bool = False, **options: Unpack[Options]
    ) -> None:
        super().__init__(paired=paired, **options)
        require(0 < q <= 1, "q", q, "above 0 and at most 1")
        self.q = float(q)
        self.declare("cg_steps", cg_steps, "count")

    def column_sizes(self, problem: Problem) -> Tensor:
        m, n = problem.A.shape[-2:]
        if self.cg_steps is None or is_small(problem.A):
            return super().column_sizes(problem)
        return step_norm(problem.A) * math.sqrt(min(m, n) / (m * n))  # exact for a tight frame

    def start(self, problem: Problem) -> Dual:
        return Dual(self.first(problem), torch.zeros_like(problem.y))

    def step(self, problem: Problem, state: Dual, layer: Layer) -> Dual:
        return self._refit(problem, state, self.cg_steps)

    def _refit(self, problem: Problem, state: Dual, cg_steps: int | None) -> Dual:
        power = self.power(problem, state.x)
        variances = (power > 0) * nonzero(power) ** (1 - self.q / 2)
        # The first estimate is far too large on a fine grid, so its residual says nothing of the noise.
        noise = energy(problem.residual(state.x) / problem.y_norm).clamp(_FLOOR, 1)
        if cg_steps is None:
            fit = marginal(*self.normalised(problem), variances, noise)
            return state.replace(x=self.restored(problem, variances * fit.Q))
        A, level, u = problem.A, self.level(problem), state.u
        if is_small(problem.A):
            # As the noise falls, single precision no longer lets conjugate gradients settle.
            A, u = around(widened(dense(A).matrix)), widened(u)
        weights = variances / self.column_sizes(problem).square()

        def covariance(u: Tensor) -> Tensor:
            return A.forward(weights * A.adjoint(u)) + noise * u

        # The condition number reaches 1e10, at which plain conjugate gradients leave errors that x then cycles on.
        left, steps = problem.y / level - covariance(u), min(cg_steps, u.shape[-1])
        u = u + conjugate_gradients(covariance, left, steps, stop_early=False, exact=True)[0]
        return Dual((level * weights * A.adjoint(u)).to(state.x.dtype), u.to(state.x.dtype))

    def extras(self, problem: Problem, state: Dual) -> dict[str, Tensor]:
        return {"noise_std": problem.residual(state.x).norm(dim=-1) / problem.A.shape[-2] ** 0.5}

    def differentiate(self, problem: Problem, state: Any) -> Any:
        # Warm conjugate gradients stand still at the answer, so the factorised step gives the derivative.
        dense(problem.A, "SLIM's implicit gradient (gradient='backprop' does not)")
        return attach(lambda z: self._refit(problem, z, None), state, problem)
