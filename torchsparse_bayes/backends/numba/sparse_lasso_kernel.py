"""The lasso on compressed columns: coordinate descent on working sets, with Anderson extrapolation.

A sparse problem can have thousands of non-zeros, so it keeps the residual where the dense kernel keeps a Gram matrix.
With an intercept, the residual is ``r + shift * left``, so that a step touches only its column's entries.
"""

import math
from typing import Any

import numpy as np
from numpy import ndarray

from ...base.vectors import abs2, assign, dot, helper, jit, own, soft_step, subtract
from .descent import MEMORY, solve_in_place
from .lasso_kernel import PATIENCE, gap, violations

_SWEEPS = 200  # in one round, at most


@jit
def solve(
    first: int, last: int, job: tuple, x: ndarray, y: ndarray, matrix: tuple, centre: tuple, penalty: tuple
) -> None:
    """``centre`` holds ``left``, the columns' means and their norms once centred. x and y are in double precision."""
    stop, measure, n_iter, y_norms, tol, max_iter, _ = job
    (values, rows, starts), (left, means, norms), (lams, positive) = matrix, centre, penalty
    n, mass = x.shape[1], dot(left, left).real
    g, r, scores, scales = np.empty(n, x.dtype), np.empty(len(left), x.dtype), np.empty(n), np.empty(n)
    spare = np.empty(n)
    lists, system, trial_r = np.empty((2, n), np.int64), np.empty((MEMORY, MEMORY + 1)), np.empty(len(r), x.dtype)
    for j in range(n):
        scales[j] = 1 / norms[j] if norms[j] > 0 else 0.0
    for b in range(first, last):
        xb, lam, size, best, idle = x[b], own(lams, b), 100, np.inf, 0
        for j in range(n):
            if scales[j] == 0 or (positive and xb[j].real < 0):
                xb[j] = 0
        while not stop[0]:
            assign(r, y[b])
            count, shift = 0, x.dtype.type(0)
            for j in range(n):
                if xb[j] != 0:
                    _move(r, xb[j], matrix, j)
                    lists[0, count], count, shift = j, count + 1, shift + means[j] * xb[j]
            support = lists[0, :count]
            subtract(r, -shift, left)
            for j in range(n):
                g[j] = _correlation(r, matrix, j)
            worst = violations(scores, support, xb, g, lam, scales, positive)[0]
            measure[b] = gap(support, xb, g, lam, scales, dot(r, r).real, y_norms[b], tol, positive)
            best, idle = (worst, 0) if worst < best or worst > 2e-14 * y_norms[b] else (best, idle + 1)
            if not measure[b] > tol or n_iter[b] >= max_iter or idle >= PATIENCE:
                break

            size = max(size, 2 * len(support))
            members = lists[1, : _choose(lists[1], size, scores, support, spare)]
            # The set's columns are copied side by side, where the cache can hold them.
            count = len(members)
            ends, reals = np.empty(count + 1, starts.dtype), np.empty((2, count))
            room = np.empty((2 * MEMORY + 2, count), x.dtype)
            part, centres, ends[0] = room[2 * MEMORY], room[2 * MEMORY + 1], 0
            for k in range(count):
                j = members[k]
                ends[k + 1] = ends[k] + starts[j + 1] - starts[j]
                part[k], centres[k], reals[0, k], reals[1, k] = xb[j], means[j], lam[j], scales[j]
            packed = (np.empty(np.int64(ends[count]), values.dtype), np.empty(np.int64(ends[count]), rows.dtype), ends)
            for k in range(count):
                assign(packed[0][ends[k] : ends[k + 1]], values[starts[members[k]] :])
                assign(packed[1][ends[k] : ends[k + 1]], rows[starts[members[k]] :])
            share = 0.1 if count > 1.02 * len(support) else min(max(0.3 * tol / measure[b], 1e-3), 0.1)
            terms, sweeps = (reals[0], reals[1], centres, left, mass, positive), min(max_iter - n_iter[b], _SWEEPS)
            n_iter[b] += _descend(part, r, packed, terms, share * worst, sweeps, stop, (room, system, trial_r))
            for k in range(count):
                xb[members[k]] = part[k]


