"""One set of sampling times, its grid of frequencies, and the standardised sinusoids on them."""

import math

import torch
from torch import Tensor

from ..operators import Dense, Operator, Sinusoids

_OVERSAMPLING = 5
_MAX_GRID = 2**22
_DEAD = 1e-8  # the variance below which a column is zeroed, not scaled up
_DENSE_UP_TO = 2**18  # entries


def default_grid(times: Tensor, fmax: float | None) -> Tensor:
    """From one cycle per span up to ``fmax``, or else to half a cycle per median gap."""
    distinct = times.unique()
    span = float(distinct[-1] - distinct[0])
    top = 0.5 / float(distinct.diff().median()) if fmax is None else fmax
    last = math.floor(_OVERSAMPLING * span * top + 1e-3)
    if not _OVERSAMPLING <= last <= _MAX_GRID:
        raise ValueError(
            f"A grid from 1 / span = {1 / span:.4g} to fmax = {top:.4g} would have {max(last - _OVERSAMPLING + 1, 0)} "
            f"frequencies; it needs 1 to {_MAX_GRID}. Pass another fmax, or frequencies."
        )
    return torch.arange(_OVERSAMPLING, last + 1, dtype=times.dtype, device=times.device) / (_OVERSAMPLING * span)


def powers(position: Tensor, count: int) -> Tensor:
    """``[..., count, N]``: the first powers of ``position`` ``[..., N]``."""
    return position.unsqueeze(-2) ** torch.arange(count, device=position.device).unsqueeze(-1)


class _Whitened(Operator):
    """Sinusoids with the trend projected out, and each pair multiplied by a symmetric 2 x 2 matrix."""

    def __init__(self, waves: Sinusoids, basis: Tensor, diagonal: Tensor, across: Tensor) -> None:
        super().__init__()
        self.waves, self.shape = waves, waves.shape
        self.basis, self.diagonal, self.across = basis, diagonal, across

    def mix(self, x: Tensor) -> Tensor:
        return torch.addcmul(self.diagonal * x, self.across, x.roll(x.shape[-1] // 2, -1))

    def forward(self, x: Tensor) -> Tensor:
        values = self.waves.forward(self.mix(x))
        return values - values @ self.basis.mT @ self.basis

    def adjoint(self, r: Tensor) -> Tensor:
        return self.mix(self.waves.adjoint(r - r @ self.basis.mT @ self.basis))


class Dictionary:
    """Everything that series with the same times share, in float64.

    Each frequency's two columns are made free of the trend, orthogonal, and of variance one. Scaling them one by one
    would depend on the origin of time, and at half the sampling rate could blow a nearly dead column up.
    """

    def __init__(self, times: Tensor, grid: Tensor, degree: int) -> None:
        self.origin, self.span = times.mean(), float(times.max() - times.min())
        self.elapsed, self.grid, self.n = times - self.origin, grid, len(times)
        basis, self._triangle = torch.linalg.qr(powers(self.elapsed / self.span, degree + 1).mT)
        self.basis = basis.mT.contiguous()
        self.sinusoids = Sinusoids(self.elapsed, grid)

        cos, sin = Sinusoids(self.elapsed, 2 * grid).adjoint(torch.ones_like(times)).chunk(2)
        moments = torch.stack([self.n + cos, sin, sin, self.n - cos], -1).unflatten(-1, (2, 2)) / 2
        trend = self.sinusoids.adjoint(self.basis).unflatten(-1, (2, -1)).permute(2, 1, 0)
        variances, axes = torch.linalg.eigh((moments - trend @ trend.mT) / self.n)
        root = axes * torch.where(variances > _DEAD, variances.rsqrt(), 0).unsqueeze(-2) @ axes.mT
        diagonal, across = torch.cat([root[:, 0, 0], root[:, 1, 1]]), root[:, 0, 1].repeat(2)
        self._root, self._whitened = root, _Whitened(self.sinusoids, self.basis, diagonal, across)

        self.operator: Operator = self._whitened
        if math.prod(self.operator.shape) <= _DENSE_UP_TO:
            self.operator = Dense(self.columns(torch.arange(len(grid), device=grid.device)).mT)

    def standardised(self, dtype: torch.dtype) -> Operator:
        """The operator, for problems of this precision."""
        return self.operator._for_call(dtype, self.grid.device)

    def detrend(self, values: Tensor) -> Tensor:
        return values - values @ self.basis.mT @ self.basis

    def trend(self, values: Tensor) -> Tensor:
        """The least-squares polynomial's coefficients, in rising powers of elapsed time over span."""
        return torch.linalg.solve_triangular(self._triangle, self.basis @ values.mT, upper=True).mT

    def waves(self, frequencies: Tensor) -> Tensor:
        """``[..., 2 K, N]``: plain cosines, then sines."""
        angles = 2 * math.pi * frequencies.unsqueeze(-1) * self.elapsed
        return torch.cat([angles.cos(), angles.sin()], -2)

    def columns(self, index: Tensor) -> Tensor:
        """``[..., 2 K, N]``: the standardised columns at these places ``[..., K]`` of the grid."""
        pairs = self.detrend(self.waves(self.grid[index])).unflatten(-2, (2, -1))
        return torch.einsum("...kij,...jkn->...ikn", self._root[index], pairs).flatten(-3, -2)

    def plain(self, x: Tensor) -> Tensor:
        """Turn coefficients ``[..., 2 D]`` of the standardised columns into those of plain cosines and sines."""
        return self._whitened.mix(x)
