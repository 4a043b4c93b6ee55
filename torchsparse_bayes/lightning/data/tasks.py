"""The standard ways to measure an image. Each is a function of its shape and of NumPy's random generator."""

import functools
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...base.registry import register
from ...operators import Convolution, Diagonal, Masked, Operator, SubsampledDCT, SubsampledFFT
from ...operators.signal import unflatten

Shape = tuple[int, int]

BLOCK = 33
_BLOCK_ROWS = 272  # a quarter of a block's pixels


def _lowest(scores: np.ndarray, share: float) -> Tensor:
    """A flat mask of that share of the entries."""
    kept = np.zeros(scores.size, bool)
    kept[np.argsort(scores, None, kind="stable")[: max(int(share * scores.size), 1)]] = True
    return torch.from_numpy(kept)


def _cs(shape: Shape, rng: np.random.Generator) -> Operator:
    kept, signs = _lowest(rng.random(shape), 0.25), np.where(rng.random(shape) < 0.5, -1, 1)
    return SubsampledDCT(shape, kept) @ Diagonal(torch.from_numpy(signs).float().flatten())


def _mri(shape: Shape, rng: np.random.Generator) -> Operator:
    radius = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1]))
    return SubsampledFFT(shape, _lowest(rng.random(shape) * (1 + (radius / 0.1) ** 2) * (radius > 0.04), 0.25))


def _blur(shape: Shape, rng: np.random.Generator) -> Operator:
    bell = (-((torch.arange(13.0) - 6) ** 2) / (2 * 1.6**2)).exp()
    return Convolution(bell.outer(bell) / bell.sum() ** 2, shape, mode="circular")


def _inpaint(shape: Shape, rng: np.random.Generator) -> Operator:
    return Masked(_lowest(rng.random(shape), 0.3))


def _blocks(shape: Shape, rng: np.random.Generator) -> Operator:
    return Blocks(_block_matrix(), shape)


@functools.cache
def _block_matrix() -> Tensor:
    """One for all images, since drawing it takes as long as a training step."""
    gaussian = np.random.default_rng(0).standard_normal((BLOCK**2, _BLOCK_ROWS))
    with torch.inference_mode(False):
        return torch.from_numpy(np.linalg.qr(gaussian)[0].T.copy()).float()


TASKS: dict[str, Callable[[Shape, np.random.Generator], Operator]] = {
    "cs": _cs,
    "mri": _mri,
    "blur": _blur,
    "inpaint": _inpaint,
    "blocks": _blocks,
}


@register(name="Blocks", trusted=True)
class Blocks(Operator):
    """One ``matrix`` with orthonormal rows measures each square block of an image that they tile."""

    matrix: Tensor
    orthonormal_rows = True

    def __init__(self, matrix: Tensor, signal_shape: Shape) -> None:
        super().__init__()
        self.declare("matrix", matrix, "any", per=None)
        self.signal_shape, self._side = tuple(signal_shape), math.isqrt(matrix.shape[1])
        self._grid = (signal_shape[0] // self._side, signal_shape[1] // self._side)
        self.shape = (math.prod(self._grid) * len(matrix), math.prod(signal_shape))

    def forward(self, x: Tensor) -> Tensor:
        blocks = unflatten(x, (self._grid[0], self._side, self._grid[1], self._side)).transpose(-3, -2)
        return (blocks.flatten(-2) @ self.matrix.mT).flatten(-3)

    def adjoint(self, r: Tensor) -> Tensor:
        blocks = unflatten(r, (*self._grid, len(self.matrix))) @ self.matrix
        return blocks.unflatten(-1, (self._side, self._side)).transpose(-3, -2).flatten(-4)
