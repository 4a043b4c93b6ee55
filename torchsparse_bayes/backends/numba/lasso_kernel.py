"""The weighted lasso, and its reweighting for folded concave penalties, by working sets.

Each round recomputes the gradient, so rounding cannot build up; lets the worst violators into the working set; and
solves on that set through its own Gram matrix. Early rounds raise lam, which keeps the set small. The gradient that
certifies is in double precision, as single cannot resolve the gap where y has an offset or lam is tiny.
"""

import math

import numpy as np
from numpy import ndarray

from ...base.spans import keep, spans
from ...base.vectors import abs2, assign, dot, helper, jit, largest, own, subtract_rows
from .descent import MEMORY, PADDING, ROOM, descend

PATIENCE = 12  # rounds without progress before giving up
SCALES, _WEIGHTS, _FRESH, _SCORES, _COSTS, REALS = range(6)  # the rows of `reals`
GRADIENT, FACTORS, _VALUES, _ROOM = range(4)  # the rows of `vectors`
VECTORS = _ROOM + ROOM
# What a problem carries from round to round: the raise of lam on unit columns, the least violation, the rounds since
# that, the move at which sweeps stop, the mean lam on unit columns, and whether the end is far off.
_EXTRA, _BEST, _IDLE, GOAL, _TYPICAL, _EARLY, PACE = range(7)
_EPS = 2.0**-52
_SWEEPS = 100  # in one round, at most


@jit
def solve(first: int, last: int, job: tuple, x: ndarray, data: tuple, penalty: tuple) -> None:
    """``matrices`` and ``targets`` are A^H A and A^H y if ``is_gram``, else A and y.

    Unless it is empty, ``single`` is the one A^H A in single precision. Sweeps and early rounds then read only that.
    Unless ``concave`` is empty, it holds ends and widths, and the weights are min(lam, max(ends - |x|, 0) / widths).
    If ``chained``, the problems differ only in lam, and each starts where the one before it ended.
    """
    n, m, dtype = x.shape[1], data[2].shape[1], x.dtype
    # Of the columns, only the working set's are ever filled in.
    room, fetched = np.empty((VECTORS + 1, n + m + PADDING), dtype), np.empty((0 if data[3] else n, m), dtype)
    rest = (np.empty((REALS + 1, n + PACE)), np.empty((3, n + m), np.uint64), np.empty((MEMORY, MEMORY + 1)))
    square, spare = np.empty((16, 16), data[4].dtype), np.empty(n + PADDING, data[4].dtype)
    vectors, columns, (reals, lists, system), gram, slopes = spans((room, fetched, rest, square, spare))
    xs, task, terms, (matrices, which, targets, is_gram, single, chained) = spans((x, job, penalty, data))
    stop, _, n_iter, y_norms, _, max_iter, _ = task
    g, residual, pace, order = vectors[GRADIENT, :n], vectors[VECTORS, :m], reals[REALS], lists[2, :m]
    work, kept, size = (vectors, reals, pace, lists[0], lists[1], system, slopes), np.int64(0), np.int64(0)
    for i in range(m):
        order[i] = i
    for b in range(first, last):
        xb, matrix = xs[b], matrices[which[b]]
        rows = matrix if is_gram else columns
        if b == first or which[b] != which[b - 1]:
            _inverse_norms(reals[SCALES, :n], matrix, is_gram)
        kept, size = begin(work, xs, terms, b, kept, chained and b > first)
        while size >= 0 and not stop[0]:
            if size > len(gram):
                larger = np.empty(gram_shape(size, n), square.dtype)
                smaller, gram = gram, spans(larger)
                for k in range(kept):
                    assign(gram[k, :kept], smaller[k])
                keep(square)
                square = larger
            if len(single):
                _extend(gram, lists[0, :size], kept, single, single, is_gram, stop)
            else:
                _extend(gram, lists[0, :size], kept, rows, matrix, is_gram, stop)
            support = lists[1, : improve(work, gram, size, xb, task, terms, b)]
            rough = len(single) > 0 and pace[_EARLY] > 0 and n_iter[b] < max_iter
            if rough:
                assign(slopes[:n], targets[b])
                subtract_rows(slopes[:n], vectors[FACTORS], single, support)
                assign(residual, slopes)
            else:
                assign(residual, targets[b])
                subtract_rows(residual, vectors[FACTORS], rows, support)
            if is_gram:
                assign(g, residual)
                energy = abs(y_norms[b] * y_norms[b] - dot(xb, targets[b]).real - dot(xb, g).real)
            else:
                energy = dot(residual, residual).real
                correlate(g, matrix, residual, order)
            kept, size = review(work, gram, size, support, xb, energy, task, terms, b, rough)
    keep((room, fetched, rest, square, spare))


