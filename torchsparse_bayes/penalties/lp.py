"""The bridge penalty."""

import torch
from torch import Tensor

from ..base.checks import require
from ..base.tensors import Value, like, nonzero
from .base import SizePenalty


class Lp(SizePenalty):
    """``sum(lam |x|^p)`` over x ``[..., N]``, for a number ``0 < p <= 2``. The prox is the global minimiser.

    >>> import torch, torchsparse_bayes as tsb
    >>> tsb.penalties.Lp(1.0, 0.5).prox(torch.tensor([1.4, 4.25]))
    tensor([0., 4.])
    """

    lam: Value

    def __init__(self, lam: Value, p: float) -> None:
        super().__init__()
        require(not (isinstance(p, Tensor) and p.requires_grad), "p", p, "a plain number (it has no gradient)")
        require(0 < p <= 2, "p", p, "above 0 and at most 2")
        self.declare("lam", lam, "nonnegative", required=True)
        self.p, self.convex = float(p), p >= 1

    def size_cost(self, size: Tensor) -> Tensor:
        return like(self.lam, size) * (size > 0) * nonzero(size) ** self.p

    def shrink_size(self, size: Tensor, step: Tensor) -> Tensor:
        p, weight = self.p, like(self.lam, size) * step
        if p == 1:
            return (size - weight).relu()
        # With x = size exp(u), the stationary point solves exp(u) + exp(log_c + (p - 1) u) = 1.
        log_c = (p * nonzero(weight)).log() + (p - 2) * nonzero(size).log()
        alive = size > 0
        if p < 1:
            kept = 2 * (1 - p) / (2 - p)  # the share of the modulus that is left at the jump
            alive = alive & (log_c.exp() < (1 - kept) * kept ** (1 - p))
        log_c = torch.where(alive, log_c, -10)
        with torch.no_grad():
            u = torch.zeros_like(log_c)
            for _ in range(20):
                u = self._newton(u, log_c)
        return torch.where(weight == 0, size, alive * size * self._newton(u, log_c).exp())

    def _newton(self, u: Tensor, log_c: Tensor) -> Tensor:
        """One step on the equation's logarithm, which is convex. Taken at the root, it carries the root's gradient."""
        other = log_c + (self.p - 1) * u
        share = torch.sigmoid(other - u).detach()
        return u - torch.logaddexp(u, other) / (1 + (self.p - 2) * share)
