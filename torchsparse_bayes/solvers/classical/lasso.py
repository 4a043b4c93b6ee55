"""The lasso."""

from collections.abc import Generator
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import check_choice
from ...base.linalg import conjugate_gradients
from ...base.tensors import Value, energy, eps, inner, nonzero, soft
from ...core import Layer, LinearOptions, Problem, Run, Stage, Stages
from ...core.implicit import Guess
from ...core.kernels import acts_as
from ...operators.derived import step_norm
from ..precision import relative, residual_scales
from . import active_set, adaptive
from .proximal import Accelerated, column_scales, twice_the_gap


class Lasso(Accelerated):
    """Minimise ``|y - A x|^2 / 2 + sum(lam |x|)``. scikit-learn's ``alpha`` is ``lam / M``.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. ``lam`` is a number, ``[N]`` weights
    (zeros included), or ``[..., 1]`` for one per problem. The kernel is coordinate descent; ``tol=0`` and the unrolled
    net are FISTA, and the torch path is FISTA with adaptive steps. Unless ``max_iter`` is lowered, a real problem that
    runs out of steps goes on by an active-set method. The measure is the duality gap divided by the objective.
    ``positive=True`` keeps x at zero or above, and ``fit_intercept=True`` adds an offset that is not penalised. A may
    be sparse. Extra: ``intercept`` ``[...]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.Lasso(1.0)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([2., 0.])
    """

    lam: Tensor
    positive = False
    default_tol = (1e-5, 1e-10)

    def __init__(self, lam: Value, positive: bool = False, **options: Unpack[LinearOptions]) -> None:
        super().__init__(**options)
        self.declare("lam", lam, "nonnegative", required=True)
        check_choice("positive", positive, (True, False))
        self.__dict__["positive"] = bool(positive)

    def config(self) -> dict[str, Any]:
        return {name: value for name, value in super().config().items() if name != "positive" or value}

    def check(self, problem: Problem) -> None:
        if self.positive and problem.y.is_complex():
            raise ValueError("positive=True is for real problems, but this one is complex.")

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return (v - self.lam * step).relu() if self.positive else soft(v, self.lam * step)

    def penalty_value(self, x: Tensor) -> Tensor:
        return (self.lam * x.abs()).sum(-1)

    def separable(self) -> bool:
        return True

    def step(self, problem: Problem, state: Any, layer: Layer) -> Any:
        # The adaptive state carries the residual, which a subclass that changes x would leave behind.
        if problem.plain or torch.is_grad_enabled() or type(self).step is not Lasso.step:
            return super().step(problem, state, layer)
        return adaptive.step(self, self.lam, self.positive, problem, state, layer.index)

    def stages(self, problem: Problem) -> Stages:
        recorded = problem.history or problem.iterates or torch.is_grad_enabled()
        if problem.plain or recorded or problem.max_iter < self.default_max_iter or not acts_as(self, Lasso):
            return super().stages(problem)
        return self._with_active_set(problem, super().stages(problem))

    def _with_active_set(self, problem: Problem, stages: Any) -> Generator[Stage, Run, Run]:
        run = yield from stages
        return (yield from active_set.finished(self, problem, run))

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        """The gap to the residual, scaled to be dual feasible; or, if larger, an unpenalised column's correlation."""
        r = state.residual if isinstance(state, adaptive.Paced) else problem.residual(state.x)
        g, norms = problem.A.adjoint(r), column_scales(problem.A)
        pull = (torch.where(state.x > 0, g.abs(), g.relu()) if self.positive else g.abs()) / norms
        cost, rounding = self.lam / norms, eps(g) * problem.y_norm
        penalised = (cost > 0).to(pull.dtype)  # as numbers, which multiply much faster than a mask selects
        free, x = pull * (1 - penalised), state.x * penalised
        held = (g.relu() / norms if self.positive else pull) * penalised
        scale = 1 / (held / nonzero(cost)).amax(-1, keepdim=True).clamp(min=1)
        # Without this allowance a weight near rounding level would hold the gap open for good.
        lenient = 1 / (held / (cost + rounding)).amax(-1, keepdim=True).clamp(min=1)
        gap = twice_the_gap(r, lenient, self.penalty_value(x).unsqueeze(-1) - scale * inner(x, g))
        loose = relative(problem, free.amax(-1, keepdim=True), *residual_scales(problem, r))
        return torch.maximum(relative(problem, gap, *self._gap_scales(problem, x, r)), loose)

    def _gap_scales(self, problem: Problem, x: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """Twice the objective, and the rounding in twice the gap: that of each correlation, times its coefficient."""
        size, curvature = x.abs(), step_norm(self.equilibrated(problem)[0]).square()
        unit = self.equilibrated(problem)[0] is not problem.A
        length = (size * column_scales(problem.A)).sum(-1, keepdim=True)
        rounding = (4 + (curvature if unit else 1)) * eps(r) * problem.y_norm * length
        return energy(r) + 2 * (self.lam * size).sum(-1, keepdim=True), rounding

    def scales(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor]:
        r = problem.residual(state.x)
        (scale, rounding), (other, blur) = self._gap_scales(problem, state.x, r), residual_scales(problem, r)
        unpenalised = (self.lam == 0).expand(state.x.shape).any(-1, keepdim=True)
        return scale, torch.maximum(rounding, unpenalised * scale * blur / other)

    def gradient_guess(self, problem: Problem, x: Tensor, step: Tensor) -> Guess | None:
        """On the support of a real x the backward system is A's Gram matrix, which conjugate gradients solve."""
        with torch.no_grad():
            A, root = problem.A, step.sqrt() * (self.descend(problem, x, step) != 0)

        def guess(b: Tensor) -> Tensor:
            scaled = conjugate_gradients(lambda c: root * A.adjoint(A.forward(root * c)), root * b, 200)[0]
            return b - A.adjoint(A.forward(root * scaled)) + root * scaled / step

        return None if x.is_complex() else guess


class LassoPath(Lasso):
    """A lasso whose batch is one problem at falling values of ``lam``. A kernel may start each where the last ended."""
