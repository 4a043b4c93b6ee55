"""The hierarchical group lasso."""

from typing import Any

import torch
from torch import Tensor

from ..base.forest import Levels
from ..base.tensors import Value, abs2, like, resize, safe_sqrt
from .base import Penalty


class TreeGroup(Levels, Penalty):
    """``sum_i lam |x_subtree(i)|``, under which a coefficient of x ``[..., N]`` is zero if its parent is.

    The prox is exact: it shrinks the subtrees from the leaves to the roots (Jenatton, Mairal, Obozinski and Bach).

    Args:
        lam: The weight of each node's subtree; it broadcasts with x.
        parents: ``[N]``, the index of each coefficient's parent, or -1 for a root.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.TreeGroup(1.0, [-1, 0]).prox(torch.tensor([3.0, 5.0]))
    tensor([2.4000, 3.2000])
    """

    lam: Value
    convex = True

    def __init__(self, lam: Value, parents: Any) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", required=True)
        self.set_parents(parents)

    def _climb(self, x: Tensor, threshold: Tensor) -> list[tuple[Tensor, Tensor]]:
        """By level, each subtree's norm before and after it is shrunk, its own subtrees having been."""
        self.inner_width(x.shape[-1])
        powers, thresholds = (self.by_level(v, -1) for v in torch.broadcast_tensors(abs2(x), threshold))
        links, norms = self.links(), []
        for level in reversed(range(len(powers))):
            size = safe_sqrt(powers[level])
            norms.append((size, (size - thresholds[level]).relu()))
            if level:
                powers[level - 1] = powers[level - 1].index_add(-1, links[level], norms[-1][1].square())
        return norms[::-1]

    def value(self, x: Tensor) -> Tensor:
        norms = self.joined([size for size, _ in self._climb(x, like(0.0, x))], -1)
        return (like(self.lam, x) * norms).sum(-1)

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        gains: list[Tensor] = []
        for (size, shrunk), link in zip(self._climb(v, like(self.lam, v) * like(step, v)), self.links(), strict=True):
            gains.append(resize(gains[-1].index_select(-1, link) if gains else torch.ones_like(size), size, shrunk))
        return v * self.joined(gains, -1)
