"""A penalty on the norms of groups."""

import numbers
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_count, check_type, require
from ..base.derivatives import in_forward_mode
from ..base.tensors import Value, abs2, as_tensor, is_inexact, nonzero, safe_sqrt
from .base import Penalty, Prox, fixed_prox


class Group(Penalty):
    """``penalty`` applied to the norms of disjoint groups of x ``[..., N]``. ``Group(L1(lam), g)`` is the group lasso.

    Args:
        penalty: It sees one value per group, so its hyperparameters may be ``[n_groups]``.
        groups: A label 0, 1, ... per coefficient; a list of lists of indices; or the size of consecutive groups.

    >>> import torch, torchsparse_bayes as tsb
    >>> group = tsb.penalties.Group(tsb.penalties.L1(1.0), [0, 0, 1, 1])
    >>> group.prox(torch.tensor([0.0, 0.0, 3.0, 4.0]))
    tensor([0.0000, 0.0000, 2.4000, 3.2000])
    """

    groups: Tensor | int
    tiled = False

    def __init__(self, penalty: Penalty, groups: Any) -> None:
        super().__init__()
        check_type("penalty", penalty, Penalty, "tsb.penalties.L1(0.1)")
        self.penalty, self.convex = penalty, penalty.convex
        if isinstance(groups, numbers.Integral):
            self.groups = check_count("groups", groups)
        else:
            self.register_buffer("groups", _labels(groups))
            self._find_layout()

    def inner_width(self, n_coefficients: int) -> int:
        if isinstance(self.groups, Tensor):
            length = len(self.groups)
            require(length == n_coefficients, "groups", length, f"of the signal's length, {n_coefficients}")
            return self._n_groups
        require(n_coefficients % self.groups == 0, "groups", self.groups, f"a size that divides {n_coefficients}")
        return n_coefficients // self.groups

    def _find_layout(self) -> None:
        """Count the groups, and note whether their labels count up over and over, which spares a look-up."""
        labels = self.groups
        assert isinstance(labels, Tensor)
        self._n_groups = count = int(labels.max()) + 1
        cycle = torch.arange(len(labels), device=labels.device) % count
        self.tiled = len(labels) % count == 0 and bool((labels == cycle).all())

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if isinstance(self.groups, Tensor):
            self._find_layout()

    def group_powers(self, x: Tensor) -> Tensor:
        """The squared norm of each group."""
        width = self.inner_width(x.shape[-1])
        if not isinstance(self.groups, Tensor):
            return abs2(x).unflatten(-1, (width, self.groups)).sum(-1)
        if not self.tiled:
            return x.real.new_zeros(*x.shape[:-1], width).index_add(-1, self.groups, abs2(x))
        if x.shape[-1] != 2 * width or x.is_complex():
            return abs2(x).unflatten(-1, (x.shape[-1] // width, width)).sum(-2)
        first, second = x.chunk(2, -1)
        return first * first + second * second

    def scale_groups(self, x: Tensor, factors: Tensor) -> Tensor:
        """Multiply each group by its factor."""
        width = factors.shape[-1]
        if not isinstance(self.groups, Tensor):
            return (x.unflatten(-1, (width, self.groups)) * factors.unsqueeze(-1)).flatten(-2)
        if self.tiled:
            return (x.unflatten(-1, (x.shape[-1] // width, width)) * factors.unsqueeze(-2)).flatten(-2)
        return x * factors.index_select(-1, self.groups)

    def value(self, x: Tensor) -> Tensor:
        return self.penalty.value(safe_sqrt(self.group_powers(x)))

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        return Group.prox_at(self, step, v)(v)

    def prox_at(self, step: Value, reference: Tensor) -> Prox:
        inner = fixed_prox(self.penalty, step, reference)

        def prox(v: Tensor) -> Tensor:
            powers = self.group_powers(v)
            norms = safe_sqrt(powers) if torch.is_grad_enabled() or in_forward_mode() else powers.sqrt()
            # A group that shrinks to zero is divided too, or a closed gate's surrogate gradient would have units.
            return self.scale_groups(v, inner(norms) / nonzero(norms))

        return prox


def _labels(groups: Any) -> Tensor:
    nested = isinstance(groups, Sequence) and len(groups) > 0 and not isinstance(groups[0], numbers.Number)
    if nested or getattr(groups, "ndim", 1) == 2:
        members = [read_indices(group) for group in groups]
        indices = torch.cat(members)
        order = indices.argsort()
        expected = torch.arange(len(indices), device=indices.device)
        require(indices[order] == expected, "groups", indices[order], "lists that hold every index exactly once")
        return torch.cat([torch.full_like(group, label) for label, group in enumerate(members)])[order]
    return read_indices(groups)


def read_indices(values: Any) -> Tensor:
    tensor = as_tensor(values, "groups")
    if tensor.ndim != 1 or len(tensor) == 0 or is_inexact(tensor):
        raise ValueError(f"groups must hold integer labels or lists of indices, none empty; got {values!r}.")
    require(tensor >= 0, "groups", tensor, "zero or positive")
    return tensor.long().clone()
