"""The exact cyclic sweep of CCM. It takes the same steps as ``solvers.ccm``."""

import math

import numpy as np
from numpy import ndarray

from ._vectors import abs2, assign, dot, jit, own, subtract
from .shrinkage import mixture

FIXED, ADAPTIVE, ANNEALED = 0, 1, 2  # how a sweep's noise level is chosen
MIXTURE, SLAB, LEARNED_SLAB = 0, 1, 2  # the prior: any mixture, Bernoulli-Gaussian, or that with EM


@jit
def solve(
    first: int, last: int, stop: ndarray, measure: ndarray, n_iter: ndarray,
    x: ndarray, t: ndarray, variance: ndarray, residual: ndarray, level: ndarray, prob: ndarray, std: ndarray,
    columns: ndarray, which: ndarray, norms: ndarray, y: ndarray, y_norms: ndarray, noise: ndarray,
    family: int, kinds: ndarray, log_weights: ndarray, places: ndarray, widths: ndarray,
    table: ndarray, table_noise: float, table_limit: float, usual_count: float,
    share: float, schedule: int, anneal_steps: int, cooling: bool, tol: float, max_iter: int, eps: float,
) -> None:  # fmt: skip
    """A zero in ``norms`` marks a column to leave alone. With ``cooling`` the move is measured against the level."""
    n, m = x.shape[1], y.shape[1]
    for b in range(first, last):
        xb, r, matrix, norm = x[b], residual[b], columns[which[b]], own(norms, b)
        weights, centres, spreads = own(log_weights, b), own(places, b), own(widths, b)
        sigma, scatter = own(noise, b)[0] * 1.0, 0.0
        for j in range(n):
            scatter += norm[j] ** 2 * variance[b, j]
        for sweep in range(max_iter):
            if sweep % 16 == 15:  # shed the rounding that updates leave in the residual
                assign(r, y[b])
                for j in range(n):
                    subtract(r, xb[j], matrix[j])
            now = sigma
            if schedule == ADAPTIVE:
                now = max(sigma, math.sqrt((dot(r, r).real + scatter) / m))
            elif schedule == ANNEALED and sweep < anneal_steps - 1:
                now = sigma * max(y_norms[b] / math.sqrt(m) / sigma, 1.0) ** (1 - sweep / (anneal_steps - 1))
            moved, scatter, count, power = 0.0, 0.0, 0.0, 0.0
            odds = math.log(prob[b, 0] / (1 - prob[b, 0]))
            ratio, base, offset, gain = -1.0, 0.0, 0.0, 0.0
            for j in range(n):
                if norm[j] == 0:
                    continue
                inverse = 1.0 / norm[j]
                s, seen = now * inverse, xb[j] + dot(matrix[j], r) * (inverse * inverse)
                if family != MIXTURE:
                    slab = std[b, 0] * inverse if family == LEARNED_SLAB else own(spreads, j)[1] * 1.0
                    if abs((slab / s) ** 2 - ratio) > 16 * eps * ratio:  # equal columns share this logarithm
                        ratio = (slab / s) ** 2
                        gain, base = ratio / (1 + ratio), -share * math.log1p(ratio)
                    offset = base + (odds if family == LEARNED_SLAB else own(weights, j)[1] - own(weights, j)[0])
                    against = math.exp(min(-offset - share * gain * abs2(seen) / (s * s), 700.0))
                    active, size = 1 / (1 + against), gain * gain * abs2(seen)
                    new, spread = active * gain * seen, active * (gain * s * s + active * against * size)
                    count, power = count + active, power + active * (size + gain * s * s) * norm[j] ** 2
                elif abs(s - table_noise) < 1e-5 * table_noise and abs(seen) <= table_limit:
                    place = (seen.real / table_limit + 1) * (table.shape[1] - 1) / 2
                    left = min(int(place), table.shape[1] - 2)
                    new = seen * 0.0 + table[0, left] + (place - left) * (table[0, left + 1] - table[0, left])
                    spread = table[1, left] + (place - left) * (table[1, left + 1] - table[1, left])
                else:
                    new, spread = mixture(seen, s, share, kinds, own(weights, j), own(centres, j), own(spreads, j))
                old = xb[j]
                xb[j], t[b, j], variance[b, j] = new, seen, spread
                change = abs2((xb[j] - old) * (norm[j] * 1.0))
                if change > 1e-40 * now * now:  # smaller changes are lost in r, and denormals are slow
                    subtract(r, xb[j] - old, matrix[j])
                moved, scatter = moved + change, scatter + norm[j] ** 2 * spread
            if family == LEARNED_SLAB:
                live = np.count_nonzero(norm)
                prob[b, 0] = (count + 0.5) / (live + 1)
                std[b, 0] = math.sqrt((power + y_norms[b] ** 2 / usual_count) / (count + 1))
            level[b, 0], n_iter[b] = now, sweep + 1
            measure[b] = math.sqrt(moved) / (now if cooling else y_norms[b])
            if (tol > 0 and not measure[b] > tol) or stop[0]:
                break
