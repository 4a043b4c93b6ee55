"""Cyclic coordinate descent for the lasso, with a lam that falls to its value."""

import triton
import triton.language as tl
from triton.language import tensor

from .tiles_kernel import (
    dot,
    each,
    entry,
    larger,
    less,
    nonzero,
    problems,
    read,
    residual,
    soft,
    some,
    total,
    vector,
    write,
)

_FALL = tl.constexpr(0.625)  # the factor on a raised lam, in each sweep
_MEASURE_EVERY = tl.constexpr(8)  # sweeps; a measure costs two


@triton.jit(do_not_specialize=["size", "steps"])
def solve(
    state: tl.tuple, data: tl.tuple, shape: tl.tuple, size: tensor, steps: tensor,
    POSITIVE: tl.constexpr, COMPLEX: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """Take up to ``steps`` sweeps. A problem stops well within ``tol``, or within it if rounding allows no better."""
    goings, counts, measures, x, boosts = state
    columns, which, y, norms, lams, y_norm, tol, eps, blur, cap = data
    m, n = shape
    b, exists = problems(size, LANES)
    rows, matrix = tl.arange(0, ROWS)[None, :], columns[0] + each(which, b) * columns[1]
    going, count, measure = exists & (tl.load(goings + b) != 0), tl.load(counts + b), tl.load(measures + b)
    boost, r = tl.load(boosts + b), residual(y, matrix, x, b, rows, shape, COMPLEX)
    while (steps > 0) & some(going):
        boost, column = tl.maximum(boost * _FALL, 1.0), matrix
        for j in range(n):
            a, norm = vector(column, rows, rows < m, COMPLEX), entry(norms, b, j)
            old_re, old_im = read(x, b * n + j, COMPLEX)
            re, im = dot(a, r, COMPLEX)
            rate = 1 / nonzero(norm * norm)
            re, im = soft(old_re + rate * re, old_im + rate * im, rate * boost * entry(lams, b, j), POSITIVE, COMPLEX)
            r = less(r, a, tl.where(going, re - old_re, 0.0), tl.where(going, im - old_im, 0.0), COMPLEX)
            tl.debug_barrier()
            write(x, b * n + j, re, im, going, COMPLEX)
            column += m
        tl.debug_barrier()
        count += going.to(tl.int64)
        steps -= 1
        if some(going & (count % _MEASURE_EVERY == 0)):
            r, goal = residual(y, matrix, x, b, rows, shape, COMPLEX), each(tol, b)
            scales = (each(y_norm, b), goal, each(eps, b), each(blur, b), each(cap, b))
            new = _measure(r, (matrix, norms, lams, x), b, rows, shape, scales, POSITIVE, COMPLEX)
            going &= (new > goal) | ((new > goal / 2) & ((new < measure) | (measure == 0)))
            measure = new
    tl.debug_barrier()
    tl.store(goings + b, going.to(tl.int32), exists)
    tl.store(counts + b, count, exists)
    tl.store(measures + b, measure, exists)
    tl.store(boosts + b, boost, exists)


@triton.jit
def _measure(
    r: tensor,
    data: tl.tuple,
    b: tensor,
    rows: tensor,
    shape: tl.tuple,
    scales: tl.tuple,
    POSITIVE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> tensor:
    """``Lasso.measure``. It only says when to stop: the status comes from that method."""
    column, norms, lams, x = data
    y_norm, tol, eps, blur, cap = scales
    m, n = shape
    free = tl.full(y_norm.shape, 0, r.dtype)
    worst, lenient, penalty, overlap, length = free + 1, free + 1, free, free, free
    for j in range(n):
        g_re, g_im = dot(vector(column, rows, rows < m, COMPLEX), r, COMPLEX)
        re, im = read(x, b * n + j, COMPLEX)
        norm, lam = nonzero(entry(norms, b, j)), entry(lams, b, j)
        size, pull = tl.sqrt(re * re + im * im), tl.sqrt(g_re * g_re + g_im * g_im)
        held = pull
        if POSITIVE:
            held = tl.maximum(g_re, 0.0)
            pull = tl.where(re > 0, pull, held)
        held = tl.where(lam > 0, held, 0.0)
        free = tl.maximum(free, tl.where(lam > 0, 0.0, pull / norm))
        worst, lenient = tl.maximum(worst, held / nonzero(lam)), tl.maximum(lenient, held / (lam + eps * y_norm * norm))
        penalty += lam * size
        overlap += tl.where(lam > 0, re * g_re + im * g_im, 0.0)
        length += size * norm
        column += m
    energy, shortfall = total(r * r), 1 - 1 / lenient
    gap = shortfall * shortfall * energy + 2 * tl.abs(penalty - overlap / worst)
    scale = tl.minimum(tl.maximum(100 * tl.sqrt(energy), 1e-5 * y_norm), y_norm)
    loose = _relative(free, scale, 4 * eps * y_norm / tol, cap)
    return larger(_relative(gap, energy + 2 * penalty, blur * eps * y_norm * length / tol, cap), loose)


@triton.jit
def _relative(value: tensor, scale: tensor, least: tensor, cap: tensor) -> tensor:
    return value / nonzero(tl.maximum(scale, tl.minimum(least, scale * cap)))
