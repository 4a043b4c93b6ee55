"""One coefficient's variance under a gamma prior: its most probable value, and integrals over it.

``rho`` is 1/2 for a real value and 1 for a complex one, times the snapshots; ``k`` is 1 - concentration.
"""

import math

import torch
from torch import Tensor

from ..base.derivatives import linearised
from ..base.tensors import nonzero, safe_sqrt

_NEWTON_STEPS = 12
_NODES = 384
_LOG_2 = math.log(2)


def cutoff(k: Tensor, rho: float) -> Tensor:
    """The ``t`` below which :func:`best_ratio` is zero, at rate zero and for ``k >= 0``."""
    return (safe_sqrt(k / rho) + safe_sqrt(1 + k / rho)).square()


def best_ratio(t: Tensor, h: Tensor, k: Tensor, rho: float, flat: bool = False) -> Tensor:
    """The last local maximum over x > 0 of ``rho (t x / (1 + x) - log(1 + x)) - k log x - h x``, or zero if none.

    x is the variance, and t the squared observation, over the noise's variance; h is the rate times that variance.
    ``flat`` promises that h is zero, which leaves a quadratic.
    """
    c2, c1 = 2 * h + rho + k, h + rho + 2 * k - rho * t

    def cubic(x: Tensor) -> tuple[Tensor, Tensor]:
        linear = c2.addcmul(h, x)
        quadratic = c1.addcmul(linear, x)
        return k.addcmul(quadratic, x), quadratic.addcmul(linear.addcmul(h, x), x)

    with torch.no_grad():
        # The cubic is convex and both starts lie above its largest root, so Newton's steps fall towards that.
        root = (c1.square() - 4 * c2 * k).relu().sqrt()
        x = torch.where(c1 < 0, (root - c1) / nonzero(2 * c2), -2 * k / nonzero(root + c1))
        if not flat:
            bound = ((-c1).relu() / nonzero(h)).sqrt() + ((-k).relu() / nonzero(h)) ** (1 / 3)
            x = torch.where(h > 0, torch.minimum(x, bound), x)
        zero = x.new_zeros(())
        x = torch.where(root > 0, x, zero)  # zero marks that there is no maximum, and stays
        for _ in range(0 if flat else _NEWTON_STEPS - 1):
            value, slope = cubic(x)
            x = torch.where(x.minimum(slope) > 0, x.addcdiv(value, slope, value=-1), zero)
    x = x.detach()  # tangents pass through no_grad
    value, slope = cubic(x)  # the last step carries the root's gradient
    exists = x.minimum(slope) > 0
    return linearised(torch.where(exists, x - value / torch.where(exists, slope, 1), zero).relu())


def _nodes(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Even nodes on a new last axis, and the log of their spacing. The integrands vanish at both ends."""
    low, width = low.detach(), (high - low).detach()
    steps = torch.linspace(0, 1, _NODES, dtype=width.dtype, device=width.device)
    return low[..., None] + width[..., None] * steps, (width / (_NODES - 1)).log()


def log_bessel_k(order: Tensor, u: Tensor) -> Tensor:
    """log K_order(u), for u > 0. torch has only the orders 0 and 1, and no gradient."""
    reach = 2 * ((20 + 4 * order.abs()) / u).sqrt().asinh()
    s, log_spacing = _nodes(-reach, reach)
    return (order[..., None] * s - 2 * u[..., None] * (s / 2).sinh().square()).logsumexp(-1) + log_spacing - u - _LOG_2


def log_tricomi(a: Tensor, b: Tensor, v: Tensor) -> Tensor:
    """log of Gamma(a) U(a, b, v), for a > 0 and v > 0."""
    s, log_spacing = _nodes(-(v + a + b.abs()).log() - 4 - 32 / a, ((40 + 3 * a) / v).log())
    exponent = a[..., None] * s + (b - a - 1)[..., None] * s.exp().log1p() - v[..., None] * s.exp()
    return exponent.logsumexp(-1) + log_spacing
