"""Coordinate descent on a small weighted lasso in Gram form, with Anderson extrapolation."""

import numpy as np
from numpy import ndarray

from ._vectors import assign, dot, jit, subtract

_MEMORY = 5  # sweeps per extrapolation


@jit
def descend(gram: ndarray, x: ndarray, g: ndarray, lam: ndarray, tol: float, max_sweeps: int, stop: ndarray) -> int:
    """Sweep until no coefficient moves A x by more than ``tol``, and return the count. ``g`` is A^H (y - A x)."""
    size = len(x)
    past = np.empty((_MEMORY + 1, size), x.dtype)
    inverse = np.empty(size)
    for j in range(size):
        inverse[j] = 1 / gram[j, j].real
    assign(past[0], x)
    for sweep in range(max_sweeps):
        moved = 0.0
        for j in range(size):
            z = x[j] * gram[j, j].real + g[j]
            pull = abs(z)
            new = z * ((1 - lam[j] / pull) * inverse[j]) if pull > lam[j] else z * 0
            if new != x[j]:
                change = new - x[j]
                subtract(g, change, gram[j])
                x[j] = new
                moved = max(moved, abs(change) ** 2 * gram[j, j].real)
        if not moved > tol * tol or stop[0]:
            return sweep + 1
        assign(past[sweep % _MEMORY + 1], x)
        if (sweep + 1) % _MEMORY == 0 and sweep + 1 < max_sweeps:
            _extrapolate(gram, x, g, lam, past)
            assign(past[0], x)
    return max_sweeps


@jit
def _extrapolate(gram: ndarray, x: ndarray, g: ndarray, lam: ndarray, past: ndarray) -> None:
    """Move to the mean of the past iterates whose steps cancel best, if that lowers the objective."""
    size = len(x)
    steps = np.empty((_MEMORY, size), x.dtype)
    for i in range(_MEMORY):
        for j in range(size):
            steps[i, j] = (past[i + 1, j] - past[i, j]) * np.sqrt(gram[j, j].real)
    system = np.ones((_MEMORY, _MEMORY + 1))
    for i in range(_MEMORY):
        for k in range(_MEMORY):
            system[i, k] = dot(steps[i], steps[k]).real * (1 + 1e-12 * (i == k))
    for i in range(_MEMORY):
        for k in range(_MEMORY):
            if k != i:
                subtract(system[k], system[k, i] / system[i, i], system[i])
    total = 0.0
    for i in range(_MEMORY):
        total += system[i, _MEMORY] / system[i, i]
    trial, slope = np.zeros(size, x.dtype), g.copy()
    for i in range(_MEMORY):
        subtract(trial, -system[i, _MEMORY] / system[i, i] / total, past[i + 1])
    for j in range(size):
        if (trial[j].conjugate() * x[j]).real <= 0:  # stay on this side of the kink
            trial[j] = 0
        if trial[j] != x[j]:
            subtract(slope, trial[j] - x[j], gram[j])
    rise = 0.0
    for j in range(size):
        rise += lam[j] * (abs(trial[j]) - abs(x[j])) - ((trial[j] - x[j]).conjugate() * (g[j] + slope[j])).real / 2
    if rise < 0:
        assign(x, trial)
        assign(g, slope)
