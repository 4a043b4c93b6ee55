"""Markov chains for the anti-sparse posterior. They follow ``solvers.antisparse``, with other random numbers."""

import math

import numpy as np
from numpy import ndarray

from ...base.vectors import assign, dot, jit, own, subtract
from .draws import cut_normal, gamma, normal, uniform
from .shrinkage import tail_integrals


@jit
def solve(
    first: int, last: int, job: tuple, where: tuple, record: tuple, data: tuple, model: tuple, plan: tuple
) -> None:
    """A negative shape marks a fixed precision. ``settings`` holds both Gamma rates, the step size and |A|^2."""
    (position, best, best_cost, totals), (sums, squares, samples), (columns, which, y) = where, record, data
    (settings, noise_shape, rate_shape), (seeds, n_moves, burn_in, draws, thin), stop = model, plan, job[0]
    n, m = position.shape[1], y.shape[1]
    r, energies, work, random = np.empty(m), np.empty(n), np.empty((3, n)), np.empty(1, np.uint64)
    for b in range(first, last):
        x, matrix, values = position[b], columns[which[b]], own(settings, b)
        random[0], log_step = seeds[b], 0.0
        for j in range(n):
            energies[j] = dot(matrix[j], matrix[j])
        for step in range(burn_in + draws):
            if stop[0]:
                return
            if step % 16 == 0:  # shed the rounding that updates leave in the residual
                _residual(r, y[b], matrix, x)
            precision = _draw(random, noise_shape, values[0], m / 2, dot(r, r) / 2)
            rate = _draw(random, rate_shape, values[1], n * 1.0, _peak(x))
            if n_moves == 0:
                _sweep(random, x, r, matrix, energies, 1 / math.sqrt(precision), rate)
                chance = 1.0
            else:
                delta = values[2] if values[2] > 0 else math.exp(log_step) / (values[3] * precision + rate * rate)
                chance = _moves(random, x, r, y[b], matrix, precision, rate, delta, n_moves, work)
            draw = step - burn_in
            if draw < 0:
                log_step += (chance - 0.5) / (step + 1) ** 0.6
                continue
            block = draw * len(sums) // draws
            for j in range(n):
                sums[block, b, j] += x[j]
                squares[block, b, j] += x[j] * x[j]
            if len(samples) and draw % thin == thin - 1:
                assign(samples[draw // thin, b], x)
            cost = _cost(noise_shape, values[0], m / 2, dot(r, r) / 2) + _cost(rate_shape, values[1], n * 1.0, _peak(x))
            if cost < best_cost[b, 0]:
                best_cost[b, 0] = cost
                assign(best[b], x)
            totals[b, 0] += 1 / precision
            totals[b, 1] += rate
            totals[b, 2] += chance


@jit
def _draw(random: ndarray, shape: float, rate: float, count: float, cost: float) -> float:
    return rate if shape < 0 else gamma(random, shape + count) / (rate + cost)


@jit
def _cost(shape: float, rate: float, count: float, cost: float) -> float:
    return rate * cost if shape < 0 else (shape + count) * math.log(rate + cost)


@jit
def _peak(x: ndarray) -> float:
    top = 0.0
    for value in x:
        top = max(top, abs(value))
    return top


@jit
def _residual(r: ndarray, y: ndarray, columns: ndarray, x: ndarray) -> None:
    assign(r, y)
    for j in range(len(x)):
        subtract(r, x[j], columns[j])


@jit
def _sweep(
    random: ndarray, x: ndarray, r: ndarray, columns: ndarray, energies: ndarray, noise: float, rate: float
) -> None:
    peak = _peak(x)
    for j in range(len(x)):
        old, x[j] = x[j], 0.0
        others = _peak(x) if abs(old) >= peak else peak
        if energies[j] > 0:
            x[j] = entry(
                random, old + dot(columns[j], r) / energies[j], noise / math.sqrt(energies[j]), others, rate, 6
            )
            subtract(r, x[j] - old, columns[j])
        else:  # a zero column follows the prior
            signed = 2 * uniform(random) - 1
            beyond = math.copysign(others - math.log(abs(signed)) / rate, signed)
            x[j] = beyond if uniform(random) * (1 + rate * others) < 1 else signed * others
        peak = max(others, abs(x[j]))


@jit
def entry(random: ndarray, centre: float, s: float, peak: float, rate: float, tries: int) -> float:
    """Draw from N(centre, s^2) exp(-rate max(|x| - peak, 0)).

    Rejection from the narrower of the two factors is exact and mostly succeeds at once; the mixture takes over if it
    does not. The second is the narrower among many entries, whose peak and rate leave each little room.
    """
    reach = peak + 1 / rate
    for _ in range(tries):
        if reach < math.sqrt(math.pi / 2) * s:
            signed = (2 * uniform(random) - 1) * reach
            outer = (reach - abs(signed)) * rate
            value = signed if outer >= 1 else math.copysign(peak - math.log(outer) / rate, signed)
            cost = ((value - centre) / s) ** 2 / 2
        else:
            value = centre + s * normal(random)
            cost = rate * (abs(value) - peak)
        u = uniform(random) if cost > 0 else 0.0
        if u < 1 - cost or u < math.exp(-cost):
            return value
    k, low, width = rate * s, (abs(centre) - peak) / s, 2 * peak / s
    left, right = _log_tail((peak + centre) / s, k), _log_tail((peak - centre) / s, k)
    if low >= 0:
        beyond = -width * (low + width / 2) + math.log(tail_integrals(low + width)[0] / tail_integrals(low)[0])
        middle = _log_tail(low, 0.0) + np.log(-math.expm1(min(beyond, 0.0)))
    else:
        middle = np.log((math.erf(-low / math.sqrt(2)) + math.erf((low + width) / math.sqrt(2))) / 2)
    top = max(left, right, middle)
    left, right, middle = math.exp(left - top), math.exp(right - top), math.exp(middle - top)
    u = uniform(random) * (left + right + middle)
    if u >= left + right:
        return math.copysign(1.0, centre) * (peak - s * cut_normal(random, low, width))
    side = -1.0 if u < left else 1.0
    return side * (peak + s * cut_normal(random, (peak - side * centre) / s + k, np.inf))


@jit
def _log_tail(d: float, k: float) -> float:
    if d + k > 0:
        return -d * d / 2 + math.log(tail_integrals(d + k)[0] / math.sqrt(2 * math.pi))
    return k * (d + k / 2) + math.log(math.erfc((d + k) / math.sqrt(2)) / 2)


@jit
def _evaluate(
    centre: ndarray, x: ndarray, r: ndarray, columns: ndarray, precision: float, rate: float, delta: float
) -> float:
    """Set ``centre`` to the proximal gradient step from x, and return the cost of x."""
    for j in range(len(x)):
        centre[j] = x[j] + delta / 2 * precision * dot(columns[j], r)
    # The clipping level rises to its value from below, and is there once the clipped set stops shrinking.
    level, clipped = _peak(centre) - rate * delta / 2, len(x) + 1
    while True:
        total, count = 0.0, 0
        for value in centre:
            total += abs(value) if abs(value) >= level else 0.0
            count += abs(value) >= level
        if count >= clipped or count == 0:
            break
        level, clipped = (total - rate * delta / 2) / count, count
    level = max(level, 0.0)
    for j in range(len(x)):
        centre[j] = min(max(centre[j], -level), level)
    return precision * dot(r, r) / 2 + rate * _peak(x)


@jit
def _moves(
    random: ndarray, x: ndarray, r: ndarray, y: ndarray, columns: ndarray,
    precision: float, rate: float, delta: float, n_moves: int, work: ndarray,
) -> float:  # fmt: skip
    """Make the Langevin moves, and return their mean chance of acceptance."""
    centre, trial, trial_centre, trial_r = work[0], work[1], work[2], np.empty(len(r))
    cost, chances = _evaluate(centre, x, r, columns, precision, rate, delta), 0.0
    for _ in range(n_moves):
        there, back = 0.0, 0.0
        for j in range(len(x)):
            z = normal(random)
            trial[j], there = centre[j] + math.sqrt(delta) * z, there + z * z
        _residual(trial_r, y, columns, trial)
        trial_cost = _evaluate(trial_centre, trial, trial_r, columns, precision, rate, delta)
        for j in range(len(x)):
            back += (x[j] - trial_centre[j]) ** 2
        log_ratio = cost - trial_cost + (there - back / delta) / 2
        chance = math.exp(min(log_ratio, 0.0)) if log_ratio > -700 else 0.0
        chances += chance
        if uniform(random) < chance:
            cost = trial_cost
            assign(x, trial)
            assign(r, trial_r)
            assign(centre, trial_centre)
    return chances / n_moves
