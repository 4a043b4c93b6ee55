"""The weighted lasso, and its reweighting for folded concave penalties, by working sets.

Each round recomputes the gradient, so rounding cannot build up; lets the worst violators into the working set; and
solves on that set through its own Gram matrix, in double precision. Early rounds raise lam, which keeps the set small.
"""

import numpy as np
from numpy import ndarray

from ._vectors import abs2, assign, dot, jit, own, subtract
from .descent import descend

_PATIENCE = 12  # rounds without progress before giving up


@jit
def solve(
    first: int, last: int, stop: ndarray, measure: ndarray, n_iter: ndarray,
    x: ndarray, rows: ndarray, which: ndarray, targets: ndarray, is_gram: bool, norms: ndarray, y_norms: ndarray,
    lam: ndarray, ends: ndarray, widths: ndarray, reweight: bool, tol: float, max_iter: int, eps: float, wide: ndarray,
) -> None:  # fmt: skip
    """``rows`` and ``targets`` are A^H A and A^H y if ``is_gram``, else the columns and y.

    With ``reweight`` the weights are min(lam, max(ends - |x|, 0) / widths). ``wide`` has the inner solve's dtype.
    """
    n = x.shape[1]
    g, residual = np.empty(n, x.dtype), np.empty(targets.shape[1], x.dtype)
    weights, fresh, scores = np.empty(n), np.empty(n), np.empty(n)
    members = np.empty(n, np.int64)
    gram = np.empty((min(n, 128), min(n, 128)), wide.dtype)
    for b in range(first, last):
        xb, matrix, norm, y_norm = x[b], rows[which[b]], own(norms, b), y_norms[b]
        _weigh(weights, xb, own(lam, b), own(ends, b), own(widths, b), reweight)
        size, extra, best, idle = 0, np.inf, np.inf, 0
        while not stop[0]:
            energy = _gradient(matrix, targets[b], is_gram, xb, y_norm, g, residual)
            violation, outside = _violations(xb, g, weights, norm)
            if reweight:
                _weigh(fresh, xb, own(lam, b), own(ends, b), own(widths, b), reweight)
                fresh_violation, fresh_outside = _violations(xb, g, fresh, norm)
                measure[b] = fresh_violation / y_norm
                if violation <= max(0.05 * fresh_violation, 0.3 * tol * y_norm):
                    assign(weights, fresh)
                    violation, outside, best = fresh_violation, fresh_outside, np.inf
            else:
                measure[b] = _gap(xb, g, weights, norm, energy, y_norm, eps)
            best, idle = (violation, 0) if violation < best or violation > 100 * eps * y_norm else (best, idle + 1)
            if not measure[b] > tol or n_iter[b] >= max_iter or idle >= _PATIENCE:
                break

            extra = min(0.3 * outside, 0.5 * extra)
            if extra <= max(0.2 * _typical(weights, norm), eps * y_norm):
                extra = 0.0
            kept = _prune(gram, members, size, xb) if size else 0
            size = _admit(members, kept, xb, g, weights, norm, extra, scores)
            if size > len(gram):
                gram = _grown(gram, kept, min(n, 2 * size))
            _extend(gram, members, kept, size, matrix, is_gram)

            values, slopes, costs = np.empty(size, wide.dtype), np.empty(size, wide.dtype), np.empty(size)
            for k in range(size):
                j = members[k]
                values[k], slopes[k], costs[k] = xb[j], g[j], weights[j] + extra * norm[j]
            # Accuracy is wasted while the set is still changing.
            share = 0.03 if outside > 0.3 * violation or reweight else max(min(0.1, 0.2 * tol / measure[b]), 1e-4)
            goal = 0.1 * extra if extra > 0 else share * violation
            n_iter[b] += descend(gram, values, slopes, costs, goal, min(max_iter - n_iter[b], 500), stop)
            for k in range(size):
                xb[members[k]] = values[k]


@jit
def _weigh(weights: ndarray, x: ndarray, lam: ndarray, ends: ndarray, widths: ndarray, reweight: bool) -> None:
    for j in range(len(x)):
        weights[j] = min(lam[j], max(ends[j] - abs(x[j]), 0.0) / widths[j]) if reweight else lam[j]


