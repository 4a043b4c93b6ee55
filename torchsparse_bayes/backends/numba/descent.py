"""Coordinate descent on a small weighted lasso in Gram form, with Anderson extrapolation."""

import math
from typing import Any

from numpy import ndarray

from ...base.vectors import assign, dot, helper, soft_step, subtract, subtract_each

MEMORY = 5  # sweeps per extrapolation
PADDING = 8  # whole registers, since a load must wait long for a masked store
# The rows of the room that `descend` works in: x, g and the step after each sweep, then two functions of the diagonal.
_X, _G, _STEP, _NORM, _INVERSE, ROOM = 0, MEMORY, 2 * MEMORY, 3 * MEMORY, 3 * MEMORY + 1, 3 * MEMORY + 2


@helper
def descend(
    gram: ndarray, x: ndarray, g: ndarray, lam: ndarray, tol: float, max_sweeps: int, stop: ndarray,
    room: ndarray, system: ndarray, positive: bool,
) -> int:  # fmt: skip
    """Sweep until a coefficient's typical move of A x is within ``tol``, and return the count. ``g`` is A^H (y - A x).

    ``room`` ``[ROOM, size or more]`` and ``system`` ``[MEMORY, MEMORY + 1]`` are overwritten. So are g and the rows
    of ``gram`` up to the next multiple of ``PADDING``, which they and the room must reach.
    """
    size, norms, inverses = len(x), room[_NORM], room[_INVERSE]
    padded, g = g[: (size + PADDING - 1) // PADDING * PADDING], g[:size]
    for j in range(size):
        norms[j], inverses[j] = math.sqrt(gram[j, j].real), 1 / gram[j, j].real
    for k in range(size, len(padded)):
        padded[k] = 0
        for j in range(size):
            gram[j, k] = 0
    for sweep in range(max_sweeps):
        slot = sweep % MEMORY
        steps, past_x, past_g = room[_STEP + slot], room[_X + slot], room[_G + slot]
        # Four coefficients see each other's changes through their own entries, so that g is updated once for them all.
        for j in range(0, size, 4):
            p, q = gram[j], gram[j + 1 if j + 1 < size else j]
            r, s = gram[j + 2 if j + 2 < size else j], gram[j + 3 if j + 3 < size else j]
            a = _move(x, j, padded[j], lam, inverses, positive)
            b = _move(x, j + 1, padded[j + 1] - a * p[j + 1], lam, inverses, positive)
            c = _move(x, j + 2, padded[j + 2] - a * p[j + 2] - b * q[j + 2], lam, inverses, positive)
            d = _move(x, j + 3, padded[j + 3] - a * p[j + 3] - b * q[j + 3] - c * r[j + 3], lam, inverses, positive)
            steps[j], steps[j + 1], steps[j + 2], steps[j + 3] = a, b, c, d
            subtract_each(padded, (a, b, c, d), (p, q, r, s))
        steps = steps[:size]
        for j in range(size):
            past_x[j], past_g[j], steps[j] = x[j], g[j], steps[j] * norms[j]
        if not 4 * dot(steps, steps).real > size * tol * tol or stop[0]:
            return sweep + 1
        if slot == MEMORY - 1 and sweep + 1 < max_sweeps:
            _extrapolate(gram, x, g, lam, room, system)
    return max_sweeps


@helper
def _move(x: ndarray, j: int, slope: Any, lam: ndarray, inverses: ndarray, positive: bool) -> Any:
    """Minimise along one coefficient, and return its change."""
    if j >= len(x):
        return x.dtype.type(0)
    change = soft_step(x[j], slope, inverses[j].real, lam[j], positive)
    x[j] += change
    return change


@helper
def solve_in_place(system: ndarray, steps: ndarray, size: int) -> None:
    """Leave in the last column of ``system`` the weights, of sum one, with which the ``steps`` cancel best."""
    for i in range(MEMORY):
        system[i, MEMORY] = 1.0
        for k in range(i + 1):
            system[i, k] = system[k, i] = dot(steps[i, :size], steps[k]).real * (1 + 1e-12 * (i == k))
    for i in range(MEMORY):
        for k in range(MEMORY):
            if k != i:
                subtract(system[k], system[k, i] / system[i, i], system[i])
    total = 0.0
    for i in range(MEMORY):
        total += system[i, MEMORY] / system[i, i]
    for i in range(MEMORY):
        system[i, MEMORY] /= system[i, i] * total


@helper
def _extrapolate(gram: ndarray, x: ndarray, g: ndarray, lam: ndarray, room: ndarray, system: ndarray) -> None:
    """Move to the mean of the past iterates whose steps cancel best, if that lowers the objective."""
    size = len(x)
    solve_in_place(system, room[_STEP:], size)
    # The gradient is affine in x, so it is the same mean of the past gradients.
    trial, slope, now = room[_X + MEMORY - 1, :size], room[_G + MEMORY - 1, :size], room[_STEP, :size]
    assign(now, slope)  # g itself may be in single precision
    for i in range(MEMORY - 1):
        weight = system[i, MEMORY]
        subtract_each(trial, (weight, -weight), (x, room[_X + i]))
        subtract_each(slope, (weight, -weight), (now, room[_G + i]))
    for j in range(size):
        if trial[j] != 0 and (trial[j].conjugate() * x[j]).real <= 0:  # stay on this side of the kink
            subtract(slope, -trial[j], gram[j])
            trial[j] = 0
    rise = 0.0
    for j in range(size):
        rise += lam[j] * (abs(trial[j]) - abs(x[j])) - ((trial[j] - x[j]).conjugate() * (g[j] + slope[j])).real / 2
    if rise < 0:
        assign(x, trial)
        assign(g, slope)
