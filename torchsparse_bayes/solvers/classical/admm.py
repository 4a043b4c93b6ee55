"""The alternating direction method of multipliers."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from ...base.tensors import nonzero, norm
from ...core import Knob, Layer, LinearOptions, Plan, Problem, State
from ...operators.derived import counted_ridge, step_norm
from ...penalties import Penalty
from .proximal import Penalised

_TUNE_EVERY, _TUNE_UNTIL = 10, 1000  # the coupling must settle for convergence to be assured


@dataclass(frozen=True)
class Split(State):
    dual: Tensor  # scaled by the coupling
    coupling: Tensor  # [..., 1]


class ADMM(Penalised):
    """Minimise ``|y - A x|^2 / 2 + penalty(x)`` by alternating a ridge fit with the penalty's prox.

    y is ``[..., M]`` and x ``[..., N]``, real or complex. A matrix is factorised once, so ill-conditioning costs less
    than in ``ProximalGradient``, whose measure it shares; a large operator uses conjugate gradients. ADMM's penalty
    parameter adapts to each problem. Unrolled, it learns the threshold and that parameter ("step") in each layer.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.ADMM(tsb.penalties.L1(1.0))(torch.tensor([3.0, 0.5]), torch.eye(2)).round(decimals=4)
    tensor([2., 0.])
    """

    def __init__(self, penalty: Penalty, **options: Unpack[LinearOptions]) -> None:
        super().__init__(**options)
        self.penalty = penalty
        self.check_parts()

    def _curvature(self, problem: Problem) -> Tensor:
        return step_norm(self.equilibrated(problem)[0]).square().expand_as(problem.y_norm)

    def start(self, problem: Problem) -> Split:
        x, coupling = problem.initial(), self._curvature(problem) / 20
        if problem.x0 is None:
            return Split(x, torch.zeros_like(x), coupling)
        # With this dual a solution stays where it is.
        norms = self.equilibrated(problem)[1]
        return Split(x, problem.A.adjoint(problem.residual(x)) / (coupling * norms**2), coupling)

    def step(self, problem: Problem, state: Split, layer: Layer) -> Split:
        A, norms = self.equilibrated(problem)
        coupling, dual = state.coupling / layer.step, state.dual * layer.step
        centre = state.x - dual
        r = problem.residual(centre)
        fit = centre + (counted_ridge(A, r, coupling) if problem.plain else A.ridge_solve(r, coupling)) / norms
        x = self.prox(fit + dual, layer.threshold / (coupling * norms**2))
        new = Split(x, (dual + fit - x) / layer.step, state.coupling)
        if problem.plain or layer.index % _TUNE_EVERY != _TUNE_EVERY - 1 or layer.index >= _TUNE_UNTIL:
            return new
        with torch.no_grad():
            curvature = self._curvature(problem)
            if self.penalty.convex:  # balance the two relative residuals
                primal = norm((fit - x) * norms) / nonzero(torch.maximum(norm(fit * norms), norm(x * norms)))
                change = norm((x - state.x) * norms) / nonzero(norm(new.dual * norms))
                ratio = torch.where(change > 0, primal / nonzero(change), 4).sqrt().clamp(0.2, 5)
                coupling = torch.where((ratio > 1.5) | (ratio < 1 / 1.5), coupling * ratio, coupling)
                coupling = coupling.clamp(1e-6 * curvature, 10 * curvature)
            else:  # only a strong coupling is sure to settle
                coupling = torch.minimum(1.2 * coupling, 2 * curvature)
        return Split(x, new.dual * (state.coupling / coupling), coupling)

    def step_length(self, problem: Problem) -> Tensor:
        # A jump in the prox makes fixed points depend on the step, so the measure takes the last coupling's.
        return super().step_length(problem) / (1 if self.penalty.convex else 2)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        return {"threshold": Knob("threshold"), "step": Knob("step", limit=100.0)}
