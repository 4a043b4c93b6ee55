"""The sampling times of some series, their grids of frequencies, and the standardised sinusoids on them."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ..base.registry import register
from ..base.tensors import along, as_parts, from_parts, nonzero
from ..operators import Dense, Operator, Sinusoids
from ..operators.base import around, dense
from ..operators.views import view_of
from .aliases import held_to_half_the_rate, sampling_rate

_OVERSAMPLING = 5
_MAX_GRID = 2**22
_DEAD = 1e-8  # the variance below which a column is zeroed, not scaled up
_DENSE_UP_TO = 2**18  # entries for one series


def default_grid(times: Tensor, fmax: float | None, signed: bool = False) -> Tensor:
    """From one cycle per span up to ``fmax``, or else to half a cycle per median gap; if ``signed``, both ways."""
    distinct = times.unique()
    span = float(distinct[-1] - distinct[0])
    top = 0.5 / float(distinct.diff().median()) if fmax is None else fmax
    last = math.floor(_OVERSAMPLING * span * top + 1e-3)
    if not _OVERSAMPLING <= last <= _MAX_GRID:
        raise ValueError(
            f"A grid from 1 / span = {1 / span:.4g} to fmax = {top:.4g} would have {max(last - _OVERSAMPLING + 1, 0)} "
            f"frequencies; it needs 1 to {_MAX_GRID}. Pass another fmax, or frequencies."
        )
    if fmax is not None:
        last = math.floor(_OVERSAMPLING * span * held_to_half_the_rate(fmax, distinct) + 1e-3)
    # A signed grid runs through zero, as the fast forms need even steps. Its lower end would alias its upper one.
    first = 1 - last if signed else _OVERSAMPLING
    return torch.arange(first, last + 1, dtype=times.dtype, device=times.device) / (_OVERSAMPLING * span)


def powers(position: Tensor, count: int) -> Tensor:
    """``[..., count, N]``: the first powers of ``position`` ``[..., N]``."""
    return position.unsqueeze(-2) ** torch.arange(count, device=position.device).unsqueeze(-1)


def is_small(samples: int, frequencies: int) -> bool:
    """Whether a series' dictionary is stored as a matrix, so that it can share a batch with other times."""
    return 2 * samples * frequencies <= _DENSE_UP_TO


def _period(times: Tensor, grid: Tensor) -> float:
    """The sampling rate, if the times are regular and the grid goes all the way round it; else zero."""
    rate, span = sampling_rate(times.unique()), float(times.max() - times.min())
    around = abs(float(grid[-1] - grid[0]) - rate) < 1 / span and abs(float(grid[-1] + grid[0])) < 1 / span
    return rate if around else 0.0


