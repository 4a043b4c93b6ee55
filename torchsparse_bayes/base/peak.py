"""The level at which the prox of the peak clips, without a sort."""

import numpy as np
from numpy import ndarray

from .spans import spans
from .vectors import lean_jit


@lean_jit
def clip(values: ndarray, budgets: ndarray, levels: ndarray, out: ndarray) -> None:
    """For each real row, find the level that takes its budget off the moduli. Clip it into ``out``, if that has rows.

    Newton's steps rise to the level from below, and are there once the clipped set stops shrinking (Michelot, 1986).
    """
    rows, results, zero = spans(values), spans(out), values.dtype.type(0)
    for b in range(len(rows)):
        row, level, clipped = rows[b], zero, np.int64(values.shape[1] + 1)
        while True:
            above, count = zero, zero
            for j in range(len(row)):
                rise = abs(row[j]) - level
                above, count = above + (zero if rise < 0 else rise), count + values.dtype.type(rise >= 0)
            if count == 0:  # rounding took it past the peak, or all are NaN
                level += zero * above
                break
            level += (above - budgets[b]) / count
            if count >= clipped or not level > 0:
                break
            clipped = np.int64(count)
        levels[b] = level = zero if level < 0 else level
        for j in range(len(row) if len(out) else 0):
            value = level if not row[j] < level else row[j]
            results[b, j] = -level if value < -level else value
