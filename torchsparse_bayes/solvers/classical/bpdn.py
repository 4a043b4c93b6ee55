"""Basis pursuit denoising, with any convex penalty."""

from dataclasses import dataclass
from typing import Any, Unpack

import torch
from torch import Tensor

from ...base.checks import check_type
from ...base.tensors import Value, energy, eps, nonzero, norm, safe_sqrt
from ...core import Layer, Options, Problem, Solver, Stage, Stages, State, Status, attach
from ...operators.derived import step_norm
from ...operators.structure import rough_column_norms
from ...operators.views import cached
from ...penalties import L1, Penalty
from ...penalties.sum import Prox, SumPenalty
from ..precision import finished, relative
from ..uneven import UNEVEN


@dataclass(frozen=True)
class Saddle(State):
    """A point is x, the constraint's multiplier and a subgradient of each later term of the penalty, end to end."""

    image: Tensor  # the point that the last step gave; x is its first part
    point: Tensor  # where the next step begins
    anchor: Tensor  # the point of the last restart
    rate: Tensor  # [..., 1], the step in x
    age: Tensor  # [..., 1], the steps since that restart
    first_move: Tensor  # [..., 1], the length of the step before it


class BPDN(Solver):
    """Minimise ``penalty(x)`` subject to ``|y - A x| <= radius``, by Chambolle and Pock's primal-dual steps.

    The steps are reflected and anchored, with restarts (Lu and Yang), which a small radius needs to converge.

    y is ``[..., M]`` and x ``[..., N]``, real or complex; A may be matrix-free. The measure is the larger of the
    primal and dual optimality residuals, so the constraint holds to about ``tol`` times ``|y|``, or times 100 radii
    if that is less. A radius that no x reaches ends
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
    least_squares = True
    nearest_unrolled = "Lasso"

    def __init__(self, radius: Value, penalty: Penalty | None = None, **options: Unpack[Options]) -> None:
        super().__init__(**options)
        self.declare("radius", radius, "nonnegative", per="problem", required=True)
        self.penalty = L1(1.0) if penalty is None else penalty
        self.check_parts()

    def check_parts(self) -> None:
        check_type("penalty", self.penalty, Penalty, "tsb.penalties.L1(1.0)")
        if not self.penalty.convex:
            raise ValueError(
                f"BPDN needs a convex penalty, and {type(self.penalty).__name__} is not marked convex; "
                "use ProximalGradient, or set convex = True on a penalty of your own."
            )

    def terms(self) -> list[Prox]:
        return self.penalty.terms() if isinstance(self.penalty, SumPenalty) else [self.penalty.prox]

    def start(self, problem: Problem) -> Saddle:
        x, zero = problem.initial(), torch.zeros_like(problem.y_norm)
        guess = problem.A.adjoint(problem.y) / _gain(problem).square()
        size = self.penalty.value(guess).unsqueeze(-1)
        rate = torch.where((size > 0) & size.isfinite(), energy(guess) / nonzero(size), nonzero(norm(guess))) / 10
        point = torch.cat([x, torch.zeros_like(problem.y), *[torch.zeros_like(x) for _ in self.terms()[1:]]], -1)
        return Saddle(x, point, point, point, rate, zero, zero)

    def _advance(self, problem: Problem, point: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
        """One primal-dual step: the new x, and the whole new point."""
        (first, *rest), (m, n) = self.terms(), problem.A.shape[-2:]
        x, old, *slopes = point.split([n, m, *[n] * len(rest)], -1)
        shared = rate * (1 + len(rest))  # the dual steps divide what stability allows between them
        stiffness = shared * _gain(problem).square()
        v = torch.addcmul(problem.residual(x), stiffness, old)
        size = norm(v)
        duals = [v * ((size - self.radius).relu() / (nonzero(size) * stiffness))]
        pull = problem.A.adjoint(2 * duals[0] - old)
        for slope, term in zip(slopes, rest, strict=True):
            v = torch.addcmul(x, shared, slope)
            duals.append((v - term(v, shared)) / shared)
            pull = pull + slope - 2 * duals[-1]
        x = first(torch.addcmul(x, rate, pull), rate)
        return x, torch.cat([x, *duals], -1)

    def step(self, problem: Problem, state: Saddle, layer: Layer) -> Saddle:
        x, image = self._advance(problem, state.point, state.rate)
        if problem.plain:
            return state.replace(x=x, image=image, point=image)
        reflected = 2 * image - state.point
        point = torch.addcdiv(reflected, state.anchor - reflected, state.age + 2)
        new = state.replace(x=x, image=image, point=point, age=state.age + 1)
        return (
            _restarted(problem, new, state.point, layer.index) if (layer.index + 1) % self.measure_every == 0 else new
        )

    def measure(self, problem: Problem, state: Saddle, previous: Saddle) -> Tensor:
        (m, n), gain = problem.A.shape[-2:], _gain(problem)
        primal, dual = _lengths(problem, state.image - previous.point, previous.rate)
        # A multiplier of zero leaves rounding as the only scale for the move in x.
        force = previous.rate * norm(problem.A.adjoint(state.image[..., n : n + m])) + eps(gain) ** 0.25 * norm(state.x)
        residual = torch.maximum(primal / nonzero(force), relative(problem, gain * dual, *self._scales(problem, state)))
        return torch.minimum(residual, self._room(problem, state.x))

    def _scales(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor]:
        """What the constraint is measured against, and its rounding."""
        whole = problem.y_norm
        return torch.where(self.radius > 0, (100 * self.radius).clamp(1e-5 * whole, whole), whole), 20 * eps(
            whole
        ) * whole

    def _room(self, problem: Problem, x: Tensor) -> Tensor:
        """For an x outside the radius, how much nearer any x could come: zero at the least-squares fit."""
        r = problem.residual(x)
        outside = norm(r) > self.radius + 10 * problem.reachable_tol * problem.y_norm
        return torch.where(outside, norm(problem.A.adjoint(r) / _reach(problem)) / nonzero(norm(r)), torch.inf)

    def objective(self, problem: Problem, state: Saddle) -> Tensor:
        return self.penalty.value(state.x)

    def differentiate(self, problem: Problem, state: Saddle) -> Saddle:
        n = problem.A.shape[-1]
        # The multipliers are put in the units of x, so that one tolerance suits the whole linear system.
        units = torch.where(torch.arange(state.image.shape[-1], device=state.x.device) < n, 1, state.rate)
        whole = attach(
            lambda z: State(self._advance(problem, z.x / units, state.rate)[1] * units),
            State(state.image * units),
            problem,
        )
        return state.replace(x=state.x + (whole.x - whole.x.detach())[..., :n])

    def stages(self, problem: Problem) -> Stages:
        run = yield from finished(self, problem, (yield Stage()), self._scales)
        unreachable = self._room(problem, run.state.x).squeeze(-1) <= problem.reachable_tol
        missed = unreachable & ((run.status == Status.CONVERGED) | (run.status == Status.STALLED))
        return run.replace(status=run.status.masked_fill(missed, Status.TARGET_MISSED))


def _gain(problem: Problem) -> Tensor:
    """A little more than the norm of A, as the steps are stable only strictly below their bound."""
    return cached(problem.A, "gain", lambda: 1.01 * step_norm(problem.A))


def _reach(problem: Problem) -> Tensor:
    """What a column's correlation is measured against: the gain, unless that would hide a short column."""
    return cached(problem.A, "reach", lambda: _gain(problem).minimum(UNEVEN * rough_column_norms(problem.A)))


