"""A standard normal cut to [a, a + w] or to [a, inf), stable in both tails.

Each function returns the logarithm of the normal's mass there, the mean of the offset from a, and the variance.
Every branch gets inputs that are safe for it, since an inf in an unselected branch still spoils the gradient.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..base.devices import constant
from ..base.tensors import eps

Moments = tuple[Tensor, Tensor, Tensor]

_LOG_ROOT = math.log(2 * math.pi) / 2
_NODES, _WEIGHTS = (tuple(part.tolist()) for part in np.polynomial.legendre.leggauss(10))


def _tail_integrals(a: Tensor) -> Moments:
    """J_k = the integral of y^k exp(-a y - y^2 / 2) over y > 0, for a >= 0: J_0, J_1 / J_0 and J_2 / J_0."""
    near, far = a.clamp(max=4), a.clamp(min=4)
    j0 = math.sqrt(math.pi / 2) * torch.special.erfcx(near / math.sqrt(2))
    first = 1 / j0 - near
    # The recurrence upward cancels for large a, so there the ratios J_k / J_(k-1) run downward.
    ratio = torch.zeros_like(a)
    for k in range(40 if a.dtype == torch.float64 else 14, 1, -1):
        ratio = k / (far + ratio)
    lead = 1 / (far + ratio)
    return _choose(a < 4, (j0, first, 1 - near * first), (1 / (far + lead), lead, lead * ratio))


def _choose(condition: Tensor, ours: Moments, theirs: Moments) -> Moments:
    first, second, third = (torch.where(condition, a, b) for a, b in zip(ours, theirs, strict=True))
    return first, second, third


def _from_integrals(a: Tensor, i0: Tensor, i1: Tensor, i2: Tensor) -> Moments:
    offset = i1 / i0
    return i0.log() - a.square() / 2 - _LOG_ROOT, offset, (i2 / i0 - offset.square()).relu()


def _bounded(a: Tensor) -> Tensor:
    # Beyond this the offset, about 1 / a, is lost in rounding, and gradients through its powers overflow.
    return a.clamp(0, 1 / eps(a))


def half_line(a: Tensor) -> Moments:
    """The moments on [a, inf). The first is scaled by exp(a^2 / 2) where a >= 0, so that it does not cancel."""
    j0, first, second = _tail_integrals(_bounded(a))
    inside = a.clamp(-40, 0)
    mass = torch.erfc(inside / math.sqrt(2)) / 2
    edge = (-inside.square() / 2 - _LOG_ROOT).exp() / mass
    outside = (j0.log() - _LOG_ROOT, first, second - first.square())
    return _choose(a >= 0, outside, (mass.log(), edge - a, 1 + edge * (inside - edge)))


def interval(a: Tensor, w: Tensor) -> Moments:
    """The moments on [a, a + w], for a + w / 2 >= 0. The first is of the mass divided by w, so w may be zero."""
    a, w = torch.broadcast_tensors(a, w)
    thin = w * (a.abs() + w) < 1
    width = torch.where(thin, 1, w)
    log_mass, offset, variance = _choose(a >= 0, _outside(a.clamp(min=0), width), _inside(a.clamp(max=0), width))
    return _choose(thin, _thin(a, torch.where(thin, w, 0)), (log_mass - width.log(), offset, variance))


def _thin(a: Tensor, w: Tensor) -> Moments:
    nodes, weights = (constant(values, a).reshape(-1, *[1] * a.ndim) for values in (_NODES, _WEIGHTS))
    y = w * (nodes + 1) / 2
    terms = weights / 2 * (-y * (a + y / 2)).exp()
    return _from_integrals(a, terms.sum(0), (terms * y).sum(0), (terms * y.square()).sum(0))


def _outside(a: Tensor, w: Tensor) -> Moments:
    j0, first, second = _tail_integrals(_bounded(torch.stack([a, a + w])))
    beyond = (-w * (a + w / 2)).exp() * j0[1] / j0[0]  # the share of the half line that is cut off
    i1 = first[0] - beyond * (first[1] + w)
    i2 = second[0] - beyond * (second[1] + w * (2 * first[1] + w))
    log_mass, offset, variance = _from_integrals(a, 1 - beyond, i1, i2)
    return log_mass + j0[0].log(), offset, variance


def _inside(a: Tensor, w: Tensor) -> Moments:
    ends = torch.stack([a, (a + w).clamp(min=w / 2)]).clamp(-40, 40)
    mass = (torch.erf(ends[1] / math.sqrt(2)) - torch.erf(ends[0] / math.sqrt(2))) / 2
    edges = (-ends.square() / 2 - _LOG_ROOT).exp() / mass
    shift = edges[0] - edges[1]
    return mass.log(), shift - a, 1 + ends[0] * edges[0] - ends[1] * edges[1] - shift.square()
