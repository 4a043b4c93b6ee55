"""The lasso."""

from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.linalg import conjugate_gradients
from ...base.tensors import Value, eps, inner, nonzero, soft
from ...core import Layer, Options, Problem
from ...core.implicit import Guess
from . import adaptive
from .proximal import Accelerated, column_scales, relative_gap


class Lasso(Accelerated):
    """Minimise ``|y - A x|^2 / 2 + sum(lam |x|)``. scikit-learn's ``alpha`` is ``lam / M``.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. ``lam`` is a number, ``[N]`` weights
    (zeros included), or ``[..., 1]`` for one per problem. The kernel is coordinate descent; ``tol=0`` and the unrolled
    net are FISTA, and the torch path is FISTA with adaptive steps. The measure is the duality gap over
    ``|y|^2 / 2``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.Lasso(1.0)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([2., 0.])
    """

    lam: Tensor
    default_tol = (1e-5, 1e-10)

    def __init__(self, lam: Value, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("lam", lam, "nonnegative", required=True)

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return soft(v, self.lam * step)

    def penalty_value(self, x: Tensor) -> Tensor:
        return (self.lam * x.abs()).sum(-1)

    def separable(self) -> bool:
        return True

    def step(self, problem: Problem, state: Any, layer: Layer) -> Any:
        # The adaptive state carries the residual, which a subclass that changes x would leave behind.
        if problem.plain or torch.is_grad_enabled() or type(self).step is not Lasso.step:
            return super().step(problem, state, layer)
        return adaptive.step(self, self.lam, problem, state, layer.index)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        """The gap to the residual, scaled to be dual feasible; or, if larger, an unpenalised column's cosine."""
        r = state.residual if isinstance(state, adaptive.Paced) else problem.residual(state.x)
        g, norms = problem.A.adjoint(r), column_scales(problem.A)
        pull, cost, rounding = g.abs() / norms, self.lam / norms, eps(g) * problem.y_norm
        penalised = (cost - rounding).relu().sign()  # as numbers, which multiply much faster than a mask selects
        held, x = pull * penalised, state.x * penalised
        scale = 1 / (held / nonzero(cost)).amax(-1, keepdim=True).clamp(min=1)
        # Without this allowance a weight near rounding level would hold the gap open for good.
        lenient = 1 / (held / (cost + rounding)).amax(-1, keepdim=True).clamp(min=1)
        gap = relative_gap(problem, r, lenient, self.penalty_value(x).unsqueeze(-1) - scale * inner(x, g))
        return torch.maximum(gap, (pull - held).amax(-1, keepdim=True) / problem.y_norm)

    def gradient_guess(self, problem: Problem, x: Tensor, step: Tensor) -> Guess | None:
        """On the support of a real x the backward system is A's Gram matrix, which conjugate gradients solve."""
        with torch.no_grad():
            A, root = problem.A, step.sqrt() * (self.descend(problem, x, step) != 0)

        def guess(b: Tensor) -> Tensor:
            scaled = conjugate_gradients(lambda c: root * A.adjoint(A.forward(root * c)), root * b, 200)[0]
            return b - A.adjoint(A.forward(root * scaled)) + root * scaled / step

        return None if x.is_complex() else guess
