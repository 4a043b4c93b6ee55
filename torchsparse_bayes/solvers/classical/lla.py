"""Local linear approximation of a concave penalty."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.tensors import eps, nonzero, norm, soft
from ...core import LinearOptions, Problem, attach
from ...penalties import Penalty
from ..precision import relative, residual_scales
from .proximal import Accelerated, Momentum, column_scales


@dataclass(frozen=True)
class Weighted(Momentum):
    weights: Tensor


class LLA(Accelerated):
    """Find a stationary point of ``|y - A x|^2 / 2 + penalty(x)`` by a series of weighted lassos (Zou and Li, 2008).

    The penalty is ``SCAD``, ``MCP`` or any concave one with ``slope``. y is ``[..., M]`` and x ``[..., N]``, real or
    complex; A may be matrix-free. The measure is the largest violation of stationarity on normalised columns, divided
    by the smaller of ``|y|`` and 100 times the residual's norm. With ``tol=0``, and unrolled, every FISTA step takes
    new weights.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.LLA(tsb.penalties.SCAD(1.0))(torch.tensor([5.0, 0.5]), torch.eye(2))
    tensor([5., 0.])
    """

    shrink_reads_z = True

    def __init__(self, penalty: Penalty, **options: Unpack[LinearOptions]) -> None:
        super().__init__(**options)
        self.penalty = penalty
        self.check_parts()

    def check_parts(self) -> None:
        super().check_parts()
        if not self.penalty.defines("slope"):
            raise TypeError(
                f"LLA needs a penalty with slope(size), such as SCAD or MCP; give {type(self.penalty).__name__} to "
                "ProximalGradient."
            )

    def separable(self) -> bool:
        return True

    def start(self, problem: Problem) -> Weighted:
        state = super().start(problem)
        return Weighted(state.x, state.previous, state.t, self.penalty.slope(state.x.abs()))

    def shrink(self, problem: Problem, state: Weighted, z: Tensor, v: Tensor, step: Tensor) -> Weighted:
        fresh = self.penalty.slope(state.x.abs())
        ahead = soft(v, fresh * step)
        if problem.plain:
            return state.replace(x=ahead)
        # The current lasso is solved once its own steps are small beside what new weights would do.
        x = soft(v, state.weights * step)
        own, other = (norm((end - z) * step.rsqrt()) for end in (x, ahead))
        solved = own <= torch.maximum(
            0.05 * other, 0.5 * problem.reachable_tol * 1e-5 * problem.y_norm + 2 * eps(x) * problem.y_norm
        )
        return state.replace(x=torch.where(solved, ahead, x), weights=torch.where(solved, fresh, state.weights))

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        r = problem.residual(state.x)
        g, size = problem.A.adjoint(r), state.x.abs()
        weights = self.penalty.slope(size)
        violation = torch.where(size > 0, (g - weights / nonzero(size) * state.x).abs(), (g.abs() - weights).relu())
        worst = (violation / column_scales(problem.A)).amax(-1, keepdim=True)
        return relative(problem, worst, *residual_scales(problem, r))

    def differentiate(self, problem: Problem, state: Any) -> Any:
        with torch.no_grad():
            step = self.step_length(problem)

        def update(z: Weighted) -> Weighted:
            v = z.x + step * problem.A.adjoint(problem.residual(z.x))
            return z.replace(x=soft(v, step * self.penalty.slope(z.x.abs())))

        return attach(update, state, problem)
