"""What a solver asks the loop to run, and what the loop hands back."""

import dataclasses
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

_PER_PROBLEM = ("measure", "status", "n_iter")


@dataclass(frozen=True)
class Stage:
    """One run of the loop: a start, a restart, or a step of a continuation. ``Stage()`` is the call's own problem.

    Attributes:
        name: What ``problem.stage`` holds meanwhile, and what a progress bar shows.
        values: Hyperparameters for this stage alone, by the names that a call would use.
        tol: Its tolerance. None keeps the call's, or that of ``solver``.
        max_iter: Its limit on steps, likewise.
        x0: Its warm start. None keeps the call's; in a list of stages, it is the answer of the stage before.
        state: The state to go on from, in place of ``start``.
        rows: A mask of the batch's shape, if only some problems need it. The others' results mean nothing.
        trial: Whether it only prepares the start of another stage. It then keeps no history, and in a net or with
            ``tol=0`` it takes ``max_iter`` steps of the fixed solver. In a list of stages, all but the last are trials.
        double: Whether it runs in double precision. Its results are rounded to the call's.
        solver: Another solver, to run with all its own stages.
        step: A function ``(solver, problem, state, layer)`` to iterate in place of the solver's step.
        measure: Its stopping measure, ``(solver, problem, state, previous)``. It needs none if ``tol`` is zero.
    """

    name: str = ""
    _: dataclasses.KW_ONLY
    values: Mapping[str, Any] | None = None
    tol: float | None = None
    max_iter: int | None = None
    x0: Tensor | None = None
    state: Any = None
    rows: Tensor | None = None
    trial: bool = False
    double: bool = False
    solver: Any = None
    step: Callable[..., Any] | None = None
    measure: Callable[..., Tensor] | None = None


@dataclass(frozen=True)
class Run:
    """The result of a stage. ``measure``, ``status`` and ``n_iter`` have the batch's shape."""

    state: Any
    measure: Tensor
    status: Tensor
    n_iter: Tensor
    backend: str = "torch"
    history: Tensor | None = None
    iterates: Tensor | None = None
    total_iter: Tensor | None = None  # if other stages' steps add to n_iter

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def keep_where(self, keep: Tensor, other: "Run") -> Self:
        """Keep this run for the problems where ``keep``, and take ``other`` for the rest."""
        mixed = {name: torch.where(keep, getattr(self, name), getattr(other, name)) for name in _PER_PROBLEM}
        return self.replace(state=self.state.keep_where(keep, other.state), **mixed)

    def put_rows(self, rows: Tensor, part: "Run") -> Self:
        """Write the run of some problems back among the others."""
        merged = {name: getattr(self, name).index_put((rows,), getattr(part, name)) for name in _PER_PROBLEM}
        return self.replace(state=self.state.put_rows(rows, part.state), **merged)


Stages = Sequence[Stage] | Generator[Stage, Run, Run | None]
