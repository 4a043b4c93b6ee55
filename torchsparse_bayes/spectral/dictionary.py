"""The sinusoids on a grid as the methods see them: whitened, free of what is fitted anyway, and standardised."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ..base.registry import register
from ..base.tensors import as_parts, from_parts
from ..operators import Dense, Operator, Sinusoids
from ..operators.base import around, dense
from ..operators.views import view_of
from .band import Band
from .noise import Noise, whitened
from .samples import orthonormal

_DEAD = 1e-8  # the variance below which a column is zeroed, not scaled up
_DENSE_UP_TO = 2**18  # entries for one series


class Design:
    """What a series' dictionary depends on. ``fixed`` holds frequencies that are projected out with the trend."""

    def __init__(self, noise: Noise, band: Band, fixed: ndarray) -> None:
        self.noise, self.band, self.fixed, self.samples = noise, band, fixed, noise.samples
        self.key = tuple(
            v.tobytes() for v in (self.samples.times, noise.gains, self.samples.basis, fixed, band.grid[-1:])
        )
        self.shape = (self.samples.n, len(band.grid))
        self.unit = math.sqrt(noise.total_weight / self.samples.n)  # makes the weights of mean one

    @cached_property
    def basis(self) -> ndarray:
        waves = self.noise.whiten(self.samples.waves(self.fixed)).reshape(-1, self.samples.n)
        return orthonormal(np.concatenate([self.noise.basis, waves]))[0]

    @property
    def is_small(self) -> bool:
        """Whether the dictionary is stored as a matrix, so that it can share a batch with others."""
        return 2 * math.prod(self.shape) <= _DENSE_UP_TO


