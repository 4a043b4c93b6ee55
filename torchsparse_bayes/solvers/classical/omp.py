"""Orthogonal matching pursuit."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import require
from ...base.linalg import apply, apply_adjoint, least_squares_on
from ...base.tensors import energy, eps, nonzero
from ...core import Layer, Options, Problem, Solver, State
from ...operators import Operator


@dataclass(frozen=True)
class Pursuit(State):
    index: Tensor  # [..., K], the chosen columns in order
    count: Tensor  # [..., 1], how many of them there are
    g: Tensor | None = None  # A^H (y - A x)
    open: Tensor | None = None  # the columns not yet tried
    factor: Tensor | None = None  # [..., K, K]; the chosen columns times this are orthonormal


class OMP(Solver):
    """Lower ``|y - A x|^2 / 2`` greedily: add the column most aligned with the residual, refit, ``n_nonzero`` times.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. It stops sooner when the measure,
    the largest correlation of a unit column with the residual over ``|y|``, reaches ``tol``. It always starts empty,
    so ``x0`` has no effect. Gradients hold the support fixed. Extra: ``support`` ``[..., N]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.OMP(1)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([3., 0.])
    """

    n_nonzero: int
    default_tol = (1e-6, 1e-12)
    nearest_unrolled = "FastSBL (greedy) or Lasso"

    def __init__(self, n_nonzero: int, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("n_nonzero", n_nonzero, "count", required=True)

    def limits(self, y: Tensor, A: Operator) -> tuple[int, float]:
        # Beyond n_nonzero, steps are left for columns that turn out to add nothing.
        return self.max_iter or self.n_nonzero + (0 if self.tol == 0 else A.shape[-1]), super().limits(y, A)[1]

    def check(self, problem: Problem) -> None:
        n = problem.A.shape[-1]
        require(self.n_nonzero <= n, "n_nonzero", self.n_nonzero, f"at most A's {n} columns")

    def start(self, problem: Problem) -> Pursuit:
        x = problem.y.new_zeros(*problem.batch, problem.A.shape[-1])
        index = x.new_zeros(*problem.batch, min(self.n_nonzero, problem.A.shape[-2]), dtype=torch.int64)
        return Pursuit(x, index, torch.zeros_like(index[..., :1]))

    def _ready(self, problem: Problem, state: Pursuit) -> tuple[Tensor, Tensor, Tensor]:
        """The fields that only the torch path needs, built at its first step."""
        if state.g is not None and state.open is not None and state.factor is not None:
            return state.g, state.open, state.factor
        factor = state.x.new_zeros(*state.index.shape, state.index.shape[-1])
        return problem.A.adjoint(problem.y), torch.ones_like(state.x, dtype=torch.bool), factor

    def _best(self, problem: Problem, g: Tensor, is_open: Tensor) -> tuple[Tensor, Tensor]:
        scores = is_open * g.abs() / nonzero(type(problem.A).column_norms(problem.A)) / problem.y_norm
        return scores.max(-1, keepdim=True)

    def step(self, problem: Problem, state: Pursuit, layer: Layer) -> Pursuit:
        A, (g, is_open, factor) = problem.A, self._ready(problem, state)
        score, j = self._best(problem, g, is_open)
        column = A(torch.zeros_like(state.x).scatter(-1, j, 1))
        slot = torch.arange(state.index.shape[-1], device=j.device) == state.count
        index = torch.where(slot, j, state.index)
        # The combination of chosen columns that is left when the new one is made orthogonal to the others.
        mix = slot.to(factor.dtype) - apply(factor, apply_adjoint(factor, A.adjoint(column).gather(-1, index)))
        direction = torch.zeros_like(state.x).scatter_add(-1, index, mix)
        length = energy(A(direction))
        adds = slot.any(-1, keepdim=True) & (score > problem.reachable_tol) & (length > 10 * eps(g) * energy(column))
        scale = adds * torch.where(adds, length, 1).rsqrt()
        factor = factor + (mix * scale).unsqueeze(-1) * slot.unsqueeze(-2)
        # Refitting from the true gradient also corrects the rounding of earlier steps.
        change = apply(factor, apply_adjoint(factor, g.gather(-1, index)))
        x = state.x.scatter_add(-1, index, change)
        g = A.adjoint(problem.residual(x))
        return Pursuit(
            x, torch.where(adds, index, state.index), state.count + adds, g, is_open.scatter(-1, j, 0), factor
        )

    def measure(self, problem: Problem, state: Pursuit, previous: Any) -> Tensor:
        return self._best(problem, *self._ready(problem, state)[:2])[0] * (state.count < state.index.shape[-1])

    def objective(self, problem: Problem, state: Pursuit) -> Tensor:
        return energy(problem.residual(state.x)) / 2

    def _used(self, state: Pursuit) -> Tensor:
        return torch.arange(state.index.shape[-1], device=state.x.device) < state.count

    def extras(self, problem: Problem, state: Pursuit) -> dict[str, Tensor]:
        chosen = torch.zeros_like(state.x, dtype=torch.int64).scatter_add(-1, state.index, self._used(state).long())
        return {"support": chosen > 0}

    def differentiate(self, problem: Problem, state: Pursuit) -> Pursuit:
        return state.replace(x=least_squares_on(problem.A, problem.y, state.index, self._used(state)))
