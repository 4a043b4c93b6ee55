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
    g, r, scores, scales = np.empty(n, x.dtype), np.empty(len(left), x.dtype), np.empty(n), np.zeros(n)
    for j in range(n):
        scales[j] = 1 / norms[j] if norms[j] > 0 else 0.0
    for b in range(first, last):
        xb, lam, size, best, idle = x[b], own(lams, b), 100, np.inf, 0
        for j in range(n):
            if scales[j] == 0 or (positive and xb[j].real < 0):
                xb[j] = 0
        while not stop[0]:
            support: Any = np.flatnonzero(xb)
            assign(r, y[b])
            for j in support:
                _move(r, xb[j], matrix, j)
            shift = dot(means.conj(), xb)
            subtract(r, -shift, left)
            for j in range(n):
                g[j] = _correlation(r, matrix, j)
            worst = violations(scores, support, xb, g, lam, scales, positive)[0]
            measure[b] = gap(support, xb, g, lam, scales, dot(r, r).real, y_norms[b], tol, positive)
            best, idle = (worst, 0) if worst < best or worst > 2e-14 * y_norms[b] else (best, idle + 1)
            if not measure[b] > tol or n_iter[b] >= max_iter or idle >= PATIENCE:
                break

            size = max(size, 2 * len(support))
            scores[support] = np.inf
            members: Any = np.flatnonzero(scores > 0)
            if len(members) > size:
                members = members[scores[members] >= np.partition(scores[members], len(members) - size)[-size]]
            # The set's columns are copied side by side, where the cache can hold them.
            ends = np.zeros(len(members) + 1, starts.dtype)
            for k, j in enumerate(members):
                ends[k + 1] = ends[k] + starts[j + 1] - starts[j]
            packed = (np.empty(ends[-1], values.dtype), np.empty(ends[-1], rows.dtype), ends)
            for k, j in enumerate(members):
                assign(packed[0][ends[k] : ends[k + 1]], values[starts[j] :])
                assign(packed[1][ends[k] : ends[k + 1]], rows[starts[j] :])
            part, share = xb[members], 0.1 if len(members) > 1.02 * len(support) else max(0.3 * tol / measure[b], 1e-3)
            terms = (lam[members], scales[members], means[members], left, mass, positive)
            n_iter[b] += _descend(
                part, r, packed, terms, min(share, 0.1) * worst, min(max_iter - n_iter[b], _SWEEPS), stop
            )
            xb[members] = part


@jit
def column_norms(matrix: tuple) -> ndarray:
    values, _, starts = matrix
    norms = np.zeros(len(starts) - 1)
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


@jit
def _descend(x: ndarray, r: ndarray, matrix: tuple, terms: tuple, goal: float, max_sweeps: int, stop: ndarray) -> int:
    """Sweep until no coefficient moves A x by more than ``goal``, and return the count."""
    lam, scales, means, left, mass, positive = terms
    past, steps = np.empty((MEMORY, len(x)), x.dtype), np.empty((MEMORY, len(x)), x.dtype)
    system, trial_r, shift = np.empty((MEMORY, MEMORY + 1)), np.empty_like(r), x.dtype.type(0)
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
        trial, rise = past[-1], 0.0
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