def _mix(x: Tensor, diagonal: Tensor, across: Tensor) -> Tensor:
    """Multiply each pair of ``x`` ``[..., 2 D]`` by a symmetric 2 x 2 matrix."""
    return torch.addcmul(diagonal * x, across, x.roll(x.shape[-1] // 2, -1))


@register(trusted=True)
class _Whitened(Operator):
    """Sinusoids times L, with the basis projected out and each pair whitened. Complex ones act on the two parts."""

    def __init__(
        self, waves: Sinusoids, gains: Tensor, red: bool, basis: Tensor, diagonal: Tensor, across: Tensor
    ) -> None:
        super().__init__()
        self.waves, self.shape, self.gains, self.red = waves, (basis.shape[-1], len(diagonal)), gains, red
        self.basis, self.diagonal, self.across = basis, diagonal, across

    def promoted_dtypes(self) -> list[torch.dtype]:
        return [self.basis.dtype]

    def forward(self, x: Tensor) -> Tensor:
        x = _mix(x, self.diagonal, self.across)
        values = self.waves.forward(from_parts(x).conj() if self.waves.complex else x)
        values = whitened(as_parts(values), self.gains, self.red)
        return values - values @ self.basis.mT @ self.basis

    def adjoint(self, r: Tensor) -> Tensor:
        r = whitened(r - r @ self.basis.mT @ self.basis, self.gains, self.red, transposed=True)
        return _mix(_correlate(self.waves, r), self.diagonal, self.across)


def _correlate(waves: Sinusoids, r: Tensor) -> Tensor:
    return as_parts(waves.adjoint(from_parts(r)).conj()) if waves.complex else waves.adjoint(r)


class Dictionary:
    """What P series need of their times, in float64. P is one if they all share them. Padding is zero throughout.

    Each frequency's two columns are made free of the trend, orthogonal, and of variance one. Scaling them one by one
    would depend on the origin of time, and at half the sampling rate could blow a nearly dead column up.

    Several designs must all be small.
    """

    def __init__(self, designs: Sequence[Design], device: torch.device) -> None:
        self.parts, self.device = designs[0].samples.parts, device
        self.red = any(design.noise.is_red for design in designs)
        self.n = self._stacked([np.array(design.samples.n) for design in designs])  # [P], as is the next
        self.n_trend = self._stacked([np.array(len(design.basis)) for design in designs])
        self.grid = self._stacked([design.band.grid for design in designs])  # [P, D]
        least = self._stacked([np.array([design.band.least]) for design in designs])
        self.searched = (self.grid != 0) & (self.grid.abs() >= least * (1 - 1e-9))
        self.gains = self._stacked([design.noise.gains / [[design.unit], [1], [1]] for design in designs])
        self.basis = self.padded([design.basis for design in designs])  # [P, n_trend, N]
        elapsed = self._stacked([design.samples.elapsed for design in designs])
        self.elapsed = elapsed.repeat(1, self.parts)  # [P, N]
        self._lag = math.pi / 2 * torch.arange(self.parts).to(elapsed).repeat_interleave(elapsed.shape[-1])
        self._places: Tensor | None = None  # of these series in the operator's batch, once some are selected
        self._operator: Operator
        if designs[0].is_small:
            waves = self.detrend(self.waves(self.grid))
            cos, sin = waves.chunk(2, -2)
            self._whiten(*((a * b).sum(-1) for a, b in ((cos, cos), (cos, sin), (sin, sin))))
            matrix = _mix(waves.mT, self._diagonal.unsqueeze(-2), self._across.unsqueeze(-2))
            self._operator = Dense(matrix.squeeze(0))
        else:
            band = designs[0].band  # a matrix would take longer to build than most calls use it
            form: Any = "nufft" if band.limits.grid is None and not band.rate else "auto"
            sinusoids = Sinusoids(elapsed[0], self.grid[0], complex=self.parts == 2, form=form)
            self._whiten(*self._moments(sinusoids, designs[0]))
            pairs = self._diagonal[0], self._across[0]
            self._operator = _Whitened(sinusoids, self.gains[0], self.red, self.basis[0], *pairs)

    def _stacked(self, arrays: Sequence[ndarray]) -> Tensor:
        whole = np.zeros((len(arrays), *map(max, zip(*(array.shape for array in arrays), strict=True))))
        for row, array in enumerate(arrays):
            corner: Any = (row, *map(slice, array.shape))
            whole[corner] = array
        return torch.from_numpy(whole).to(self.device)

    def padded(self, arrays: Sequence[ndarray]) -> Tensor:
        """Stack arrays whose last axis runs over the samples of their series."""
        return self._stacked([array.reshape(*array.shape[:-1], self.parts, -1) for array in arrays]).flatten(-2)

    def _moments(self, sinusoids: Sinusoids, design: Design) -> tuple[Tensor, Tensor, Tensor]:
        """Each pair's sums of products, without the matrix. For red noise they are approximate."""
        # Squares and products of sinusoids are sinusoids of twice the frequency, which cancel between two parts.
        weights, doubled = self.gains[:, 0].square(), self.grid.new_zeros(1, 2)
        if self.parts == 1:
            doubled = Sinusoids(sinusoids.times, 2 * self.grid[0], form=sinusoids.form).adjoint(weights)
        c2, s2 = doubled.chunk(2, -1)
        cc, cs, ss = (self.n + c2) / 2, s2 / 2, (self.n - c2) / 2
        if self.red:
            share = self._stacked([design.noise.wave_squares(design.band.grid) / design.noise.total_weight])
            return cc * share, cs * share, ss * share
        for rows in self.basis[0].split(4):
            cos, sin = _correlate(sinusoids, whitened(rows, self.gains[0], red=False)).chunk(2, -1)
            cc, cs, ss = cc - (cos * cos).sum(0), cs - (cos * sin).sum(0), ss - (sin * sin).sum(0)
        return cc, cs, ss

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

    def waves(self, frequencies: Tensor) -> Tensor:
        """``[B, 2 K, N]``: whitened cosines, then sines, for frequencies ``[B, K]``."""
        angles = torch.addcmul(-self._lag, 2 * math.pi * frequencies.unsqueeze(-1), self.elapsed.unsqueeze(-2))
        return whitened(torch.cat([angles.cos(), angles.sin()], -2), self.gains.unsqueeze(1), self.red)

    def columns(self, index: Tensor) -> Tensor:
        """``[B, 2 K, N]``: the standardised columns at these places ``[B, K]`` of the grid."""
        both = torch.cat([index, index + self.grid.shape[-1]], -1)
        diagonal, across = (v.take_along_dim(both, -1).unsqueeze(-2) for v in (self._diagonal, self._across))
        return _mix(self.detrend(self.waves(self.grid.take_along_dim(index, -1))).mT, diagonal, across).mT

    def plain(self, x: Tensor) -> Tensor:
        """Turn coefficients ``[B, 2 D]`` of the standardised columns into those of plain cosines and sines."""
        return _mix(x, self._diagonal, self._across)
