"""The l1 norm, alone and with a ridge."""

from torch import Tensor

from ..base.tensors import Value, like, soft
from .base import Penalty, Prox


class L1(Penalty):
    """``sum(lam |x|)``, whose prox is the soft threshold. ``lam`` broadcasts with x ``[..., N]`` and may hold zeros.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.L1(1.0).prox(torch.tensor([3.0, 0.5, -2.0]))
    tensor([ 2.,  0., -1.])
    """

    lam: Value
    separable = convex = True

    def __init__(self, lam: Value) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", required=True)

    def value(self, x: Tensor) -> Tensor:
        return (like(self.lam, x) * x.abs()).sum(-1)

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        return soft(v, like(self.lam, v) * like(step, v))

    def prox_at(self, step: Value, reference: Tensor) -> Prox:
        high = like(self.lam, reference) * like(step, reference)
        low = -high
        return lambda v: soft(v, high) if v.is_complex() else v - v.clamp(low, high)

    def slope(self, size: Tensor) -> Tensor:
        return like(self.lam, size) + 0 * size


class ElasticNet(Penalty):
    """``sum(lam |x| + ridge |x|^2 / 2)``. Both broadcast with x ``[..., N]``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.ElasticNet(1.0, 1.0).prox(torch.tensor([3.0, 0.5]))
    tensor([1., 0.])
    """

    lam: Value
    ridge: Value
    separable = convex = True

    def __init__(self, lam: Value, ridge: Value) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", required=True)
        self.declare("ridge", ridge, "nonnegative", required=True)

    def value(self, x: Tensor) -> Tensor:
        size = x.abs()
        return (size * (like(self.lam, x) + like(self.ridge, x) * size / 2)).sum(-1)

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        step = like(step, v)
        return soft(v, like(self.lam, v) * step) / (1 + step * like(self.ridge, v))
