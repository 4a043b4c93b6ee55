"""The weighted lasso, and its reweighting for folded concave penalties, by working sets.

Each round recomputes the gradient, so rounding cannot build up; lets the worst violators into the working set; and
solves on that set through its own Gram matrix. Early rounds raise lam, which keeps the set small. All is in double
precision, as single cannot resolve the gap where y has an offset or lam is tiny.
"""

import math

import numpy as np
from numpy import ndarray

from ...base.vectors import abs2, assign, dot, helper, jit, largest, own, subtract_rows
from .descent import MEMORY, ROOM, descend

PATIENCE = 12  # rounds without progress before giving up
_EPS = 2.0**-52
_SWEEPS = 100  # in one round, at most


@jit
def solve(first: int, last: int, job: tuple, x: ndarray, data: tuple, penalty: tuple) -> None:
    """``matrices`` and ``targets`` are A^H A and A^H y if ``is_gram``, else A and y.

    Unless ``concave`` is empty, it holds ends and widths, and the weights are min(lam, max(ends - |x|, 0) / widths).
    """
    stop, measure, n_iter, y_norms, tol, max_iter, _ = job
    (matrices, which, targets, is_gram), (lam, concave, positive) = data, penalty
    n, m, reweight = x.shape[1], targets.shape[1], len(concave) > 0
    vectors, reals = np.empty((3, n + m), x.dtype), np.empty((5, n), np.float64)
    g, residual, factors = vectors[0, :n], vectors[1, :m], vectors[2]
    scales, weights, fresh, scores, costs = reals[0], reals[1], reals[2], reals[3], reals[4]
    lists = np.empty((3, n + m), np.uint64)
    members, slots, order = lists[0], lists[1], lists[2, :m]
    for i in range(m):
        order[i] = i
    columns = np.empty((0 if is_gram else n, m), x.dtype)  # only the working set's are ever filled in
    gram, inner = np.empty((16, 16), x.dtype), np.empty((2 + ROOM, n), x.dtype)
    system = np.empty((MEMORY, MEMORY + 1), np.float64)
    for b in range(first, last):
        xb, matrix, y_norm = x[b], matrices[which[b]], y_norms[b]
        rows = matrix if is_gram else columns
        if b == first or which[b] != which[b - 1]:
            _inverse_norms(scales, matrix, is_gram)
        kept, size = np.int64(0), _start(members, xb, scales, positive)
        _weigh(weights, xb, lam, concave, b)
        typical = dot(weights, scales) / n
        extra, best, idle, goal = np.inf, np.inf, 0, np.inf  # `extra` is added to lam on unit columns
        while not stop[0]:
            if size > len(gram):
                capacity = n if 3 * size > 2 * n else 3 * size // 2
                # Rows of an odd number of cache lines do not evict each other.
                smaller, gram = gram, np.empty((capacity, capacity // 16 * 16 + 24), x.dtype)
                for k in range(kept):
                    assign(gram[k, :kept], smaller[k])
            chosen = members[:size]
            _extend(gram, chosen, kept, rows, matrix, is_gram, stop)
            if goal < np.inf:  # the first round only looks at the start
                values, slopes = inner[0, :size], inner[1, :size]
                for k in range(size):
                    j = chosen[k]
                    values[k], slopes[k], costs[k] = xb[j], g[j], weights[j] + extra / scales[j]
                sweeps = max_iter - n_iter[b] if max_iter - n_iter[b] < _SWEEPS else _SWEEPS
                n_iter[b] += descend(gram, values, slopes, costs, goal, sweeps, stop, inner[2:], system, positive)
                for k in range(size):
                    xb[chosen[k]] = values[k]
            support = slots[: _support(slots, factors, chosen, xb)]
            assign(residual, targets[b])
            subtract_rows(residual, factors, rows, support)
            if is_gram:
                assign(g, residual)
                energy = abs(y_norm * y_norm - dot(xb, targets[b]).real - dot(xb, g).real)
            else:
                energy = dot(residual, residual).real
                _correlate(g, matrix, residual, order)

            violation, outside = violations(scores, support, xb, g, weights, scales, positive)
            if not reweight:
                measure[b] = gap(support, xb, g, weights, scales, energy, y_norm, tol, positive)
            else:
                length = _length(energy, y_norm, tol)
                _weigh(fresh, xb, lam, concave, b)
                measure[b] = violations(costs, support, xb, g, fresh, scales, positive)[0] / length
                if violation <= 0.05 * measure[b] * length or violation <= 0.3 * tol * length:
                    assign(weights, fresh)
                    violation, outside = violations(scores, support, xb, g, weights, scales, positive)
                    best = np.inf
            best, idle = (violation, 0) if violation < best or violation > 100 * _EPS * y_norm else (best, idle + 1)
            if not measure[b] > tol or n_iter[b] >= max_iter or idle >= PATIENCE:
                break

            extra = min(0.15 * outside, 0.5 * extra)
            if extra <= typical or extra <= _EPS * y_norm:
                extra = 0.0
            kept = _prune(gram, chosen, xb, slots) if len(support) < 0.9 * size else size
            size = _admit(members, kept, scores, extra)
            # Accuracy is wasted while the set is still changing.
            changing = outside > 0.3 * violation or reweight
            share = 0.05 if changing else max(min(0.1, 0.2 * tol / measure[b]), 1e-4)
            goal = 0.6 * extra if extra > 0 else share * violation
            if not goal < np.inf:
                break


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
            filled[np.uint64(k)] = gram[np.uint64(k), i].conjugate()


@helper
def _support(support: ndarray, values: ndarray, members: ndarray, x: ndarray) -> int:
    """List the non-zeros and their values, and return their count."""
    count = 0
    for k in range(len(members)):
        support[count], values[count] = members[k], x[members[k]]
        count += values[count] != 0
    return count


@helper
def _correlate(g: ndarray, matrix: ndarray, residual: ndarray, order: ndarray) -> None:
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
