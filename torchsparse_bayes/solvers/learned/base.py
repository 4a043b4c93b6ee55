"""What the learned baselines share: each is an unrolled thresholding step, bound to one matrix."""

import math
from typing import Any

import torch
from torch import Tensor

from ...base.checks import require
from ...base.tensors import norm, soft, working_dtype
from ...core import Plan, Problem, Solver, State
from ...core.bound import Bound
from ...operators import Dense, Operator
from ...operators.base import as_matrix, dense


class Learned(Bound):
    """A net for one matrix. ``net(y)`` and ``net.solve(y)`` take y ``[..., M]``; its thresholds have x's units."""

    def __init__(self, step: Solver, matrix: Tensor, n_layers: int, learn: tuple[str, ...]) -> None:
        super().__init__(step.unroll(n_layers, learn=learn, A=matrix).to(matrix.device), Dense(matrix))

    @property
    def n_layers(self) -> int:
        return self.solver.n_layers

    def layer_values(self) -> dict[str, Tensor]:
        """Return what was learned, one row per layer."""
        return self.solver.layer_values()


class Shrinking(Solver):
    """A step that exists only as a layer."""

    def start(self, problem: Problem) -> State:
        return State(problem.initial())

    def measure(self, problem: Problem, state: State, previous: State) -> Tensor:
        return norm(problem.A(state.x - previous.x)) / problem.y_norm


def one_matrix(A: Any, user: str) -> Tensor:
    matrix = dense(A, user).matrix if isinstance(A, Operator) else as_matrix(A, "A")
    require(matrix.ndim == 2, "A", list(matrix.shape), f"one matrix [M, N] for {user}")
    return Dense(matrix.detach().to(working_dtype(matrix.dtype))).matrix


def geometric(first: float, last: float, plan: Plan) -> list[float]:
    return [first * (last / first) ** (k / max(plan.n_layers - 1, 1)) for k in range(plan.n_layers)]


def select_support(v: Tensor, threshold: Tensor, index: int) -> Tensor:
    """Soft threshold, but the largest entries pass whole: 1.2% more of them with each layer, up to 13%."""
    count = math.floor(min(12 * (index + 1), 130) * v.shape[-1] / 1000)
    if count == 0:
        return soft(v, threshold)
    size = v.detach().abs()
    least = size.topk(count, sorted=False).values.amin(-1, keepdim=True)
    return torch.where((size >= least) & (size > threshold), v, soft(v, threshold))
