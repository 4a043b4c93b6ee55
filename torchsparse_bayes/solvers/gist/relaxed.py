"""The relaxed thresholding iteration that GIST and its screening share."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import require
from ...base.tensors import Value, energy, like, norm
from ...core import Knob, Layer, Options, Plan, Problem, Solver, State, matrix_knobs
from ...core.problem import hoisted
from ...operators.derived import step_norm


@dataclass(frozen=True)
class Relaxed(State):
    xi: Tensor  # the running mix of gradient steps, of which x is the threshold


class Thresholding(Solver):
    """Steps of length ``1 / |A|^2``, mixed by ``relaxation`` and then thresholded."""

    relaxation: Value
    least_squares = True
    default_max_iter = 10_000
    measure_every = 10

    def __init__(self, relaxation: Value, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("relaxation", relaxation, "positive", per="problem", required=True, cast=False)
        Thresholding.check_values(self)

    def check_values(self) -> None:
        require(self.relaxation <= 2, "relaxation", self.relaxation, "at most 2")

    def tau(self, problem: Problem) -> Tensor:
        return step_norm(problem.A)

    def descend(self, problem: Problem, x: Tensor, layer: Layer) -> Tensor:
        pull = layer.adjoint(problem.A, problem.residual(x))
        if layer.values:
            return torch.addcmul(x, layer.step / self.tau(problem).square(), pull)
        return torch.addcmul(x, hoisted(self, problem, "rate", lambda: 1 / self.tau(problem).square()), pull)

    def mix(self, problem: Problem, state: Relaxed, layer: Layer) -> Tensor:
        z = self.descend(problem, state.x, layer)
        weight = self.relaxation * layer.get("relaxation")
        if layer.index == 0 or (not isinstance(weight, Tensor) and weight == 1):
            return z
        return torch.addcmul(z, like(1 - weight, z), state.xi - z)

    def misfit(self, problem: Problem, x: Tensor) -> Tensor:
        return (energy(problem.residual(x)) / (2 * self.tau(problem).square())).squeeze(-1)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        # Under relaxation x can rest at zero while xi still moves towards the threshold.
        return norm(state.xi - previous.xi) * self.tau(problem) / problem.y_norm

    def extras(self, problem: Problem, state: Any) -> dict[str, Tensor]:
        return {"support": state.x != 0}

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        relaxation = Knob("step", limit=2.0, skip=(1, 0))
        return {"step": Knob("step", limit=32.0), "relaxation": relaxation, **matrix_knobs(plan)}
