"""Hard thresholds."""

import torch
from torch import Tensor

from ..base.tensors import Value, like, nonzero
from .base import Prox, SizePenalty

_GATE_WIDTH = 0.15  # of the sigmoid that stands in for the gate, relative to the threshold


class HardRidge(SizePenalty):
    """``sum(lam^2 / (2 (1 + ridge)) [x != 0] + ridge |x|^2 / 2)`` over x ``[..., N]``.

    At step 1 the prox zeroes moduli below ``lam`` and divides the rest by ``1 + ridge``. It has no gradient in
    ``lam``; an unrolled net in ``train()`` mode uses that of a sigmoid gate (straight-through).

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.HardRidge(1.0, 1.0).prox(torch.tensor([0.9, 3.0]))
    tensor([0.0000, 1.5000])
    """

    lam: Value
    ridge: Value
    without_gradient = ("lam",)

    def __init__(self, lam: Value, ridge: Value) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", required=True)
        self.declare("ridge", ridge, "nonnegative", required=True)

    def size_cost(self, size: Tensor) -> Tensor:
        lam, ridge = like(self.lam, size), like(self.ridge, size)
        return lam.square() / (2 * (1 + ridge)) * (size > 0) + ridge * size.square() / 2

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        return HardRidge.prox_at(self, step, v)(v)

    def prox_at(self, step: Value, reference: Tensor) -> Prox:
        step, ridge = like(step, reference), like(self.ridge, reference)
        divisor = 1 + step * ridge
        threshold = like(self.lam, reference) * (step * divisor / (1 + ridge)).sqrt()

        def prox(v: Tensor) -> Tensor:
            size = v.abs()
            gate = size >= threshold
            if self.run_mode.surrogates:
                ratio = torch.minimum(size, 10 * threshold) / nonzero(threshold)
                smooth = torch.sigmoid((ratio - 1) / _GATE_WIDTH)
                gate = gate + (smooth - smooth.detach())
            return v * (gate / divisor)

        return prox


class Hard(HardRidge):
    """``sum(lam^2 / 2 [x != 0])`` over x ``[..., N]``: :class:`HardRidge` with no ridge.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.Hard(1.0).prox(torch.tensor([0.9, 3.0]))
    tensor([0., 3.])
    """

    def __init__(self, lam: Value) -> None:
        super().__init__(lam, 0.0)
        del self.declared["ridge"]
