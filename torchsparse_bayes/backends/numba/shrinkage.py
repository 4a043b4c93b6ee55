"""The scalar posterior of a mixture, in double precision. It mirrors ``priors``, which explains the formulas."""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ...base.vectors import abs2, helper

NORMAL = 0  # place: the mean; width: the standard deviation
UNIFORM = 1  # on [place, place + width]
HALF_LAPLACE = 2  # place: the side, 1 or -1; width: the scale

_LOG_ROOT = math.log(2 * math.pi) / 2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)


@helper
def mixture(
    t: Any, s: float, rho: float, kinds: ndarray, log_weights: ndarray, places: ndarray, widths: ndarray
) -> tuple[Any, float]:
    """The mean and variance of x given t. ``rho`` is 1/2 for real values and 1 for complex ones."""
    top, total, mean, scatter = -np.inf, 0.0, t * 0.0, 0.0
    for k in range(len(kinds)):
        if kinds[k] == NORMAL:
            spread = widths[k] ** 2 + s * s
            gain = widths[k] ** 2 / spread
            evidence = -rho * (abs2(t - places[k]) / spread + math.log(spread)) - _LOG_ROOT
            centre, variance = places[k] + gain * (t - places[k]), gain * s * s
        else:
            piece = _uniform(t.real, s, places[k].real, widths[k]) if kinds[k] == UNIFORM else (
                _half_laplace(t.real, s, places[k].real, widths[k])
            )  # fmt: skip
            evidence, centre, variance = piece[0], piece[1] + t * 0.0, piece[2]
        # A running softmax and a running variance, so that one pass is enough.
        joint = log_weights[k] + evidence
        if joint > top:
            fade = math.exp(top - joint)
            top, total, scatter, weight = joint, total * fade, scatter * fade, 1.0
        elif joint > top - 700:
            weight = math.exp(joint - top)
        else:
            continue
        part = weight / (total + weight)
        scatter += weight * variance + part * total * abs2(centre - mean)
        mean = mean * (total / (total + weight)) + part * centre
        total += weight
    return mean, scatter / total


@helper
def tail_integrals(a: float) -> tuple[float, float, float]:
    if a < 4:
        j0 = math.sqrt(math.pi / 2) * math.exp(a * a / 2) * math.erfc(a / math.sqrt(2))
        return j0, 1 / j0 - a, 1 - a * (1 / j0 - a)
    ratio = 0.0
    for k in range(min(40, 8 + int(160 / a)), 1, -1):
        ratio = k / (a + ratio)
    lead = 1 / (a + ratio)
    return 1 / (a + lead), lead, lead * ratio


@helper
def _uniform(t: float, s: float, low: float, width: float) -> tuple[float, float, float]:
    side, edge = (-1.0, low + width) if t > low + width / 2 else (1.0, low)
    a, w = side * (edge - t) / s, width / s
    if w * (abs(a) + w) < 1:
        i0, i1, i2 = 0.0, 0.0, 0.0
        for k in range(len(_NODES)):
            y = w * (_NODES[k] + 1) / 2
            term = _WEIGHTS[k] / 2 * math.exp(-y * (a + y / 2))
            i0, i1, i2 = i0 + term, i1 + term * y, i2 + term * y * y
        scale = 1 / s
    elif a >= 0:
        j0, i1, i2 = tail_integrals(a)
        i0, scale = 1.0, j0 / width
        if w * (a + w / 2) < 40:
            far, first, second = tail_integrals(a + w)
            beyond = math.exp(-w * (a + w / 2)) * far / j0
            i0, i1, i2 = 1 - beyond, i1 - beyond * (first + w), i2 - beyond * (second + w * (2 * first + w))
    else:
        b = a + w
        mass = (math.erf(b / math.sqrt(2)) - math.erf(a / math.sqrt(2))) / 2
        near, far = math.exp(-a * a / 2 - _LOG_ROOT) / mass, math.exp(-b * b / 2 - _LOG_ROOT) / mass
        return math.log(mass / width), t + side * s * (near - far), s * s * (1 + a * near - b * far - (near - far) ** 2)
    offset = i1 / i0
    return math.log(i0 * scale) - a * a / 2 - _LOG_ROOT, edge + side * s * offset, s * s * max(i2 / i0 - offset**2, 0.0)


@helper
def _half_laplace(t: float, s: float, side: float, scale: float) -> tuple[float, float, float]:
    a = s / scale - side * t / s
    if a >= 0:
        j0, first, second = tail_integrals(a)
        return math.log(j0 / scale) - (t / s) ** 2 / 2 - _LOG_ROOT, side * s * first, s * s * (second - first**2)
    mass = math.erfc(a / math.sqrt(2)) / 2
    edge = math.exp(-a * a / 2 - _LOG_ROOT) / mass
    evidence = math.log(mass / scale) + (s / scale) ** 2 / 2 - side * t / scale
    return evidence, side * s * (edge - a), s * s * (1 + edge * (a - edge))
