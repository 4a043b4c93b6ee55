"""The search for the support with the best evidence, less the price of choosing it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...base.tensors import abs2, eps, nonzero
from ..variances import marginal
from .supports import Data, least_squares, log_volume, moves, rough_score, scored

_POOL = 0.6  # of the noise's degrees of freedom
_SWAP_FROM, _SWAP_IF = 12, 16  # swaps begin at this many columns, if the best support so far has at most that
_SWAPS = 6  # at one size
_CLIMBS = 60
_MARGIN = 2.0  # nats, by which the first support must be beaten; at a low SNR smaller gains only fit the noise
# The pool by relevance: its updates, the share of y's energy in its noise, and the share of columns an update keeps.
_UPDATES, _POOL_NOISE, _KEPT = 20, 1e-3, 0.9
_READ_EVERY = 5


def best_support(data: Data, first: Tensor) -> Tensor:
    """Thin out some pools of columns, and climb from the best. ``first`` is an earlier support, strongest first."""
    (size, m, _), n = data.y.shape, data.n
    width = min(n, int(_POOL * m))
    pools = []
    if width < n:
        starts = torch.stack([torch.full_like(first, n), first], 1).flatten(0, 1)
        pools = [*_greedy(data.repeated(2), _sized(starts, width, n)).unflatten(0, (size, 2)).unbind(1)]
        slots = torch.arange(width, device=first.device)
        pools = [pool.masked_fill(slots >= _POOL * data.degrees, n) for pool in (*pools, _relevant(data, width))]
    if n < m - 1:
        every = torch.arange(n, device=first.device).masked_fill(abs2(data.A).sum(-2) == 0, n)
        pools = [*(_sized(pool, n, n) for pool in pools), every.expand(size, n)]
    each = data.repeated(len(pools))
    found = _trimmed(_thinned(each, torch.stack(pools, 1).flatten(0, 1), len(pools)), n)
    scores = _score(each, found).view(size, -1)
    best, place = scores.max(-1, keepdim=True)
    found = found.unflatten(0, (size, -1)).take_along_dim(place.unsqueeze(-1), 1).squeeze(1)
    own, width = _score(data, first), max(first.shape[-1], found.shape[-1])
    start = torch.where(own > best, _sized(first, width, n), _sized(found, width, n))
    found = _climbed(data, _trimmed(start, n), torch.maximum(own, best))
    width = max(first.shape[-1], found.shape[-1])
    better = _score(data, found) > own + _MARGIN
    return _trimmed(torch.where(better, _sized(found, width, n), _sized(first, width, n)), n)


def _sized(index: Tensor, width: int, n: int) -> Tensor:
    return pad(index[..., :width], (0, max(width - index.shape[-1], 0)), value=n)


def _trimmed(index: Tensor, n: int, spare: int = 0) -> Tensor:
    """In rising order, with no more slots than the largest support needs, and some ``spare`` ones."""
    return _sized(index.sort().values, max(int((index < n).sum(-1).max()) + spare, 1), n)


def _score(data: Data, index: Tensor) -> Tensor:
    return scored(data, index, least_squares(data, index)).score


def _greedy(data: Data, given: Tensor) -> Tensor:
    """Fill the unused slots of ``given`` by forward least squares."""
    seen = data.y.mH @ data.A
    outside, floor = torch.ones_like(seen[:, 0].real), 1e3 * eps(seen)
    basis, index = data.y.new_zeros(*given.shape, data.y.shape[1]), given.clone()
    for k in range(given.shape[-1]):
        gain, j = (abs2(seen).sum(-2) / outside).masked_fill(outside <= floor, 0).max(-1, keepdim=True)
        index[:, k : k + 1] = j = torch.where(
            given[:, k : k + 1] < data.n, given[:, k : k + 1], j.where(gain > 0, data.n)
        )
        new = data.columns(j).mH
        for _ in range(2):  # twice, or the basis drifts from orthogonal
            new = new - new @ basis[:, :k].mH @ basis[:, :k]
        basis[:, k : k + 1] = new = new / torch.linalg.vector_norm(new, dim=-1, keepdim=True).clamp(min=floor)
        along = new @ data.A
        seen, outside = seen - (new @ data.y).mH * along, outside - abs2(along[:, 0])
    return index


def _relevant(data: Data, width: int) -> Tensor:
    """The largest variances after MacKay's updates at a fixed noise. The least are dropped as it goes, for speed."""
    size, A, noise = len(data.y), data.A, _POOL_NOISE / data.degrees
    index = torch.arange(data.n, device=noise.device).expand(size, -1)
    variances = (abs2(A).sum(-2) > 0) * torch.ones_like(noise) / data.n
    for step in range(_UPDATES):
        _, Q, S, _ = marginal(A, data.y.mT, variances, noise, with_s=True, snapshots=True)
        assert S is not None
        variances = (variances * abs2(Q).sum(-2) * (S > 0) / nonzero(S)).nan_to_num(0)
        count = max(int(_KEPT * index.shape[-1]), min(data.n, 3 * width // 2))
        if step >= 3 and count < index.shape[-1]:
            variances, kept = variances.topk(count)
            index = index.gather(-1, kept)
            A = data.columns(index)
    variances, kept = variances.topk(width)
    return index.gather(-1, kept).masked_fill(variances == 0, data.n)


def _thinned(data: Data, pool: Tensor, n_pools: int) -> Tensor:
    """Delete the column that least squares misses least, down to none, and return the best support on the way."""
    fit = least_squares(data, pool)
    dual, rest, volume = fit.inverse, fit.rest, log_volume(fit.factor)
    best, found, few = torch.full_like(rest, -torch.inf), pool, pool
    for _ in range(pool.shape[-1] + 1):
        power, spread = abs2(dual @ fit.target).sum(-1), torch.linalg.vector_norm(dual, dim=-1).square()
        score = rough_score(data, power, spread, rest, volume)
        best, found = torch.maximum(score, best), torch.where(score > best, pool, found)
        few = torch.where(data.size(pool) >= _SWAP_FROM, pool, few)
        loss, slot = (power / spread).masked_fill(spread == 0, torch.inf).min(-1, keepdim=True)
        own, gone = nonzero(spread.gather(-1, slot)), slot.unsqueeze(-1).expand(-1, 1, dual.shape[-1])
        direction = dual.gather(1, gone) / own.sqrt().unsqueeze(-1)
        dual = dual.baddbmm(dual @ direction.mH, direction, alpha=-1).scatter_(1, gone, 0)
        pool, rest, volume = pool.scatter(-1, slot, data.n), rest + loss.nan_to_num(0, 0), volume + own.log()
    winner = best.view(-1, n_pools).argmax(-1, keepdim=True)
    small = data.size(found).view(-1, n_pools).gather(-1, winner) <= _SWAP_IF
    rows = small.expand(-1, n_pools).flatten().nonzero().squeeze(-1)
    if len(rows):
        score, swapped = _swapped(data.rows(rows), few[rows].sort().values[:, :_SWAP_FROM])
        swapped = torch.where(score > best[rows], _sized(swapped, pool.shape[-1], data.n), found[rows])
        found = found.index_put((rows,), swapped)
    return found


def _swapped(data: Data, index: Tensor) -> tuple[Tensor, Tensor]:
    """Thin out likewise, but before each deletion make the swaps that lower the residual. Also return the score."""
    best, found, swaps = torch.full_like(data.degrees, -torch.inf), index, torch.zeros_like(index[:, :1])
    for step in range(index.shape[-1] * (_SWAPS + 1)):
        fit = least_squares(data, index)
        power, spread = abs2(fit.inverse @ fit.target).sum(-1), abs2(fit.inverse).sum(-1)
        score = rough_score(data, power, spread, fit.rest, log_volume(fit.factor))
        best, found = torch.maximum(score, best), torch.where(score > best, index, found)
        options = moves(data, index, fit)
        gain, place = options.swap.flatten(1).max(-1, keepdim=True)
        # A swap must be worth a tenth of a nat, or neighbouring columns would trade places for long.
        worth = (data.rho * gain > 0.1 * torch.maximum(fit.rest / data.degrees, data.least_noise)) & (swaps < _SWAPS)
        slot = torch.where(worth, place // data.n, options.delete.argmax(-1, keepdim=True))
        index, swaps = index.scatter(-1, slot, (place % data.n).where(worth, data.n)), (swaps + 1) * worth
        if step % _READ_EVERY == _READ_EVERY - 1 and (index == data.n).all():
            break
    return best, found


def _climbed(data: Data, index: Tensor, score: Tensor) -> Tensor:
    """Try the addition, two deletions and three swaps that least squares ranks best, and move while the score rises."""
    n, rows = data.n, torch.arange(len(index), device=index.device)
    found = _sized(index, index.shape[-1] + _CLIMBS + 1, n).clone()
    for _ in range(_CLIMBS):
        index = _trimmed(index, n, spare=1)
        options, width = moves(data, index, least_squares(data, index)), index.shape[-1]
        add, delete = options.add.topk(1), options.delete.topk(min(2, width))
        swap = options.swap.flatten(1).topk(min(3, width * n))
        slot = torch.cat([torch.full_like(add.indices, width - 1), delete.indices, swap.indices // n], -1)
        column = torch.cat([add.indices, torch.full_like(delete.indices, n), swap.indices % n], -1)
        possible = torch.cat([add.values, delete.values, swap.values], -1).isfinite()
        tried = index.unsqueeze(1).repeat(1, slot.shape[-1], 1).scatter(-1, slot.unsqueeze(-1), column.unsqueeze(-1))
        scores = _score(data.repeated(slot.shape[-1]), tried.flatten(0, 1)).view_as(slot)
        new, place = scores.masked_fill(~possible, -torch.inf).max(-1, keepdim=True)
        rose = (new > score + 1e-3).squeeze(-1).nonzero().squeeze(-1)
        if not len(rose):
            break
        index = tried.take_along_dim(place.unsqueeze(-1), 1)[rose, 0]
        data, score, rows = data.rows(rose), new[rose], rows[rose]
        found[rows] = _sized(index, found.shape[-1], n)
    return _trimmed(found, n)
