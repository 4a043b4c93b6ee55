"""What the solvers of ``|y - A x|^2 / 2 + penalty(x)`` share."""

import math
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...base.checks import check_type, readable, tracing
from ...base.part import trusted
from ...base.tensors import energy, inner, nonzero, norm
from ...core import Knob, Layer, Linear, Plan, Problem, Run, Solver, Stage, Stages, State, Status, attach, matrix_knobs
from ...core.implicit import Guess
from ...operators import Operator
from ...operators.base import dense, holds_matrix
from ...operators.derived import scaled_columns, step_norm, unit_columns
from ...operators.sparse import Sparse
from ...operators.structure import rough_column_norms
from ...operators.views import cached
from ...penalties import Penalty
from ..precision import finished, relative, residual_scales, taken_over
from ..uneven import falsely_converged, is_uneven

_EVENED = "unit columns"  # the stage in which an operator's columns are scaled, as a matrix's always are
_RESTART_EVERY = 5  # steps between tests for a restart, each of which costs as much as a step without its products


class Penalised(Linear, Solver):
    """A solver whose answer is a fixed point of the proximal gradient step."""

    penalty: Penalty
    default_max_iter = 10_000
    measure_every = 10
    least_squares = True

    def check_parts(self) -> None:
        if "penalty" in self._modules or "penalty" in self.__dict__:  # the lasso has only a lam
            check_type("penalty", self.penalty, Penalty, "tsb.penalties.L1(0.1)")

    def prox(self, v: Tensor, step: Tensor) -> Tensor:
        return self.penalty.prox(v, step)

    def penalty_value(self, x: Tensor) -> Tensor:
        return self.penalty.value(x)

    def separable(self) -> bool:
        return self.penalty.separable

    def equilibrated(self, problem: Problem) -> tuple[Operator, Tensor | float]:
        """A with unit columns and their norms, where the penalty allows that change of variables; else A and one."""
        A = problem.A
        if isinstance(A, Sparse) and self.separable() and not problem.plain:
            norms = nonzero(A.column_norms())
            return cached(A, "unit operator", lambda: scaled_columns(A, 1 / norms)), norms
        if holds_matrix(A) and self.separable() and not problem.plain:
            return unit_columns(A), nonzero(A.column_norms())
        if problem.stage == _EVENED and has_cheap_matrix(A):
            return unit_columns(dense(A)), nonzero(dense(A).column_norms())
        if problem.stage == _EVENED:
            norms = rough_column_norms(A)
            return cached(A, "evened operator", lambda: scaled_columns(A, 1 / norms)), norms
        return problem.A, 1.0

    def step_length(self, problem: Problem) -> Tensor:
        """The longest step that is sure to descend: ``[..., 1]``, or one per coefficient."""
        A, norms = self.equilibrated(problem)
        return (step_norm(A) * norms) ** -2

    def descend(self, problem: Problem, x: Tensor, step: Tensor) -> Tensor:
        return self.prox(torch.addcmul(x, step, problem.A.adjoint(problem.residual(x))), step)

    def measure(self, problem: Problem, state: Any, previous: Any) -> Tensor:
        step, r = self.step_length(problem), problem.residual(state.x)
        move = self.prox(torch.addcmul(state.x, step, problem.A.adjoint(r)), step) - state.x
        return relative(problem, norm(move * step.rsqrt()), *residual_scales(problem, r))

    def scales(self, problem: Problem, state: Any) -> tuple[Tensor, Tensor]:
        """What the measure is relative to, and its rounding."""
        return residual_scales(problem, problem.residual(state.x))

    def stages(self, problem: Problem) -> Stages:
        return [Stage()] if problem.plain else self._finishing(problem)

    def _finishing(self, problem: Problem) -> Generator[Stage, Run, Run]:
        run = yield Stage()
        # The compiled solvers work in double precision throughout.
        if run.backend == "compiled":
            return run
        run = yield from finished(self, problem, run, self.scales)
        evened = self.separable() and (holds_matrix(problem.A) or isinstance(problem.A, Sparse))
        if evened or not (readable(run.status) and trusted(self)) or not is_uneven(problem).any():
            return run
        return (yield from self._among_uneven_columns(problem, run))

    def _among_uneven_columns(self, problem: Problem, run: Run) -> Generator[Stage, Run, Run]:
        """Withdraw a false convergence. Go on with a step for each column, if the penalty allows that."""
        convex = "penalty" not in self._modules or self.penalty.convex
        false = falsely_converged(problem, run, self.prox, self.penalty_value, convex)
        run = run.replace(status=run.status.masked_fill(false, Status.STALLED))
        slow = has_cheap_matrix(problem.A) and problem.max_iter >= self.default_max_iter
        rows = false | ((run.status == Status.MAX_ITER) & is_uneven(problem) & slow)
        if not (self.separable() and rows.any()):
            return run
        new = yield Stage(_EVENED, x0=run.state.x, rows=rows, trial=True)
        return taken_over(run, new, rows)

    def objective(self, problem: Problem, state: Any) -> Tensor:
        return energy(problem.residual(state.x)).squeeze(-1) / 2 + self.penalty_value(state.x)

    def differentiate(self, problem: Problem, state: Any) -> Any:
        with torch.no_grad():  # the solution does not depend on the step
            step = self.step_length(problem)
        guess = self.gradient_guess(problem, state.x, step)
        return attach(lambda z: z.replace(x=self.descend(problem, z.x, step)), state, problem, guess)

    def gradient_guess(self, problem: Problem, x: Tensor, step: Tensor) -> Guess | None:
        return None