def _lengths(problem: Problem, move: Tensor, rate: Tensor) -> tuple[Tensor, Tensor]:
    """The primal and the dual length of a move, both in the units of x."""
    (m, n), gain = problem.A.shape[-2:], _gain(problem)
    return norm(move[..., :n]), rate * safe_sqrt(energy(gain * move[..., n : n + m]) + energy(move[..., n + m :]))


def _restarted(problem: Problem, state: Saddle, before: Tensor, index: int) -> Saddle:
    """Anchor anew once the moves have shrunk or the run is long, and balance the step between the two sides."""
    with torch.no_grad():
        move = torch.hypot(*_lengths(problem, state.image - before, state.rate)) / state.rate.sqrt()
        due = (move <= 0.2 * state.first_move) | (state.age > 0.36 * index)
        primal, dual = _lengths(problem, state.image - state.anchor, state.rate)
        moving = due & (dual > 0) & (primal > 10 * eps(primal) * norm(state.x))
        factor = torch.where(moving, (primal / nonzero(dual)).sqrt().clamp(0.1, 10), 1)
    return state.replace(
        point=torch.where(due, state.image, state.point),
        anchor=torch.where(due, state.image, state.anchor),
        rate=state.rate * factor,
        age=state.age * ~due,
        first_move=torch.where(due, move, state.first_move),
    )