@helper
def gram_shape(size: int, n: int) -> tuple[int, int]:
    """Room for a working set to grow. Rows of an odd number of cache lines do not evict each other."""
    capacity = n if 3 * size > 2 * n else 3 * size // 2
    return capacity, capacity // 16 * 16 + 24


@helper
def begin(work: tuple, x: ndarray, penalty: tuple, b: int, kept: int, follows: bool) -> tuple[int, int]:
    """Take up problem b. Return how many of its working set are in the Gram matrix already, and the set's size."""
    (_, reals, pace, members, _, _, _), (lam, concave, positive), n = work, penalty, len(x[b])
    if follows:
        assign(x[b], x[b - 1])
    size = kept if follows else _start(members, x[b], reals[SCALES], positive)
    _weigh(reals[_WEIGHTS, :n], x[b], lam, concave, b)
    pace[_EXTRA] = pace[_BEST] = pace[GOAL] = np.inf
    pace[_IDLE] = pace[_EARLY] = 0.0
    pace[_TYPICAL] = dot(reals[_WEIGHTS, :n], reals[SCALES]) / n
    return kept * follows, size


@helper
def improve(work: tuple, gram: ndarray, size: int, x: ndarray, job: tuple, penalty: tuple, b: int) -> int:
    """Solve on the working set, unless this round only looks. List the non-zeros and their values, and count them."""
    (vectors, reals, pace, members, slots, system, slopes), (stop, _, n_iter, _, _, max_iter, _) = work, job
    if pace[GOAL] < np.inf:
        values, costs = vectors[_VALUES, :size], reals[_COSTS]
        for k in range(size):
            j = members[k]
            values[k], slopes[k] = x[j], vectors[GRADIENT, j]
            costs[k] = reals[_WEIGHTS, j] + pace[_EXTRA] / reals[SCALES, j]
        sweeps = max_iter - n_iter[b] if max_iter - n_iter[b] < _SWEEPS else _SWEEPS
        n_iter[b] += descend(gram, values, slopes, costs, pace[GOAL], sweeps, stop, vectors[_ROOM:], system, penalty[2])
        for k in range(size):
            x[members[k]] = values[k]
    return _support(slots, vectors[FACTORS], members[:size], x)


