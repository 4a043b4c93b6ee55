"""The rounds of ``lasso_kernel`` for a large matrix, driven from Python so that threads can share each pass over it.

The matrix is read in its own precision, and all sums are in double. The answer does not depend on the threads.
"""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy import ndarray

from ...base.spans import spans
from ...base.vectors import abs2, lean_jit, subtract_each, subtract_rows
from . import lasso_kernel as kernel
from .descent import MEMORY, PADDING
from .lasso_kernel import FACTORS, GOAL, GRADIENT, PACE, REALS, SCALES, VECTORS, begin, improve, review

_TILE = 4  # rows of the Gram matrix that are filled in together


def solve(first: int, last: int, job: Any, x: ndarray, data: tuple, penalty: tuple) -> None:
    """As ``lasso_kernel.solve`` on A and y, with ``team`` threads."""
    matrices, which, y, team, chained = data
    (m, n), team = matrices.shape[1:], max(team, 1)
    vectors, reals, lists = np.empty((VECTORS, n + PADDING), x.dtype), np.empty((REALS, n)), np.empty((2, n), np.uint64)
    work = (vectors, reals, np.empty(PACE), *lists, np.empty((MEMORY, MEMORY + 1)), np.empty(n + PADDING, x.dtype))
    gram, columns, places = np.empty((0, 0), x.dtype), np.empty((0, m), x.dtype), np.empty(n, np.uint64)
    kept, filled, energy = 0, 0, 0.0  # the working set's columns lie at `places` in the first `filled` of `columns`
    with ThreadPoolExecutor(team) as pool:

        def share(task: Callable[..., None], count: int, *arguments: Any) -> None:
            """Run ``task(start, end, *arguments)`` over ``count`` items, in spans that start on multiples of 8."""
            ends = [count * k // team // 8 * 8 for k in range(team)] + [count]
            *others, own = itertools.pairwise(ends)
            jobs = [pool.submit(task, *span, *arguments) for span in others if span[0] < span[1]]
            task(*own, *arguments)
            for other in jobs:
                other.result()

        for b in range(first, last):
            matrix, follows = matrices[which[b]], chained and b > first
            if b == first or which[b] != which[b - 1]:
                share(_inverse_norms, n, reals[SCALES], matrix)
                places[:], filled = n, 0
            kept, size = _begin(work, x, penalty, b, kept, follows)
            while size >= 0 and not job.stop[0]:
                members = lists[0, :size]
                new = np.sort(members[kept:][places[members[kept:]] == n])
                if filled + len(new) > len(columns):
                    columns = _grown(columns, (min(2 * (filled + len(new)), n), m), filled, m)
                if size > len(gram):
                    gram = _grown(gram, kernel.gram_shape(size, n), kept, kept)
                if size > kept:
                    places[new] = np.arange(filled, filled + len(new))
                    share(_fetch, m, columns[filled:], matrix, new)
                    filled += len(new)
                    share(_fill, size - kept, gram, columns, places[members], kept, job.stop)
                support = lists[1, : _improve(work, gram, size, x[b], job, penalty, b)]
                if not follows or work[2][GOAL] < np.inf:  # else the gradient is that of the problem before
                    residual = y[b].copy()
                    _subtract(residual, vectors[FACTORS], columns, places[support])
                    energy = float(np.vdot(residual, residual).real)
                    share(_correlate, n, vectors[GRADIENT], matrix, -residual.conj())
                kept, size = _review(work, gram, size, support, x[b], energy, job, penalty, b)


def _grown(old: ndarray, shape: tuple[int, int], rows: int, columns: int) -> ndarray:
    new = np.empty(shape, old.dtype)
    new[:rows, :columns] = old[:rows, :columns]
    return new


@lean_jit
def _begin(work: tuple, x: ndarray, penalty: tuple, b: int, kept: int, follows: bool) -> tuple[int, int]:
    return begin(spans(work), spans(x), spans(penalty), b, kept, follows)


@lean_jit
def _improve(work: tuple, gram: ndarray, size: int, x: ndarray, job: tuple, penalty: tuple, b: int) -> int:
    return improve(spans(work), spans(gram), size, spans(x), spans(job), spans(penalty), b)


@lean_jit
def _review(
    work: tuple, gram: ndarray, size: int, support: ndarray, x: ndarray, energy: float, job: tuple, penalty: tuple,
    b: int,
) -> tuple[int, int]:  # fmt: skip
    task, terms = spans((job, penalty))
    return review(spans(work), spans(gram), size, spans(support), spans(x), energy, task, terms, b, False)


@lean_jit
def _subtract(target: ndarray, factors: ndarray, rows: ndarray, index: ndarray) -> None:
    subtract_rows(target, factors, rows, index)


@lean_jit
def _inverse_norms(start: int, end: int, scales: ndarray, matrix: ndarray) -> None:
    sums, one = scales[start:end], np.float64(1)
    for j in range(len(sums)):
        sums[j] = 0
    for i in range(len(matrix)):
        row = matrix[i, start:end]
        for j in range(len(sums)):
            sums[j] += abs2(one * row[j])
    for j in range(len(sums)):
        sums[j] = 1 / np.sqrt(sums[j]) if sums[j] > 0 else 0.0


@lean_jit
def _correlate(start: int, end: int, g: ndarray, matrix: ndarray, r: ndarray) -> None:
    """Set these entries of g to those of A^H times the residual, given ``r``, which is minus its conjugate."""
    part, whole = g[start:end], len(r) // 4 * 4
    for j in range(len(part)):
        part[j] = 0
    for i in range(0, whole, 4):
        rows = (matrix[i, start:], matrix[i + 1, start:], matrix[i + 2, start:], matrix[i + 3, start:])
        subtract_each(part, (r[i], r[i + 1], r[i + 2], r[i + 3]), rows)
    for i in range(whole, len(r)):
        subtract_each(part, (r[i],), (matrix[i, start:],))
    for j in range(len(part)):
        part[j] = part[j].conjugate()


@lean_jit
def _fetch(start: int, end: int, columns: ndarray, matrix: ndarray, index: ndarray) -> None:
    """Copy these rows of some columns. Eight rows at a time fill a cache line, and their reads overlap."""
    for top in range(start, end, 8):
        for k in range(len(index)):
            for i in range(np.uint64(top), np.uint64(min(top + 8, end))):
                columns[k, i] = matrix[i, index[k]]


@lean_jit
def _fill(start: int, end: int, gram: ndarray, columns: ndarray, places: ndarray, kept: int, stop: ndarray) -> None:
    """Fill in the Gram matrix for these of the members after ``kept``. Eight sums share each six loads."""
    last = len(places) - 1
    for top in range(kept + start, kept + end, 32):  # so many columns stay in the cache while the others pass
        bottom = min(top + 32, kept + end)
        for i in range(0, 0 if stop[0] else bottom, 2):
            u, v = columns[places[i]], columns[places[min(i + 1, last)]]
            for k in range(top + max(i - top, 0) // _TILE * _TILE, bottom, _TILE):
                p, q = columns[places[k]], columns[places[min(k + 1, last)]]
                r, s = columns[places[min(k + 2, last)]], columns[places[min(k + 3, last)]]
                up = uq = ur = us = vp = vq = vr = vs = gram.dtype.type(0)
                for t in range(len(u)):
                    c, d = u[t].conjugate(), v[t].conjugate()
                    up, uq, ur, us = up + c * p[t], uq + c * q[t], ur + c * r[t], us + c * s[t]
                    vp, vq, vr, vs = vp + d * p[t], vq + d * q[t], vr + d * r[t], vs + d * s[t]
                for place, value in enumerate((up, uq, ur, us, vp, vq, vr, vs)):
                    row, column = k + place % _TILE, i + place // _TILE
                    if column <= row < bottom:
                        gram[column, row], gram[row, column] = value.conjugate(), value
