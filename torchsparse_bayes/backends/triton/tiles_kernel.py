"""What the Triton kernels share.

A program holds ``LANES`` problems, one to a row of each tile, so a number per problem is ``[LANES, 1]``. No two
programs write one address. Within a program, a barrier stands between any two uses of an address that it writes, as
its threads need not keep pace. A complex vector is a real one of twice the length, with the parts interleaved.
"""

import triton
import triton.language as tl
from triton.language import tensor


@triton.jit
def problems(size: tensor, LANES: tl.constexpr) -> tl.tuple:
    """The index of each lane's problem, and whether it exists. A spare lane reads the last problem."""
    b = tl.program_id(0).to(tl.int64) * LANES + tl.arange(0, LANES)[:, None]
    return tl.minimum(b, size - 1), b < size


@triton.jit
def each(table: tl.tuple, b: tensor) -> tensor:
    """A number per problem, from a table: a pointer, and its strides by problem and by coefficient."""
    return tl.load(table[0] + b * table[1])


@triton.jit
def entry(table: tl.tuple, b: tensor, j: tensor) -> tensor:
    return tl.load(table[0] + b * table[1] + j * table[2])


@triton.jit
def read(pointer: tensor, at: tensor, COMPLEX: tl.constexpr) -> tl.tuple:
    if COMPLEX:
        re, im = tl.load(pointer + 2 * at), tl.load(pointer + 2 * at + 1)
    else:
        re = tl.load(pointer + at)
        im = tl.full(re.shape, 0, re.dtype)
    return re, im


@triton.jit
def write(pointer: tensor, at: tensor, re: tensor, im: tensor, mask: tensor, COMPLEX: tl.constexpr) -> None:
    if COMPLEX:
        tl.store(pointer + 2 * at, re, mask)
        tl.store(pointer + 2 * at + 1, im, mask)
    else:
        tl.store(pointer + at, re, mask)


@triton.jit
def vector(start: tensor, rows: tensor, mask: tensor, COMPLEX: tl.constexpr) -> tl.tuple:
    """The vector at ``start``, and i times it."""
    a = tl.load(start + rows, mask, 0.0)
    turned = a
    if COMPLEX:
        turned = tl.load(start + (rows ^ 1), mask, 0.0)
        turned = tl.where(rows % 2 == 0, -turned, turned)
    return a, turned


@triton.jit
def total(values: tensor) -> tensor:
    return tl.sum(values, 1, keep_dims=True)


@triton.jit
def dot(a: tl.tuple, r: tensor, COMPLEX: tl.constexpr) -> tl.tuple:
    """a^H r, for a :func:`vector`."""
    re = tl.sum(a[0] * r, 1, keep_dims=True)
    im = tl.sum(a[1] * r, 1, keep_dims=True) if COMPLEX else tl.full(re.shape, 0, re.dtype)
    return re, im


@triton.jit
def less(r: tensor, a: tl.tuple, re: tensor, im: tensor, COMPLEX: tl.constexpr) -> tensor:
    """r less a multiple of a :func:`vector`."""
    r -= re * a[0]
    if COMPLEX:
        r -= im * a[1]
    return r


@triton.jit
def residual(
    y: tl.tuple, matrix: tensor, x: tensor, b: tensor, rows: tensor, shape: tl.tuple, COMPLEX: tl.constexpr
) -> tensor:
    m, n = shape
    r, column = tl.load(y[0] + b * y[1] + rows, rows < m, 0.0), matrix
    for j in range(n):
        re, im = read(x, b * n + j, COMPLEX)
        r = less(r, vector(column, rows, rows < m, COMPLEX), re, im, COMPLEX)
        column += m
    return r


@triton.jit
def some(mask: tensor) -> tensor:
    return tl.max(mask.to(tl.int32)) > 0


@triton.jit
def larger(a: tensor, b: tensor) -> tensor:
    """It keeps a NaN, which ``tl.maximum`` drops on a card."""
    return tl.where((a > b) | (a != a), a, b)


@triton.jit
def nonzero(value: tensor) -> tensor:
    return tl.where(value == 0, 1.0, value)


@triton.jit
def chances(odds: tensor) -> tl.tuple:
    """The sigmoid of the log ``odds``, and one less that."""
    small = tl.exp(-tl.abs(odds))
    return tl.where(odds > 0, 1.0, small) / (1 + small), tl.where(odds > 0, small, 1.0) / (1 + small)


@triton.jit
def soft(re: tensor, im: tensor, threshold: tensor, POSITIVE: tl.constexpr, COMPLEX: tl.constexpr) -> tl.tuple:
    if COMPLEX:
        size = tl.sqrt(re * re + im * im)
        share = tl.where(size <= threshold, 0.0, (size - threshold) / nonzero(size))
        re, im = re * share, im * share
    elif POSITIVE:
        re = tl.where(re <= threshold, 0.0, re - threshold)
    else:
        re = tl.where(tl.abs(re) <= threshold, 0.0, tl.where(re > 0, re - threshold, re + threshold))
    return re, im


@triton.jit
def log1p(x: tensor) -> tensor:
    """The interpreter has none. Dividing by the rounded ``u - 1`` cancels the rounding of ``u``."""
    u = 1 + x
    return tl.where(u == 1, x, tl.log(u) * (x / nonzero(u - 1)))
