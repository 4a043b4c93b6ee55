"""The group lasso with groups that overlap."""

import itertools
from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..base.checks import require
from ..base.tensors import Value, abs2, like, resize, safe_sqrt
from .group import read_indices
from .sum import Prox, SumPenalty


class OverlappingGroup(SumPenalty):
    """``sum_g lam |x_g|``, the norms of groups of x ``[..., N]`` that may share coefficients or leave some out.

    Args:
        lam: A number, or ``[n_groups]``.
        groups: Lists of indices, or an array with a group in each row.
        n_steps: The most steps that the prox iterates.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.OverlappingGroup(1.0, [[0, 1], [1, 2]])(torch.tensor([3.0, 4.0, 0.0]))
    tensor(9.)
    """

    lam: Value
    _members: Tensor  # the indices of every group, family after family; groups of one family are disjoint
    _labels: Tensor  # the group of each of those

    def __init__(self, lam: Value, groups: Any, *, n_steps: int = 1000) -> None:
        super().__init__(n_steps)
        self.declare("lam", lam, "nonnegative", per=None, required=True)
        self.groups = [sorted(set(read_indices(group).tolist())) for group in groups]
        require(len(self.groups) > 0, "groups", groups, "one or more lists of indices")
        families: dict[int, list[tuple[int, int]]] = defaultdict(list)
        taken: dict[int, set[int]] = defaultdict(set)
        for label, group in enumerate(self.groups):
            family = next(k for k in itertools.count() if all(k not in taken[i] for i in group))
            for i in group:
                families[family].append((i, label))
                taken[i].add(family)
        members, labels = torch.tensor([entry for family in families.values() for entry in family]).T
        self.register_buffer("_members", members.clone(), persistent=False)
        self.register_buffer("_labels", labels.clone(), persistent=False)
        self._sizes, self._largest = [len(family) for family in families.values()], max(taken)
        self.check_values()

    def check_values(self) -> None:
        shape, count = list(getattr(self.lam, "shape", ())), len(self.groups)
        require(shape in ([], [1], [count]), "lam", shape, f"a number or of shape [{count}], one per group")

    def inner_width(self, n_coefficients: int) -> int:
        require(self._largest < n_coefficients, "groups", self._largest, f"indices below N = {n_coefficients}")
        return n_coefficients

    def _norms(self, x: Tensor, members: Tensor, labels: Tensor) -> Tensor:
        self.inner_width(x.shape[-1])
        power = abs2(x).index_select(-1, members)
        return safe_sqrt(power.new_zeros(*x.shape[:-1], len(self.groups)).index_add(-1, labels, power))

    def value(self, x: Tensor) -> Tensor:
        return (like(self.lam, x) * self._norms(x, self._members, self._labels)).sum(-1)

    def terms(self) -> list[Prox]:
        families = zip(self._members.split(self._sizes), self._labels.split(self._sizes), strict=True)
        return [partial(self.shrink_size, members, labels) for members, labels in families]

    def shrink_size(self, members: Tensor, labels: Tensor, v: Tensor, step: Tensor) -> Tensor:
        norms = self._norms(v, members, labels)
        gains = resize(torch.ones_like(norms), norms, (norms - like(self.lam, v) * step).relu())
        return v * gains.new_ones(*gains.shape[:-1], v.shape[-1]).index_copy(
            -1, members, gains.index_select(-1, labels)
        )

    def extra_repr(self) -> str:
        return f"{len(self.groups)} groups"
