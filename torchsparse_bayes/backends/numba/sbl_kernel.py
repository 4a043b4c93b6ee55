"""Sequential sparse Bayesian learning, on unit columns in double precision. ``solvers.sbl.fast`` is the definition."""

import math

import numpy as np
from numpy import ndarray

from ...base.vectors import abs2, assign, dot, helper, jit, own, subtract, subtract_each

FIXED, THREE_LAYER, LEARNED = range(3)  # the rate is top, top / (variance + offset), or fitted to all variances


@helper
def best_ratio(t: float, h: float, k: float, rho: float) -> float:
    c2, c1 = 2 * h + rho + k, h + rho + 2 * k - rho * t
    if k == 0 and h == 0:
        return max(t - 1, 0.0)
    square = c1 * c1 - 4 * c2 * k
    if not square > 0:
        return 0.0
    x = (math.sqrt(square) - c1) / (2 * c2) if c1 < 0 else -2 * k / (math.sqrt(square) + c1)
    if h > 0 and x > 0:
        x = min(x, math.sqrt(max(-c1, 0.0) / h) + ((-k / h) ** (1 / 3) if k < 0 else 0.0))
        for _ in range(12):
            slope = (3 * h * x + 2 * c2) * x + c1
            if not (x > 0 and slope > 0):
                return 0.0
            step = (((h * x + c2) * x + c1) * x + k) / slope
            x -= step
            if abs(step) < 1e-9 * x:
                break
    return max(x, 0.0)


@helper
def combine(e: ndarray, u: ndarray, rows: ndarray, count: int) -> None:
    """e = sum of u[p] rows[p]. Four rows at a time spare most of the stores."""
    for i in range(len(e)):
        e[i] = 0
    for p in range(0, count - 3, 4):
        subtract_each(e, (-u[p], -u[p + 1], -u[p + 2], -u[p + 3]), (rows[p], rows[p + 1], rows[p + 2], rows[p + 3]))
    for p in range(count - count % 4, count):
        subtract(e, -u[p], rows[p])


@helper
def move(work: tuple, count: int, p: int, old: float, new: float, precision: float) -> None:
    """Take slot p's variance from ``old`` to ``new``. A column that joins is already in the last slot."""
    index, rows, sigma, mean, S, Q, power, u, e = work
    j = index[p]
    if old == 0:
        for q in range(p):
            e[q] = rows[p, index[q]].conjugate()
            sigma[p, q] = sigma[q, p] = 0
        for q in range(p):
            u[q] = -precision * dot(e[:p], sigma[q, :p])
        u[p], sigma[p, p], d = 1, 0, new / (1 + new * max(S[j], 0.0))
    else:
        for q in range(count):
            u[q] = sigma[p, q].conjugate()
        d = (new - old) / (sigma[p, p].real * (old - new) + old * new)
    for q in range(count):
        e[q] = u[q].conjugate()
    for q in range(count):
        subtract(sigma[q, :count], -d * u[q], e)
    combine(e, u, rows, count)
    for i in range(len(S)):
        e[i] *= precision
        S[i] -= d * abs2(e[i])
        power[i] = 0
    for snapshot in range(len(Q)):
        fit, seen = mean[snapshot], Q[snapshot]
        m = d * (seen[j] if old == 0 else fit[p])
        if old == 0:
            fit[p] = 0
        subtract(fit[:count], -m, u)
        for i in range(len(S)):
            seen[i] -= m * e[i]
            power[i] += abs2(seen[i])


@helper
def rebuild(work: tuple, count: int, variances: ndarray, targets: ndarray, norms: ndarray, precision: float) -> None:
    """Start empty and add the columns again, which costs no more than a factorisation."""
    index, _, _, _, S, Q, power, _, _ = work
    for i in range(len(S)):
        S[i], power[i] = precision * (norms[i] > 0), 0
        for snapshot in range(len(Q)):
            Q[snapshot, i] = precision * targets[snapshot, i]
            power[i] += abs2(Q[snapshot, i])
    for p in range(count):
        move(work, p + 1, p, 0.0, variances[index[p]], precision)


