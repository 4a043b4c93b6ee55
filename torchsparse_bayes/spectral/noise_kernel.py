"""The Kalman recursion that whitens a series, and the fit of the noise's three parameters."""

import numpy as np
from numpy import ndarray

from ..base.vectors import jit

_RED_COST = 4.0  # of the correlated part's two parameters
_STEPS = 20
_NUDGE = 1e-4  # for finite differences
_TINY = 1e-200  # keeps a decaying state from becoming subnormal, which is slow


@jit
def gains(out: ndarray, gaps: ndarray, variances: ndarray, jitter: float, ratio: float, time: float) -> float:
    """Fill ``out`` ``[3, N]`` as ``Noise.gains`` is laid out, and return the sum of the innovations' log variances."""
    spread, gap, decay, total, product = ratio, -1.0, 0.0, 0.0, 1.0
    for i in range(len(gaps)):
        if ratio > 0 and abs(gaps[i] - gap) > 1e-9 * gap:
            gap = gaps[i]
            decay = np.exp(-gap / time) if gap < 100 * time else 0.0
        own = variances[i] + jitter
        inverse = 1 / (spread + own)
        out[0, i], out[1, i], out[2, i] = np.sqrt(inverse), decay * own * inverse, decay * spread * inverse
        product *= spread + own
        spread = decay * decay * own * spread * inverse + ratio * (1 - decay * decay)
        if not 1e-100 < product < 1e100:
            total, product = total + np.log(product), 1.0
    return total + np.log(product)


@jit
def whiten(out: ndarray, rows: ndarray, gains: ndarray) -> None:
    """L times each of ``rows`` ``[K, N]``."""
    scale, keep, take = gains[0], gains[1], gains[2]
    for k in range(0, len(rows), 2):  # two at a time, as each step waits for the one before
        other, mean, second = min(k + 1, len(rows) - 1), 0.0, 0.0
        for i in range(rows.shape[1]):
            u, v = rows[k, i], rows[other, i]
            out[k, i], out[other, i] = (u - mean) * scale[i], (v - second) * scale[i]
            mean, second = keep[i] * mean + (take[i] * u + _TINY), keep[i] * second + (take[i] * v + _TINY)


@jit
def whiten_transposed(out: ndarray, rows: ndarray, gains: ndarray) -> None:
    """L' times each of ``rows`` ``[K, N]``."""
    for k in range(len(rows)):
        carried = 0.0
        for i in range(rows.shape[1] - 1, -1, -1):
            value = rows[k, i] * gains[0, i]
            out[k, i] = value + gains[2, i] * carried
            carried = gains[1, i] * carried - value


@jit
def criterion(logs: ndarray, data: tuple) -> float:
    """Minus twice the restricted log likelihood, at the logs of the jitter, the ratio and the time.

    ``rows`` holds the basis of one part, and then each part of the residual.
    """
    rows, gaps, variances, parts, rounding, white, factors = data
    ratio, count, width = np.exp(logs[1]), len(rows), len(rows) - parts
    total = gains(factors, gaps, variances, np.exp(logs[0]), ratio, np.exp(logs[2]))
    whiten(white, rows, factors)
    lower, squares = np.empty((count, count)), 0.0
    for i in range(count):  # Cholesky's last pivots are the squares that the basis leaves
        for j in range(i + 1):
            value = 0.0
            for k in range(len(gaps)):
                value += white[i, k] * white[j, k]
            for k in range(min(j, width)):
                value -= lower[i, k] * lower[j, k]
            if j < min(i, width):
                lower[i, j] = value / lower[j, j]
            elif i < width:
                lower[i, i], total = np.sqrt(value), total + np.log(value)
            elif i == j:
                squares += max(value, 0.0)
    for k in range(len(gaps)):
        squares += parts * (rounding * factors[0, k]) ** 2
    total = parts * (total + (len(gaps) - width) * np.log(squares)) + _RED_COST * (ratio > 0)
    return total if np.isfinite(total) else np.inf


@jit
def minimise(starts: ndarray, low: ndarray, high: ndarray, data: tuple) -> tuple[ndarray, float]:
    """Take quasi-Newton steps within the bounds, from the best of ``starts`` ``[S, 3]``."""
    logs, least, trial = starts[0].copy(), np.inf, np.empty(3)
    for start in starts:
        value = criterion(start.copy(), data)
        if value < least:
            logs, least = start.copy(), value
    inverse, slope, move, change, image = np.zeros((3, 3)), np.zeros(3), np.zeros(3), np.zeros(3), np.zeros(3)
    for step in range(_STEPS):
        for i in range(3):
            if low[i] < high[i]:
                nudged = logs.copy()
                nudged[i] += _NUDGE
                rise = (criterion(nudged, data) - least) / _NUDGE
                change[i], slope[i] = rise - slope[i], rise
                if step == 0:
                    nudged[i] -= 2 * _NUDGE
                    bend = (rise + (criterion(nudged, data) - least) / _NUDGE) / _NUDGE
                    inverse[i, i] = 1 / max(bend, abs(rise) / 2, 1e-3)
        along = move[0] * change[0] + move[1] * change[1] + move[2] * change[2]
        if along > 1e-12:
            for i in range(3):
                image[i] = inverse[i, 0] * change[0] + inverse[i, 1] * change[1] + inverse[i, 2] * change[2]
            factor = 1 + (image[0] * change[0] + image[1] * change[1] + image[2] * change[2]) / along
            for i in range(3):
                for j in range(3):
                    inverse[i, j] += (factor * move[i] * move[j] - image[i] * move[j] - move[i] * image[j]) / along
        for i in range(3):  # a parameter that presses on its bound leaves the system
            if logs[i] <= low[i] if slope[i] > 0 else logs[i] >= high[i]:
                for j in range(3):
                    inverse[i, j] = inverse[j, i] = 0.0
            elif inverse[i, i] == 0 and low[i] < high[i]:
                inverse[i, i] = 1 / max(abs(slope[i]), 1e-3)
        for i in range(3):
            move[i] = -(inverse[i, 0] * slope[0] + inverse[i, 1] * slope[1] + inverse[i, 2] * slope[2])
        length, value = min(1.0, 3 / max(abs(move[0]), abs(move[1]), abs(move[2]), 1.0)), np.inf
        for _ in range(6):
            for i in range(3):
                trial[i] = min(max(logs[i] + length * move[i], low[i]), high[i])
            value = criterion(trial, data)
            if value < least:
                break
            length /= 3
        if not value < least:
            break
        for i in range(3):
            move[i], logs[i] = trial[i] - logs[i] if low[i] < high[i] else 0.0, trial[i]
        fall, least = least - value, value
        if fall < 2e-3:
            break
    return logs, least
