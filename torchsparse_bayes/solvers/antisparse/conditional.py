"""Drawing one entry from N(centre, s^2) exp(-rate max(|x| - peak, 0)), a mixture of three cut normals.

The textbook weights overflow, so everything goes through Mills's ratio and logarithms. It needs double precision.
"""

import math

import torch
from torch import Tensor

_ROOT_2 = math.sqrt(2)


def _mills(z: Tensor) -> Tensor:
    """Q(z) over the normal density at z."""
    return math.sqrt(math.pi / 2) * torch.special.erfcx(z / _ROOT_2)


def _log_tail_ratio(low: Tensor, offset: Tensor) -> Tensor:
    """log(Q(low + offset) / Q(low)), for both at least zero."""
    return -offset * (low + offset / 2) + (_mills(low + offset) / _mills(low)).log()


def _log_tail(d: Tensor, k: Tensor | float) -> Tensor:
    """log(Q(d + k)) + k (d + k / 2)."""
    far = -d.square() / 2 + (_mills((d + k).relu()) / math.sqrt(2 * math.pi)).log()
    return torch.where(d + k > 0, far, k * (d + k / 2) + torch.special.log_ndtr(-d - k))


def _cut_normal(low: Tensor, width: Tensor, u: Tensor) -> Tensor:
    """The ``u`` quantile of a standard normal cut to [low, low + width], as an offset from ``low``."""
    tail = low.relu()
    level = (u * _log_tail_ratio(tail, width).expm1()).log1p()
    offset = (-2 * level / (tail + (tail.square() - 2 * level).sqrt())).nan_to_num(0.0)
    for _ in range(5):  # Newton's method
        offset = offset + _mills(tail + offset) * (_log_tail_ratio(tail, offset) - level)
    below = torch.erf(-low / _ROOT_2)
    central = _ROOT_2 * torch.erfinv(u * (below + torch.erf((low + width) / _ROOT_2)) - below) - low
    return torch.minimum(torch.where(low >= 0, offset, central).relu(), width)


def draw(centre: Tensor, s: Tensor, peak: Tensor, rate: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """``u`` picks the piece and ``v`` the place in it."""
    k, low, width = rate * s, (centre.abs() - peak) / s, 2 * peak / s
    sides = torch.stack([peak + centre, peak - centre]) / s
    outside = _log_tail(low, 0.0) + (-_log_tail_ratio(low.relu(), width).expm1()).log()
    inside = ((torch.erf(-low / _ROOT_2) + torch.erf((low + width) / _ROOT_2)) / 2).log()
    shares = torch.cat([_log_tail(sides, k), torch.where(low >= 0, outside, inside)[None]]).softmax(0)
    left, middle = u < shares[0], u >= shares[0] + shares[1]
    low = torch.where(middle, low, torch.where(left, sides[0], sides[1]) + k)
    offset = s * _cut_normal(low, width.where(middle, 1e9 + low.abs()), v)
    return torch.where(middle, (peak - offset) * torch.where(centre < 0, -1, 1), (peak + offset) * (1 - 2 * left))
