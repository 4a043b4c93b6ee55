"""Orthogonal matching pursuit, on the correlations alone (Rubinstein, Zibulevsky and Elad's batch form)."""

import math

import numpy as np
from numpy import ndarray

from ...base.spans import keep, spans
from ...base.vectors import abs2, assign, dot, helper, jit, largest, own, subtract_rows


@jit
def solve(first: int, last: int, job: tuple, found: tuple, data: tuple, norms: ndarray, excess: ndarray) -> None:
    """``rows`` is A^H A if ``is_gram``, else the columns; ``targets`` is A^H y.

    It stops once it has explained ``excess`` of the energy of y.
    """
    n, most = found[0].shape[1], found[1].shape[1]
    width = (n + 7) // 8 * 8  # whole registers
    arrays = (np.zeros((most + 3, width), found[0].dtype), np.empty((2, n), norms.dtype), np.empty(most, np.int64))
    (basis, reals, order), (x, index, count), (rows, which, targets, is_gram) = spans((arrays, found, data))
    stop, measure, n_iter, y_norms, tol, max_iter, eps = job
    # Row k of the basis is A^H q_k, with q the chosen columns made orthonormal.
    g, fit, overlaps, weights, scores = basis[most, :n], basis[most + 1], basis[most + 2], reals[0], reals[1]
    for b in range(first, last):
        matrix, norm, left, k = rows[which[b]], own(norms, b), own(excess, b)[0], 0
        assign(g, targets[b])
        for i in range(n):
            weights[i] = 1 / norm[i]
            scores[i] = abs2(g[i] * weights[i])
        while k < most and left > 0 and not stop[0]:
            j = _argmax(scores)
            measure[b] = math.sqrt(scores[j]) / y_norms[b]
            if not measure[b] > max(tol, 4 * eps) or k >= max_iter:
                break
            row = basis[k]
            if is_gram:
                assign(row[:n], matrix[j])
            else:
                for i in range(n):
                    row[i] = dot(matrix[i], matrix[j])
            for i in range(k):  # back and forth, so that the rows read last are still in the cache
                order[i] = i if k % 2 else k - 1 - i
                overlaps[i] = basis[order[i], j].conjugate()
            subtract_rows(row, overlaps, basis, order[:k])
            weights[j] = scores[j] = 0
            if not row[j].real > 10 * eps * norm[j] * norm[j]:  # the column adds nothing new
                continue
            scale = x.dtype.type(1 / math.sqrt(row[j].real))
            share = g[j] * scale
            for i in range(n):
                unit = row[i] * scale
                rest = g[i] - share * unit
                row[i], g[i], scores[i] = unit, rest, abs2(rest * weights[i])
            index[b, k], fit[k] = j, share
            k, left = k + 1, left - abs2(share)
            measure[b] = 0.0
        count[b, 0], n_iter[b] = k, max(k, 1)
        for i in range(k - 1, -1, -1):
            value = fit[i]
            for later in range(i + 1, k):
                value -= basis[i, index[b, later]].conjugate() * x[b, index[b, later]]
            x[b, index[b, i]] = value / basis[i, index[b, i]].real
    keep(arrays)


@helper
def _argmax(scores: ndarray) -> int:
    """The first of the largest, or of the NaN."""
    j, top = 0, largest(scores)
    while j + 8 < len(scores):
        below = 0
        for i in range(8):
            below += scores[j + i] < top
        if below < 8:
            break
        j += 8
    while scores[j] < top:
        j += 1
    return j
