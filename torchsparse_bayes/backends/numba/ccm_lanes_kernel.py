"""CCM's exact sweep for real problems that share a matrix, one in each vector lane, with a Bernoulli-Gaussian prior.

A block of columns meets the residuals in one matrix product. Its coefficients then move in turn, and see each other's
changes through the block's Gram matrix; a second product updates the residuals. So the steps are those of
``ccm_kernel``. A lane whose problem is done takes the next one.
"""

import math

import numpy as np
from numpy import ndarray

from ...base.lane_math import ROWS, add_product, exp, sqrt
from ...base.lanes import WIDTH, exceeds, load, maximum, minimum, store, zeros
from ...base.vectors import dot, helper, jit, own
from .ccm_kernel import COUNT, LEARNED_SLAB, LEVEL, MOVED, POWER, SCATTER, TALLIES, begin, learn, relative_move

BLOCK = ROWS
_ODDS, _SLAB, _UNIT, _MISFIT, _PER_LANE = range(TALLIES, TALLIES + 5)  # after a sweep's sums, in each lane's values


@jit
def solve(first: int, last: int, job: tuple, fit: tuple, data: tuple, model: tuple, levels: tuple) -> None:
    """The arguments are those of ``ccm_kernel.solve``, but for the matrix, which comes in blocks."""
    stop, measure, n_iter, y_norms, tol, max_iter, eps = job
    (x, t, variance, residual, level, prob, std, tallies), (blocks, grams, norms, y) = fit, data
    family, (_, log_weights, _, widths), _, usual_count, _ = model
    n, m, learned = x.shape[1], y.shape[1], family == LEARNED_SLAB
    plane, rows = len(blocks) * BLOCK * WIDTH, blocks.shape[1] * WIDTH
    room = np.zeros(5 * plane + rows + (BLOCK + _PER_LANE + 1) * WIDTH, x.dtype)
    room = room[-np.int64(room.ctypes.data) % 64 // room.itemsize :]  # no load then straddles two cache lines
    xs, ts, variances = room[:plane], room[plane : 2 * plane], room[2 * plane : 3 * plane]
    odds, slabs, room = room[3 * plane : 4 * plane], room[4 * plane : 5 * plane], room[5 * plane :]
    r, pulls, values = room[:rows], room[rows : rows + BLOCK * WIDTH], room[rows + BLOCK * WIDTH :]
    owners, waiting = np.zeros(WIDTH, np.int64), first  # a lane's problem plus one, or zero
    while not stop[0]:
        used = 0  # a bit for each lane that has a problem
        for lane in range(WIDTH):
            if owners[lane] == 0 and waiting < last:
                b, waiting = waiting, waiting + 1
                owners[lane], weights, spreads = b + 1, own(log_weights, b), own(widths, b)
                for j in range(n):
                    place, pair = j * WIDTH + lane, own(weights, j)
                    xs[place], ts[place], variances[place] = x[b, j], t[b, j], variance[b, j]
                    odds[place] = 0.0 if learned else pair[0] - pair[1]
                    slabs[place] = 1.0 if learned else own(spreads, j)[1] * norms[j]
                    tallies[b, SCATTER] += norms[j] * norms[j] * variance[b, j]
                for i in range(m):
                    r[i * WIDTH + lane] = residual[b, i]
                tallies[b, MOVED] = dot(residual[b], residual[b])
            b = owners[lane] - 1
            if b < 0:
                continue
            used, tally = used | 1 << lane, tallies[b]
            begin(tally, tally[MOVED], m, y_norms[b], levels, b, n_iter[b])  # between sweeps, MOVED holds the misfit
            values[LEVEL * WIDTH + lane], values[_UNIT * WIDTH + lane] = tally[LEVEL], 1 / tally[LEVEL]
            values[_ODDS * WIDTH + lane] = math.log(1 / prob[b, 0] - 1) if learned else 0.0
            values[_SLAB * WIDTH + lane] = (std[b, 0] if learned else 1.0) / tally[LEVEL]
        if not used:
            break
        _sweep((xs, ts, variances, odds, slabs), r, pulls, values, (blocks, grams, norms), used)
        for lane in range(WIDTH):
            b = owners[lane] - 1
            if b < 0:
                continue
            tally, y_norm = tallies[b], y_norms[b]
            square = tally[LEVEL] * tally[LEVEL]
            for k in range(MOVED, TALLIES):
                tally[k] = values[k * WIDTH + lane] * (1.0 if k == COUNT else square)
            if learned:
                prob[b, 0], std[b, 0] = learn(tally, norms, y_norm * y_norm / usual_count)
            level[b, 0], n_iter[b], measure[b] = tally[LEVEL], n_iter[b] + 1, relative_move(tally, y_norm, levels)
            tally[MOVED] = values[_MISFIT * WIDTH + lane] * square
            if n_iter[b] >= max_iter or (tol > 0 and not measure[b] > tol):
                for j in range(n):
                    place = j * WIDTH + lane
                    x[b, j], t[b, j], variance[b, j] = xs[place], ts[place], variances[place]
                    xs[place] = 0  # or an idle lane would fade through the slow subnormal numbers
                for i in range(m):
                    residual[b, i], r[i * WIDTH + lane] = r[i * WIDTH + lane], 0
                owners[lane] = 0
            elif n_iter[b] % 16 == 15 and (n_iter[b] % 256 == 255 or m * square < (1e4 * eps * y_norm) ** 2):
                tally[MOVED] = _refresh(r, xs, lane, y[b], blocks)


@helper
def _refresh(r: ndarray, xs: ndarray, lane: int, y: ndarray, blocks: ndarray) -> float:
    """Shed the rounding that updates leave in a lane's residual, and return its energy. Most noise hides that."""
    power = 0.0
    for i in range(len(y)):
        rest = np.float64(y[i])
        for block in range(len(blocks)):
            for k in range(BLOCK):
                rest -= np.float64(blocks[block, i, k]) * xs[(block * BLOCK + k) * WIDTH + lane]
        r[i * WIDTH + lane], power = rest, power + rest * rest
    return power


@helper
def _sweep(planes: tuple, r: ndarray, pulls: ndarray, values: ndarray, matrix: tuple, used: int) -> None:
    """Sweep every lane. The sums are in units of its noise level, so that single precision holds their squares."""
    (xs, ts, variances, odds, slabs), (blocks, grams, norms) = planes, matrix
    limit, most = (600.0, 1e40) if r.itemsize == 8 else (50.0, 1e12)  # keep the odds finite
    moved = scatter = count = power = misfit = zeros(r)
    for block in range(len(blocks)):
        gram = grams[block]
        for k in range(BLOCK):
            store(pulls, k * WIDTH, zeros(r))
        add_product(pulls, blocks[block], (1, BLOCK), r, used)
        for k in range(min(BLOCK, len(norms) - block * BLOCK)):
            j = block * BLOCK + k
            if norms[j] == 0:
                continue
            place, inverse, pull = j * WIDTH, 1 / norms[j], load(pulls, k * WIDTH)
            slab = minimum(load(slabs, place) * load(values, _SLAB * WIDTH), most)
            widened, unit = 1.0 + slab * slab, load(values, _UNIT * WIDTH) * norms[j]
            gain, s, old = slab * slab / widened, load(values, LEVEL * WIDTH) * inverse, load(xs, place)
            for i in range(k):  # these hold the changes, negated
                pull += gram[k, i] * load(pulls, i * WIDTH)
            seen = old + pull * inverse * inverse
            square = (seen * unit) * (seen * unit)
            exponent = load(odds, place) + load(values, _ODDS * WIDTH) - 0.5 * gain * square
            against = sqrt(widened) * exp(maximum(minimum(exponent, limit), -limit))
            active = exceeds(limit, exponent) / (1.0 + against)
            new, size = active * (gain * seen), gain * gain * square
            spread = active * (gain + active * against * size)
            store(pulls, k * WIDTH, old - new)
            store(xs, place, new)
            store(ts, place, seen)
            store(variances, place, spread * s * s)
            step = (new - old) * unit
            moved, scatter = moved + step * step, scatter + spread
            count, power = count + active, power + active * (size + gain)
        add_product(r, blocks[block], (BLOCK, 1), pulls, used)
    for place in range(0, len(r), WIDTH):
        scaled = load(r, place) * load(values, _UNIT * WIDTH)
        misfit += scaled * scaled
    store(values, MOVED * WIDTH, moved)
    store(values, SCATTER * WIDTH, scatter)
    store(values, COUNT * WIDTH, count)
    store(values, POWER * WIDTH, power)
    store(values, _MISFIT * WIDTH, misfit)