def _mix(x: Tensor, diagonal: Tensor, across: Tensor) -> Tensor:
    """Multiply each pair of ``x`` ``[..., 2 D]`` by a symmetric 2 x 2 matrix."""
    return torch.addcmul(diagonal * x, across, x.roll(x.shape[-1] // 2, -1))


@register(trusted=True)
class _Whitened(Operator):
    """Sinusoids with the trend projected out and each pair whitened. Complex ones act on real and imaginary parts."""

    def __init__(self, waves: Sinusoids, basis: Tensor, diagonal: Tensor, across: Tensor) -> None:
        super().__init__()
        self.waves, self.shape = waves, (basis.shape[-1], len(diagonal))
        self.basis, self.diagonal, self.across = basis, diagonal, across

    def promoted_dtypes(self) -> list[torch.dtype]:
        return [self.basis.dtype]

    def forward(self, x: Tensor) -> Tensor:
        x = _mix(x, self.diagonal, self.across)
        values = self.waves.forward(from_parts(x).conj() if self.waves.complex else x)
        values = as_parts(values)
        return values - values @ self.basis.mT @ self.basis

    def adjoint(self, r: Tensor) -> Tensor:
        return _mix(_correlate(self.waves, r - r @ self.basis.mT @ self.basis), self.diagonal, self.across)


def _correlate(waves: Sinusoids, r: Tensor) -> Tensor:
    return as_parts(waves.adjoint(from_parts(r)).conj()) if waves.complex else waves.adjoint(r)


class Dictionary:
    """What P series need of their times, in float64. P is one if they all share them. Padding is zero throughout.

    Each frequency's two columns are made free of the trend, orthogonal, and of variance one. Scaling them one by one
    would depend on the origin of time, and at half the sampling rate could blow a nearly dead column up.

    A complex series is a real one of two ``parts``, the second of which lags by a quarter of a cycle.

    Args:
        times: A vector for each series.
        grids: Likewise. Several must all be small.
        least: The cycles per span below which a frequency of the grid is not searched.
    """

    def __init__(
        self, times: Sequence[Tensor], grids: Sequence[Tensor], degree: int, parts: int = 1, least: float = 0.0
    ) -> None:
        self.parts, self.n_trend = parts, parts * (degree + 1)
        self.origin = torch.stack([t.mean() for t in times])  # [P], as are the next four
        self.span = torch.stack([t.max() - t.min() for t in times])
        self.n = self.span.new_tensor([parts * len(t) for t in times])
        self.size = self.span.new_tensor([len(grid) for grid in grids], dtype=torch.int64)
        periods = [_period(*pair) if parts == 2 else 0.0 for pair in zip(times, grids, strict=True)]
        self.period = self.span.new_tensor(periods)  # of the frequencies, if they lie on a circle
        self.grid = pad_sequence(list(grids), batch_first=True)  # [P, D]
        self.searched = (self.grid != 0) & (self.grid.abs() * self.span.unsqueeze(-1) > least - 1e-9)
        known = pad_sequence([torch.ones_like(t) for t in times], batch_first=True)
        elapsed = (pad_sequence(list(times), batch_first=True) - self.origin.unsqueeze(-1)) * known
        self.known, self.elapsed = known.repeat(1, parts), elapsed.repeat(1, parts)  # [P, N]
        self._lag = math.pi / 2 * torch.arange(parts).to(known).repeat_interleave(known.shape[-1])

        polynomials = powers(elapsed / self.span.unsqueeze(-1), degree + 1) * known.unsqueeze(-2)
        basis, self._triangle = torch.linalg.qr(polynomials.mT)
        self.basis = torch.kron(torch.eye(parts).to(basis)[None], basis.mT.contiguous())  # [P, n_trend, N]
        self._places: Tensor | None = None  # of these series in the operator's batch, once some are selected
        self._operator: Operator
        if is_small(self.known.shape[-1], self.grid.shape[-1]) or len(times) > 1:
            waves = self.detrend(self.waves(self.grid))
            cos, sin = waves.chunk(2, -2)
            moments = [(a * b).sum(-1) for a, b in ((cos, cos), (cos, sin), (sin, sin))]
            self._whiten(*moments)
            matrix = _mix(waves.mT, self._diagonal.unsqueeze(-2), self._across.unsqueeze(-2))
            self._operator = Dense(matrix.squeeze(0))
        else:
            sinusoids = Sinusoids(elapsed[0], self.grid[0], complex=parts == 2)
            # Squares and products of sinusoids are sinusoids of twice the frequency, which cancel between two parts.
            doubled = Sinusoids(elapsed[0], 2 * self.grid[0]).adjoint(known) if parts == 1 else known.new_zeros(1, 2)
            (c2, s2), (cos, sin) = doubled.chunk(2, -1), _correlate(sinusoids, self.basis[0]).chunk(2, -1)
            cc, cs, ss = ((a * b).sum(0) for a, b in ((cos, cos), (cos, sin), (sin, sin)))
            self._whiten((self.n + c2) / 2 - cc, s2 / 2 - cs, (self.n - c2) / 2 - ss)
            self._operator = _Whitened(sinusoids, self.basis[0], self._diagonal[0], self._across[0])

    def _whiten(self, cc: Tensor, cs: Tensor, ss: Tensor) -> None:
        """Keep the inverse root of each pair's covariance, given its sums of products ``[P, D]``."""
        mean, radius = (cc + ss) / 2, torch.hypot((cc - ss) / 2, cs)
        variances = torch.stack([mean + radius, mean - radius]) / self.n.unsqueeze(-1)
        large, small = torch.where((variances > _DEAD) & self.searched, variances.rsqrt(), 0)
        twice = torch.atan2(2 * cs, cc - ss)  # the angle of the larger axis, doubled
        middle, half = (large + small) / 2, (large - small) / 2
        self._diagonal = torch.cat([middle + half * twice.cos(), middle - half * twice.cos()], -1)
        self._across = (half * twice.sin()).repeat(1, 2)

    def select(self, rows: Tensor) -> Self:
        """The dictionary of the series with these indices."""
        if len(self._operator.shape) == 2:
            return self
        twin = copy.copy(self)
        twin.__dict__ |= {k: v[rows] for k, v in vars(self).items() if isinstance(v, Tensor) and k != "_lag"}
        twin._places = rows if self._places is None else twin._places
        return twin

    def standardised(self, dtype: torch.dtype) -> Operator:
        """The operator, for problems of this precision."""
        A = view_of(self._operator, dtype, self.grid.device)
        return A if self._places is None else around(dense(A).matrix[self._places])

    def detrend(self, values: Tensor) -> Tensor:
        """Project the trend out of ``[B, N]`` or ``[B, K, N]``."""
        basis, rows = self.basis.squeeze(0), values.reshape(len(values), -1, values.shape[-1])
        return values - (rows @ basis.mT @ basis).view(values.shape)

    def trend(self, values: Tensor) -> Tensor:
        """The least-squares polynomial's coefficients, in rising powers of elapsed time over span."""
        projected = (self.basis * values.unsqueeze(-2)).sum(-1).unflatten(-1, (self.parts, -1)).mT
        coefficients = torch.linalg.solve_triangular(self._triangle, projected, upper=True)
        return torch.complex(*coefficients.unbind(-1)) if self.parts == 2 else coefficients.squeeze(-1)

    def wrapped(self, frequencies: Tensor) -> Tensor:
        """The aliases nearest to zero of frequencies, or of their differences, ``[B, ...]``."""
        if self.parts == 1:
            return frequencies
        period = along(self.period, frequencies)
        return frequencies - period * (frequencies / nonzero(period)).round()

    def angles(self, frequencies: Tensor) -> Tensor:
        """``[B, K, N]``, for frequencies ``[B, K]``."""
        return torch.addcmul(-self._lag, 2 * math.pi * frequencies.unsqueeze(-1), self.elapsed.unsqueeze(-2))

    def waves(self, frequencies: Tensor) -> Tensor:
        """``[B, 2 K, N]``: plain cosines, then sines."""
        angles = self.angles(frequencies)
        return torch.cat([angles.cos(), angles.sin()], -2).mul_(self.known.unsqueeze(-2))

    def columns(self, index: Tensor) -> Tensor:
        """``[B, 2 K, N]``: the standardised columns at these places ``[B, K]`` of the grid."""
        both = torch.cat([index, index + self.grid.shape[-1]], -1)
        diagonal, across = (v.take_along_dim(both, -1).unsqueeze(-2) for v in (self._diagonal, self._across))
        return _mix(self.detrend(self.waves(self.grid.take_along_dim(index, -1))).mT, diagonal, across).mT

    def plain(self, x: Tensor) -> Tensor:
        """Turn coefficients ``[B, 2 D]`` of the standardised columns into those of plain cosines and sines."""
        return _mix(x, self._diagonal, self._across)

    def mean(self, values: Tensor) -> Tensor:
        """Over each series' own samples, of ``[B, N]`` or ``[B, K, N]``."""
        total = (values * (self.known if values.ndim == 2 else self.known.unsqueeze(-2))).sum(-1)
        return total / along(self.n, total)