@helper
def review(
    work: tuple, gram: ndarray, size: int, support: ndarray, x: ndarray, energy: float, job: tuple, penalty: tuple,
    b: int, rough: bool,
) -> tuple[int, int]:  # fmt: skip
    """Judge x by its gradient, and choose the next working set. Return as :func:`begin`, with size -1 when done.

    A ``rough`` gradient may choose the set, but certifies nothing.
    """
    (vectors, reals, pace, members, slots, _, _), (lam, concave, positive), n = work, penalty, len(x)
    _, measure, n_iter, y_norms, tol, max_iter, _ = job
    g, scales, weights, scores = vectors[GRADIENT], reals[SCALES], reals[_WEIGHTS, :n], reals[_SCORES, :n]
    y_norm, reweight = y_norms[b], len(concave) > 0
    violation, outside = violations(scores, support, x, g, weights, scales, positive)
    pace[_EARLY] = violation > 1e-3 * y_norm
    if rough and not violation > 1e-5 * y_norm:
        pace[GOAL] = np.inf
        return size, size
    if reweight:
        length, fresh = _length(energy, y_norm, tol), reals[_FRESH, :n]
        _weigh(fresh, x, lam, concave, b)
        measure[b] = violations(reals[_COSTS, :n], support, x, g, fresh, scales, positive)[0] / length
        if violation <= 0.05 * measure[b] * length or violation <= 0.3 * tol * length:
            assign(weights, fresh)
            violation, outside = violations(scores, support, x, g, weights, scales, positive)
            pace[_BEST] = np.inf
    elif violation > 1e-4 * y_norm and outside > 0.3 * violation and tol < 1e-3 and n_iter[b] < max_iter:
        measure[b] = 1.0  # not worth working out
    else:
        measure[b] = gap(support, x, g, weights, scales, energy, y_norm, tol, positive)
    if violation < pace[_BEST] or violation > 100 * _EPS * y_norm:
        pace[_BEST], pace[_IDLE] = violation, -1.0
    pace[_IDLE] += 1
    if not measure[b] > tol or n_iter[b] >= max_iter or pace[_IDLE] >= PATIENCE:
        pace[_EARLY], pace[GOAL] = 0.0, np.inf
        return size, size if rough else -1

    extra = min(0.15 * outside, 0.5 * pace[_EXTRA])
    if extra <= pace[_TYPICAL] or extra <= _EPS * y_norm:
        extra = 0.0
    kept = _prune(gram, members[:size], x, slots) if len(support) < 0.9 * size else size
    # Accuracy is wasted while the set is still changing.
    changing = outside > 0.3 * violation or reweight
    share = 0.05 if changing else max(min(0.1, 0.2 * tol / measure[b]), 1e-4)
    pace[_EXTRA], pace[GOAL] = extra, 0.6 * extra if extra > 0 else share * violation
    if not pace[GOAL] < np.inf:
        measure[b] = np.inf
        return kept, -1
    return kept, _admit(members, kept, scores, extra)


@helper
def _inverse_norms(scales: ndarray, matrix: ndarray, is_gram: bool) -> None:
    """One over each column's norm, or zero for a zero column."""
    for j in range(len(scales)):
        scales[j] = matrix[j, j].real if is_gram else 0.0
    for i in range(0 if is_gram else len(matrix)):
        for j in range(len(scales)):
            scales[j] += abs2(matrix[i, j])
    for j in range(len(scales)):
        scales[j] = 1 / math.sqrt(scales[j]) if scales[j] > 0 else 0.0


@helper
def _start(members: ndarray, x: ndarray, scales: ndarray, positive: bool) -> int:
    """Make a warm start's non-zeros the working set, and return its size. A zero column's coefficient is zero."""
    size = 0
    for j in range(len(x)):
        if scales[j] == 0 or (positive and x[j].real < 0):
            x[j] = 0
        if x[j] != 0:
            members[size] = j
            size += 1
    return size


@helper
def _weigh(weights: ndarray, x: ndarray, lam: ndarray, concave: ndarray, b: int) -> None:
    assign(weights, own(lam, b))
    if len(concave):
        shape = own(concave, b)
        for j in range(len(x)):
            weights[j] = min(weights[j], max(shape[0, j] - abs(x[j]), 0.0) / shape[1, j])


@helper
def _extend(
    gram: ndarray, members: ndarray, start: int, rows: ndarray, matrix: ndarray, is_gram: bool, stop: ndarray
) -> None:
    """Fill the working set's Gram matrix for the members from ``start`` on, and fetch their columns if need be."""
    for k in range(start, len(members)):
        if stop[0]:
            return
        j = members[k]
        row, filled = rows[j], gram[k]
        if is_gram:
            for i in range(k + 1):
                filled[i] = row[members[i]]
        else:
            for i in range(len(row)):
                row[i] = matrix[i, j]
            for i in range(k + 1):
                filled[i] = dot(rows[members[i]], row)
    for i in range(len(members)):
        filled = gram[i]
        for k in range(start if start > i else i + 1, len(members)):
            filled[k] = gram[k, i].conjugate()


@helper
def _support(support: ndarray, values: ndarray, members: ndarray, x: ndarray) -> int:
    """List the non-zeros and their values, and return their count."""
    count = 0
    for k in range(len(members)):
        support[count], values[count] = members[k], x[members[k]]
        count += values[count] != 0
    return count


