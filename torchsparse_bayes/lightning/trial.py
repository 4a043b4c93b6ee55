"""Problems to solve, with the figure that scores the answers. Losses, tuning and reports all use these."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..base.checks import require
from ..base.registry import register
from ..base.tensors import abs2, nonzero
from ..core.bound import Bound
from ..core.solution import ConvergenceWarning, Solution
from ..operators import Dense, Operator
from ..operators.base import dense, is_small
from ..operators.structure import signal_shape_of
from ..solvers.classical.oracle import SupportOracle


@dataclass(frozen=True)
class Trial:
    """A batch of problems.

    Attributes:
        metric: The figure's name. It is in dB, and lower is better.
        sums: From answers ``[B, N]`` to two sums over the batch, which :func:`figure` turns into the figure.
        x: The truth, where the figure uses it.
    """

    y: Tensor
    A: Operator
    metric: str
    sums: Callable[[Tensor], Tensor]
    x: Tensor | None = None

    def solve(self, solver: Any, **keywords: Any) -> Solution:
        """Solve in whatever mode the solver is. A ``SupportOracle`` is given the true support."""
        if isinstance(solver, SupportOracle):
            if self.x is None:
                raise ValueError("SupportOracle needs the true signals, and these data have none.")
            keywords["support"] = self.x != 0
        if not isinstance(solver, Bound):
            return solver.solve(self.y, self.A, **keywords)
        if self.metric == "held_out_db":
            raise ValueError(f"{type(solver).__name__} is bound to all the rows of A, so none can be held out.")
        return solver.solve(self.y, **keywords)

    def run(self, solver: Any, **keywords: Any) -> Solution:
        """Solve in evaluation mode, with no gradient; the caller reads the status instead of a warning."""
        was_training = solver.training
        try:
            with torch.no_grad(), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                return self.solve(solver.eval(), **keywords)
        finally:
            solver.train(was_training)

    def score(self, estimate: Tensor) -> float:
        return joint_score([self], [estimate])


def joint_score(trials: Sequence[Trial], estimates: Sequence[Tensor]) -> float:
    """The figure of several trials of one metric, as if they were one."""
    with torch.no_grad():
        sums = torch.stack([trial.sums(estimate) for trial, estimate in zip(trials, estimates, strict=True)])
    return float(figure(trials[0].metric, sums.sum(0)))


def figure(metric: str, sums: Tensor) -> Tensor:
    """A ratio of sums, not a mean of ratios, so that batches and ranks can be added up first."""
    return sums[0] / sums[1] if metric == "peak_db" else 10 * (sums[0] / sums[1]).log10()


def truth_trial(y: Tensor, A: Operator, x: Tensor) -> Trial:
    """Scored by the NMSE."""
    return Trial(y, A, "nmse_db", lambda estimate: _errors(estimate, x), x)


def held_out_trial(y: Tensor, A: Operator, share: float, generator: torch.Generator) -> Trial:
    """The solver sees all but a ``share`` of the rows, and is scored by the NMSE of its prediction of those."""
    m = A.shape[-2]
    require(m > 1, "The number of rows of A", m, "at least 2, to hold some out")
    count = min(max(round(share * m), 1), m - 1)
    hidden, seen = torch.randperm(m, generator=generator).to(y.device).split([count, m - count])
    rest = Dense(dense(A).matrix[..., seen, :]) if is_small(A) else _Rows(seen, m) @ A
    if shape := signal_shape_of(A):
        rest.signal_shape = shape
    return Trial(y[..., seen], rest, "held_out_db", lambda estimate: _errors(A(estimate)[..., hidden], y[..., hidden]))


def peak_trial(y: Tensor, A: Operator) -> Trial:
    """Scored by the peak once ``A x = y`` is restored, over that of ``A^H y``. A's rows must be orthonormal."""

    def sums(estimate: Tensor) -> Tensor:
        restored = estimate + A.adjoint(y - A(estimate))
        change = 10 * (nonzero(abs2(restored).amax(-1)) / nonzero(abs2(A.adjoint(y)).amax(-1))).log10()
        return torch.stack([change.sum(), torch.ones_like(change).sum()])

    return Trial(y, A, "peak_db", sums)


def _errors(estimate: Tensor, truth: Tensor) -> Tensor:
    return torch.stack([abs2(estimate - truth).sum(), abs2(truth).sum()])


@register(trusted=True)
class _Rows(Operator):
    """Keep some entries."""

    def __init__(self, rows: Tensor, length: int) -> None:
        super().__init__()
        self.rows, self.shape = rows, (len(rows), length)

    def forward(self, x: Tensor) -> Tensor:
        return x[..., self.rows]

    def adjoint(self, r: Tensor) -> Tensor:
        return r.new_zeros(*r.shape[:-1], self.shape[-1]).index_copy(-1, self.rows, r)
