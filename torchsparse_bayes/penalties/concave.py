"""Folded concave penalties: like l1 near zero, and flat far from it."""

import torch
from torch import Tensor

from ..base.checks import require
from ..base.tensors import Value, like
from .base import SizePenalty


class FoldedConcave(SizePenalty):
    """A penalty whose slope is ``lam`` up to the modulus ``_knee * lam``, and falls to zero at ``gamma * lam``."""

    lam: Value
    gamma: Value
    _knee: int

    def __init__(self, lam: Value, gamma: Value) -> None:
        super().__init__()
        self.declare("lam", lam, "nonnegative", required=True)
        self.declare("gamma", gamma, "positive", required=True)
        self.check_values()

    def check_values(self) -> None:
        require(self.gamma > self._knee + 1, "gamma", self.gamma, f"above {self._knee + 1} for {type(self).__name__}")

    def fold(self, reference: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The slope at zero, the modulus where it reaches zero, and one over its rate of fall."""
        lam, gamma = like(self.lam, reference), like(self.gamma, reference)
        return lam, gamma * lam, gamma - self._knee

    def slope(self, size: Tensor) -> Tensor:
        lam, end, width = self.fold(size)
        return torch.minimum(lam, (end - size).relu() / width)

    def size_cost(self, size: Tensor) -> Tensor:
        lam, end, width = self.fold(size)
        size = torch.minimum(size, end)
        return lam * size - (size - self._knee * lam).relu().square() / (2 * width)

    def shrink_size(self, size: Tensor, step: Tensor) -> Tensor:
        lam, end, width = self.fold(size)
        low, high = (size - step * lam).relu(), torch.maximum(size, end)
        convex = step < width
        ramp = (width * size - step * end) / torch.where(convex, width - step, 1)
        smooth = torch.where(size > end, size, torch.maximum(low, ramp))
        # With a long step the curved piece holds no minimum, so the two other pieces compete.
        low = torch.minimum(low, self._knee * lam)
        saving = (high - low) * (2 * size - low - high) / 2 - step * (self.size_cost(high) - self.size_cost(low))
        return torch.where(convex, smooth, torch.where(saving > 0, high, low))


class SCAD(FoldedConcave):
    """The smoothly clipped absolute deviation (Fan and Li, 2001), summed over x ``[..., N]``.

    Its slope in ``|x|`` is ``min(lam, max(gamma lam - |x|, 0) / (gamma - 1))``, with ``gamma > 2``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.SCAD(1.0).prox(torch.tensor([0.5, 1.5, 5.0]))
    tensor([0.0000, 0.5000, 5.0000])
    """

    _knee = 1

    def __init__(self, lam: Value, gamma: Value = 3.7) -> None:
        super().__init__(lam, gamma)


class MCP(FoldedConcave):
    """The minimax concave penalty (Zhang, 2010), summed over x ``[..., N]``.

    Its slope in ``|x|`` is ``max(lam - |x| / gamma, 0)``, with ``gamma > 1``.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.MCP(1.0, 2.0).prox(torch.tensor([0.5, 1.5, 5.0]))
    tensor([0., 1., 5.])
    """

    _knee = 0

    def __init__(self, lam: Value, gamma: Value = 2.0) -> None:
        super().__init__(lam, gamma)
