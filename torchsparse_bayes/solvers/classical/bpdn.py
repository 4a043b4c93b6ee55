"""Basis pursuit denoising, with any convex penalty."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from ..._checks import check_type
from ..._tensors import Value, energy, eps, nonzero, norm, resize, safe_sqrt
from ...core.implicit import attach
from ...core.layer import Layer
from ...core.loop import Run
from ...core.problem import Problem, State
from ...core.solution import Status
from ...core.solver import Options, Solver
from ...penalties import L1, Penalty
from ...penalties._sum import Prox, SumPenalty

_TUNE_EVERY, _TUNE_UNTIL = 30, 3000  # the step must settle for convergence to be assured


@dataclass(frozen=True)
class Saddle(State):
    dual: Tensor  # [..., M], the constraint's multiplier
    slopes: Tensor | None  # [..., K, N], a subgradient of each of the penalty's terms but the first
    rate: Tensor  # [..., 1], the step in x
    mark: Tensor  # x and the multiplier when the step was last tuned
    dual_mark: Tensor


class BPDN(Solver):
    """Minimise ``penalty(x)`` subject to ``|y - A x| <= radius``, by Chambolle and Pock's primal-dual steps.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. The measure is the larger of the
    primal and dual optimality residuals, so the constraint holds to about ``tol |y|``. A radius that no x reaches ends
    ``TARGET_MISSED``.

    Args:
        radius: A number or ``[..., 1]``; ``noise_std * sqrt(M)`` is usual, and zero gives basis pursuit.
        penalty: A convex one, such as ``L1(weights)``, ``TreeGroup``, ``OverlappingGroup`` or ``Fused``. None means
            the l1 norm.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.BPDN(1.0)(torch.tensor([3.0, 0.6]), torch.eye(2)).round(decimals=3)
    tensor([2.2000, 0.0000])
    """

    radius: Tensor
    default_max_iter = 20_000
    default_tol = (5e-5, 1e-8)
    measure_every = 10
    _nearest_unrolled = "Lasso"

    def __init__(self, radius: Value, penalty: Penalty | None = None, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("radius", radius, "nonnegative", per="problem")
        self.penalty = L1(1.0) if penalty is None else penalty
        check_type("penalty", self.penalty, Penalty, "tsb.penalties.L1(1.0)")
        self._check()

    def _check(self) -> None:
        if not self.penalty.convex:
            raise ValueError(
                f"BPDN needs a convex penalty, and {type(self.penalty).__name__} is not marked convex; "
                "use ProximalGradient, or set convex = True on a penalty of your own."
            )

    def _terms(self) -> list[Prox]:
        return self.penalty._terms() if isinstance(self.penalty, SumPenalty) else [self.penalty.prox]

    def start(self, problem: Problem) -> Saddle:
        x, dual, extra = problem.initial(), torch.zeros_like(problem.y), len(self._terms()) - 1
        guess = problem.A.adjoint(problem.y) / _gain(problem).square()
        size = self.penalty.value(guess).unsqueeze(-1)
        rate = torch.where((size > 0) & size.isfinite(), energy(guess) / nonzero(size), nonzero(norm(guess))) / 10
        slopes = x.new_zeros(*x.shape[:-1], extra, x.shape[-1]) if extra else None
        return Saddle(x, dual, slopes, rate, x, dual)

    def step(self, problem: Problem, state: Saddle, layer: Layer) -> Saddle:
        if not problem.plain and 0 < layer.index <= _TUNE_UNTIL and layer.index % _TUNE_EVERY == 0:
            state = _tuned(problem, state)
        first, *rest = self._terms()
        rate, slopes = state.rate, state.slopes
        shared = rate * (1 + len(rest))  # the dual steps divide what stability allows between them
        stiffness = shared * _gain(problem).square()
        v = stiffness * state.dual + problem.residual(state.x)
        dual = resize(v, norm(v), (norm(v) - self.radius).relu()) / stiffness
        pull = problem.A.adjoint(2 * dual - state.dual)
        if slopes is not None:
            points = [state.x + shared * slope for slope in slopes.unbind(-2)]
            new = torch.stack([(p - term(p, shared)) / shared for p, term in zip(points, rest, strict=True)], -2)
            pull, slopes = pull - (2 * new - slopes).sum(-2), new
        return state.replace(x=first(state.x + rate * pull, rate), dual=dual, slopes=slopes)

    def measure(self, problem: Problem, state: Saddle, previous: Saddle) -> Tensor:
        gain, change = _gain(problem), energy(state.dual - previous.dual)
        if state.slopes is not None and previous.slopes is not None:
            change = change + energy((state.slopes - previous.slopes).flatten(-2)) / gain.square()
        # A multiplier of zero leaves rounding as the only scale for the move in x.
        force = state.rate * norm(problem.A.adjoint(state.dual)) + eps(gain) ** 0.25 * norm(state.x)
        primal = norm(state.x - previous.x) / nonzero(force)
        return torch.maximum(primal, state.rate * gain.square() * change.sqrt() / problem.y_norm)

    def objective(self, problem: Problem, state: Saddle) -> Tensor:
        return self.penalty.value(state.x)

    def differentiate(self, problem: Problem, state: Saddle) -> Saddle:
        return attach(lambda z: self.step(problem, z, Layer()), state, problem)

    def _run(self, problem: Problem) -> Run:
        run = super()._run(problem)
        r = problem.residual(run.state.x)
        least = norm(problem.A.adjoint(r)) <= 1e-3 * _gain(problem) * norm(r)
        missed = (least & (norm(r) > self.radius)).squeeze(-1) & (run.status == Status.MAX_ITER)
        return run.replace(status=run.status.masked_fill(missed, Status.TARGET_MISSED))


def _gain(problem: Problem) -> Tensor:
    """A little more than the norm of A, as the steps are stable only strictly below their bound."""
    return 1.01 * nonzero(problem.A.norm().unsqueeze(-1))


def _tuned(problem: Problem, state: Saddle) -> Saddle:
    """Move the step toward the ratio of the distances that x and the multiplier have lately travelled."""
    with torch.no_grad():
        ours, theirs = norm(state.x - state.mark), _gain(problem) * norm(state.dual - state.dual_mark) * state.rate
        factor = safe_sqrt(ours / nonzero(theirs)).clamp(0.5, 2)
        moving = (theirs > 0) & (ours > 100 * eps(ours) * norm(state.x))
    return state.replace(rate=state.rate * torch.where(moving, factor, 1), mark=state.x, dual_mark=state.dual)
