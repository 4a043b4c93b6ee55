"""What a solver's methods receive: the problem, and the state of the iteration."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeVar

import torch
from torch import Tensor

from ..base.checks import tracing
from ..base.linalg import add_product
from ..base.tensors import along, eps, safe_norm
from ..operators import Dense, Operator
from ..operators.views import select_maps
from .layer import Layer, Plan

Backend = Literal["auto", "torch", "compiled", "triton"]
T = TypeVar("T")


@dataclass(frozen=True)
class Problem:
    """A batch of checked problems in one dtype, with the call's options.

    Attributes:
        y: ``[..., M]``, with the whole batch shape and at least one batch axis.
        A: The operator.
        x0: The warm start ``[..., N]``, or None.
        y_norm: ``[..., 1]``, the norm of y, or one where y is zero. Divide by it to free a measure of units.
        batch: The batch shape.
        tol: The tolerance; zero in a net.
        max_iter: The most steps to take.
        plan: How the solver was unrolled, or None when it runs fixed.
        generator: The source of random numbers, or None for torch's global one.
        validate: Whether values may be read in order to check them.
        stage: The name of the stage that is running.
        layers: A net's layers.
        cache: Room for what the steps of one call share. Put nothing there that differs by problem.
        labels: The names of A's columns, if it was a table.
    """

    y: Tensor
    A: Operator
    x0: Tensor | None
    y_norm: Tensor
    batch: tuple[int, ...]
    tol: float
    max_iter: int
    plan: Plan | None = None
    generator: torch.Generator | None = None
    validate: bool = True
    backend: Backend = "auto"
    history: bool = False
    iterates: bool = False
    progress: bool = False
    stage: str = ""
    layers: Sequence[Layer] | None = None
    cache: dict[str, Any] = dataclasses.field(default_factory=dict)
    labels: tuple[Any, ...] | None = None

    @property
    def plain(self) -> bool:
        """Whether the steps are counted out (a net, or ``tol=0``), so they must be free of restarts and host reads."""
        return self.tol == 0

    @property
    def reachable_tol(self) -> float:
        """The tolerance to stop at: the call's, unless that lies below rounding."""
        return max(self.tol, 4 * eps(self.y))

    def initial(self) -> Tensor:
        """Return the warm start, or zeros."""
        return self.y.new_zeros(*self.y.shape[:-1], self.A.shape[-1]) if self.x0 is None else self.x0

    def residual(self, x: Tensor) -> Tensor:
        """Return y - A x."""
        if type(self.A) is Dense and isinstance(x, Tensor) and x.shape[:-1] == self.y.shape[:-1]:
            return add_product(self.y, self.A.matrix, x, -1)
        return self.y - self.A.forward(x)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        if "y" in changes:
            changes["y_norm"] = safe_norm(changes["y"])
        return dataclasses.replace(self, **changes)

    def select_rows(self, rows: Tensor) -> Self:
        """Return the problems where the mask ``rows`` is true, as a flat batch."""
        x0 = None if self.x0 is None else self.x0[rows]
        y, more = self.y[rows], changed_weights(self, operator.itemgetter(rows))
        return self.replace(y=y, A=select_maps(self.A, rows), x0=x0, batch=(len(y),), **more)


@dataclass(frozen=True, kw_only=True)
class WeightedProblem(Problem):
    """A problem whose rows were scaled by ``sample_weight``, for a solver that counts its rows from that."""

    weights: Tensor  # [..., M], with the whole batch shape
    frequencies: bool  # whether whole weights stand for that many rows


def changed_weights(problem: Problem, change: Callable[[Tensor], Tensor]) -> dict[str, Tensor]:
    """What to ``replace`` so that any weights follow a change of y's layout."""
    return {"weights": change(problem.weights)} if isinstance(problem, WeightedProblem) else {}


@dataclass(frozen=True)
class State:
    """The iterate ``x`` ``[..., N]``. Subclass it, as a frozen dataclass, to carry more from step to step.

    Every tensor in it starts with the batch shape.
    """

    x: Tensor

    def replace(self, **changes: Any) -> Self:
        """Return a copy with these fields changed."""
        return dataclasses.replace(self, **changes)

    def tensor_fields(self) -> dict[str, Tensor]:
        """Return the fields that hold tensors."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, Tensor)}

    def map_tensors(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Return a copy in which ``change`` has acted on each tensor."""
        return self.replace(**{name: change(value) for name, value in self.tensor_fields().items()})

    def keep_where(self, keep: Tensor, other: "State") -> Self:
        """Keep this state for the problems where ``keep``, and take ``other`` for the rest."""
        theirs = other.tensor_fields()
        changed = {name: ours for name, ours in self.tensor_fields().items() if theirs.get(name, ours) is not ours}
        return self.replace(**{k: torch.where(along(keep, v), v, theirs[k]) for k, v in changed.items()})

    def put_rows(self, rows: Tensor, part: "State") -> Self:
        """Write the state of some problems back among the others."""
        theirs = part.tensor_fields()
        return self.replace(**{k: v.index_put((rows,), theirs[k]) for k, v in self.tensor_fields().items()})


def hoisted(solver: Any, problem: Problem, name: str, build: Callable[[], T]) -> T:
    """Build what the steps of a stage share only once. It may differ by problem, and must not be changed."""
    if tracing():
        return build()
    key, given = f"{name} {torch.is_grad_enabled()} {problem.plain}", (solver, problem.y, problem.A)
    kept = problem.cache.get(key)
    if kept is None or any(map(operator.is_not, kept, given)):
        kept = problem.cache[key] = (*given, build())
    return kept[3]
