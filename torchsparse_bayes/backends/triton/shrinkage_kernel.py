"""A layer's shrinkage and its gradient, entry by entry: a soft threshold, or the posterior mean of a spike and slab.

The constants are tables: a threshold; or the log odds at zero, their slope in |t|^2, and the slab's gain.
"""

import triton
import triton.language as tl
from triton.language import tensor

from .tiles_kernel import chances, entry, nonzero, read, soft, write


@triton.jit
def _entries(size: tensor, n: tensor, BLOCK: tl.constexpr) -> tl.tuple:
    at = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    exists, at = at < size, tl.minimum(at, size - 1)
    return at, exists, at // n, at % n


@triton.jit(do_not_specialize=["size", "n"])
def forward(
    out: tensor, t: tensor, constants: tl.tuple, size: tensor, n: tensor,
    SLAB: tl.constexpr, POSITIVE: tl.constexpr, COMPLEX: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    at, exists, b, j = _entries(size, n, BLOCK)
    re, im = read(t, at, COMPLEX)
    if SLAB:
        active, _ = chances(entry(constants[0], b, j) + entry(constants[1], b, j) * (re * re + im * im))
        share = active * entry(constants[2], b, j)
        re, im = share * re, share * im
    else:
        re, im = soft(re, im, entry(constants[0], b, j), POSITIVE, COMPLEX)
    write(out, at, re, im, exists, COMPLEX)


@triton.jit(do_not_specialize=["size", "n"])
def backward(
    outs: tl.tuple, grad: tensor, t: tensor, constants: tl.tuple, size: tensor, n: tensor,
    SLAB: tl.constexpr, POSITIVE: tl.constexpr, COMPLEX: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A constant gets a gradient for each entry. torch sums them, where atomic sums would differ from run to run."""
    at, exists, b, j = _entries(size, n, BLOCK)
    re, im = read(t, at, COMPLEX)
    g_re, g_im = read(grad, at, COMPLEX)
    square, along = re * re + im * im, g_re * re + g_im * im
    if SLAB:
        slope, gain = entry(constants[1], b, j), entry(constants[2], b, j)
        active, idle = chances(entry(constants[0], b, j) + slope * square)
        by_odds = gain * along * active * idle
        share, turn = active * gain, 2 * slope * by_odds
        tl.store(outs[1] + at, by_odds, exists)
        tl.store(outs[2] + at, by_odds * square, exists)
        tl.store(outs[3] + at, active * along, exists)
    else:
        threshold = entry(constants[0], b, j)
        length = tl.sqrt(square) if COMPLEX else re if POSITIVE else tl.abs(re)
        share = (length > threshold).to(re.dtype)
        by_threshold, turn = -share * along / nonzero(length), 0 * share
        if COMPLEX:
            cut = threshold / nonzero(length)
            share, turn = share * (1 - cut), -by_threshold * cut / nonzero(length)
        tl.store(outs[1] + at, by_threshold, exists)
    write(outs[0], at, share * g_re + turn * re, share * g_im + turn * im, exists, COMPLEX)