@helper
def _choose(members: ndarray, size: int, scores: ndarray, support: ndarray, spare: ndarray) -> int:
    """List the support and then the worst violators, ``size`` in all but for ties, and return their count."""
    for k in range(len(support)):
        scores[support[k]] = np.inf
    count = 0
    for j in range(len(scores)):
        if scores[j] > 0:
            members[count], spare[count], count = j, scores[j], count + 1
    cut, kept = _select(spare[:count], count - size) if count > size else 0.0, 0
    for k in range(count):
        members[kept] = members[k]
        kept += scores[members[k]] >= cut
    return kept


@helper
def _select(values: ndarray, rank: int) -> float:
    """``np.partition(values, rank)[rank]`` in place, by Hoare's method. Numba's own takes seconds to compile."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, i, j = values[rank], low, high
        while i <= j:
            while values[i] < pivot:
                i += 1
            while pivot < values[j]:
                j -= 1
            if i <= j:
                values[i], values[j], i, j = values[j], values[i], i + 1, j - 1
        low, high = i if j < rank else low, j if rank < i else high
    return values[rank]


@jit
def column_norms(matrix: tuple) -> ndarray:
    values, _, starts = matrix
    norms = np.empty(len(starts) - 1)
    for j in range(len(norms)):
        total = 0.0
        for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total += abs2(values[k] * 1.0)
        norms[j] = math.sqrt(total)
    return norms


@helper
def _correlation(r: ndarray, matrix: tuple, j: int) -> Any:
    values, rows, starts = matrix
    total = r.dtype.type(0)
    for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
        total += values[k].conjugate() * r[np.uint64(rows[k])]
    return total


@helper
def _move(r: ndarray, change: Any, matrix: tuple, j: int) -> None:
    values, rows, starts = matrix
    for k in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
        r[np.uint64(rows[k])] -= change * values[k]


@helper
def _descend(
    x: ndarray, r: ndarray, matrix: tuple, terms: tuple, goal: float, max_sweeps: int, stop: ndarray, work: tuple
) -> int:
    """Sweep until no coefficient moves A x by more than ``goal``, and return the count."""
    (lam, scales, means, left, mass, positive), (room, system, trial_r) = terms, work
    past, steps, shift = room[:MEMORY], room[MEMORY:], x.dtype.type(0)
    for sweep in range(max_sweeps):
        slot, largest = sweep % MEMORY, 0.0
        for j in range(len(x)):
            inverse, slope = scales[j] * scales[j], _correlation(r, matrix, j) + mass * means[j].conjugate() * shift
            change = soft_step(x[j], slope, inverse, lam[j], positive)
            x[j] += change
            past[slot, j], steps[slot, j] = x[j], change / scales[j]
            if change != 0:
                _move(r, change, matrix, j)
                shift, largest = shift + change * means[j], max(largest, abs2(steps[slot, j]))
        if not math.sqrt(largest) > goal or stop[0]:
            return sweep + 1
        if slot < MEMORY - 1:
            continue
        solve_in_place(system, steps, len(x))
        trial, rise = past[MEMORY - 1], 0.0
        for i in range(MEMORY - 1):
            for j in range(len(x)):
                trial[j] += system[i, MEMORY] * (past[i, j] - x[j])
        subtract(r, -shift, left)
        assign(trial_r, r)
        shift = x.dtype.type(0)
        for j in range(len(x)):
            trial[j] *= (trial[j].conjugate() * x[j]).real > 0  # stay on this side of the kink
            if trial[j] != x[j]:
                _move(trial_r, trial[j] - x[j], matrix, j)
                shift, rise = shift + (trial[j] - x[j]) * means[j], rise + lam[j] * (abs(trial[j]) - abs(x[j]))
        subtract(trial_r, -shift, left)
        shift = x.dtype.type(0)
        for i in range(len(r)):
            rise += ((trial_r[i] - r[i]).conjugate() * (trial_r[i] + r[i])).real / 2
        if rise < 0:
            assign(x, trial)
            assign(r, trial_r)
    return max_sweeps
