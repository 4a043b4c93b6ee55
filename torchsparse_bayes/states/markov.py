"""What chains and trees share: each state depends on that of one parent."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..base.tensors import Value, like
from .base import StatePrior, check_weights, count_states
from .costs import best, cost_of, draw, lowered, row, take

Choose = Callable[[Tensor], Tensor]


class Markov(StatePrior):
    """``R(s) = -sum_i log P(s_i | s_parent(i))``."""

    transition: Tensor
    initial: Tensor
    has_marginals = is_exact = True
    learned_by: ClassVar[dict[str, str]] = {"transition": "coupling", "initial": "prior"}

    def __init__(self, transition: Any, initial: Any) -> None:
        super().__init__()
        self.declare("transition", transition, "nonnegative", event_dims=2, required=True)
        self.declare("initial", initial, "nonnegative", event_dims=1, required=True)
        self.n_states = count_states("transition", self.transition)
        self.check_values()

    def check_values(self) -> None:
        check_weights("transition", self.transition, self.n_states, self.n_states)
        check_weights("initial", self.initial, self.n_states)

    def parents_of(self, n: int, device: torch.device) -> Tensor:
        raise NotImplementedError

    def choose_states(self, pairs: Tensor, costs: Tensor, choose: Choose, soft: bool) -> Tensor:
        """Pass costs up, then pick each state on the way down."""
        raise NotImplementedError

    def marginals(self, pairs: Tensor, costs: Tensor) -> Tensor:
        raise NotImplementedError

    def _pairs(self, n: int, reference: Tensor) -> Tensor:
        """``[..., N, S, S]``: the cost of each state (columns) under each of its parent's. A root's rows are equal."""
        roots = (self.parents_of(n, reference.device) < 0)[:, None, None]
        first = cost_of(like(self.initial, reference)).unsqueeze(-2)
        return torch.where(roots, first, cost_of(like(self.transition, reference)))

    def _terms(self, costs: Tensor) -> tuple[Tensor, Tensor]:
        costs = self.checked(costs)
        pairs = self._pairs(costs.shape[-2], costs)
        return pairs, lowered(costs).expand(torch.broadcast_shapes(costs.shape, pairs.shape[:-1]))

    def cost(self, states: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        states, reference = self.read_states(states, dtype)
        above = states.index_select(-1, self.parents_of(states.shape[-1], states.device).clamp(min=0))
        return take(row(self._pairs(states.shape[-1], reference), above), states).sum(-1)

    def minimise(self, costs: Tensor) -> Tensor:
        return self.choose_states(*self._terms(costs), best, soft=False)

    def soft(self, costs: Tensor, temperature: Value = 1.0) -> Tensor:
        pairs, costs = self._terms(costs)
        return self.marginals(pairs / temperature, costs / temperature)

    def draw(self, costs: Tensor, generator: torch.Generator | None) -> Tensor:
        return self.choose_states(*self._terms(costs), lambda options: draw(options, generator), soft=True)
