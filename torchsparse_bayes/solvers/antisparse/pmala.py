"""The anti-sparse proximal Langevin sampler."""

from typing import Unpack

import torch
from torch import Tensor

from ...base.tensors import Value, energy
from ...core import Knob, Layer, Plan, Problem
from ...penalties.linf import lower_peak
from ...priors.moves import langevin_move
from .sampler import Chains, Sampler, SamplerOptions


class AntiSparsePMALA(Sampler):
    """Sample ``exp(-|y - A x|^2 / (2 noise_std^2) - rate max|x|)`` by proximal Langevin moves with an accept step.

    y is ``[..., M]`` and x ``[..., N]``, real. The other arguments and the extras are in ``docs/antisparse.md``, and on
    the base class. Unrolled, a layer is one step, and learns its moves' variance ("step") and threshold. It keeps the
    accept step, so it still samples the posterior; the gradient holds those decisions fixed, so it is biased.

    Args:
        n_moves: Moves per step.
        step_size: The variance of a move, in units of x squared. None follows the noise and the rate, with a factor
            that burn-in tunes until half the moves are accepted.

    >>> import torch, torchsparse_bayes as tsb
    >>> A, y = torch.tensor([[1, 0.5], [0.2, -0.9], [0.4, 0.6]]), torch.tensor([1, -0.4, 0.7])
    >>> tsb.AntiSparsePMALA(noise_std=0.5, rate=2.0).solve(y, A).samples.shape
    torch.Size([4, 10000, 2])
    """

    n_moves: int
    step_size: Tensor | None

    def __init__(self, *, n_moves: int = 20, step_size: Value | None = None, **options: Unpack[SamplerOptions]) -> None:
        super().__init__(**options)
        self.declare("n_moves", n_moves, "count", required=True)
        self.declare("step_size", step_size, "positive", per="problem")

    def move(
        self, problem: Problem, state: Chains, precision: Tensor, rate: Tensor, layer: Layer
    ) -> tuple[Tensor, Tensor]:
        curvature = problem.A.norm().unsqueeze(-1).square() * precision + rate.square()
        delta = layer.step * (state.log_step.exp() / curvature if self.step_size is None else self.step_size)

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            r = problem.residual(x)
            centre = lower_peak(x + delta / 2 * precision * problem.A.adjoint(r), layer.threshold * rate * delta / 2)
            return precision * energy(r) / 2 + rate * self.prior_cost(x), centre

        x, (cost, centre), chances = state.position, evaluate(state.position), torch.zeros_like(rate)
        for _ in range(self.n_moves):
            x, cost, centre, chance = langevin_move(x, cost, centre, evaluate, delta, problem.generator)
            chances = chances + chance
        return x, chances / self.n_moves

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        return {"threshold": Knob("threshold", limit=100.0), "step": Knob("step", limit=100.0)}