@helper
def correlate(g: ndarray, matrix: ndarray, residual: ndarray, order: ndarray) -> None:
    """Set g to A^H residual, reading A by rows as it is stored. The residual is overwritten."""
    for i in range(len(residual)):
        residual[i] = -residual[i].conjugate()
    for j in range(len(g)):
        g[j] = 0
    subtract_rows(g, residual, matrix, order)
    for j in range(len(g)):
        g[j] = g[j].conjugate()


@helper
def violations(
    scores: ndarray, support: ndarray, x: ndarray, g: ndarray, weights: ndarray, scales: ndarray, positive: bool
) -> tuple[float, float]:
    """Score how far each coefficient is from optimal, on unit columns. Return the worst of all, and of the zeros."""
    for j in range(len(x)):
        scores[j] = ((g[j].real if positive else abs(g[j])) - weights[j]) * scales[j] if x[j] == 0 else 0.0
    outside = worst = largest(scores)
    for k in range(len(support)):
        j = support[k]
        worst = max(worst, abs(g[j] - weights[j] / abs(x[j]) * x[j]) * scales[j])
    return worst, outside


@helper
def _resolvable(scale: float, rounding: float, tol: float) -> float:
    """As ``solvers.precision.relative`` raises a scale."""
    return max(scale, min(rounding / tol, scale * max(1e-5 / tol, 1.0)))


@helper
def _length(energy: float, y_norm: float, tol: float) -> float:
    """The scale of ``solvers.precision.residual_scales``."""
    return _resolvable(min(max(100 * math.sqrt(energy), 1e-5 * y_norm), y_norm), 4 * _EPS * y_norm, tol)


@helper
def gap(
    support: ndarray, x: ndarray, g: ndarray, lam: ndarray, scales: ndarray, energy: float, y_norm: float, tol: float,
    positive: bool,
) -> float:  # fmt: skip
    """The measure that ``Lasso.measure`` defines."""
    rounding, scale, lenient, free = _EPS * y_norm, 1.0, 1.0, 0.0
    for j in range(len(x)):
        pull = g[j].real if positive else abs(g[j])
        if lam[j] == 0:
            free = max(free, (pull if x[j] == 0 else abs(g[j])) * scales[j])
        elif lenient * pull > lam[j] and scales[j] > 0:
            scale, lenient = min(scale, lam[j] / pull), min(lenient, (lam[j] + rounding / scales[j]) / pull)
    slack, cost, length = 0.0, 0.0, 0.0
    for k in range(len(support)):
        j = support[k]
        if lam[j] > 0:
            slack += lam[j] * abs(x[j]) - scale * (x[j].conjugate() * g[j]).real
            cost, length = cost + lam[j] * abs(x[j]), length + abs(x[j]) / scales[j]
    twice = (1 - lenient) * (1 - lenient) * energy + 2 * abs(slack)
    twice = twice / _resolvable(energy + 2 * cost, 8 * rounding * length, tol) if twice != 0 else 0.0
    return max(twice, free / _length(energy, y_norm, tol))


@helper
def _prune(gram: ndarray, members: ndarray, x: ndarray, slots: ndarray) -> int:
    """Drop the zeros from the working set, and return its new size."""
    kept = 0
    for k in range(len(members)):
        slots[kept], members[kept] = k, members[k]
        kept += x[members[k]] != 0
    for k in range(kept):
        source, target = gram[slots[k]], gram[k]
        for i in range(kept):
            target[i] = source[slots[i]]
    return kept


@helper
def _admit(members: ndarray, size: int, scores: ndarray, cut: float) -> int:
    """Add the worst of the violators above ``cut`` to the working set, and return its new size."""
    for k in range(size):
        scores[members[k]] = 0.0
    top = largest(scores)
    for _ in range(20):
        count = 0
        for j in range(len(scores)):
            count += scores[j] > cut
        if count <= 5 + len(scores) // 128 or count <= 0.6 * size:
            break
        cut += (top - cut) / 8
    for j in range(len(scores)):
        members[size] = j
        size += scores[j] > cut
    return size
