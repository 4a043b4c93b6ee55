"""All of a GIST step but its matrix products, a row at a time, so that the batch passes through memory once."""

import numpy as np
from numpy import ndarray

from ...base.vectors import abs2, jit, own


@jit
def threshold(
    new: ndarray, z: ndarray, x: ndarray, xi: ndarray,
    rates: ndarray, weights: ndarray, lams: ndarray, gains: ndarray, soft: bool, first: bool,
) -> None:  # fmt: skip
    """Turn ``z`` from A^H r into the next xi, and put its threshold in ``new``. All are ``[B, members, groups]``."""
    count, members, groups = z.shape
    factor, zero = np.empty(groups, lams.dtype), lams.dtype.type(0)
    for b in range(count):
        rate, weight, lam, gain = own(rates, b)[0], own(weights, b)[0], own(lams, b), own(gains, b)
        for g in range(groups):
            factor[g] = 0
        for k in range(members):
            row, old, mix = z[b, k], x[b, k], xi[b, k]
            for g in range(groups):
                row[g] = old[g] + rate * row[g]
            if weight != 1 and not first:
                for g in range(groups):
                    row[g] = mix[g] + weight * (row[g] - mix[g])
            for g in range(groups):
                factor[g] += abs2(row[g])
        if soft:
            for g in range(groups):
                size = np.sqrt(factor[g])
                factor[g] = (size - lam[g]) / size if size > lam[g] else zero
        else:
            for g in range(groups):
                passed = gain[g]
                factor[g] = passed if factor[g] >= lam[g] * lam[g] else zero
        for k in range(members):
            row, out = z[b, k], new[b, k]
            for g in range(groups):
                out[g] = row[g] * factor[g]
