"""The relaxed thresholding iteration that GIST and its screening share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ..._checks import require
from ..._part import Declared
from ..._tensors import Value, energy, nonzero, norm
from ...core.layer import Knob, Layer, Plan, matrix_knobs
from ...core.problem import Problem, State
from ...core.solver import Options, Solver


@dataclass(frozen=True)
class Relaxed(State):
    xi: Tensor  # the running mix of gradient steps, of which x is the threshold


class Thresholding(Solver):
    """Steps of length ``1 / |A|^2``, mixed by ``relaxation`` and then thresholded."""

    relaxation: Value
    default_max_iter = 10_000
    measure_every = 10

    def __init__(self, relaxation: Value, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("relaxation", relaxation, "positive", per="problem")
        Thresholding._check(self)

    def _check(self) -> None:
        require(self.relaxation <= 2, "relaxation", self.relaxation, "at most 2")

    def _changed(self, change: Callable[[Declared, Any], Any]) -> dict[str, Any]:
        # A relaxation of one stays a number during a call, so that a step can skip the mix without reading it.
        plain = isinstance(self.relaxation, float) and self.relaxation == 1
        return super()._changed(change) | ({"relaxation": 1.0} if plain else {})

    def _tau(self, problem: Problem) -> Tensor:
        return nonzero(problem.A.norm()).unsqueeze(-1)

    def _descend(self, problem: Problem, x: Tensor, layer: Layer) -> Tensor:
        pull = layer._adjoint(problem.A, problem.residual(x))
        return torch.addcmul(x, layer.step / self._tau(problem).square(), pull)

    def _mix(self, problem: Problem, state: Relaxed, layer: Layer) -> Tensor:
        z = self._descend(problem, state.x, layer)
        weight = self.relaxation * layer.get("relaxation")
        if layer.index == 0 or not isinstance(weight, Tensor):
            return z
        return torch.addcmul(z, 1 - weight, state.xi - z)

    def _misfit(self, problem: Problem, x: Tensor) -> Tensor:
        return (energy(problem.residual(x)) / (2 * self._tau(problem).square())).squeeze(-1)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        # Under relaxation x can rest at zero while xi still moves towards the threshold.
        return norm(state.xi - previous.xi) * self._tau(problem) / problem.y_norm

    def extras(self, problem: Problem, state: Any) -> dict[str, Tensor]:
        return {"support": state.x != 0}

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        relaxation = Knob("step", limit=2.0, skip=(1, 0))
        return {"step": Knob("step", limit=32.0), "relaxation": relaxation, **matrix_knobs(plan)}
