"""One move of FastSBL at rate zero, in double precision. It mirrors ``solvers.sbl.fast`` and ``slots``."""

import triton
import triton.language as tl
from triton.language import tensor

from ...solvers.sbl.fast import DELETIONS, SETTLED
from .tiles_kernel import dot, each, entry, less, log1p, nonzero, problems, read, total, vector, write

_DELETIONS, _SETTLED = tl.constexpr(DELETIONS), tl.constexpr(SETTLED)


@triton.jit(do_not_specialize=["size", "steps"])
def solve(
    state: tl.tuple, data: tl.tuple, shape: tl.tuple, size: tensor, steps: tensor,
    LEARNS: tl.constexpr, SLOTS: tl.constexpr, COMPLEX: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """Move the best column, or else the noise, after which the problem waits until the host has refactorised it.

    A move leaves its image under A in ``images``. The next launch gets A^H times that, and updates S and Q.
    """
    goings, counts, measures, waits, noises, variances, deletions, places = state[:8]
    chosen, used, covariance, mean, S, Q, residuals, ds, ms, images, us = state[8:]
    pulls, columns, which, ks, floor, tols, max_iter, degrees, least_noise = data
    m, n, room = shape
    b, exists = problems(size, LANES)
    rows, slots, matrix = (
        tl.arange(0, ROWS)[None, :],
        tl.arange(0, SLOTS)[None, :],
        columns[0] + each(which, b) * columns[1],
    )
    going = exists & (tl.load(goings + b) != 0) & (tl.load(waits + b) == 0)
    count, noise, tol = tl.load(counts + b), tl.load(noises + b), each(tols, b)
    taken = tl.load(used + b * room + slots, slots < room, 0) != 0
    free = tl.min(tl.where(taken, room, slots), 1, keep_dims=True)
    r = tl.load(residuals + b * m + rows, rows < m, 0.0)

    fit, given = (variances, deletions, places, covariance, mean, S, Q, ds, ms), (pulls, ks, floor)
    j, new, gain, determined = _choose(fit, given, b, going, free < room, noise, shape, COMPLEX, ROWS)
    tl.debug_barrier()
    moves, turn, proposal = going & (gain > tol), going & (gain < 0), noise
    if LEARNS:
        proposal = tl.maximum(total(r * r) / tl.maximum(each(degrees, b) - determined, 1e-3), each(least_noise, b))
        rise = proposal / noise - 1
        noise_gain = each(degrees, b) * (rise - log1p(rise)) * (1.0 if COMPLEX else 0.5)
        turn = (noise_gain > gain) & (gain <= tl.maximum(tol, _SETTLED))
        gain, moves = tl.where(turn, noise_gain, gain), moves & ~turn
        turn &= going & (gain > tol)

    # The covariance gains d u u^H, and the mean m u. Row k of `covariance` is its column k.
    old, parts = tl.load(variances + b * n + j), tl.arange(0, 2 * SLOTS if COMPLEX else SLOTS)[None, :]
    adds, width, owner = old == 0, 2 * room if COMPLEX else room, parts // 2 if COMPLEX else parts
    slot = tl.where(adds, tl.minimum(free, room - 1), tl.load(places + b * n + j).to(tl.int32))
    top, inside = tl.max(tl.where(moves & (taken | (slots == slot)), slots + 1, 0)), parts < width
    a = tl.load(matrix + j.to(tl.int64) * m + rows, rows < m, 0.0)
    u = (adds & (parts == (2 * slot if COMPLEX else slot))).to(r.dtype)
    for k in range(top):
        re, im = dot(vector(matrix + tl.load(chosen + b * room + k) * m, rows, rows < m, COMPLEX), a, COMPLEX)
        re, im = tl.where(adds, re / noise, tl.where(slot == k, -1.0, 0.0)), tl.where(adds, im / noise, 0.0)
        u = less(u, vector(covariance + (b * room + k) * width, parts, inside, COMPLEX), re, im, COMPLEX)
    tl.store(us + b * width + parts, u, exists & inside)
    tl.debug_barrier()
    own, _ = read(us, b * room + slot, COMPLEX)
    d = (new - old) / tl.where(adds, 1 + new * tl.maximum(tl.load(S + b * n + j), 0.0), own * (old - new) + old * new)
    d = tl.where(moves, d, 0.0)
    q_re, q_im = read(Q, b * n + j, COMPLEX)
    m_re, m_im = read(mean, b * room + slot, COMPLEX)
    m_re, m_im = d * tl.where(adds, q_re, m_re), d * tl.where(adds, q_im, m_im)
    both, stays = vector(us + b * width, parts, inside, COMPLEX), (new > 0) | (owner != slot)
    means = less(tl.load(mean + b * width + parts, inside, 0.0), both, -m_re, -m_im, COMPLEX)
    image = tl.full(r.shape, 0, r.dtype)
    for k in range(top):
        re, im = read(us, b * room + k, COMPLEX)
        index = tl.where(slot == k, j.to(tl.int64), tl.load(chosen + b * room + k))
        image = less(image, vector(matrix + index * m, rows, rows < m, COMPLEX), -re, -im, COMPLEX)
        line = covariance + (b * room + k) * width + parts
        values = less(tl.load(line, inside, 0.0), both, -d * re, d * im, COMPLEX)
        tl.debug_barrier()
        tl.store(line, tl.where(stays & ((new > 0) | (slot != k)), values, 0.0), moves & inside)
    tl.store(images + b * m + rows, image, going & (rows < m))
    tl.debug_barrier()
    r = less(r, vector(images + b * m, rows, rows < m, COMPLEX), m_re, m_im, COMPLEX)
    tl.store(residuals + b * m + rows, r, moves & (rows < m))
    tl.store(mean + b * width + parts, tl.where(stays, means, 0.0), moves & inside)
    tl.store(chosen + b * room + slot, j.to(tl.int64), moves)
    tl.store(used + b * room + slot, (new > 0).to(tl.int8), moves)
    tl.store(places + b * n + j, slot.to(tl.int64), moves)
    tl.store(variances + b * n + j, new, moves)
    deleted = tl.load(deletions + b * n + j) + 1
    tl.debug_barrier()
    tl.store(deletions + b * n + j, deleted, moves & (new == 0))
    tl.store(ds + b, d, going)
    write(ms, b, m_re, m_im, going, COMPLEX)
    tl.store(noises + b, proposal, turn)
    tl.store(waits + b, turn.to(tl.int32), going)
    tl.store(measures + b, gain, going)
    tl.store(counts + b, count + 1, going)
    tl.store(goings + b, (((gain > tol) | (tol == 0)) & (count + 1 < each(max_iter, b))).to(tl.int32), going)


@triton.jit
def _choose(
    fit: tl.tuple, given: tl.tuple, b: tensor, going: tensor, has_room: tensor, noise: tensor, shape: tl.tuple,
    COMPLEX: tl.constexpr, BLOCK: tl.constexpr,
) -> tl.tuple:  # fmt: skip
    """Finish the last move. Return the best column, its new variance and gain, and how many are well determined."""
    variances, deletions, places, covariance, mean, Ss, Qs, ds, ms = fit
    pulls, ks, floors = given
    _, n, room = shape
    rho: tl.constexpr = 1.0 if COMPLEX else 0.5
    d, floor = tl.load(ds + b), each(floors, b) / noise
    m_re, m_im = read(ms, b, COMPLEX)
    j, new = tl.full(noise.shape, 0, tl.int32), tl.full(noise.shape, 0, noise.dtype)
    best, best_gain, determined = new - 1, new, new
    for first in range(0, n, BLOCK):
        index = first + tl.arange(0, BLOCK)[None, :]
        at = b * n + tl.minimum(index, n - 1)
        e_re, e_im = read(pulls[0] + b * pulls[1], at - b * n, COMPLEX)
        q_re, q_im = read(Qs, at, COMPLEX)
        e_re, e_im = e_re / noise, e_im / noise
        S = tl.load(Ss + at) - d * (e_re * e_re + e_im * e_im)
        q_re, q_im = q_re - (m_re * e_re - m_im * e_im), q_im - (m_re * e_im + m_im * e_re)
        tl.debug_barrier()
        tl.store(Ss + at, S, going & (index < n))
        write(Qs, at, q_re, q_im, going & (index < n), COMPLEX)

        variance, place, k = tl.load(variances + at), tl.load(places + at), entry(ks, b, at - b * n)
        active, prior = (variance > 0) & (index < n), nonzero(variance)
        posterior = tl.load(covariance + ((b * room + place) * room + place) * (2 if COMPLEX else 1), active, 1.0)
        re, im = read(mean, b * room + place, COMPLEX)
        s = tl.where(active & (posterior <= prior / 2), 1 / posterior - 1 / prior, S * prior / posterior)
        joins = (s > floor) & (tl.load(deletions + at) < _DELETIONS) & has_room
        s = tl.maximum(s, floor)
        t = tl.where(active, (re * re + im * im) / (posterior * posterior), q_re * q_re + q_im * q_im) / s
        determined += total(tl.where(active, 1 - posterior / prior, 0.0))

        c2, c1 = k + rho, 2 * k + rho - t * rho
        root = tl.sqrt(tl.maximum(c1 * c1 - 4 * c2 * k, 0.0))
        after, before = tl.where((c1 < 0) & (root > 0) & (active | joins), (root - c1) / (2 * c2), 0.0), variance * s
        change, stays = after - before, active & (after > 0)
        gain = (t * change / ((1 + before) * (1 + after)) - log1p(change / (1 + before))) * rho
        gain = tl.abs(gain - k * log1p(tl.where(stays, change / before, 0.0)))
        deletes = (k > 0) & active & ~stays  # these come first, the weakest ahead
        rank = tl.where(index < n, tl.where(deletes, 1e200 / (1 + t), gain), -1.0)
        top = tl.max(rank, 1, keep_dims=True)
        winner, better = tl.min(tl.where(rank == top, index, n - 1), 1, keep_dims=True), top > best
        new = tl.where(better, total(tl.where(index == winner, after / s, 0.0)), new)
        gain = total(tl.where(index == winner, gain + deletes.to(gain.dtype), 0.0))
        j, best, best_gain = tl.where(better, winner, j), tl.where(better, top, best), tl.where(better, gain, best_gain)
    return j, new, tl.where(best < 0, float("nan"), best_gain), determined
