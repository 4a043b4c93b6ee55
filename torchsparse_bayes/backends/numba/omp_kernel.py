"""Orthogonal matching pursuit, on the correlations alone (Rubinstein, Zibulevsky and Elad's batch form)."""

import math

import numpy as np
from numpy import ndarray

from ...base.spans import keep, spans
from ...base.vectors import abs2, assign, dot, helper, jit, own, subtract, subtract_from_both, subtract_rows


@jit
def solve(first: int, last: int, job: tuple, found: tuple, data: tuple, norms: ndarray, excess: ndarray) -> None:
    """``rows`` is A^H A if ``is_gram``, else the columns; ``targets`` is A^H y.

    It stops once it has explained ``excess`` of the energy of y.
    """
    n, most, dtype = found[0].shape[1], found[1].shape[1], found[0].dtype
    # Row `order[k]` of `basis` is A^H q_k, with q the chosen columns made orthogonal, of energy 1 / `inverses[k]`.
    # Reading these rows is most of the work, so a pass also serves the runner-up, which is usually chosen soon after.
    # Column j's row then waits in `slots[j]`, orthogonal to the first `done[j]` of q.
    room = (np.empty((most * (1 + data[3]), n), dtype), np.empty((3, n), dtype), np.empty((3, n), norms.dtype))
    tables = np.empty((3, n), np.int64)
    (basis, vectors, reals), lists, (x, index, count) = spans((room, tables, found))
    (stop, measure, n_iter, y_norms, tol, max_iter, eps), (rows, which, targets, is_gram) = spans((job, data))
    (g, fit, overlaps), (order, slots, done) = (vectors[0], vectors[1], vectors[2]), (lists[0], lists[1], lists[2])
    weights, unprepared, inverses = reals[0], reals[1], reals[2]
    for b in range(first, last):
        matrix, norm, left, k, spare = rows[which[b]], own(norms, b), own(excess, b)[0], 0, most
        assign(g, targets[b])
        for i in range(n):
            weights[i] = unprepared[i] = 1 / norm[i]
            done[i] = 0
        while k < most and left > 0 and not stop[0]:
            j = _strongest(g, weights)
            measure[b] = abs(g[j]) * weights[j] / y_norms[b]
            if not measure[b] > max(tol, 4 * eps) or k >= max_iter:
                break
            weights[j] = unprepared[j] = 0
            if done[j] == 0:
                slots[j] = k
                if is_gram:
                    assign(basis[k], matrix[j])
                else:
                    for i in range(n):
                        basis[k, i] = dot(matrix[i], matrix[j])
                other = _strongest(g, unprepared) if is_gram and 4 <= k < most - 1 and spare < len(basis) else j
                if unprepared[other] > 0:
                    assign(basis[spare], matrix[other])
                    slots[other], unprepared[other], spare = spare, 0, spare + 1
                    done[j] = done[other] = k // 4 * 4
                    _project_both(basis, order[: done[j]], inverses, slots, j, other)
            row = basis[slots[j]]
            for i in range(done[j], k):
                overlaps[i] = basis[order[i], j].conjugate() * inverses[i]
            subtract_rows(row, overlaps[done[j] :], basis, order[done[j] : k])
            if not row[j].real > 10 * eps * norm[j] * norm[j]:  # the column adds nothing new
                continue
            index[b, k], order[k], inverses[k], fit[k] = j, slots[j], 1 / row[j].real, g[j]
            left -= abs2(g[j] * math.sqrt(inverses[k]))
            subtract(g, fit[k] * inverses[k], row)
            k, measure[b] = k + 1, 0.0
        count[b, 0], n_iter[b] = k, max(k, 1)
        for i in range(k - 1, -1, -1):
            value = fit[i]
            for later in range(i + 1, k):
                value -= basis[order[i], index[b, later]].conjugate() * x[b, index[b, later]]
            x[b, index[b, i]] = value * inverses[i]
    keep((room, tables))


@helper
def _project_both(basis: ndarray, order: ndarray, inverses: ndarray, slots: ndarray, j: int, other: int) -> None:
    """Make the rows of two columns orthogonal to those in ``order``, which are a multiple of four."""
    for k in range(0, len(order), 4):
        four = (basis[order[k]], basis[order[k + 1]], basis[order[k + 2]], basis[order[k + 3]])
        factors = (_overlaps(four, inverses[k:], j), _overlaps(four, inverses[k:], other))
        subtract_from_both((basis[slots[j]], basis[slots[other]]), factors, four)


@helper
def _overlaps(four: tuple, inverses: ndarray, j: int) -> tuple:
    p, q, r, s = four[0][j].conjugate(), four[1][j].conjugate(), four[2][j].conjugate(), four[3][j].conjugate()
    return p * inverses[0], q * inverses[1], r * inverses[2], s * inverses[3]


@helper
def _strongest(g: ndarray, weights: ndarray) -> int:
    """The place of the largest ``|g| weights``, the first among those equal to rounding.

    Positive floats are in the order of their bits. The last bits give way to the place, so one maximum finds both.
    """
    mask, top = 1, np.int64(0)
    while mask < len(g):
        mask += mask + 1
    for i in range(len(g)):
        key = (np.float64(abs2(g[i] * weights[i])).view(np.int64) | mask) - i
        top = key if key > top else top
    return int(mask - (top & mask)) if top else 0
