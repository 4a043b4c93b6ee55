"""Orthogonal wavelet transforms, and the tree of their coefficients."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..base.checks import check_count, check_shape, require
from ..base.devices import constant
from .base import Operator
from .signal import unflatten


class Wavelet(Operator):
    """Orthogonal wavelet synthesis with periodic edges: coefficients ``[..., N]`` to a flat signal ``[..., N]``.

    ``adjoint`` is the analysis, and the inverse. To recover a signal that ``A`` measured, solve with ``A @ wavelet``.
    Coefficients lie as in PyWavelets' ``coeffs_to_array``, the coarsest in the first corner, flattened by rows.

    Args:
        signal_shape: The signal's length, or an image's shape.
        wavelet: The name of an orthogonal wavelet in PyWavelets, such as "haar", "db4" or "sym8".
        levels: How often to halve the signal. None halves it while every side is even.

    >>> import torch, torchsparse_bayes as tsb
    >>> haar = tsb.operators.Wavelet(4, "haar")
    >>> haar.adjoint(torch.tensor([3.0, 3.0, 1.0, 1.0])).round(decimals=4).abs(), haar.parents()
    (tensor([4., 2., 0., 0.]), tensor([-1,  0,  1,  1]))
    """

    orthonormal_rows = orthonormal_columns = True

    def __init__(self, signal_shape: int | Sequence[int], wavelet: str = "db4", *, levels: int | None = None) -> None:
        import pywt

        super().__init__()
        self.signal_shape, self.wavelet = check_shape("signal_shape", signal_shape), wavelet
        # The discrete Meyer filters only approximate an orthogonal wavelet.
        known = wavelet in pywt.wavelist(kind="discrete") and wavelet != "dmey" and pywt.Wavelet(wavelet).orthogonal
        require(known, "wavelet", wavelet, "orthogonal: 'haar', 'dbK', 'symK' or 'coifK'")
        most = min((size & -size).bit_length() - 1 for size in self.signal_shape)
        self.levels = max(most, 1) if levels is None else check_count("levels", levels)
        require(self.levels <= most, "signal_shape", signal_shape, f"divisible by {2**self.levels} (pad the signal)")
        self._taps = tuple(zip(pywt.Wavelet(wavelet).rec_lo, pywt.Wavelet(wavelet).rec_hi, strict=True))
        self.shape = (math.prod(self.signal_shape),) * 2

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(x, analyse=False)

    def adjoint(self, r: Tensor) -> Tensor:
        return self._transform(r, analyse=True)

    def scales(self) -> Tensor:
        """Return ``[N]``: 0 for the approximation, then 1 for the coarsest details, up to ``levels`` for the finest."""
        scales = torch.full(self.signal_shape, self.levels)
        for level in range(1, self.levels + 1):
            scales[self._corner(level)] = self.levels - level
        return scales.flatten()

    def parents(self) -> Tensor:
        """Return ``[N]``: the coefficient at the same place one scale coarser, or -1. For images it is a quad-tree."""
        scales, parents = self.scales(), torch.zeros(self.shape[-1], dtype=torch.int64)
        places = torch.unravel_index(torch.arange(self.shape[-1]), self.signal_shape)
        for place, size in zip(places, self.signal_shape, strict=True):
            parents = parents * size + torch.where(scales == 1, place % (size >> self.levels), place // 2)
        return parents.masked_fill(scales == 0, -1)

    def _corner(self, level: int) -> tuple[slice, ...]:
        return tuple(slice(size >> level) for size in self.signal_shape)

    def _transform(self, x: Tensor, analyse: bool) -> Tensor:
        x, dims = unflatten(x, self.signal_shape).clone(), len(self.signal_shape)
        taps = constant(tuple(tap for row in self._taps for tap in row), x).view(len(self._taps), -1)
        for level in range(self.levels) if analyse else reversed(range(self.levels)):
            corner: Any = (..., *self._corner(level))
            block = x[corner].clone()  # autograd may keep it, and x is written over
            for _ in range(dims):
                block = (_split if analyse else _join)(block.movedim(-dims, -1), taps)
            x[corner] = block
        return x.flatten(-dims)


def _windows(x: Tensor, width: int, first: int) -> Tensor:
    """``[..., n / 2, width]``: every second window of a periodic signal, starting at the index ``first``."""
    n = x.shape[-1]
    index = torch.arange(first, first + n + width - 2, device=x.device) % n
    return x.gather(-1, index.expand(*x.shape[:-1], -1)).unfold(-1, width, 2).contiguous()


def _split(x: Tensor, taps: Tensor) -> Tensor:
    """One level along the last axis: the smooth half, then the details."""
    return (_windows(x, len(taps), 1 - len(taps) // 2) @ taps).mT.flatten(-2)


def _join(x: Tensor, taps: Tensor) -> Tensor:
    """The adjoint of :func:`_split`."""
    woven, backward = x.unflatten(-1, (2, -1)).mT.flatten(-2), taps.unflatten(0, (-1, 2)).flip(0).mT.flatten(0, 1)
    return (_windows(woven, len(taps), 2 - len(taps)) @ backward).flatten(-2).roll(1 - len(taps) // 2, -1)
