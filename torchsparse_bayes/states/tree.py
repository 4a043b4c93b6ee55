"""A hidden Markov tree of states."""

from typing import Any

import torch
from torch import Tensor

from ..base.forest import Levels
from .costs import least, lowered, probabilities, row
from .markov import Choose, Markov


class Tree(Levels, Markov):
    """Each state depends on its parent's, as large wavelet coefficients persist across scales. States are ``[..., N]``.

    Args:
        parents: ``[N]``, the index of each coefficient's parent, or -1 for a root; see ``Wavelet.parents``.
        transition: ``[S, S]``, or ``[N, S, S]`` per coefficient. Row a holds the probabilities of a child's state
            when its parent's is a, and is normalised.
        initial: ``[S]`` or ``[N, S]``, the probabilities of a root's state.

    >>> import torch, torchsparse_bayes as tsb
    >>> tree = tsb.states.Tree([-1, 0, 0], [[1.0, 0.0], [0.5, 0.5]], [0.5, 0.5])
    >>> tree.minimise(torch.tensor([[0.0, 1.0], [5.0, 0.0], [0.0, 1.0]]))
    tensor([1, 1, 0])
    """

    def __init__(self, parents: Any, transition: Any, initial: Any) -> None:
        super().__init__(transition, initial)
        self.set_parents(parents)

    def parents_of(self, n: int, device: torch.device) -> Tensor:
        return self.parents

    def _climb(self, pairs: Tensor, costs: Tensor, soft: bool) -> list[Tensor]:
        """By level, the cost of each node's subtree under its parent's state (rows) and its own (columns)."""
        tables, below, links = self.by_level(pairs, -3), self.by_level(costs, -2), self.links()
        for level in reversed(range(len(tables))):
            tables[level] = tables[level] + below[level].unsqueeze(-2)
            if level:
                message = lowered(least(tables[level], soft=soft))
                index = links[level].unsqueeze(-1).expand_as(message)
                below[level - 1] = lowered(below[level - 1].scatter_add(-2, index, message))
        return tables

    def choose_states(self, pairs: Tensor, costs: Tensor, choose: Choose, soft: bool) -> Tensor:
        tables = self._climb(pairs, costs, soft)
        states = [choose(tables[0][..., 0, :])]
        for table, link in zip(tables[1:], self.links()[1:], strict=True):
            states.append(choose(row(table, states[-1].index_select(-1, link))))
        return self.joined(states, -1)

    def marginals(self, pairs: Tensor, costs: Tensor) -> Tensor:
        tables = self._climb(pairs, costs, soft=True)
        weights = [probabilities(tables[0][..., 0, :])]
        for table, link in zip(tables[1:], self.links()[1:], strict=True):
            weights.append((weights[-1].index_select(-2, link).unsqueeze(-1) * probabilities(table)).sum(-2))
        return self.joined(weights, -2)
