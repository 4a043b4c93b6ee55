"""Polishing: move lines off the grid, and add, drop or swap them while ``N log RSS + 5 log N`` per line falls.

A batch's lines are frequencies ``[B, K]``, in which zero marks an empty place.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..base.linalg import apply, identity, positive_inverse
from ..base.tensors import along, as_parts, from_parts, nonzero
from .dictionary import Dictionary

_COST = 5  # of a line, in units of log N
_APART = 0.5  # the least distance between lines, in cycles per span
_WEAK = 0.05  # the mean square below which a line's sine cannot be seen; it is 0.5 away from half the sampling rate
_PROMISING = 0.75  # the share of its cost that a line must repay on the grid in order to be tried off it
_REFINEMENTS = 30
_PATIENCE = 5  # failed moves in a row that end the search


class Fit(NamedTuple):
    """Least squares at given frequencies. Each line's phase is turned so that its cosine and sine are orthogonal."""

    frequencies: Tensor
    turn: Tensor  # [B, K]
    waves: Tensor  # [B, 2 K, N], plain
    columns: Tensor  # [B, 2 K, N], detrended, and zero where unused
    inverse: Tensor  # of their Gram matrix
    x: Tensor
    residual: Tensor
    misfit: Tensor  # [B], N log RSS


class Polisher:
    def __init__(self, dictionary: Dictionary, limit: int) -> None:
        self.dictionary, self.limit, self.n = dictionary, limit, dictionary.n
        self.most = ((self.n - dictionary.n_trend) // 4).clamp(max=limit)
        self.apart, self.cost = _APART / dictionary.span.unsqueeze(-1), _COST * self.n.log()

    def _of(self, rows: Tensor) -> "Polisher":
        dictionary = self.dictionary.select(rows)
        return self if dictionary is self.dictionary else Polisher(dictionary, self.limit)

    def _confined(self, lines: Tensor, moved: Tensor) -> Tensor:
        """Keep the ``moved`` lines within the grid, on their own side of zero, and clear of the trend."""
        grid, searched, ends = self.dictionary.grid, self.dictionary.searched, []
        circular = self.dictionary.period.unsqueeze(-1) > 0
        for side in (grid * searched, -grid * searched):
            high = side.amax(-1, keepdim=True)
            low = side.masked_fill(side <= 0, torch.inf).amin(-1, keepdim=True).maximum(self.apart).minimum(high)
            ends.append((moved * lines.sign()).clamp(low, high.masked_fill(circular, torch.inf)))
        return self.dictionary.wrapped(torch.where(lines > 0, ends[0], ends[1]) * lines.sign())

    def polish(self, y: Tensor, amplitudes: Tensor, rounding: Tensor, first: int) -> tuple[Tensor, Tensor, Tensor]:
        """From amplitudes on the grid, return frequencies, plain coefficients, and errors per unit of noise.

        ``rounding`` ``[B, 1]`` is the level of y below which no line is sought. The search begins with at most
        ``first`` lines.
        """
        y = y / rounding
        lines, score = self._settle(y, self._peaks(amplitudes, first))
        rows = torch.arange(len(y), device=y.device)
        failed, failures = torch.zeros_like(amplitudes, dtype=torch.bool), torch.zeros_like(rows)
        for move in range(4 * self.limit):
            own = self._of(rows)
            trial, new, promising = own._best_move(y[rows], _packed(lines[rows]), failed[rows])
            going = promising & (failures[rows] < _PATIENCE) & (move < 4 * own.most)
            rows, new = rows[going], new[going]
            if not len(rows):
                break
            own = self._of(rows)
            trial, trial_score = own._settle(y[rows], trial[going])
            better, width = trial_score < score[rows] - 0.01, max(lines.shape[-1], trial.shape[-1])
            lines = _padded(lines, width).index_put((rows[better],), _padded(trial[better], width))
            score[rows[better]] = trial_score[better]
            # A line that merged or was dropped again must not hide the next best.
            near = own.dictionary.wrapped(own.dictionary.grid - new).abs() < own.apart
            failed[rows] |= near & ~better.unsqueeze(-1)
            failures[rows] = (failures[rows] + 1) * ~better
        fit = self._fit(y, _packed(lines))
        curvature = self._curvature(fit)[0]
        errors = _invert(curvature, 1e-12).diagonal(dim1=-2, dim2=-1).sqrt()
        z = from_parts(fit.x) * torch.polar(torch.ones_like(fit.turn), fit.turn)
        return fit.frequencies, as_parts(z) * rounding, errors / rounding

    def _peaks(self, amplitudes: Tensor, first: int) -> Tensor:
        """One line for each cluster of grid points: least squares on a whole cluster would be meaningless."""
        sizes, index = amplitudes.topk(min(max(int((amplitudes > 0).sum(-1).max()), 1), 500))
        lines = self.dictionary.grid.take_along_dim(index, -1)
        lines = self._confined(lines, lines)
        chosen = (sizes > 0) & ~(self._distances(lines) < self.apart.unsqueeze(-1)).any(-1)
        return _packed(lines * (chosen & (chosen.cumsum(-1) <= self.most.clamp(max=first).unsqueeze(-1))))

    def _fit(self, y: Tensor, lines: Tensor) -> Fit:
        dictionary, angles = self.dictionary, self.dictionary.angles(lines)
        cos, sin = dictionary.mean((2 * angles).cos()), dictionary.mean((2 * angles).sin())
        turn = torch.atan2(sin, cos) / 2
        angles = angles - turn.unsqueeze(-1)
        waves = torch.cat([angles.cos(), angles.sin()], -2).mul_(dictionary.known.unsqueeze(-2))
        used = torch.cat([lines != 0, (lines != 0) & (1 - torch.hypot(cos, sin) > 2 * _WEAK)], -1)
        columns = dictionary.detrend(waves) * used.unsqueeze(-1)
        load = torch.diag_embed(self.n.unsqueeze(-1) * (1e-10 + (~used).double()))
        inverse = positive_inverse(columns @ columns.mT + load)
        x = apply(inverse, apply(columns, y))
        residual = y - apply(columns.mT, x)
        return Fit(lines, turn, waves, columns, inverse, x, residual, self._misfit(residual.square().sum(-1)))

    def _misfit(self, rss: Tensor) -> Tensor:
        n = along(self.n, rss)
        return n * (rss.relu() + n).log()  # y is in units of its rounding

    def _curvature(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """The Gauss-Newton matrix and gradient in the frequencies, with amplitudes and trend projected out."""
        (a, b), (cos, sin) = fit.x.unsqueeze(-1).chunk(2, -2), fit.waves.chunk(2, -2)
        slopes = self.dictionary.detrend(2 * math.pi * self.dictionary.elapsed.unsqueeze(-2) * (b * cos - a * sin))
        slopes = slopes - slopes @ fit.columns.mT @ fit.inverse @ fit.columns
        return slopes @ slopes.mT, apply(slopes, fit.residual)

    def _refine(self, y: Tensor, lines: Tensor) -> Tensor:
        """Damped Gauss-Newton steps. A series leaves the batch when it has settled, or has two lines to merge."""
        lines, rows, fit = lines.clone(), torch.arange(len(y), device=y.device), self._fit(y, lines)
        own, damping = self, torch.full_like(fit.misfit, 1e-4)
        for _ in range(_REFINEMENTS):
            curvature, gradient = own._curvature(fit)
            step = apply(_invert(curvature, damping.unsqueeze(-1)), gradient).clamp(-own.apart / 2, own.apart / 2)
            trial = own._fit(y[rows], own._confined(fit.frequencies, fit.frequencies + step))
            gain = fit.misfit - trial.misfit
            for new, old in zip(trial, fit, strict=True):
                new[gain <= 0] = old[gain <= 0]
            lines[rows] = trial.frequencies
            going = (gain.abs() > 1e-3) & (own._distances(trial.frequencies).amin(1) >= own.apart).all(-1)
            if not going.any():
                break
            damping = torch.where(gain > 0, damping / 10, (10 * damping).clamp(min=0.1))[going].clamp(min=1e-10)
            rows, fit = rows[going], Fit(*(value[going] for value in trial))
            own = self._of(rows)
        return lines

    def _distances(self, lines: Tensor) -> Tensor:
        apart = self.dictionary.wrapped(lines.unsqueeze(-1) - lines.unsqueeze(-2)).abs()
        return apart.masked_fill(~((lines != 0).unsqueeze(-1) & (lines != 0).unsqueeze(-2)).tril(-1), torch.inf)

    def _own_parts(self, fit: Fit) -> tuple[Tensor, Tensor]:
        """Whiten what each line alone adds to the fit: matrices ``[B, K, 2, 2]``, and y's parts ``[B, K, 2, 1]``."""
        count = fit.frequencies.shape[-1]
        blocks = fit.inverse.reshape(-1, 2, count, 2, count).diagonal(dim1=2, dim2=4).movedim(-1, 1)
        variances, axes = torch.linalg.eigh(blocks)
        whiten = axes.mT * variances.clamp(min=1e-3 / along(self.n, variances)).rsqrt().unsqueeze(-1)
        return whiten, whiten @ fit.x.unflatten(-1, (2, count)).mT.unsqueeze(-1)

    def _settle(self, y: Tensor, lines: Tensor) -> tuple[Tensor, Tensor]:
        """Refine, then merge the closest pair or drop the least useful line, until none is left to remove."""
        lines, score, rows = lines.clone(), y.new_zeros(len(y)), torch.arange(len(y), device=y.device)
        while len(rows):
            own = self._of(rows)
            fit = own._fit(y[rows], own._refine(y[rows], _packed(lines[rows])))
            now, each = fit.frequencies.clone(), torch.arange(len(rows), device=y.device)
            score[rows] = fit.misfit + own.cost * (now != 0).sum(-1)
            rss = fit.residual.square().sum(-1, keepdim=True) + own._own_parts(fit)[1].square().sum((-2, -1))
            rise, weakest = (own._misfit(rss) - fit.misfit.unsqueeze(-1)).masked_fill(now == 0, torch.inf).min(-1)
            distance, pair = own._distances(now).flatten(1).min(-1)
            first, second, merge = pair // now.shape[-1], pair % now.shape[-1], distance < own.apart[:, 0]
            sizes = torch.hypot(*fit.x.chunk(2, -1))
            share = sizes[each, second] / nonzero(sizes[each, first] + sizes[each, second])
            now[each, first] += own.dictionary.wrapped(now[each, second] - now[each, first]) * share * merge
            changed = merge | (rise < own.cost)
            now[each, torch.where(merge, second, weakest)] *= ~changed
            lines[rows] = _padded(now, lines.shape[-1])
            rows = rows[changed]
        return lines, score

    def _best_move(self, y: Tensor, lines: Tensor, failed: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The lines after the best addition or swap over the grid, the new one, and whether it is worth trying."""
        fit, grid, A = self._fit(y, lines), self.dictionary.grid, self.dictionary.standardised(y.dtype)
        count, rss = lines.shape[-1], fit.residual.square().sum(-1)
        overlap, pull = A.adjoint(fit.columns.transpose(0, 1)).transpose(0, 1), A.adjoint(fit.residual)
        dual = fit.inverse @ overlap
        schur = self.n[:, None, None] * y.new_tensor([1 + 1e-6, 0, 1 + 1e-6]).unsqueeze(-1) - _products(overlap, dual)
        near = self.dictionary.wrapped(grid.unsqueeze(-2) - lines.unsqueeze(-1)).abs() < self.apart.unsqueeze(-1)
        barred = (near & (lines != 0).unsqueeze(-1)).any(-2) | failed
        barred |= ~self.dictionary.searched | (self._confined(grid, grid) != grid)

        def best(schur: Tensor, pull: Tensor, rss: Tensor, allowed: Tensor) -> tuple[Tensor, Tensor]:
            (cc, cs, ss), (c, s) = schur.unbind(-2), pull.chunk(2, -1)
            gain = (ss * c * c - 2 * cs * c * s + cc * s * s) / (cc * ss - cs * cs)
            gain, index = gain.nan_to_num(0.0, 0.0, 0.0).masked_fill(barred, 0).max(-1)
            return self._misfit(rss - gain).masked_fill(~allowed, torch.inf), grid.take_along_dim(index[:, None], -1)

        whiten, own = self._own_parts(fit)
        moves = []
        for k in range(count):
            freed = whiten[:, k] @ dual[:, k::count]
            without = schur + _products(freed, freed), pull + (own[:, k] * freed).sum(-2)
            moves.append(best(*without, rss + own[:, k].square().sum((-2, -1)), lines[:, k] != 0))
        misfit, added = best(schur, pull, rss, (lines != 0).sum(-1) < self.most)
        moves.append((misfit + _PROMISING * self.cost, added))
        scores, candidates = zip(*moves, strict=True)
        score, place = torch.stack(scores, -1).min(-1, keepdim=True)
        new = torch.cat(candidates, -1).gather(-1, place)
        return _padded(lines, count + 1).scatter(-1, place, new), new, score.squeeze(-1) < fit.misfit - 0.01


def _products(left: Tensor, right: Tensor) -> Tensor:
    """``[B, 3, D]``: each frequency's cosine-cosine, cosine-sine and sine-sine sums over the rows of two arrays."""
    (a, b), (c, d) = left.chunk(2, -1), right.chunk(2, -1)
    return torch.stack([(a * c).sum(-2), (a * d).sum(-2), (b * d).sum(-2)], -2)


def _invert(matrix: Tensor, damping: Tensor | float) -> Tensor:
    """Invert with a relative load on the diagonal; rows of zeros stay zero."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    outer = scale.unsqueeze(-1) * scale.unsqueeze(-2)
    load = (damping + (diagonal <= 0).double()).unsqueeze(-1) * identity(matrix.shape[-1], matrix)
    return positive_inverse(matrix * outer + load) * outer


def _packed(lines: Tensor) -> Tensor:
    """Put the empty places last, and cut those that no series needs, all but one."""
    return lines.gather(-1, lines.abs().argsort(descending=True)[:, : max(int((lines != 0).sum(-1).max()), 1)])


def _padded(lines: Tensor, width: int) -> Tensor:
    return torch.nn.functional.pad(lines, (0, width - lines.shape[-1]))
