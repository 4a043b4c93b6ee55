"""The fused lasso."""

from functools import partial

import torch
from torch import Tensor

from ..base.tensors import Value, like, soft
from .sum import Prox, SumPenalty


class Fused(SumPenalty):
    """``sum(lam |x_i|) + fusion sum |x_{i+1} - x_i|``, for x ``[..., N]`` that is sparse and piecewise constant.

    ``lam`` broadcasts with x, and ``fusion`` is a number or ``[..., 1]``. The prox iterates, at most ``n_steps``
    times; a flat run needs some twenty steps for each of its coefficients.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.Fused(0.5, 1.0).prox(torch.tensor([3.0, 4.0])).round(decimals=4)
    tensor([3., 3.])
    """

    lam: Value
    fusion: Value

    def __init__(self, lam: Value, fusion: Value, *, n_steps: int = 1000) -> None:
        super().__init__(n_steps)
        self.declare("lam", lam, "nonnegative", required=True)
        self.declare("fusion", fusion, "nonnegative", per="problem", required=True)

    def value(self, x: Tensor) -> Tensor:
        return (like(self.lam, x) * x.abs()).sum(-1) + (like(self.fusion, x) * x.diff().abs()).sum(-1)

    def terms(self) -> list[Prox]:
        return [lambda v, step: soft(v, like(self.lam, v) * step), partial(self._fuse, 0), partial(self._fuse, 1)]

    def _fuse(self, parity: int, v: Tensor, step: Tensor) -> Tensor:
        """The prox of every second difference, as those share no coefficient."""
        half = v.diff() / 2 * (torch.arange(v.shape[-1] - 1, device=v.device) % 2 == parity)
        move = half - soft(half, like(self.fusion, v) * step)
        return v + torch.nn.functional.pad(move, (1, 1)).diff()
