"""The peak."""

import torch
from torch import Tensor

from ..base.devices import running_sum
from ..base.tensors import Value, like, resize
from .base import Penalty


class LInf(Penalty):
    """``lam max|x|`` of each signal ``[..., N]``; ``lam`` is a number or ``[..., 1]``. The prox clips the moduli.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.LInf(2.0).prox(torch.tensor([3.0, -2.0, 0.5]))
    tensor([ 1.5000, -1.5000,  0.5000])
    """

    lam: Value
    convex = True

    def __init__(self, lam: Value) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", per="problem", required=True)

    def value(self, x: Tensor) -> Tensor:
        return (like(self.lam, x) * x.abs().amax(-1, keepdim=True)).squeeze(-1)

    def prox(self, v: Tensor, step: Value = 1.0) -> Tensor:
        return lower_peak(v, like(self.lam, v) * like(step, v))


def lower_peak(v: Tensor, budget: Tensor, guess: Tensor | None = None) -> Tensor:
    """The prox of ``budget max|x|``: clip the moduli at the level that takes ``budget`` ``[..., 1]`` off them in all.

    With a ``guess`` at that level, three Newton steps replace the sort, and there is no gradient. They are exact once
    the guess is close, and otherwise clip too low.
    """
    size = v.abs()
    if guess is None:
        counts = torch.arange(1, v.shape[-1] + 1, dtype=size.dtype, device=v.device)
        peak = ((running_sum(size.sort(descending=True).values) - budget) / counts).amax(-1, keepdim=True).relu()
    else:
        top, room = size.amax(-1, keepdim=True), torch.empty_like(size)
        peak = guess
        for _ in range(3):
            peak = peak.minimum(top)
            count = torch.ge(size, peak, out=room).sum(-1, keepdim=True)
            peak = peak + (torch.sub(size, peak, out=room).relu_().sum(-1, keepdim=True) - budget) / count
        peak = peak.relu()
        if not v.is_complex():
            return torch.minimum(v, peak, out=room).clamp_(min=-peak)
    if not v.is_complex():
        return v.clamp(-peak, peak) * (peak > 0)
    clipped = size > peak
    return torch.where(clipped, resize(v, torch.where(clipped, size, 1), peak), v * (peak > 0))
