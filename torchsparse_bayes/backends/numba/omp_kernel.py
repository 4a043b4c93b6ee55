"""Orthogonal matching pursuit, on the correlations alone (Rubinstein, Zibulevsky and Elad's batch form)."""

import math

import numpy as np
from numpy import ndarray

from ...base.vectors import abs2, assign, dot, jit, largest, own, subtract_rows


@jit
def solve(first: int, last: int, job: tuple, found: tuple, data: tuple, norms: ndarray, excess: ndarray) -> None:
    """``rows`` is A^H A if ``is_gram``, else the columns; ``targets`` is A^H y.

    It stops once it has explained ``excess`` of the energy of y.
    """
    stop, measure, n_iter, y_norms, tol, max_iter, eps = job
    (x, index, count), (rows, which, targets, is_gram), tol = found, data, max(tol, 4 * eps)
    n, most = x.shape[1], index.shape[1]
    basis = np.empty((most, n), x.dtype)  # row k is A^H q_k, with q the chosen columns made orthonormal
    vectors, reals = np.empty((3, n), x.dtype), np.empty((2, n), norms.dtype)
    g, fit, overlaps, weights, scores = vectors[0], vectors[1], vectors[2], reals[0], reals[1]
    order = np.empty(most, np.int64)
    for b in range(first, last):
        matrix, norm, k = rows[which[b]], own(norms, b), 0
        assign(g, targets[b])
        left = own(excess, b)[0]
        for i in range(n):
            weights[i] = 1 / norm[i]
        while k < most and left > 0 and not stop[0]:
            for i in range(n):
                scores[i] = abs2(g[i] * weights[i])
            j, top = 0, largest(scores)
            while scores[j] < top:
                j += 1
            measure[b] = math.sqrt(scores[j]) / y_norms[b]
            if not measure[b] > tol or k >= max_iter:
                break
            row = basis[k]
            if is_gram:
                assign(row, matrix[j])
            else:
                for i in range(n):
                    row[i] = dot(matrix[i], matrix[j])
            for i in range(k):
                overlaps[i], order[i] = basis[i, j].conjugate(), i
            subtract_rows(row, overlaps, basis, order[:k])
            weights[j] = 0
            if not row[j].real > 10 * eps * norm[j] * norm[j]:  # the column adds nothing new
                continue
            scale = x.dtype.type(1 / math.sqrt(row[j].real))
            share = g[j] * scale
            for i in range(n):
                row[i] *= scale
                g[i] -= share * row[i]
            index[b, k], fit[k] = j, share
            k, left = k + 1, left - abs2(share)
            measure[b] = 0.0
        count[b, 0], n_iter[b] = k, max(k, 1)
        for i in range(k - 1, -1, -1):
            value = fit[i]
            for later in range(i + 1, k):
                value -= basis[i, index[b, later]].conjugate() * x[b, index[b, later]]
            x[b, index[b, i]] = value / basis[i, index[b, i]].real
