"""Trees, given as the parent of each node, laid out level by level."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .checks import require
from .tensors import as_tensor, is_inexact


class Levels(nn.Module):
    """A mixin for a module that walks a forest with one batched operation per level."""

    parents: Tensor
    _order: Tensor  # the nodes by depth
    _place: Tensor  # the inverse of that order
    _above: Tensor  # in that order, each node's parent by its place within its own level

    def set_parents(self, parents: Any) -> None:
        parents = as_tensor(parents, "parents")
        if parents.ndim != 1 or len(parents) == 0 or is_inexact(parents):
            raise ValueError(f"parents must be integers [N], with -1 for a root; got {parents!r}.")
        parents = parents.long().clone()
        require((parents >= -1) & (parents < len(parents)), "parents", parents, "indices of nodes, or -1 for a root")
        up = parents.cpu().numpy()
        depth, ancestor = (up >= 0).astype(np.int64), up
        for _ in range(len(up).bit_length()):  # each round doubles the distance to `ancestor`
            depth = depth + np.where(ancestor >= 0, depth[ancestor], 0)
            ancestor = np.where(ancestor >= 0, ancestor[ancestor], -1)
        require(torch.from_numpy(ancestor < 0), "parents", parents.cpu(), "free of cycles, with -1 for a root")
        order, sizes = depth.argsort(kind="stable"), np.bincount(depth)
        place = order.argsort()
        above = np.where(up >= 0, (place - (sizes.cumsum() - sizes)[depth])[up], 0)[order]
        self.register_buffer("parents", parents)
        for name, value in (("_order", order), ("_place", place), ("_above", above)):
            self.register_buffer(name, torch.from_numpy(value).to(parents.device), persistent=False)
        self._sizes: list[int] = sizes.tolist()

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.set_parents(self.parents)

    def inner_width(self, n_coefficients: int) -> int:
        length = len(self.parents)
        require(length == n_coefficients, "parents", length, f"of the signal's length, {n_coefficients}")
        return n_coefficients

    def by_level(self, values: Tensor, dim: int) -> list[Tensor]:
        return list(values.index_select(dim, self._order).split(self._sizes, dim))

    def joined(self, levels: list[Tensor], dim: int) -> Tensor:
        return torch.cat(levels, dim).index_select(dim, self._place)

    def links(self) -> list[Tensor]:
        return list(self._above.split(self._sizes))
