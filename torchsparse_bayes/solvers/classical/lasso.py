"""The lasso."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ..._tensors import Value, energy, eps, inner, nonzero, soft
from ...core.loop import Run
from ...core.problem import Problem
from ...core.solver import Options
from . import _sweeps
from ._proximal import Accelerated


class Lasso(Accelerated):
    """Minimise ``|y - A x|^2 / 2 + sum(lam |x|)``. scikit-learn's ``alpha`` is ``lam / M``.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. ``lam`` is a number, ``[N]`` weights
    (zeros included), or ``[..., 1]`` for one per problem. The kernel is coordinate descent; the torch path, ``tol=0``
    and the unrolled net are FISTA. The measure is the duality gap over ``|y|^2 / 2``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.Lasso(1.0)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([2., 0.])
    """

    lam: Tensor
    default_tol = (1e-5, 1e-10)

    def __init__(self, lam: Value, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("lam", lam, "nonnegative")

    def _prox(self, v: Tensor, step: Tensor) -> Tensor:
        return soft(v, self.lam * step)

    def _penalty(self, x: Tensor) -> Tensor:
        return (self.lam * x.abs()).sum(-1)

    def _separable(self) -> bool:
        return True

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        """The gap to the residual, scaled to be dual feasible; or, if larger, an unpenalised column's cosine."""
        r = problem.residual(state.x)
        g, reach = problem.A.adjoint(r), _sweeps.column_norms(problem) * problem.y_norm
        pull, rounding = g.abs(), eps(g) * reach
        free = self.lam <= rounding
        binding = ~free & (pull > self.lam)
        scale = torch.where(binding, self.lam / nonzero(pull), 1).amin(-1, keepdim=True)
        # Without this allowance a weight near rounding level would hold the gap open for good.
        lenient = torch.where(binding, (self.lam + rounding) / nonzero(pull), 1).amin(-1, keepdim=True).clamp(max=1)
        x = state.x * ~free
        slack = self._penalty(x).unsqueeze(-1) - scale * inner(x, g)
        gap = ((1 - lenient).square() * energy(r) + 2 * slack.abs()) / problem.y_norm.square()
        return torch.maximum(gap, (free * pull / reach).amax(-1, keepdim=True))

    def _kernel_obstacle(self, problem: Problem) -> str | None:
        return _sweeps.obstacle(problem)

    def _run_kernel(self, problem: Problem, state: Any) -> Run:
        return _sweeps.sweep(self, problem, state, self.lam)
