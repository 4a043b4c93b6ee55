"""GIST's tuning path and its scores, a series at a time. ``spectral`` holds the definitions, in torch."""

import numpy as np
from numpy import ndarray

from ..base.vectors import assign, jit

LANES = 32  # pairs in a block. Loops of a length that the compiler knows become a few vector instructions.


@jit
def path(
    first: int, last: int, stop: ndarray, fits: ndarray, step: ndarray, pull: ndarray, x0: ndarray,
    lams: ndarray, gains: ndarray, soft: bool, relaxation: float, n_steps: int,
) -> None:  # fmt: skip
    """Iterate ``x = threshold(step x + pull)``, for ``lams`` that rise within each gain.

    Vectors are ``[blocks, 2 LANES]``, a block's cosines before its sines. ``step`` is ``[B, blocks, pairs, 4 LANES]``:
    what a pair's cosine, and then its sine, adds to a block.
    """
    blocks, kind = step.shape[1], step.dtype.type
    weight, zero = kind(relaxation), kind(0)
    for b in range(first, last):
        weakest = zero
        for fit in range(fits.shape[1]):
            lam, gain = lams[b, fit], gains[fit]
            if stop[0]:
                return
            # A higher hard threshold that every survivor of the last fit passed would repeat that fit.
            if fit and not soft and gain == gains[fit - 1] and lam * lam <= weakest:
                assign(fits[b, fit].ravel(), fits[b, fit - 1].ravel())
                continue
            # Arrays made here are known to overlap no others.
            x, xi = x0[b].copy(), np.zeros((blocks, 2 * LANES), step.dtype)
            z, lowest = np.empty(2 * LANES, step.dtype), np.full(LANES, np.inf, step.dtype)
            for k in range(n_steps):
                for block in range(blocks):
                    for i in range(2 * LANES):
                        z[i] = pull[b, block, i]
                    for j in range(step.shape[2]):
                        cos, sin = x[j // LANES, j % LANES], x[j // LANES, j % LANES + LANES]
                        if cos != 0 or sin != 0:
                            for i in range(2 * LANES):
                                z[i] += cos * step[b, block, j, i] + sin * step[b, block, j, i + 2 * LANES]
                    held = 1 - weight if k else zero
                    for i in range(2 * LANES):
                        xi[block, i] = z[i] + kind(held) * (xi[block, i] - z[i])
                for block in range(blocks):
                    for i in range(LANES):
                        cos, sin = xi[block, i], xi[block, i + LANES]
                        power, least = cos * cos + sin * sin, lowest[i]
                        passes = (power >= lam * lam) & (power > 0)
                        factor = (kind(1) - lam / np.sqrt(power) if soft else gain) if passes else zero
                        lowest[i] = power if passes & (power < least) else least
                        x[block, i], x[block, i + LANES] = cos * factor, sin * factor
            assign(fits[b, fit].ravel(), x.ravel())
            weakest = lowest.min()


@jit
def _fit(factor: ndarray, x: ndarray, gram: ndarray, pull: ndarray, index: ndarray, load: float) -> None:
    """Ridge regression on the columns ``index``, by Cholesky. The factor's diagonal is stored inverted."""
    size = len(index)
    for i in range(size):
        for j in range(i + 1):
            value = gram[index[i], index[j]]
            for k in range(j):
                value -= factor[i, k] * factor[j, k]
            factor[i, j] = value * factor[j, j] if j < i else 1 / np.sqrt(value + load)
        value = pull[index[i]]
        for k in range(i):
            value -= factor[i, k] * x[k]
        x[i] = value * factor[i, i]
    for i in range(size - 1, -1, -1):
        value = x[i] = x[i] * factor[i, i]
        for k in range(i):
            x[k] -= factor[i, k] * value


@jit
def _trace_of_inverse(factor: ndarray, size: int, column: ndarray) -> float:
    total = 0.0
    for j in range(size):
        for i in range(j, size):
            value, row, known = 1.0 if i == j else 0.0, factor[i, j:], column[j:]
            for k in range(i - j):
                value -= row[k] * known[k]
            column[i] = value * factor[i, i]
            total += column[i] * column[i]
    return total


@jit
def _score(error: float, freedom: float, total: float, n: float, variance: float) -> float:
    error = max(error, 1e-14 * total)
    return (error * variance if variance > 0 else n * np.log(error)) + freedom * np.log(n)


@jit
def score(first: int, last: int, stop: ndarray, fits: tuple, data: tuple) -> None:
    """Fill in the fits of ``order``, which ends at a -1. ``grams`` and ``pulls`` leave out each fold, and then none."""
    (scores, order, support, loads), (grams, pulls, folds, values, totals, n, variances) = fits, data
    width, m = grams.shape[-1], support.shape[-1]
    factor, x, column = np.empty((width, width)), np.empty(width), np.empty(width)
    places, r = np.empty(width, np.int64), np.empty(values.shape[-1])
    for b in range(first, last):
        best = scores[b, 0]
        for fit in order[b]:
            if fit < 0 or stop[0]:
                break
            size, load = 0, loads[b, fit]
            for j in range(width):
                if support[b, fit, j % m]:
                    places[size] = j
                    size += 1
            index, least, error = places[:size], totals[b], 0.0
            _fit(factor, x, grams[b, -1], pulls[b, -1], index, load)
            freedom = size - load * _trace_of_inverse(factor, size, column)
            for i in range(size):
                least -= x[i] * (pulls[b, -1, index[i]] + load * x[i])
            if not _score(least, freedom, totals[b], n[b], variances[b]) < best:
                continue
            for fold in range(values.shape[1]):
                _fit(factor, x, grams[b, fold], pulls[b, fold], index, load)
                assign(r, values[b, fold])
                for i in range(size):
                    held, value = folds[b, fold, index[i]], x[i]
                    for k in range(len(r)):
                        r[k] -= value * held[k]
                for k in range(len(r)):
                    error += r[k] * r[k]
            if error < np.inf:
                scores[b, 1 + fit] = _score(error, freedom, totals[b], n[b], variances[b])
                best = min(best, scores[b, 1 + fit])