@jit
def _gradient(
    rows: ndarray, target: ndarray, is_gram: bool, x: ndarray, y_norm: float, g: ndarray, residual: ndarray
) -> float:
    """Set g to A^H (y - A x), and return the residual's energy."""
    assign(residual, target)
    for j in range(len(x)):
        if x[j] != 0:
            subtract(residual, x[j], rows[j])
    if is_gram:
        assign(g, residual)
        return max(y_norm * y_norm - dot(x, target).real - dot(x, g).real, 0.0)
    for j in range(len(x)):
        g[j] = dot(rows[j], residual)
    return dot(residual, residual).real


@jit
def _violations(x: ndarray, g: ndarray, weights: ndarray, norms: ndarray) -> tuple[float, float]:
    """The largest violation of the optimality conditions on unit columns: over all coefficients, and over the zeros."""
    inside, outside = 0.0, 0.0
    for j in range(len(x)):
        if x[j] != 0:
            inside = max(inside, abs(g[j] - weights[j] / abs(x[j]) * x[j]) / norms[j])
        elif abs2(g[j]) > weights[j] * weights[j]:
            outside = max(outside, (abs(g[j]) - weights[j]) / norms[j])
    return max(inside, outside), outside


@jit
def _gap(x: ndarray, g: ndarray, lam: ndarray, norms: ndarray, energy: float, y_norm: float, eps: float) -> float:
    """The measure that ``Lasso.measure`` defines."""
    scale, lenient, cost, gain, free = 1.0, 1.0, 0.0, 0.0, 0.0
    for j in range(len(x)):
        pull, rounding = abs(g[j]), eps * norms[j] * y_norm
        if lam[j] <= rounding:
            free = max(free, pull / (norms[j] * y_norm))
            continue
        if pull > lam[j]:
            scale, lenient = min(scale, lam[j] / pull), min(lenient, (lam[j] + rounding) / pull)
        cost += lam[j] * abs(x[j])
        gain += (x[j].conjugate() * g[j]).real
    return max(((1 - lenient) ** 2 * energy + 2 * abs(cost - scale * gain)) / (y_norm * y_norm), free)


@jit
def _typical(weights: ndarray, norms: ndarray) -> float:
    total = 0.0
    for j in range(len(weights)):
        total += weights[j] / norms[j]
    return total / len(weights)


@jit
def _prune(gram: ndarray, members: ndarray, size: int, x: ndarray) -> int:
    """Drop the zeros from the working set if there are many, and return its new size."""
    slots, kept = np.empty(size, np.int64), 0
    for k in range(size):
        if x[members[k]] != 0:
            slots[kept] = k
            kept += 1
    if 4 * kept >= 3 * size:
        return size
    for k in range(kept):
        members[k] = members[slots[k]]
        for i in range(kept):
            gram[k, i] = gram[slots[k], slots[i]]
    return kept


@jit
def _admit(
    members: ndarray, size: int, x: ndarray, g: ndarray, weights: ndarray, norms: ndarray, extra: float, scores: ndarray
) -> int:
    """Add the non-zeros and the worst violators to the working set, and return its new size."""
    for j in range(len(x)):
        scores[j] = np.inf if x[j] != 0 else (abs(g[j]) - weights[j]) / norms[j] - extra
    for k in range(size):
        scores[members[k]] = 0.0
    cut, top = 0.0, 0.0
    for j in range(len(x)):
        if top < scores[j] < np.inf:
            top = scores[j]
    for _ in range(20):
        count = 0
        for j in range(len(x)):
            count += cut < scores[j] < np.inf
        if count <= max(48, size):
            break
        cut += (top - cut) / 8
    for j in range(len(x)):
        if scores[j] > cut:
            members[size] = j
            size += 1
    return size


@jit
def _grown(gram: ndarray, size: int, capacity: int) -> ndarray:
    larger = np.empty((capacity, capacity), gram.dtype)
    for k in range(size):
        assign(larger[k, :size], gram[k])
    return larger


@jit
def _extend(gram: ndarray, members: ndarray, start: int, size: int, rows: ndarray, is_gram: bool) -> None:
    """Fill the working set's Gram matrix for the members from ``start`` on."""
    for k in range(start, size):
        row = rows[members[k]]
        for i in range(k + 1):
            value = row[members[i]] if is_gram else dot(rows[members[i]], row)
            gram[i, k] = value.conjugate()
            gram[k, i] = value
