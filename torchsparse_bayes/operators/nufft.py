"""Sums of waves at any times and evenly spaced frequencies, in the time of an FFT.

Each time is spread over a few slots of an oversampled FFT by the kernel of Barnett, Magland and af Klinteberg (2019),
whose own transform is then divided out.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from ..base.tensors import real_dtype

_SHARPNESS = 2.3  # of the kernel, per slot that it covers
_NODES = 32  # of the quadrature for its transform, on each side


def unit_waves(angles: Tensor, dtype: torch.dtype) -> Tensor:
    """``exp(j angles)``, rounded to the precision of ``dtype`` only afterwards."""
    return torch.complex(angles.cos().to(real_dtype(dtype)), angles.sin().to(real_dtype(dtype)))


def inverse_fft(values: Tensor) -> Tensor:
    """Unscaled, and also of an empty batch, which the FFT refuses."""
    return torch.fft.ifft(values, norm="forward") if values.numel() else values


def _kernel(place: Tensor, width: int) -> Tensor:
    """At places from -1 to 1. The clamp keeps the slope finite at the ends, where the value is below rounding."""
    return (_SHARPNESS * width * ((1 - place.square()).clamp(min=1e-6).sqrt() - 1)).exp()


@functools.cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(2 * _NODES)
    return nodes[_NODES:], weights[_NODES:]


@functools.lru_cache(8)
def _correction(count: int, size: int, width: int) -> np.ndarray:
    """One over the kernel's transform, at the bins of ``count`` frequencies."""
    nodes, weights = (torch.tensor(values, device="cpu") for values in _quadrature())
    bins = torch.arange(count // 2 + 1, dtype=torch.float64, device="cpu") * (math.pi * width / size)
    half = torch.cat([part.outer(nodes).cos() @ (width * weights * _kernel(nodes, width)) for part in bins.split(4096)])
    return 1 / np.array(half.numpy())[np.abs(np.arange(count) - count // 2)]


def _fast_length(least: int) -> int:
    return min(odd << max(math.ceil(math.log2(least / odd)), 0) for odd in (1, 3, 5, 9, 15, 25, 45, 75))


class UnevenTransform:
    """Products with ``exp(2j pi (first + k step) t)`` for k below ``count``, exact to the rounding of ``dtype``.

    ``times`` is ``[..., M]``; ``first`` and ``step`` are numbers or ``[..., 1]``. All are in float64.
    """

    def __init__(
        self, times: Tensor, first: Tensor | float, step: Tensor | float, count: int, dtype: torch.dtype
    ) -> None:
        real = real_dtype(dtype)
        self.width = 16 if real == torch.float64 else 8
        self.count, self.size = count, _fast_length(2 * max(count, self.width))
        cycles = step * times
        place = (cycles - cycles.detach().round()).unsqueeze(-1) * self.size
        slots = (place.detach() - self.width / 2).ceil() + torch.arange(self.width, device=times.device)
        self.slots = (slots.long() % self.size).flatten(-2)
        self.weights = _kernel((slots - place) * (2 / self.width), self.width).to(real)
        self.turn = unit_waves(2 * math.pi * (first + count // 2 * step) * times, dtype)
        self.correction = torch.tensor(_correction(count, self.size, self.width), dtype=real, device=times.device)

    def correlate(self, r: Tensor) -> Tensor:
        """``[..., M]`` to ``[..., count]``: the sum over times of r times the waves, which are not conjugated."""
        shares = ((r * self.turn).unsqueeze(-1) * self.weights).flatten(-2)
        spread = shares.new_zeros(*shares.shape[:-1], self.size).scatter_add(
            -1, self.slots.expand(shares.shape), shares
        )
        bins, below = inverse_fft(spread), self.count // 2
        return torch.cat([bins[..., self.size - below :], bins[..., : self.count - below]], -1) * self.correction

    def synthesise(self, z: Tensor) -> Tensor:
        """``[..., count]`` to ``[..., M]``: the sum over frequencies of z times the waves."""
        z, below = z * self.correction, self.count // 2
        gap = z.new_zeros(*z.shape[:-1], self.size - self.count)
        values = inverse_fft(torch.cat([z[..., below:], gap, z[..., :below]], -1))
        batch = torch.broadcast_shapes(values.shape[:-1], self.slots.shape[:-1])
        near = values.expand(*batch, self.size).gather(-1, self.slots.expand(*batch, self.slots.shape[-1]))
        return (near.unflatten(-1, self.weights.shape[-2:]) * self.weights).sum(-1) * self.turn
