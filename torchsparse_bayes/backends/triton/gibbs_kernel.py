"""One sweep of the anti-sparse Gibbs sampler, in double precision. It mirrors ``solvers.antisparse.conditional``."""

import triton
import triton.language as tl
from triton.language import tensor

from .posteriors_kernel import ROOT_2, ROOT_2_PI, mills
from .tiles_kernel import each, entry, log1p, nonzero, problems, total


@triton.jit(do_not_specialize=["size", "steps"])
def solve(
    state: tl.tuple, data: tl.tuple, shape: tl.tuple, size: tensor, steps: tensor,
    COMPLEX: tl.constexpr, LANES: tl.constexpr, ROWS: tl.constexpr,
) -> None:  # fmt: skip
    """Write the next position in ``new``. Each chain is a problem, and ``us`` and ``vs`` are its uniform numbers."""
    new, later = state
    x, columns, which, y, norms, precisions, rates, us, vs = data
    m, n = shape
    b, exists = problems(size, LANES)
    rows, matrix = tl.arange(0, ROWS)[None, :], columns[0] + each(which, b) * columns[1]
    noise, rate = 1 / tl.sqrt(each(precisions, b).to(tl.float64)), each(rates, b).to(tl.float64)
    r, peak = tl.load(y[0] + b * y[1] + rows, rows < m, 0.0).to(tl.float64), tl.full((LANES, 1), 0, tl.float64)
    column = matrix + (0 * b + n) * m
    for back in range(n):  # the residual, and for each entry the peak of the later ones
        column -= m
        value = entry(x, b, n - 1 - back).to(tl.float64)
        r -= value * tl.load(column + rows, rows < m, 0.0).to(tl.float64)
        tl.store(later + b * n + n - 1 - back, peak, exists)
        peak = tl.maximum(peak, tl.abs(value))
    tl.debug_barrier()
    earlier = tl.full((LANES, 1), 0, tl.float64)
    for j in range(n):
        a, norm = tl.load(column + rows, rows < m, 0.0).to(tl.float64), entry(norms, b, j).to(tl.float64)
        old, u, v = entry(x, b, j).to(tl.float64), entry(us, b, j), entry(vs, b, j)
        others = tl.maximum(earlier, tl.load(later + b * n + j).to(tl.float64))
        drawn = _draw(old + total(a * r) / nonzero(norm * norm), noise / nonzero(norm), others, rate, u, v)
        signed = 2 * v - 1  # a zero column follows the prior
        beyond = (others - tl.log(tl.abs(nonzero(signed))) / rate) * tl.where(signed < 0, -1.0, 1.0)
        drawn = tl.where(norm > 0, drawn, tl.where(u * (1 + rate * others) < 1, beyond, signed * others))
        r -= (drawn - old) * a
        earlier = tl.maximum(earlier, tl.abs(drawn))
        tl.store(new + b * n + j, drawn, exists)
        column += m


@triton.jit
def _expm1(x: tensor) -> tensor:
    u = tl.exp(x)
    return tl.where(u == 1, x, tl.where(x < -1, u - 1, (u - 1) * x / nonzero(tl.log(nonzero(u)))))


@triton.jit
def _log_tail(d: tensor, k: tensor) -> tensor:
    """log(Q(d + k)) + k (d + k / 2)."""
    ratio = mills(tl.abs(d + k)) / ROOT_2_PI
    near = k * (d + k / 2) + log1p(-ratio * tl.exp(-(d + k) * (d + k) / 2))
    return tl.where(d + k > 0, tl.log(ratio) - d * d / 2, near)


@triton.jit
def _draw(centre: tensor, s: tensor, peak: tensor, rate: tensor, u: tensor, v: tensor) -> tensor:
    k, low, width = rate * s, (tl.abs(centre) - peak) / s, 2 * peak / s
    tail = tl.maximum(low, 0.0)
    edge = mills(tail)
    kept = -_expm1(tl.minimum(tl.log(mills(tail + width) / edge) - width * (tail + width / 2), 0.0))
    mass = tl.erf(-low / ROOT_2) + tl.erf((low + width) / ROOT_2)
    middle = tl.log(tl.where(low >= 0, kept * edge / ROOT_2_PI, mass / 2)) - tail * tail / 2
    left, right = _log_tail((peak + centre) / s, k), _log_tail((peak - centre) / s, k)
    top = tl.maximum(tl.maximum(left, right), middle)
    left, right = tl.exp(left - top), tl.exp(right - top)
    u *= left + right + tl.exp(middle - top)
    side, within = tl.where(u < left, -1.0, 1.0), u >= left + right

    # The quantile v of a normal that is cut at `low`. One that holds the centre is a quantile of the half normal.
    low = tl.where(within, low, (peak - side * centre) / s + k)
    below = tl.erf(-low / ROOT_2)
    place = v * tl.where(within, mass, below + 1) - below
    level = log1p(-tl.where(low >= 0, v * tl.where(within, kept, 1.0), tl.minimum(tl.abs(place), 1 - 0.5**53 + 0 * v)))
    tail = tl.maximum(low, 0.0)
    edge, offset = mills(tail), -2 * level / nonzero(tail + tl.sqrt(tail * tail - 2 * level))
    for _ in range(5):  # Newton's method
        ratio = mills(tail + offset)
        offset += ratio * (tl.log(ratio / edge) - offset * (tail + offset / 2) - level)
    offset = tl.maximum(tl.where(low >= 0, offset, tl.where(place < 0, -offset, offset) - low), 0.0)
    inner = (peak - s * tl.minimum(offset, width)) * tl.where(centre < 0, -1.0, 1.0)
    return tl.where(within, inner, side * (peak + s * offset))
