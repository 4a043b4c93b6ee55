"""SpaRSA (Wright, Nowak and Figueiredo), plain and reweighted."""

from dataclasses import dataclass
from typing import Any, Self, Unpack

import torch
from torch import Tensor

from ...base.part import altered
from ...base.tensors import Value, energy, eps, nonzero
from ...core import Knob, Layer, LinearOptions, Plan, Problem, Run, Solver, Stage, Stages, State
from ..precision import finished
from .lasso import Lasso

_MEMORY = 5  # a step must improve on the worst of this many costs
_MARGIN = 0.005


@dataclass(frozen=True)
class Spectral(State):
    residual: Tensor
    curvature: Tensor  # [..., 1], as a share of the largest, at which every step descends
    costs: Tensor  # [..., _MEMORY]
    earlier: Tensor  # [..., R, N], the answers of the rounds before


class SpaRSA(Lasso):
    """Minimise ``|y - A x|^2 / 2 + sum(lam |x|)`` by soft thresholding with Barzilai-Borwein steps.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. ``lam`` and the measure are those of
    :class:`Lasso`. A step that the line search rejects counts as one, and the next is half as long.

    Args:
        delta: If given, it solves ``rounds`` times, each time with the weights ``lam delta / (|x| + delta)`` from the
            previous answer. A few times the noise on one coefficient is a good value. ``max_iter`` applies to each
            round, and ``n_iter``, the objective and the history describe the last.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.SpaRSA(1.0, delta=0.1)(torch.tensor([3.0, 0.5]), torch.eye(2)).round(decimals=2)
    tensor([2.9700, 0.0000])
    """

    delta: Tensor | None
    rounds: int
    default_max_iter = 2000
    nearest_unrolled = "Lasso"

    def __init__(
        self, lam: Value, *, delta: Value | None = None, rounds: int = 4, **options: Unpack[LinearOptions]
    ) -> None:
        super().__init__(lam, **options)
        self.declare("delta", delta, "positive")
        self.declare("rounds", rounds, "count", required=True)

    def _after(self, x: Tensor | None) -> Self:
        """The plain solver of the round that follows the answer ``x``."""
        lam = self.lam if x is None or self.delta is None else self.lam * self.delta / (x.abs() + self.delta)
        return altered(self, lam=lam, delta=None)

    def _cost(self, x: Tensor, residual: Tensor) -> Tensor:
        return (energy(residual) / 2 + self.penalty_value(x).unsqueeze(-1)).detach()

    def start(self, problem: Problem) -> Spectral:
        x = problem.initial()
        residual = problem.residual(x)
        costs = self._cost(x, residual).expand(*problem.batch, _MEMORY)
        return Spectral(x, residual, torch.ones_like(problem.y_norm), costs, x.unsqueeze(-2)[..., :0, :])

    def step(self, problem: Problem, state: Spectral, layer: Layer) -> Spectral:
        safe = self.step_length(problem)
        step = safe / state.curvature
        x = self.prox(state.x + step * problem.A.adjoint(state.residual), step)
        residual, length = problem.residual(x), energy((x - state.x) * safe.rsqrt())
        cost = self._cost(x, residual)
        limit = state.costs.amax(-1, keepdim=True) * (1 + 4 * eps(x)) - _MARGIN * state.curvature * length
        accepts = (cost <= limit) | (state.curvature >= 1)
        seen = torch.where(length > 0, energy(residual - state.residual) / nonzero(length), 1)
        costs = torch.cat([state.costs[..., 1:], cost], -1)
        new = state.replace(x=x, residual=residual, costs=costs).keep_where(accepts.squeeze(-1), state)
        return new.replace(curvature=torch.where(accepts, seen, 2 * state.curvature).clamp(1e-6, 1))

    def stages(self, problem: Problem) -> Stages:
        runs: list[Run] = []
        for left in reversed(range(1 if self.delta is None else self.rounds)):
            x = runs[-1].state.x if runs else None
            solver = self._after(x)
            run = yield Stage(values={"lam": solver.lam}, x0=x, trial=left > 0)
            runs.append((yield from finished(self, problem, run, solver.scales, {"lam": solver.lam})))
        earlier = torch.stack([run.state.x for run in runs], -2)[..., :-1, :]
        status = torch.stack([run.status for run in runs]).amax(0)
        return runs[-1].replace(state=runs[-1].state.replace(earlier=earlier), status=status)

    def objective(self, problem: Problem, state: Any) -> Tensor:
        return Lasso.objective(
            self._after(state.earlier[..., -1, :] if state.earlier.shape[-2] else None), problem, state
        )

    def differentiate(self, problem: Problem, state: Any) -> Any:
        answers: list[Tensor] = []
        for x in (*state.earlier.unbind(-2), state.x):
            answers.append(Lasso.differentiate(self._after(answers[-1] if answers else None), problem, State(x)).x)
        return state.replace(x=answers[-1], earlier=torch.stack(answers, -2)[..., :-1, :])

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        return Solver.knobs(self, plan)
