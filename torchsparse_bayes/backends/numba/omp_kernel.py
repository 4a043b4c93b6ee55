"""Orthogonal matching pursuit, on the correlations alone (Rubinstein, Zibulevsky and Elad's batch form)."""

import math

import numpy as np
from numpy import ndarray

from ...base.spans import keep, spans
from ...base.vectors import abs2, assign, dot, helper, jit, own, subtract, subtract_rows


@jit
def solve(first: int, last: int, job: tuple, found: tuple, data: tuple, norms: ndarray, excess: ndarray) -> None:
    """``rows`` is A^H A if ``is_gram``, else the columns; ``targets`` is A^H y.

    It stops once it has explained ``excess`` of the energy of y.
    """
    n, most = found[0].shape[1], found[1].shape[1]
    # Row k of the basis is A^H q_k, with q the chosen columns made orthogonal. `inverses` has one over their energies.
    room = (np.empty((most + 3, n), found[0].dtype), np.empty((2, n), norms.dtype), np.empty(most, np.int64))
    (basis, reals, order), (x, index, count), (rows, which, targets, is_gram) = spans((room, found, data))
    (stop, measure, n_iter, y_norms, tol, max_iter, eps), lengths, excesses = spans((job, norms, excess))
    g, fit, overlaps, weights, inverses = basis[most], basis[most + 1], basis[most + 2], reals[0], reals[1]
    for b in range(first, last):
        matrix, norm, left, k = rows[which[b]], own(lengths, b), own(excesses, b)[0], 0
        assign(g, targets[b])
        for i in range(n):
            weights[i] = 1 / norm[i]
        while k < most and left > 0 and not stop[0]:
            j = _strongest(g, weights)
            measure[b] = abs(g[j]) * weights[j] / y_norms[b]
            if not measure[b] > max(tol, 4 * eps) or k >= max_iter:
                break
            row = basis[k]
            if is_gram:
                assign(row, matrix[j])
            else:
                for i in range(n):
                    row[i] = dot(matrix[i], matrix[j])
            for i in range(k):
                overlaps[i], order[i] = basis[i, j].conjugate() * inverses[i], i
            subtract_rows(row, overlaps, basis, order[:k])
            weights[j] = 0
            if not row[j].real > 10 * eps * norm[j] * norm[j]:  # the column adds nothing new
                continue
            index[b, k], inverses[k], fit[k] = j, 1 / row[j].real, g[j]
            left -= abs2(g[j] * math.sqrt(inverses[k]))
            subtract(g, fit[k] * inverses[k], row)
            k, measure[b] = k + 1, 0.0
        count[b, 0], n_iter[b] = k, max(k, 1)
        for i in range(k - 1, -1, -1):
            value = fit[i]
            for later in range(i + 1, k):
                value -= basis[i, index[b, later]].conjugate() * x[b, index[b, later]]
            x[b, index[b, i]] = value * inverses[i]
    keep(room)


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
