"""Some problems of a batch, taken out to be solved again."""

import math
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from ..base.part import mapped, selected
from ..operators.base import around, dense
from .algorithm import Algorithm
from .problem import Problem, State, changed_weights

S = TypeVar("S", bound=Algorithm)


class Subset(Generic[S]):
    """The problems where the mask ``rows`` is true, without a copy for each of a matrix that several share.

    Where parts of the batch share matrices, the subset is a table with one row per matrix, in which short rows repeat
    their last problem. Otherwise it is a list. ``solver`` and ``problem`` are laid out so.
    """

    _into: Any = ...
    _back: Any = ...

    def __init__(self, solver: S, problem: Problem, rows: Tensor) -> None:
        self.solver, self._rows, count = selected(solver, rows), rows, math.prod(problem.A.shape[:-2])
        if len(problem.A.shape) == 2 or count == rows.numel():
            self.problem = problem.select_rows(rows)
            return
        matrix = dense(problem.A).matrix
        owners = torch.arange(count, device=rows.device).reshape(matrix.shape[:-2]).expand(rows.shape)[rows]
        used, groups, sizes = owners.unique(return_inverse=True, return_counts=True)
        order, starts = groups.argsort(stable=True), sizes.cumsum(0) - sizes
        slots = torch.arange(int(sizes.max()), device=rows.device)
        self._into = order[starts[:, None] + slots.minimum(sizes[:, None] - 1)]
        self._back = (groups, order.argsort() - starts[groups])
        self.solver = mapped(self.solver, lambda kind, value: value[self._into] if kind.batch_dims(value) else value)
        A = around(matrix.flatten(0, -3)[used].unsqueeze(1))
        y, x0 = (None if value is None else value[rows][self._into] for value in (problem.y, problem.x0))
        more = changed_weights(problem, lambda weights: weights[rows][self._into])
        self.problem = problem.replace(y=y, A=A, x0=x0, batch=tuple(self._into.shape), **more)

    def take(self, state: State) -> Any:
        """Lay a state of the whole batch out like the subset."""
        return state.map_tensors(lambda value: value[self._rows][self._into])

    def spread(self, value: Tensor) -> Tensor:
        """Lay a value of the subset out like the whole batch, with zeros for the other problems."""
        value = value[self._back]
        return value.new_zeros(*self._rows.shape, *value.shape[1:]).index_put((self._rows,), value)
