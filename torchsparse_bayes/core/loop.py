"""The one loop: it counts, stops each problem by itself, and notices values that are not finite."""

from operator import itemgetter
from typing import Any

import torch
import torch.utils.checkpoint
from torch import Tensor

from ..base.checks import readable
from ..base.part import selected, trusted
from ..base.products import precisely
from ..base.tensors import along, real_dtype
from .algorithm import Algorithm
from .layer import Layer
from .problem import Problem, State
from .solution import Status
from .stage import Run

_READ_EVERY = 5  # steps between host reads, at least
_SHRINK_FROM = 2**14  # coefficients in a batch, below which dropping finished problems saves nothing


def judge(solver: Algorithm, problem: Problem, state: State, measure: Tensor) -> Tensor:
    """Return the status of problems that stop with this ``measure``."""
    status = torch.full_like(measure, Status.COMPLETED if problem.plain else Status.MAX_ITER, dtype=torch.int8)
    if not problem.plain:
        status = status.masked_fill(measure <= problem.reachable_tol, Status.CONVERGED)
        if problem.tol < problem.reachable_tol:
            # Rounding can make a measure as small as it likes, so only an all-zero answer is believed.
            zero = (state.x == 0).flatten(measure.ndim).all(-1)
            status = status.masked_fill((status == Status.CONVERGED) & ~zero, Status.STALLED)
    total = state.x.detach().flatten(measure.ndim).sum(-1)
    return status.masked_fill(~total.isfinite() | ~(measure <= solver.diverged_above), Status.DIVERGED)


def iterate(solver: Algorithm, problem: Problem, state: State, step: Any = None, measure: Any = None) -> Run:
    """Step from ``state``: to convergence, or a counted number of times.

    ``step`` and ``measure`` may replace the solver's methods, with functions that take the solver first.
    """
    record = _Record(solver, problem)
    step = step or (lambda solver, *arguments: solver.step(*arguments))
    try:
        run = (_count if problem.plain else _converge)(solver, problem, state, step, measure, record)
    finally:
        record.close()
    history, iterates = (torch.stack(kept) if kept else None for kept in (record.history, record.iterates))
    return run.replace(history=history, iterates=iterates)


def _count(solver: Algorithm, problem: Problem, state: State, step: Any, measure_of: Any, record: "_Record") -> Run:
    recompute = problem.plan is not None and problem.plan.checkpoint and torch.is_grad_enabled()
    if recompute and problem.generator is not None:
        raise ValueError("checkpoint=True cannot replay a generator; seed torch's global one instead.")
    for index in range(problem.max_iter):
        previous, layer = state, problem.layers[index] if problem.layers else Layer(index)
        if recompute and index > 0:  # the first layer fills the operator's cache, so it would not replay the same
            state = torch.utils.checkpoint.checkpoint(
                precisely, problem.y, step, solver, problem, state, layer, use_reentrant=False
            )
        else:
            state = step(solver, problem, state, layer)
        record.add(state, previous)
    measure = _measured(measure_of, solver, problem, state, previous)
    n_iter = torch.full_like(measure, problem.max_iter, dtype=torch.int64)
    return Run(state, measure, judge(solver, problem, state, measure), n_iter)


def _converge(
    solver: Algorithm, problem: Problem, state: State, step: Any, measure_of: Any, record: "_Record", first: int = 0
) -> Run:
    active = torch.ones(problem.batch, dtype=torch.bool, device=problem.y.device)
    measure = torch.zeros_like(active, dtype=real_dtype(problem.y.dtype))
    n_iter = torch.zeros_like(active, dtype=torch.int64)
    settled, last_read, all_active = state, first, True
    for done in range(first + 1, problem.max_iter + 1):
        previous, state = state, step(solver, problem, state, Layer(done - 1))
        record.add(state, previous, active)
        if done % solver.measure_every and done < problem.max_iter:
            continue
        # Problems that have stopped ride along in the batch, and are put back where they were.
        measure = torch.where(active, _measured(measure_of, solver, problem, state, previous), measure)
        settled = state = state if all_active else state.keep_where(active, settled)
        n_iter = n_iter.masked_fill(active, done)
        active, all_active = (measure > problem.reachable_tol) & (measure <= solver.diverged_above), False
        if done - last_read < _READ_EVERY or not readable(active):
            continue
        remaining, last_read = int(active.sum()), done
        all_active = remaining == active.numel()
        if remaining == 0:
            break
        worthwhile = 3 * remaining <= 2 * active.numel() and state.x.numel() >= _SHRINK_FROM
        if worthwhile and done < problem.max_iter and divisible(solver, problem):
            some = selected(solver, active), problem.select_rows(active), state.map_tensors(itemgetter(active))
            part = _converge(*some, step, measure_of, record, done)
            return Run(state, measure, judge(solver, problem, state, measure), n_iter).put_rows(active, part)
    record.trim(n_iter)
    return Run(state, measure, judge(solver, problem, state, measure), n_iter)


def divisible(solver: Algorithm, problem: Problem) -> bool:
    """Whether some of the problems can be taken out and solved by themselves."""
    # Selecting from a matrix that several problems share would copy it for each.
    unshared = problem.A.shape[:-2] in ((), problem.batch)
    return unshared and not (problem.history or problem.iterates) and trusted(solver) and trusted(problem.A)


def _measured(measure: Any, solver: Algorithm, problem: Problem, state: State, previous: State) -> Tensor:
    with torch.no_grad():
        value = (
            solver.measure(problem, state, previous) if measure is None else measure(solver, problem, state, previous)
        )
    return value.reshape(problem.batch)


class _Record:
    """The history, iterates and progress bar that a call asked for."""

    def __init__(self, solver: Algorithm, problem: Problem) -> None:
        self.solver, self.problem = solver, problem
        self.history: list[Tensor] = []
        self.iterates: list[Tensor] = []
        self.bar = progress_bar(solver, problem, problem.max_iter, "step") if problem.progress else None

    def add(self, state: State, previous: State, active: Tensor | None = None) -> None:
        if self.problem.history:
            value = self.solver.objective(self.problem, state)
            value = _measured(None, self.solver, self.problem, state, previous) if value is None else value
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


def progress_bar(solver: Algorithm, problem: Problem, total: int, unit: str) -> Any:
    """A tqdm bar. That of a named stage is cleared at its end."""
    from tqdm.auto import tqdm

    return tqdm(
        total=total, desc=f"{type(solver).__name__} {problem.stage}".strip(), unit=unit, leave=not problem.stage
    )
