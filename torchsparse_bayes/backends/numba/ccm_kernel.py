"""The exact cyclic sweep of CCM. It takes the same steps as ``solvers.ccm``.

A large matrix does not stay in the cache, so a few problems pass over each tile of columns while it is there.
"""

import math

from numpy import ndarray

from ...base.vectors import abs2, assign, dot, helper, lean_jit, own, subtract
from .shrinkage import mixture

FIXED, ADAPTIVE, ANNEALED = 0, 1, 2  # how a sweep's noise level is chosen
MIXTURE, SLAB, LEARNED_SLAB = 0, 1, 2  # the prior: any mixture, Bernoulli-Gaussian, or that with EM
LEVEL, MOVED, SCATTER, COUNT, POWER, TALLIES = range(6)  # what a problem carries from tile to tile

_GROUP = 8  # problems
_TILE = 2**14  # matrix entries


@lean_jit
def solve(first: int, last: int, job: tuple, fit: tuple, data: tuple, model: tuple, levels: tuple) -> None:
    """A zero in ``norms`` marks a column to leave alone."""
    stop, measure, n_iter, y_norms, tol, max_iter, eps = job
    (x, t, variance, residual, level, prob, std, tallies), (columns, which, overlaps, norms, y) = fit, data
    family, (kinds, log_weights, places, widths), table, usual_count, rho = model
    n, width = x.shape[1], _TILE // y.shape[1] + 8
    for group in range(first, last, _GROUP):
        sweep, running = 0, True
        while running and sweep < max_iter and not stop[0]:
            running = False
            for start in range(0, n, width):
                end = start + width if start + width < n else n
                for b in range(group, group + _GROUP if group + _GROUP < last else last):
                    if sweep > 0 and tol > 0 and not measure[b] > tol:
                        continue
                    running, tally, matrix, norm = True, tallies[b], columns[which[b]], own(norms, b)
                    if start == 0:
                        if sweep % 16 == 15:  # shed the rounding that updates leave in the residual
                            assign(residual[b], y[b])
                            for j in range(n):
                                subtract(residual[b], x[b, j], matrix[j])
                        if sweep == 0:
                            for j in range(n):
                                tally[SCATTER] += norm[j] * norm[j] * variance[b, j]
                        power = dot(residual[b], residual[b]).real
                        begin(tally, power, y.shape[1], y_norms[b], levels, b, sweep)
                    row, seen = (x[b], t[b], variance[b], residual[b]), (matrix, overlaps[which[b]], norm)
                    prior = (family, prob[b, 0], std[b, 0], kinds, own(log_weights, b), own(places, b), own(widths, b))
                    _sweep(start, end, tally, row, seen, prior, table, rho, eps)
                    if end < n:
                        continue
                    if family == LEARNED_SLAB:
                        prob[b, 0], std[b, 0] = learn(tally, norm, y_norms[b] * y_norms[b] / usual_count)
                    level[b, 0], n_iter[b] = tally[LEVEL], sweep + 1
                    measure[b] = relative_move(tally, y_norms[b], levels)
            sweep += 1


@helper
def begin(tally: ndarray, power: float, m: int, y_norm: float, levels: tuple, b: int, sweep: int) -> None:
    """Choose the noise level of problem b's next sweep, and clear its sums. ``power`` is the residual's energy."""
    noise, degrees, schedule, steps, _, _ = levels
    now = sigma = own(noise, b)[0]
    if schedule == ADAPTIVE:
        now = max(sigma, math.sqrt((power + tally[SCATTER]) / own(degrees, b)[0]))
    elif schedule == ANNEALED and sweep < steps - 1:
        now = sigma * max(y_norm / math.sqrt(m) / sigma, 1.0) ** (1 - sweep / (steps - 1))
    tally[LEVEL] = now
    tally[MOVED] = tally[SCATTER] = tally[COUNT] = tally[POWER] = 0.0


@helper
def relative_move(tally: ndarray, y_norm: float, levels: tuple) -> float:
    """As ``CCM.measure``."""
    return math.sqrt(tally[MOVED]) / max(levels[4] * y_norm, levels[5] * tally[LEVEL])


@helper
def _sweep(
    start: int, end: int, tally: ndarray, row: tuple, data: tuple, prior: tuple, lookup: tuple, rho: float, eps: float
) -> None:
    """Update one problem's coefficients from ``start`` to ``end``.

    ``overlaps`` holds each column's inner product with the one before it. With that, a column's pull on the residual
    is fetched one turn early, while the processor would otherwise wait for an exponential.
    """
    (x, t, variance, r), (columns, overlaps, norms), (table, table_noise, table_limit) = row, data, lookup
    family, prob, std, kinds, log_weights, places, widths = prior
    now, learned_odds = tally[LEVEL], math.log(prob / (1 - prob))
    ratio, base, gain = -1.0, 0.0, 0.0
    ahead, change = dot(columns[start], r), x.dtype.type(0)
    for j in range(start, end):
        pull = ahead - overlaps[j] * change
        ahead, change = dot(columns[j + (j + 1 < end)], r), x.dtype.type(0)
        if norms[j] == 0:
            continue
        inverse, square, weights, spreads = 1 / norms[j], norms[j] * norms[j], own(log_weights, j), own(widths, j)
        s, seen = now * inverse, x[j] + pull * (inverse * inverse)
        if family != MIXTURE:
            slab = (std if family == LEARNED_SLAB else spreads[1] * norms[j]) / now
            if abs(slab * slab - ratio) > 16 * eps * ratio:  # equal columns share this logarithm
                ratio = slab * slab
                gain, base = ratio / (1 + ratio), -rho * math.log1p(ratio)
            odds = base + (learned_odds if family == LEARNED_SLAB else weights[1] - weights[0])
            against = math.exp(min(max(-odds - rho * gain / (s * s) * abs2(seen), -200.0), 700.0))
            active, size = 1 / (1 + against), gain * gain * abs2(seen)
            new, spread = active * gain * seen, active * (gain * s * s + active * against * size)
            tally[COUNT] += active
            tally[POWER] += active * (size + gain * s * s) * square
        elif abs(s - table_noise) < 1e-5 * table_noise and abs(seen) <= table_limit:
            place = (seen.real / table_limit + 1) * (table.shape[1] - 1) / 2
            left = min(int(place), table.shape[1] - 2)
            new = seen * 0.0 + table[0, left] + (place - left) * (table[0, left + 1] - table[0, left])
            spread = table[1, left] + (place - left) * (table[1, left + 1] - table[1, left])
        else:
            new, spread = mixture(seen, s, rho, kinds, weights, own(places, j), spreads)
        old = x[j]
        x[j], t[j], variance[j] = new, seen, spread
        moved = abs2((x[j] - old) * norms[j])
        if moved > 1e-40 * now * now:  # smaller changes are lost in r, and denormals are slow
            change = x[j] - old
            subtract(r, change, columns[j])
        tally[MOVED] += moved
        tally[SCATTER] += square * spread


@helper
def learn(tally: ndarray, norms: ndarray, usual_power: float) -> tuple[float, float]:
    """The prior's ``prob`` and ``std`` after one step of EM."""
    live = 0
    for j in range(len(norms)):
        live += norms[j] != 0
    return (tally[COUNT] + 0.5) / (live + 1), math.sqrt((tally[POWER] + usual_power) / (tally[COUNT] + 1))
