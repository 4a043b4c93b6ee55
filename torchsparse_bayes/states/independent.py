"""States that do not depend on each other."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from ..base.tensors import Value, like
from .base import StatePrior, check_weights, count_states
from .costs import best, cost_of, draw, lowered, probabilities, take


class Independent(StatePrior):
    """A cost that is a sum over the coefficients."""

    has_marginals = is_exact = True

    def _unary(self, reference: Tensor) -> Tensor:
        raise NotImplementedError

    def _total(self, costs: Tensor) -> Tensor:
        costs = self.checked(costs)
        return lowered(costs) + self._unary(costs)

    def cost(self, states: Tensor, dtype: torch.dtype | None = None) -> Tensor:
        states, reference = self.read_states(states, dtype)
        return take(self._unary(reference), states).sum(-1)

    def minimise(self, costs: Tensor) -> Tensor:
        return best(self._total(costs))

    def soft(self, costs: Tensor, temperature: Value = 1.0) -> Tensor:
        return probabilities(self._total(costs) / temperature)

    def draw(self, costs: Tensor, generator: torch.Generator | None) -> Tensor:
        return draw(self._total(costs), generator)


class Bernoulli(Independent):
    """Each coefficient is in state 1 with probability ``prob``, which broadcasts with s ``[..., N]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.states.Bernoulli(0.1).minimise(torch.tensor([[1.0, 0.0], [3.0, 0.0]]))
    tensor([0, 1])
    """

    prob: Value
    learned_by: ClassVar[dict[str, str]] = {"prob": "prior"}

    def __init__(self, prob: Value) -> None:
        super().__init__()
        self.declare("prob", prob, "probability", required=True)

    def _unary(self, reference: Tensor) -> Tensor:
        prob = like(self.prob, reference)
        return cost_of(torch.stack([1 - prob, prob], -1))


class Categorical(Independent):
    """Each coefficient is in state k with probability ``probs[..., k]``: ``[S]``, ``[N, S]`` or ``[B, 1, S]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.states.Categorical([0.8, 0.1, 0.1]).minimise(torch.tensor([[5.0, 1.0, 0.0]]))
    tensor([2])
    """

    probs: Tensor
    learned_by: ClassVar[dict[str, str]] = {"probs": "prior"}

    def __init__(self, probs: Any) -> None:
        super().__init__()
        self.declare("probs", probs, "nonnegative", event_dims=1, required=True)
        self.n_states = count_states("probs", self.probs)
        self.check_values()

    def check_values(self) -> None:
        check_weights("probs", self.probs, self.n_states)

    def _unary(self, reference: Tensor) -> Tensor:
        return cost_of(like(self.probs, reference))
