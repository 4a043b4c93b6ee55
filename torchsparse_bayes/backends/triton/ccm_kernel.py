"""The exact cyclic sweep of CCM. It takes the same steps as ``solvers.ccm``, with the residual in registers."""

import triton
import triton.language as tl
from triton.language import tensor

from .posteriors_kernel import mixture, slab
from .tiles_kernel import (
    dot,
    each,
    entry,
    larger,
    less,
    nonzero,
    problems,
    read,
    residual,
    some,
    total,
    vector,
    write,
)


@triton.jit(do_not_specialize=["size", "steps"])
def solve(
    state: tl.tuple, data: tl.tuple, shape: tl.tuple, size: tensor, steps: tensor,
    LEARNS: tl.constexpr, KIND: tl.constexpr, PIECES: tl.constexpr,
    COMPLEX: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """Take up to ``steps`` sweeps. The prior is a mixture of ``PIECES``, or if that is zero a spike and slab.

    The noise level is the larger of an annealed one and the residual's. No ``heat`` switches off the first, and endless
    ``degrees`` the second.
    """
    goings, counts, measures, x, t, variance, residuals, levels, probs, stds, scatters = state
    columns, which, y, norms, weights, places, widths, noise, heat, fall, degrees = data[:11]
    tol, most, y_scale, level_scale, usual_power, live = data[11:]
    m, n = shape
    b, exists = problems(size, LANES)
    rows, matrix = tl.arange(0, ROWS)[None, :], columns[0] + each(which, b) * columns[1]
    going, count, measure = exists & (tl.load(goings + b) != 0), tl.load(counts + b), tl.load(measures + b)
    level, scatter = tl.load(levels + b), tl.load(scatters + b)
    prob, std, r = tl.load(probs + b), tl.load(stds + b), tl.load(residuals + b * m + rows, rows < m, 0.0)
    while (steps > 0) & some(going):
        if some(going & (count % 16 == 15)):  # shed the rounding that updates leave in the residual
            r = tl.where(going, residual(y, matrix, x, b, rows, shape, COMPLEX), r)
        now = each(noise, b) * tl.exp(each(heat, b) * tl.maximum(1 - count.to(r.dtype) * each(fall, b), 0.0))
        now = larger(now, tl.sqrt((total(r * r) + scatter) / each(degrees, b)))
        moved = tl.full((LANES, 1), 0, r.dtype)
        spreads, chosen, power, column, odds = moved, moved, moved, matrix, tl.log(prob / (1 - prob))
        for j in range(n):
            a, norm = vector(column, rows, rows < m, COMPLEX), entry(norms, b, j)
            old_re, old_im = read(x, b * n + j, COMPLEX)
            pull_re, pull_im = dot(a, r, COMPLEX)
            square, s, moves = norm * norm, now / nonzero(norm), going & (norm > 0)
            t_re, t_im = old_re + pull_re / nonzero(square), old_im + pull_im / nonzero(square)
            if PIECES > 0:
                re, im, spread = mixture(t_re, t_im, s, (weights, places, widths), b, j, KIND, PIECES, COMPLEX)
            elif LEARNS:
                re, im, spread, active = slab(t_re, t_im, s, odds, std / now, COMPLEX)
                chosen += tl.where(moves, active, 0.0)
                power += square * (re * re + im * im + spread)
            else:
                re, im, spread, active = slab(t_re, t_im, s, entry(weights, b, j), entry(widths, b, j) / s, COMPLEX)
            change_re, change_im = tl.where(moves, re - old_re, 0.0), tl.where(moves, im - old_im, 0.0)
            r = less(r, a, change_re, change_im, COMPLEX)
            moved += square * (change_re * change_re + change_im * change_im)
            spreads += square * spread
            tl.debug_barrier()
            write(x, b * n + j, re, im, moves, COMPLEX)
            write(t, b * n + j, t_re, t_im, moves, COMPLEX)
            tl.store(variance + b * n + j, spread, moves)
            column += m
        tl.debug_barrier()
        if LEARNS:
            prob = tl.where(going, (chosen + 0.5) / (each(live, b) + 1), prob)
            std = tl.where(going, tl.sqrt((power + each(usual_power, b)) / (chosen + 1)), std)
        level, scatter = tl.where(going, now, level), tl.where(going, spreads, scatter)
        measure = tl.where(going, tl.sqrt(moved) / larger(each(y_scale, b), each(level_scale, b) * now), measure)
        count += going.to(tl.int64)
        going &= (each(tol, b) == 0) | ((measure > each(tol, b)) & (measure <= each(most, b)))
        steps -= 1
    tl.debug_barrier()
    tl.store(residuals + b * m + rows, r, exists & (rows < m))
    tl.store(goings + b, going.to(tl.int32), exists)
    tl.store(counts + b, count, exists)
    tl.store(measures + b, measure, exists)
    tl.store(levels + b, level, exists)
    tl.store(scatters + b, scatter, exists)
    tl.store(probs + b, prob, exists)
    tl.store(stds + b, std, exists)
