"""Algorithm 2 of the GIST paper: thresholding by rank."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import require
from ...base.tensors import Value, energy
from ...core import Knob, Layer, Options, Plan, Problem, attach
from ...penalties import Group, Penalty
from .relaxed import Relaxed, Thresholding

_RATE = 0.01  # how fast progressive screening narrows


@dataclass(frozen=True)
class Screened(Relaxed):
    kept: Tensor  # [..., N], whether a coefficient's group passed the last step
    narrowing: bool = False


class Screening(Thresholding):
    """Lower ``|y - A x|^2 / (2 |A|^2) + ridge |x|^2 / 2`` over x with at most ``keep`` non-zero groups.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. It is :class:`GIST` with the quantile
    rule: each step keeps the largest groups and divides them by ``1 + ridge``. Gradients hold the support fixed, and
    a net learns ridges, gains and relaxations. Extra: ``support`` ``[..., N]``.

    Args:
        keep: How many groups survive.
        groups: As for ``penalties.Group``. None makes each coefficient a group.
        progressive: Whether step j keeps ``2 P / (1 + exp(j / 100))`` of the P groups, until that reaches ``keep``.
        squeeze: Whether a dropped group is barred from returning. It needs ``progressive``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.Screening(2, ridge=0.0)(torch.tensor([3.0, 0.5, -2.0]), torch.eye(3)).abs()
    tensor([3., 0., 2.])
    """

    keep: int
    ridge: Tensor

    def __init__(
        self,
        keep: int,
        *,
        groups: Any = None,
        ridge: Value = 0.01,
        relaxation: Value = 1.0,
        progressive: bool = False,
        squeeze: bool = False,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(relaxation, **options)
        require(progressive or not squeeze, "squeeze", squeeze, "False unless progressive=True")
        self.declare("keep", keep, "count", required=True)
        self.progressive, self.squeeze = bool(progressive), bool(squeeze)
        self.grouping = None if groups is None else Group(Penalty(), groups)
        self.declare("ridge", ridge, "nonnegative", per="problem", required=True)

    @property
    def groups(self) -> Tensor | int | None:
        return None if self.grouping is None else self.grouping.groups

    def narrowing_steps(self, n_groups: int) -> int:
        """How many steps keep more groups than ``keep``."""
        return math.ceil(math.log(2 * n_groups / self.keep - 1) / _RATE) * self.progressive * (n_groups > self.keep)

    def start(self, problem: Problem) -> Screened:
        x = problem.initial()
        return Screened(x, x, torch.ones_like(x, dtype=torch.bool))

    def step(self, problem: Problem, state: Screened, layer: Layer) -> Screened:
        xi = self.mix(problem, state, layer)
        xi = xi * state.kept if self.squeeze else xi
        sizes, spread = self.sizes(xi.detach())
        total = sizes.shape[-1]
        count = min(self.keep, total)
        narrowing = count < total and layer.index < self.narrowing_steps(total)
        if narrowing:
            count = math.ceil(2 * total / (1 + math.exp(_RATE * layer.index)))
        kept = torch.zeros_like(sizes, dtype=torch.bool).scatter(-1, sizes.topk(count, sorted=False).indices, 1)
        x = xi * spread(kept.to(sizes.dtype) / (1 + self.ridge * layer.get("ridge")))
        return Screened(x, xi, spread(kept), narrowing)

    def sizes(self, xi: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """What the groups are ranked by, and the map from a value per group to one per coefficient."""
        if self.grouping is None:
            return xi.abs(), lambda values: values
        grouping, ones = self.grouping, xi.new_ones(xi.shape[-1], dtype=torch.bool)
        return grouping.group_powers(xi), lambda values: grouping.scale_groups(ones, values)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        change = super().measure(problem, state, previous)
        return change + (problem.tol + 1) * state.narrowing * (state.x != 0).any(-1, keepdim=True)

    def objective(self, problem: Problem, state: Screened) -> Tensor:
        return self.misfit(problem, state.x) + (self.ridge * energy(state.x)).squeeze(-1) / 2

    def differentiate(self, problem: Problem, state: Any) -> Any:
        factor = state.kept / (1 + self.ridge)
        return attach(lambda z: z.replace(x=factor * self.descend(problem, z.x, Layer())), state, problem)

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        return {"ridge": Knob("threshold"), **super().knobs(plan)}
