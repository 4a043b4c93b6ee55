"""Orthogonal matching pursuit."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import require
from ...base.linalg import apply, apply_adjoint, least_squares_on
from ...base.tensors import Value, energy, eps, nonzero, norm
from ...core import Layer, Linear, LinearOptions, Problem, Solver, Stage, Stages, State, Status
from ...operators import Operator

_MOST = 4096  # columns, if only a radius is given; their triangular factor is stored


@dataclass(frozen=True)
class Pursuit(State):
    index: Tensor  # [..., K], the chosen columns in order
    count: Tensor  # [..., 1], how many of them there are
    g: Tensor | None = None  # A^H (y - A x)
    open: Tensor | None = None  # the columns not yet tried
    factor: Tensor | None = None  # [..., K, K]; the chosen columns times this are orthonormal


class OMP(Linear, Solver):
    """Lower ``|y - A x|^2 / 2`` greedily: add the column most aligned with the residual, refit, ``n_nonzero`` times.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. The measure is the largest correlation
    of a normalised column with the residual, divided by ``|y|``. It stops early if that reaches ``tol``. It always
    starts empty, so ``x0`` has no effect. Gradients hold the support fixed. Extras: ``support`` ``[..., N]`` and
    ``intercept``.

    Args:
        n_nonzero: The most columns to take.
        radius: A number or ``[..., 1]``. It stops once the residual's norm is at most this; scikit-learn's ``tol`` is
            its square. Without ``n_nonzero``, a radius that it cannot reach ends ``TARGET_MISSED``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.OMP(1)(torch.tensor([3.0, 0.5]), torch.eye(2))
    tensor([3., 0.])
    """

    n_nonzero: int | None
    radius: Tensor | None
    least_squares = True
    default_tol = (1e-6, 1e-12)
    nearest_unrolled = "FastSBL (greedy) or Lasso"

    def __init__(
        self, n_nonzero: int | None = None, *, radius: Value | None = None, **options: Unpack[LinearOptions]
    ) -> None:
        super().__init__(**options)
        self.declare("n_nonzero", n_nonzero, "count")
        self.declare("radius", radius, "nonnegative", per="problem")

    def limits(self, y: Tensor, A: Operator) -> tuple[int, float]:
        # Beyond n_nonzero, steps are left for columns that turn out to add nothing.
        return self.max_iter or self.capacity(A) + (0 if self.tol == 0 else A.shape[-1]), Solver.limits(self, y, A)[1]

    def capacity(self, A: Operator) -> int:
        """The most columns that it may take."""
        return self.n_nonzero or min(*A.shape[-2:], _MOST)

    def check(self, problem: Problem) -> None:
        if self.n_nonzero is None and self.radius is None:
            raise ValueError("OMP needs n_nonzero, radius or both, in its constructor or in the call.")
        n = problem.A.shape[-1]
        require(self.capacity(problem.A) <= n, "n_nonzero", self.n_nonzero, f"at most A's {n} columns")

    def stages(self, problem: Problem) -> Stages:
        run = yield Stage()
        if self.n_nonzero is not None or self.radius is None:
            return run
        far = norm(problem.residual(run.state.x)) > self.radius + 100 * problem.reachable_tol * problem.y_norm
        return run.replace(
            status=run.status.masked_fill(far[..., 0] & (run.status == Status.CONVERGED), Status.TARGET_MISSED)
        )

    def _while_outside(self, going: Tensor, problem: Problem, x: Tensor) -> Tensor:
        return going if self.radius is None else going & (norm(problem.residual(x)) > self.radius)

    def start(self, problem: Problem) -> Pursuit:
        x = problem.y.new_zeros(*problem.batch, problem.A.shape[-1])
        index = x.new_zeros(*problem.batch, min(self.capacity(problem.A), problem.A.shape[-2]), dtype=torch.int64)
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
        adds = self._while_outside(adds, problem, state.x)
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
        going = self._while_outside(state.count < state.index.shape[-1], problem, state.x)
        return self._best(problem, *self._ready(problem, state)[:2])[0] * going

    def objective(self, problem: Problem, state: Pursuit) -> Tensor:
        return energy(problem.residual(state.x)) / 2

    def _used(self, state: Pursuit) -> Tensor:
        return torch.arange(state.index.shape[-1], device=state.x.device) < state.count

    def extras(self, problem: Problem, state: Pursuit) -> dict[str, Tensor]:
        chosen = torch.zeros_like(state.x, dtype=torch.int64).scatter_add(-1, state.index, self._used(state).long())
        return {"support": chosen > 0}

    def differentiate(self, problem: Problem, state: Pursuit) -> Pursuit:
        return state.replace(x=least_squares_on(problem.A, problem.y, state.index, self._used(state)))