@helper
def enter(work: tuple, p: int, j: int, matrix: ndarray, is_gram: bool, norms: ndarray, column: ndarray) -> None:
    """Put column j, and its products with all columns, in slot p."""
    work[0][p], row = j, work[1][p]
    if is_gram:
        assign(row, matrix[j])
    else:
        for i in range(len(matrix)):
            column[i] = matrix[i, j].conjugate() * (1 / norms[j])
        combine(row, column, matrix, len(matrix))
        for i in range(len(row)):
            row[i] = row[i].conjugate() * (1 / norms[i] if norms[i] > 0 else 0.0)


@helper
def vacate(work: tuple, p: int, last: int) -> None:
    """Move the last slot into slot p."""
    index, rows, sigma, mean = work[:4]
    index[p] = index[last]
    assign(rows[p], rows[last])
    assign(sigma[p, : last + 1], sigma[last])
    for q in range(last):
        sigma[q, p] = sigma[q, last]
    for snapshot in range(len(mean)):
        mean[snapshot, p] = mean[snapshot, last]


@helper
def next_noise(work: tuple, count: int, variances: ndarray, targets: ndarray, energy: float, degrees: float) -> float:
    index, rows, sigma, mean = work[:4]
    spare, explained = degrees, 0.0
    for p in range(count):
        spare -= 1 - sigma[p, p].real / variances[index[p]]
        for snapshot in range(len(mean)):
            fit = mean[snapshot]
            term = 2 * targets[snapshot, index[p]] - rows[p, index[p]] * fit[p]
            for q in range(p):
                term -= 2 * rows[q, index[p]] * fit[q]
            explained += (fit[p].conjugate() * term).real
    return (energy - explained / len(mean)) / max(spare, 1e-3)


@helper
def best_move(
    work: tuple, count: int, variances: ndarray, bars: ndarray, candidates: ndarray,
    ks: ndarray, tops: ndarray, offsets: ndarray, form: int, rho: float, floor: float,
) -> tuple[int, int, float, float]:  # fmt: skip
    """Return the slot, the column, its new variance and the gain. A column may join if its t is above its bar."""
    index, rows, sigma, mean, S, Q, power, _, _ = work
    total, shared = count, 0.0
    if form == LEARNED and count:
        mass, shared = 0.0, -1.0
        for p in range(count):
            mass, shared = mass + variances[index[p]], shared + 1 - ks[index[p]]
        shared = max(shared, 0.0) / mass
    for i in range(len(S) if count < len(rows) else 0):
        if power[i] > bars[i] * S[i] and S[i] > floor:
            candidates[total] = i
            total += 1
    best, best_tier, best_rank, each = (0, 0, 0.0, 0.0), 0, 0.0, 1 / len(Q)
    for p in range(total):
        j = index[p] if p < count else candidates[p]
        old, k, s, seen = variances[j], ks[j], S[j], power[j] * each
        if p < count:
            inverse, seen = 1 / sigma[p, p].real, 0.0
            s = max(inverse - 1 / old if inverse * old >= 2 else s * old * inverse, floor)
            for snapshot in range(len(mean)):
                seen += abs2(mean[snapshot, p] * inverse) * each
        rate = shared if form == LEARNED else tops[j]
        if form == THREE_LAYER:
            rate /= old + offsets[j]
        width = 1 / s
        t, h, before = seen * width, rate * width, old * s
        after = best_ratio(t, h, k, rho)
        change = after - before
        tier = 2 if k > 0 and old > 0 and after == 0 else 1 if k < 0 and old == 0 and after > 0 else 0
        if tier < best_tier:
            continue
        rise = change / (1 + before)
        # Without a prior the gain is rho (rise - log1p(rise)), and this bound on it saves most of the logarithms.
        if k == 0 and h == 0 and after > 0 and rho * rise * rise < 2 * best_rank * min(1 + rise, 1.0):
            continue
        gain = rho * (t * rise / (1 + after) - math.log1p(rise)) - h * change
        if k != 0 and old > 0 and after > 0:
            gain -= k * math.log1p(change / before)
        rank = abs(gain) if tier == 0 else t if tier == 1 else -t
        if tier > best_tier or rank > best_rank:
            best, best_tier, best_rank = (min(p, count), j, after * width, abs(gain) + (tier > 0)), tier, rank
    return best


