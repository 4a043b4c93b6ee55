"""The one loop: it counts, stops each problem by itself, and notices values that are not finite."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import torch
import torch.utils.checkpoint
from torch import Tensor

from .._checks import readable
from .._tensors import along, eps, real_dtype
from .layer import Layer
from .problem import Problem, State
from .solution import Status

if TYPE_CHECKING:
    from .solver import Solver

_READ_EVERY = 5  # steps between host reads, at least
_SHRINK_FROM = 2**14  # coefficients in a batch, below which dropping finished problems saves nothing


@dataclass(frozen=True)
class Run:
    """The loop's raw result. ``measure``, ``status`` and ``n_iter`` have the batch's shape."""

    state: Any
    measure: Tensor
    status: Tensor
    n_iter: Tensor
    backend: str = "torch"
    history: Tensor | None = None
    iterates: Tensor | None = None

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def select(self, rows: Tensor) -> Self:
        """The run of some problems, without its records."""
        picked = {name: getattr(self, name)[rows] for name in ("measure", "status", "n_iter")}
        return self.replace(state=self.state._select(rows), history=None, iterates=None, **picked)

    def put(self, rows: Tensor, part: "Run") -> Self:
        """Write the run of some problems back among the others."""
        merged = {n: getattr(self, n).index_put((rows,), getattr(part, n)) for n in ("measure", "status", "n_iter")}
        return self.replace(state=self.state._put(rows, part.state), **merged)


def reachable(problem: Problem) -> float:
    """The tolerance to stop at: the call's, unless that lies below rounding."""
    return max(problem.tol, 4 * eps(problem.y))


def judge(solver: "Solver", problem: Problem, state: State, measure: Tensor) -> Tensor:
    """Return the status of problems that stop with this ``measure``."""
    status = torch.full_like(measure, Status.COMPLETED if problem.plain else Status.MAX_ITER, dtype=torch.int8)
    if not problem.plain:
        status = status.masked_fill(measure <= reachable(problem), Status.CONVERGED)
        if problem.tol < reachable(problem):
            # Rounding can make a measure as small as it likes, so only an all-zero answer is believed.
            zero = (state.x == 0).flatten(measure.ndim).all(-1)
            status = status.masked_fill((status == Status.CONVERGED) & ~zero, Status.STALLED)
    total = state.x.detach().flatten(measure.ndim).sum(-1)
    return status.masked_fill(~total.isfinite() | ~(measure <= solver._diverged_above), Status.DIVERGED)


def iterate(solver: "Solver", problem: Problem, state: State, layers: Sequence[Layer] | None = None) -> Run:
    """Run the solver's step from ``state``: to convergence, or a counted number of times."""
    record = _Record(solver, problem)
    try:
        run = (
            _count(solver, problem, state, record, layers)
            if problem.plain
            else _converge(solver, problem, state, record)
        )
    finally:
        record.close()
    history, iterates = (torch.stack(kept) if kept else None for kept in (record.history, record.iterates))
    return run.replace(history=history, iterates=iterates)


def _count(solver: "Solver", problem: Problem, state: State, record: "_Record", layers: Sequence[Layer] | None) -> Run:
    recompute = problem.plan is not None and problem.plan.checkpoint and torch.is_grad_enabled()
    if recompute and problem.generator is not None:
        raise ValueError("checkpoint=True cannot replay a generator; seed torch's global one instead.")
    for index in range(problem.max_iter):
        previous, layer = state, layers[index] if layers else Layer(index)
        if recompute and index > 0:  # the first layer fills the operator's cache, so it would not replay the same
            state = torch.utils.checkpoint.checkpoint(solver.step, problem, state, layer, use_reentrant=False)
        else:
            state = solver.step(problem, state, layer)
        record.add(state, previous)
    measure = _measure(solver, problem, state, previous)
    n_iter = torch.full_like(measure, problem.max_iter, dtype=torch.int64)
    return Run(state, measure, judge(solver, problem, state, measure), n_iter)


def _converge(solver: "Solver", problem: Problem, state: State, record: "_Record", first: int = 0) -> Run:
    active = torch.ones(problem.batch, dtype=torch.bool, device=problem.y.device)
    measure = torch.zeros_like(active, dtype=real_dtype(problem.y.dtype))
    n_iter = torch.zeros_like(active, dtype=torch.int64)
    settled, last_read, all_active = state, first, True
    for done in range(first + 1, problem.max_iter + 1):
        previous, state = state, solver.step(problem, state, Layer(done - 1))
        record.add(state, previous, active)
        if done % solver.measure_every and done < problem.max_iter:
            continue
        # Problems that have stopped ride along in the batch, and are put back where they were.
        measure = torch.where(active, _measure(solver, problem, state, previous), measure)
        settled = state = state if all_active else state._where(active, settled)
        n_iter = n_iter.masked_fill(active, done)
        active, all_active = (measure > reachable(problem)) & (measure <= solver._diverged_above), False
        if done - last_read < _READ_EVERY or not readable(active):
            continue
        remaining, last_read = int(active.sum()), done
        all_active = remaining == active.numel()
        if remaining == 0:
            break
        worthwhile = 3 * remaining <= 2 * active.numel() and state.x.numel() >= _SHRINK_FROM
        if worthwhile and done < problem.max_iter and divisible(solver, problem):
            part = _converge(solver._select(active), problem._select(active), state._select(active), record, done)
            return Run(state, measure, judge(solver, problem, state, measure), n_iter).put(active, part)
    record.trim(n_iter)
    return Run(state, measure, judge(solver, problem, state, measure), n_iter)


def divisible(solver: "Solver", problem: Problem) -> bool:
    """Whether some of the problems can be taken out and solved by themselves."""
    # Selecting from a matrix that several problems share would copy it for each.
    unshared = problem.A.shape[:-2] in ((), problem.batch)
    return unshared and not (problem.history or problem.iterates) and solver._is_library() and problem.A._is_library()


def _measure(solver: "Solver", problem: Problem, state: State, previous: State) -> Tensor:
    with torch.no_grad():
        return solver.measure(problem, state, previous).reshape(problem.batch)


class _Record:
    """The history, iterates and progress bar that a call asked for."""

    def __init__(self, solver: "Solver", problem: Problem) -> None:
        self.solver, self.problem = solver, problem
        self.history: list[Tensor] = []
        self.iterates: list[Tensor] = []
        self.bar = progress_bar(solver, problem.max_iter, "step") if problem.progress else None

    def add(self, state: State, previous: State, active: Tensor | None = None) -> None:
        if self.problem.history:
            value = self.solver.objective(self.problem, state)
            value = _measure(self.solver, self.problem, state, previous) if value is None else value
            self._append(self.history, value.reshape(self.problem.batch), active)
        if self.problem.iterates:
            self._append(self.iterates, state.x, active)
        if self.bar is not None:
            self.bar.update()

    @staticmethod
    def _append(kept: list[Tensor], value: Tensor, active: Tensor | None) -> None:
        kept.append(torch.where(along(active, value), value, kept[-1]) if kept and active is not None else value)

    def trim(self, n_iter: Tensor) -> None:
        """Drop the steps taken between the last problem's stop and the host's learning of it."""
        if (self.history or self.iterates) and readable(n_iter) and n_iter.numel():
            steps = int(n_iter.max())
            del self.history[steps:], self.iterates[steps:]

    def close(self) -> None:
        if self.bar is not None:
            self.bar.close()


def progress_bar(solver: "Solver", total: int, unit: str) -> Any:
    from tqdm.auto import tqdm

    return tqdm(total=total, desc=type(solver).__name__, unit=unit)