@dataclass(frozen=True)
class Momentum(State):
    previous: Tensor
    t: Tensor  # FISTA's counter, [..., 1]


def next_counter(t: Tensor) -> Tensor:
    return (t.square() + 0.25).sqrt() + 0.5


def extrapolate(x: Tensor, previous: Tensor, share: Tensor) -> Tensor:
    """Return x + share (x - previous)."""
    return torch.addcmul(x, share, x - previous) if x.is_complex() else torch.lerp(x, previous, -share)


def _times(value: Tensor, multiplier: Tensor | float) -> Tensor:
    """Outside a net the multiplier is one, and on a GPU even that product would cost a launch."""
    return value if isinstance(multiplier, float) and multiplier == 1 else value * multiplier


def _fuses(problem: Problem, step: Tensor) -> bool:
    """Whether to fold the step into the matrix and the sums into the products, which spares a large batch's memory."""
    if problem.plan is not None or torch.is_grad_enabled() or tracing() or not holds_matrix(problem.A):
        return False
    return step.ndim == len(problem.batch) == 1 and problem.batch[0] >= max(problem.A.shape[0], 64)


def has_cheap_matrix(A: Operator) -> bool:
    """Whether the matrix is at hand, or small enough to build for a solver that could do without."""
    return holds_matrix(A) or (math.prod(A.shape) <= 2**20 and not isinstance(A, Sparse))


def column_scales(A: Operator) -> Tensor:
    """The scale of each column, for measures: its norm, or the operator's if that could be costly."""
    if isinstance(A, Sparse):
        return nonzero(A.column_norms())
    return nonzero(dense(A).column_norms()) if has_cheap_matrix(A) else step_norm(A)


def twice_the_gap(r: Tensor, scale: Tensor, slack: Tensor) -> Tensor:
    """Twice the duality gap for a penalty that is a norm, at the dual point ``scale * r``.

    ``slack`` is the penalty of x less the inner product of A x with that point.
    """
    return (1 - scale).square() * energy(r) + 2 * slack.abs()


class Accelerated(Penalised):
    """Proximal gradient steps with Beck and Teboulle's momentum, restarted when it points uphill."""

    accelerate = True
    shrink_reads_z = False

    def start(self, problem: Problem) -> Any:
        x = problem.initial()
        return Momentum(x, x, torch.zeros_like(problem.y_norm))

    def step(self, problem: Problem, state: Any, layer: Layer) -> Any:
        z, t = state.x, state.t
        if self.accelerate:
            t = next_counter(t)
            z = extrapolate(z, state.previous, _times(state.t - 1, layer.get("momentum")) / t)
        step = _times(self.step_length(problem), layer.step)
        restarts = self.accelerate and not problem.plain and (layer.index + 1) % _RESTART_EVERY == 0
        if _fuses(problem, step):
            matrix = dense(problem.A).matrix
            add = z.addmm_ if self.accelerate and not (restarts or self.shrink_reads_z) else z.addmm
            v = add(problem.y.addmm(z, matrix.T, alpha=-1), matrix.conj() * step)
            if self.separable():  # torch clamps three times as fast by a row of bounds as by one
                step = step.expand(v.shape[-1]).contiguous()
        else:
            v = torch.addcmul(z, step, layer.adjoint(problem.A, problem.residual(z)))
        new = self.shrink(problem, state, z, v, _times(step, layer.threshold))
        if restarts:
            t = torch.where(inner((z - new.x).div_(step), new.x - state.x) > 0, 1, t)
        return new.replace(previous=state.x, t=t)

    def shrink(self, problem: Problem, state: Any, z: Tensor, v: Tensor, step: Tensor) -> Any:
        """Return the state with the new x, given the gradient step ``v`` from ``z``."""
        return state.replace(x=self.prox(v, step))

    def knobs(self, plan: Plan) -> dict[str, Knob]:
        knobs = {"threshold": Knob("threshold"), "step": Knob("step", limit=16.0), **matrix_knobs(plan)}
        return knobs | ({"momentum": Knob("step", limit=8.0, skip=(2, 0))} if self.accelerate else {})