@jit
def solve(first: int, last: int, job: tuple, fit: tuple, data: tuple, prior: tuple, rules: tuple) -> None:
    """``matrices`` is A^H A if ``is_gram``, else A times its ``all_norms``; ``targets`` is A^H y.

    The noise is learned if ``least_noise`` is not zero.
    """
    stop, measure, n_iter, _, tol, max_iter, _ = job
    (x, all_variances, noise), (matrices, which, is_gram, all_norms, targets, energies) = fit, data
    all_ks, tops, offsets, form, rho = prior
    all_degrees, least_noise, rounding, most, most_deletions, settled = rules
    _, snapshots, n = x.shape
    index, mean = np.empty(most, np.int64), np.empty((snapshots, most), x.dtype)
    work = (
        index, np.empty((most, n), x.dtype), np.empty((most, most), x.dtype), mean, np.empty(n),
        np.empty((snapshots, n), x.dtype), np.empty(n), np.empty(most, x.dtype), np.empty(n, x.dtype),
    )  # fmt: skip
    cutoffs, bars, deletions, candidates = np.empty(n), np.empty(n), np.empty(n, np.int64), np.empty(n, np.int64)
    column = np.empty(matrices.shape[1], x.dtype)
    for b in range(first, last):
        matrix, variances, norms, ks = matrices[which[b]], all_variances[b], own(all_norms, b), own(all_ks, b)
        count, degrees = np.int64(0), own(all_degrees, b)[0]
        for i in range(n):
            k = ks[i] / rho
            cutoffs[i] = snapshots * (1 + 2 * k + 2 * math.sqrt(k + k * k)) if k >= 0 else -1.0
            bars[i], deletions[i] = cutoffs[i], 0
            if variances[i] > 0 and count < most:
                enter(work, count, i, matrix, is_gram, norms, column)
                bars[i], count = np.inf, count + 1
        rebuild(work, count, variances, targets[b], norms, 1 / noise[b, 0])
        while n_iter[b] < max_iter and not stop[0]:
            p, j, new, gain = best_move(
                work, count, variances, bars, candidates,
                ks, own(tops, b), own(offsets, b), form, rho, rounding / noise[b, 0],
            )  # fmt: skip
            measure[b], n_iter[b] = gain, n_iter[b] + 1
            if least_noise > 0 and gain <= max(tol, settled):
                proposal = max(next_noise(work, count, variances, targets[b], energies[b], degrees), least_noise)
                rise = proposal / noise[b, 0] - 1
                measure[b] = max(gain, rho * degrees * (rise - math.log1p(rise)))
                if measure[b] > max(gain, tol):
                    noise[b, 0] = proposal
                    rebuild(work, count, variances, targets[b], norms, 1 / proposal)
                    continue
            if not gain > tol:
                break
            if p == count:
                enter(work, p, j, matrix, is_gram, norms, column)
                bars[j], count = np.inf, count + 1
            move(work, count, p, variances[j], new, 1 / noise[b, 0])
            variances[j] = new
            if new == 0:
                count, deletions[j] = count - 1, deletions[j] + 1
                vacate(work, p, count)
                bars[j] = cutoffs[j] if deletions[j] < most_deletions else np.inf
        for snapshot in range(snapshots):
            for p in range(count):
                x[b, snapshot, index[p]] = mean[snapshot, p]
