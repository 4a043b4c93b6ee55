"""The posterior of one coefficient, seen as t in noise s. It mirrors ``priors``, which explains the formulas."""

import math

import triton
import triton.language as tl
from triton.language import tensor

from .tiles_kernel import chances, nonzero, read, total

_PI = tl.constexpr(math.pi)
ROOT_2 = tl.constexpr(math.sqrt(2))
ROOT_2_PI = tl.constexpr(math.sqrt(2 * math.pi))


@triton.jit
def slab(re: tensor, im: tensor, s: tensor, odds: tensor, width: tensor, COMPLEX: tl.constexpr) -> tl.tuple:
    """The posterior mean and variance, and the chance of the slab, whose ``width`` is in units of the noise ``s``."""
    ratio, size = width * width, re * re + im * im
    gain = ratio / (1 + ratio)
    active, idle = chances(odds + (gain * size / (s * s) - tl.log(1 + ratio)) * (1.0 if COMPLEX else 0.5))
    share = active * gain
    return share * re, share * im, share * (s * s + idle * gain * size), active


@triton.jit
def mixture(
    re: tensor, im: tensor, s: tensor, prior: tl.tuple, b: tensor, j: tensor,
    KIND: tl.constexpr, PIECES: tl.constexpr, COMPLEX: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """The mean and variance. The pieces are normal (``KIND`` 0), uniform after a point mass (1), or exponential (2)."""
    weights, places, widths = prior
    k = tl.arange(0, PIECES)[None, :]
    place_re, place_im = read(places[0] + b * places[1] + j * places[2], k, COMPLEX)
    width = tl.load(widths[0] + b * widths[1] + j * widths[2] + k)
    if KIND == 0:
        spread, off_re, off_im = width * width + s * s, re - place_re, im - place_im
        evidence = ((off_re * off_re + off_im * off_im) / spread + tl.log(spread / (s * s))) * (
            -1.0 if COMPLEX else -0.5
        )
        gain = width * width / spread
        each_re, each_im, variance = place_re + gain * off_re, place_im + gain * off_im, gain * s * s
    else:  # in double precision, and in units of s
        unit = s.to(tl.float64)
        t, w = re.to(tl.float64) / unit, width.to(tl.float64) / unit
        if KIND == 1:
            evidence, mean, variance = _uniform(t, place_re.to(tl.float64) / unit, w)
        else:
            evidence, mean, variance = _exponential(t, place_re.to(tl.float64), w)
        each_re, each_im, variance = (mean * unit).to(s.dtype), place_im, (variance * unit * unit).to(s.dtype)
    joint = tl.load(weights[0] + b * weights[1] + j * weights[2] + k) + evidence
    weight = tl.exp(joint - tl.max(joint, 1, keep_dims=True)).to(s.dtype)
    weight /= total(weight)
    re, im = total(weight * each_re), total(weight * each_im)
    apart = (each_re - re) * (each_re - re) + (each_im - im) * (each_im - im)
    return re, im, total(weight * (variance + apart))


@triton.jit
def mills(z: tensor) -> tensor:
    """Q(z) over the normal density at z >= 0: the midpoint rule for erfcx's integral, with the term for its pole."""
    x, node = z / ROOT_2, (tl.arange(0, 16)[None, None, :].to(tl.float64) + 0.5) / 2
    rule = x / _PI * tl.sum(tl.exp(-node * node) / (node * node + (x * x)[:, :, None]), 2)
    near = tl.minimum(x, 7.0)
    pole = 2 * tl.exp(near * (near - 4 * _PI)) / (1 + tl.exp(-4 * near * _PI))
    return (rule + tl.where(x < 6.25, pole, 0.0)) * (ROOT_2_PI / 2)


@triton.jit
def _tail_integrals(a: tensor) -> tl.tuple:
    j0, ratio = mills(a), 0 * a
    for step in range(39):
        ratio = (40 - step) / (tl.maximum(a, 4.0) + ratio)
    first = tl.where(a < 4, 1 / j0 - a, 1 / (a + ratio))
    return j0, first, tl.where(a < 4, 1 - a * first, first * ratio)


@triton.jit
def _uniform(t: tensor, low: tensor, w: tensor) -> tl.tuple:
    """The log evidence, times the root of 2 pi; the mean; and the variance. With no width it is a point mass."""
    side, edge = tl.where(t > low + w / 2, -1.0, 1.0), tl.where(t > low + w / 2, low + w, low)
    a = side * (edge - t)
    thin, zero = w * (tl.abs(a) + w) < 1, 0 * a
    term, last, i0, i1, i2 = zero + 1, zero, zero, zero, zero
    for k in range(28):  # where the density hardly varies, its Taylor series
        i0, i1, i2 = i0 + term / (k + 1), i1 + term * w / (k + 2), i2 + term * w * w / (k + 3)
        last, term = term, tl.where(thin, -w * (a * term + w * last) / (k + 1), 0.0)
    near = tl.maximum(a, 0.0)
    j0, first, second = _tail_integrals(near)
    far, far_first, far_second = _tail_integrals(near + w)
    beyond = tl.exp(-w * (near + w / 2)) * far / j0
    i0, i1 = tl.where(thin, i0, 1 - beyond), tl.where(thin, i1, first - beyond * (far_first + w))
    i2 = tl.where(thin, i2, second - beyond * (far_second + w * (2 * far_first + w)))
    outside, offset = tl.log(tl.where(thin, i0, i0 * j0 / nonzero(w))) - a * a / 2, i1 / i0
    mass = (tl.erf((a + w) / ROOT_2) - tl.erf(a / ROOT_2)) * (ROOT_2_PI / 2)
    here, there, within = tl.exp(-a * a / 2) / mass, tl.exp(-(a + w) * (a + w) / 2) / mass, (a < 0) & ~thin
    variance = tl.where(
        within, 1 + a * here - (a + w) * there - (here - there) * (here - there), i2 / i0 - offset * offset
    )
    mean = tl.where(within, t + side * (here - there), edge + side * offset)
    return tl.where(within, tl.log(mass / w), outside), mean, tl.maximum(variance, 0.0)


@triton.jit
def _exponential(t: tensor, side: tensor, scale: tensor) -> tl.tuple:
    a = 1 / scale - side * t
    j0, first, second = _tail_integrals(tl.maximum(a, 0.0))
    mass = (1 - tl.erf(a / ROOT_2)) * (ROOT_2_PI / 2)
    edge = tl.exp(-a * a / 2) / mass
    evidence = tl.where(a >= 0, tl.log(j0) - t * t / 2, tl.log(mass) + (0.5 / scale - side * t) / scale)
    variance = tl.where(a >= 0, second - first * first, 1 + edge * (a - edge))
    return evidence, side * tl.where(a >= 0, first, edge - a), variance
