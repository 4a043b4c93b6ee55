"""One step of OMP: choose a column, make it orthogonal to those chosen, and take it out of the residual."""

import triton
import triton.language as tl
from triton.language import tensor

from .tiles_kernel import dot, each, entry, less, nonzero, problems, read, total, vector, write


@triton.jit(do_not_specialize=["size", "steps"])
def solve(
    state: tl.tuple, data: tl.tuple, shape: tl.tuple, size: tensor, steps: tensor,
    COMPLEX: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """Measure the last step, and take the next unless ``steps`` is zero. ``pulls`` is A^H r.

    The chosen columns are ``basis`` times ``triangle``, and ``heights`` are y's coordinates in that basis.
    """
    goings, counts, measures, residuals, basis, triangle, heights, index, takens, closed = state
    pulls, columns, which, norms, y_norm, radius, tol, reachable, eps = data
    m, n, room = shape
    b, exists = problems(size, LANES)
    rows = tl.arange(0, ROWS)[None, :]
    going, count, taken = exists & (tl.load(goings + b) != 0), tl.load(counts + b), tl.load(takens + b)
    r = tl.load(residuals + b * m + rows, rows < m, 0.0)

    score, j = tl.full((LANES, 1), -1, r.dtype), tl.full((LANES, 1), 0, tl.int32)
    for first in range(0, n, ROWS):
        at = tl.minimum(first + rows, n - 1)
        g_re, g_im = read(pulls[0] + b * pulls[1], at, COMPLEX)
        sizes = tl.sqrt(g_re * g_re + g_im * g_im) / nonzero(entry(norms, b, at)) / each(y_norm, b)
        sizes = tl.where(tl.load(closed + b * n + at) == 0, sizes, 0.0)
        top = tl.max(sizes, 1, keep_dims=True)
        j = tl.where(top > score, tl.min(tl.where(sizes == top, at, n - 1), 1, keep_dims=True), j)
        score = tl.where(top > score, top, score)
    measure = tl.where((taken < room) & (tl.sqrt(total(r * r)) > each(radius, b)), score, 0.0)
    moves = going & (steps > 0) & ((count == 0) | (each(tol, b) == 0) | (measure > each(reachable, b)))
    tries = moves & (measure > each(reachable, b))

    a = tl.load(columns[0] + each(which, b) * columns[1] + j.to(tl.int64) * m + rows, rows < m, 0.0)
    whole, slot = total(a * a), b * room + tl.minimum(taken, room - 1)
    for k in range(tl.max(tl.where(tries, taken, 0).to(tl.int32))):
        q = vector(basis + (b * room + k) * m, rows, (rows < m) & (k < taken), COMPLEX)
        re, im = dot(q, a, COMPLEX)
        a = less(a, q, re, im, COMPLEX)
        write(triangle, slot * room + k, re, im, tries & (k < taken), COMPLEX)
    adds = tries & (total(a * a) > 10 * each(eps, b) * whole)
    length = tl.sqrt(total(a * a))
    tl.debug_barrier()
    tl.store(basis + slot * m + rows, a / nonzero(length), adds & (rows < m))
    tl.debug_barrier()
    new = vector(basis + slot * m, rows, adds & (rows < m), COMPLEX)
    along, across = dot(new, r, COMPLEX)
    tl.store(residuals + b * m + rows, less(r, new, along, across, COMPLEX), adds & (rows < m))
    write(heights, slot, along, across, adds, COMPLEX)
    write(triangle, slot * room + taken, length, 0 * length, adds, COMPLEX)
    tl.store(index + slot, j.to(tl.int64), adds)
    tl.store(takens + b, taken + 1, adds)
    tl.store(closed + b * n + j, moves.to(tl.int8), moves)
    tl.store(measures + b, measure, going)
    tl.store(counts + b, count + 1, moves)
    tl.store(goings + b, moves.to(tl.int32), exists)
